"""The gradient and the Hessian of a log-density, in the widest floats that JAX now allows.

The precision of a hierarchy has entries that are millions of times its smallest eigenvalue, which
float32 would round away. So the derivatives are traced as the user's code was, and then replayed
with float64 in place of float32. Trace and call a program under `in_float64` to get that.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.auditing.widening import replayed
from stochax._core.compiling.jaxprs import applied, interpreted
from stochax._core.trees.arrays import PyTree, widest_float
from stochax._model.space import Space
from stochax._model.target import Target

_LONG_SUM, _MOST_SUMS = 32, 4
"""A sum ties its terms together if it has so many, and is one of no more than so many."""


def in_float64() -> contextlib.AbstractContextManager[None]:
    return jax.enable_x64(True)


class Tracing(NamedTuple):
    """How to trace a density for its derivatives in the effects.

    Attributes:
        fixed: The leaves of a point that cannot change with the effects.
        x64: Whether JAX's x64 setting is on for the user's code.
    """

    fixed: tuple[int, ...]
    x64: bool

    @classmethod
    def of(cls, space: Space, effects: np.ndarray) -> "Tracing":
        moving = set(space.free.leaf_at(np.flatnonzero(effects)).tolist())
        moving |= {k for k, rule in space._traced.items() if rule.parents}
        fixed = tuple(k for k in range(len(space.free.shapes)) if k not in moving)
        return cls(fixed, bool(widest_float() == np.float64))

    def held(self, leaves: list[Any]) -> list[Any]:
        """The leaves of a point, with no work to be spent on derivatives in the fixed ones."""
        return [jax.lax.stop_gradient(x) if k in self.fixed else x for k, x in enumerate(leaves)]


class Derivatives:
    """Those of a function of one vector. It lasts for one trace, since it may capture tracers.

    Args:
        like: The shape and dtype that the function takes.
        x64: Whether JAX's x64 setting was on when the user's code was traced.
    """

    def __init__(self, function: Callable[[jax.Array], jax.Array], like: Any, x64: bool) -> None:
        self._function, self._x64 = function, x64
        self._like = jax.ShapeDtypeStruct(like.shape, like.dtype)

    @classmethod
    def of(cls, target: Target, tracing: Tracing) -> "Derivatives":
        def function(point: PyTree, *args: PyTree) -> jax.Array:
            leaves, structure = jax.tree.flatten(point)
            return target._function(jax.tree.unflatten(structure, tracing.held(leaves)), *args)

        free = target._space.free
        density = Target._on(target._space, function, target._args)._density
        return cls(density, jax.ShapeDtypeStruct((free.size,), free.dtype), tracing.x64)

    @functools.cached_property
    def value_and_gradient(self) -> Callable[[jax.Array], Any]:
        return self.widened(self._gradient, 1)

    @functools.cached_property
    def bend(self) -> Callable[[jax.Array, jax.Array], jax.Array]:
        """``bend(x, v)`` is minus the Hessian at x, times v."""
        return self._bend(self._gradient)

    @functools.cached_property
    def sparse_bend(self) -> Callable[[jax.Array, jax.Array], jax.Array]:
        """`bend`, less a term of low rank: all that acts through a long sum.

        A soft sum-to-zero prior is such a term. It fills a whole block of the Hessian.
        """
        with jax.enable_x64(self._x64):
            closed = jax.make_jaxpr(self._function)(self._like)
        return self._bend(jax.value_and_grad(lambda x: interpreted(closed, [x], _sums_held)[0]))

    @functools.cached_property
    def _gradient(self) -> Callable[[jax.Array], Any]:
        return jax.jit(jax.value_and_grad(self._function))

    def _bend(self, gradient: Callable[[jax.Array], Any]) -> Any:
        return self.widened(lambda x, v: -jax.jvp(lambda x: gradient(x)[1], [x], [v])[1], 2)

    def widened(self, function: Callable[..., Any], inputs: int) -> Any:
        """A function of so many vectors, traced as the user's code was, for the widest floats."""
        with jax.enable_x64(self._x64):
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(*[self._like] * inputs)

        def call(*vectors: jax.Array) -> Any:
            if widest_float() == self._like.dtype:
                results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *vectors)
            else:
                results = replayed(closed, *vectors)
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

        return jax.jit(call)


def _sums_held(equation: Any, inputs: list[Any]) -> list[Any]:
    """Apply an operation. If it is a long sum, second derivatives do not pass through it."""
    if equation.primitive.name == "jit":
        return interpreted(equation.params["jaxpr"], inputs, _sums_held)
    results = applied(equation, inputs)
    if equation.primitive.name not in ("reduce_sum", "dot_general"):
        return results
    (total,), terms = results, max(map(np.size, inputs))
    long = total.size <= _MOST_SUMS and terms >= _LONG_SUM * total.size
    return [_held(total) if long and jnp.issubdtype(total.dtype, jnp.floating) else total]


@jax.custom_vjp
def _held(value: jax.Array) -> jax.Array:
    return value


_held.defvjp(
    lambda value: (jax.lax.stop_gradient(value), None),
    lambda _, slope: (jax.lax.stop_gradient(slope),),
)
