"""Constraints that run the user's code: how they are traced, ordered and applied in batches."""

import functools
import graphlib
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jax.interpreters.partial_eval import dce_jaxpr

from stochax._core.compiling.batching import in_batches
from stochax._core.compiling.tracing import Frozen
from stochax._core.trees.arrays import AnyArray, PyTree, Shape, is_traced, widest_float
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import record, static
from stochax.constraints import Constraint

_BATCH_SIZE, _MAX_BATCH = 2**16, 256


@record
class TracedRule(Constraint):
    """A constraint on one leaf, held as its JAX trace. Equal traces share compiled programs.

    Attributes:
        forward: ``(free, the parents by index) -> (value, log-Jacobian)``.
        inverse: ``(value, the parents by index) -> free``.
        parents: The indices of the leaves of the point that these two functions read.
        layout: The layout of the point.
    """

    forward: Frozen = static()
    inverse: Frozen = static()
    parents: tuple[int, ...] = static()
    layout: Layout = static()
    free_shape: Shape = static()
    words: tuple[str, str] = static()

    _needs_jax: ClassVar[bool] = True

    @classmethod
    def of(cls, rule: Constraint, layout: Layout, leaf: int) -> "TracedRule":
        shape, dtype = layout.shapes[leaf], layout.dtypes[leaf]
        kinds = list(zip(layout.shapes, layout.dtypes, strict=True))

        def given(known: dict[int, jax.Array]) -> Constraint:
            blank = {kind: jnp.zeros(*kind) for kind in dict.fromkeys(kinds)}
            leaves = (known[k] if k in known else blank[kind] for k, kind in enumerate(kinds))
            return rule._given(layout.structure.unflatten(leaves))

        def inverse(value: jax.Array, known: dict[int, jax.Array]) -> jax.Array:
            return given(known)._unconstrain(value).astype(dtype)

        def forward(free: jax.Array, known: dict[int, jax.Array]) -> tuple[jax.Array, jax.Array]:
            value, slopes = given(known)._constrain(free)
            return value.astype(dtype), jnp.sum(slopes, dtype=widest_float())

        value = np.zeros(shape, dtype)
        free = np.zeros(jax.eval_shape(inverse, value, {}).shape, dtype)
        reads = type(rule)._given is not Constraint._given
        point = {k: np.zeros(*kind) for k, kind in enumerate(kinds) if reads}
        traced, (made, _) = jax.make_jaxpr(forward, return_shape=True)(free, point)
        if made.shape != shape or free.size > value.size:
            raise ValueError(
                f"The constraint {rule} takes {layout.names[leaf]}, of shape {shape}, to free "
                f"numbers of shape {free.shape}, and those to shape {made.shape}. Its limits or "
                "its maps must keep the parameter's shape."
            )
        parents = tuple(np.flatnonzero(dce_jaxpr(traced.jaxpr, [True] * 2)[1][1:]).tolist())
        known = {k: point[k] for k in parents}
        maps = Frozen(forward, free, known), Frozen(inverse, value, known)
        return cls(*maps, parents, layout, free.shape, (str(rule), rule._requirement()))

    def _constrain(self, free: AnyArray, leaves: Any = ()) -> tuple[AnyArray, AnyArray]:
        return self.forward(free, self._known(leaves))

    def _unconstrain(self, value: AnyArray, leaves: Any = ()) -> AnyArray:
        return self.inverse(value, self._known(leaves))

    def _known(self, leaves: list[AnyArray]) -> dict[int, jax.Array]:
        return {k: jnp.asarray(leaves[k], self.layout.dtypes[k]) for k in self.parents}

    def _free_shape(self, shape: Shape) -> Shape:
        return self.free_shape

    def _requirement(self) -> str:
        return self.words[1]

    def __repr__(self) -> str:
        return self.words[0]


def in_order(rules: tuple[Constraint | None, ...], names: list[str]) -> list[int]:
    """The leaves with a `TracedRule`, each after those that it reads."""
    parents = {k: rule.parents for k, rule in enumerate(rules) if isinstance(rule, TracedRule)}
    try:
        return [k for k in graphlib.TopologicalSorter(parents).static_order() if k in parents]
    except graphlib.CycleError as error:
        circle = ", which sets a limit of ".join(names[k] for k in error.args[1][1:])
        raise ValueError(
            f"The limits in `constraints` form a cycle: {names[error.args[1][0]]} sets a limit of "
            f"{circle}. Give one of them fixed limits, and let the others depend on it."
        ) from None


def for_each_point(function: Callable[..., PyTree], space: Any, points: PyTree, axes: Shape) -> Any:
    """``function(space, point)`` over the leading ``axes``. On the host it gives NumPy arrays."""
    count = math.prod(axes)
    rows = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(axes) :]), points)
    if is_traced((space, points)):
        results = _batched(function, space, rows) if axes else function(space, points)
        return jax.tree.map(lambda x: x.reshape(*axes, *x.shape[1:]), results) if axes else results
    if not count:
        rows = jax.tree.map(lambda x: np.ones((1, *x.shape[1:]), x.dtype), rows)
    batch = int(np.clip(_BATCH_SIZE // space.layout.size, 1, _MAX_BATCH))
    with eval_context():
        rows = jax.tree.map(np.asarray, rows)
        results = in_batches(functools.partial(_batched, function, space), rows, batch)
    return jax.tree.map(lambda x: x[:count].reshape((*axes, *x.shape[1:])), results)


@functools.partial(jax.jit, static_argnums=0)
def _batched(function: Callable[..., PyTree], space: Any, rows: PyTree) -> PyTree:
    return jax.vmap(functools.partial(function, space))(rows)
