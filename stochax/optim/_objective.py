"""The function to minimise, as methods see it: on one flat vector, inside a box."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.derivatives import failure, quotients
from stochax._core.inputs.calls import no_derivative
from stochax._core.trees.arrays import AnyArray
from stochax._core.trees.layout import Layout
from stochax.optim._box import Box

Map = Callable[[jax.Array], jax.Array]


class Point(NamedTuple):
    """A position, with what the objective says about it.

    Attributes:
        slopes: All partial derivatives, even those that push against a bound.
        free: Which entries are not held by a bound.
        factor: For residuals r with Jacobian J = QR, the matrix [R | Qᵀr]. On the sparse path it
            holds JᵀJ.
    """

    position: AnyArray
    value: AnyArray
    slopes: AnyArray
    free: AnyArray
    factor: AnyArray = None

    @property
    def gradient(self) -> jax.Array:
        """The projected gradient, which is zero at a minimum on the boundary too."""
        return jnp.where(self.free, self.slopes, 0)

    def along(self, move: jax.Array) -> jax.Array:
        """The directional derivative. An infinite slope counts only if its entry moves."""
        return jnp.sum(jnp.where(move == 0, 0, self.slopes) * move)

    def usable(self) -> jax.Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()


@dataclasses.dataclass(frozen=True)
class Objective:
    """A function of a position. It lives inside one trace, so it is no pytree.

    Attributes:
        name: What the user calls the function.
        function: The user's function, on a position.
        output: The shape and dtype of what it returns.
    """

    name: str
    function: Map
    output: jax.ShapeDtypeStruct
    layout: Layout
    box: Box

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The float that methods work in. A float32 start may have float64 data."""
        return np.result_type(self.layout.dtype, self.output.dtype)

    @functools.cached_property
    def eps(self) -> float:
        """The machine epsilon of the coarsest float among the parameters and the output."""
        return float(np.finfo(min(self.layout.narrowest, self.output.dtype)).eps)

    def value(self, position: jax.Array) -> jax.Array:
        return self.function(position).astype(self.dtype)

    def at(self, position: jax.Array) -> Point:
        value, slopes = self.value_and_gradient(position)
        return Point(position, value, slopes, ~self.box.blocks(position, -slopes))

    def nowhere(self, position: jax.Array) -> Point:
        """A stand-in for a point that is not evaluated yet."""
        infinite = jnp.full((), jnp.inf, self.dtype)
        return Point(position, infinite, jnp.zeros_like(position), jnp.ones(len(position), bool))

    def inside(self, position: jax.Array) -> jax.Array:
        """The nearest position in the box that the user's dtypes can hold."""
        if self.layout.narrowest != self.dtype:
            position = self.layout.join(self.layout.split(position)).astype(self.dtype)
        return self.box.clip(position)

    def rounding(self, point: Point) -> jax.Array:
        """The least rounding error of a value: its own, plus that from rounding the position."""
        return (
            2 * self.eps * (jnp.abs(point.value) + jnp.abs(point.gradient * point.position).sum())
        )

    def value_and_gradient(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.no_reverse_mode is None:
            return jax.value_and_grad(self.value)(position)
        gradient, value = jax.jacfwd(lambda x: 2 * (self.value(x),), has_aux=True)(position)
        return value, gradient

    def hessian(self, point: Point) -> Map:
        """v ↦ Hv among the free entries. However often it is used, it costs one evaluation."""
        _, product = jax.linearize(lambda x: self.value_and_gradient(x)[1], point.position)
        return lambda vector: jnp.where(point.free, product(jnp.where(point.free, vector, 0)), 0)

    def hessian_by_differences(self, position: jax.Array) -> jax.Array:
        """That of a log-likelihood. A rough pass finds its widths, which then set the steps."""

        def matrix(steps: jax.Array) -> jax.Array:
            ends = jnp.stack([self.box.clip(position - steps), self.box.clip(position + steps)])
            return quotients(lambda x: self.value_and_gradient(x)[1], position, ends)

        sizes = jnp.where(position == 0, 1, jnp.abs(position))
        widths = jnp.abs(jnp.diag(matrix(self.eps**0.25 * sizes))) ** -0.5
        found = matrix(
            jnp.where(
                widths < jnp.inf, jnp.maximum(widths / 20, 64 * self.eps * sizes), sizes / 100
            )
        )
        return (found + found.T) / 2

    def newton_step(self, here: Point, hessian: Map) -> tuple[Any, Any, Any] | None:
        """Newton's step from a sparse factor, if the objective has one.

        It comes with the root of the Hessian's diagonal, and a flag that says whether it holds.
        """
        return None

    @functools.cached_property
    def no_reverse_mode(self) -> Exception | None:
        """The error that reverse mode raises, as it does on a while loop, or ``None``."""
        return self._failure(jax.grad(self.value))

    @functools.cached_property
    def no_forward_mode(self) -> Exception | None:
        """The error that forward mode raises, as it does on a ``custom_vjp``, or ``None``."""
        return self._failure(lambda x: jax.jvp(self.function, (x,), (x,)))

    @functools.cached_property
    def has_gradient(self) -> bool:
        continuous = self.layout.continuous
        return continuous and (self.no_reverse_mode is None or self.no_forward_mode is None)

    @functools.cached_property
    def no_hessian(self) -> Exception | None:
        return self._failure(lambda x: self.hessian(self.nowhere(x))(x))

    def require_gradient(self) -> None:
        if self.no_forward_mode and (error := self.no_reverse_mode):
            raise TypeError(no_derivative(self.name, error, "sx.search.CMAES()")) from error

    def require_hessian(self, feature: str, alternative: str = "") -> None:
        """Refuse a ``feature`` if there is no Hessian. ``alternative`` is a further remedy."""
        if error := self.no_hessian:
            raise TypeError(
                f"{feature} needs second derivatives, and JAX cannot take those of {self.name}: "
                f"{str(error).splitlines()[0]}\nWrite that part with JAX's own operations, or "
                f"give it a jax.custom_jvp rule that JAX can differentiate again.{alternative}"
            ) from error

    def _failure(self, derivative: Callable[[jax.Array], Any]) -> Exception | None:
        return failure(derivative, jax.ShapeDtypeStruct((self.layout.size,), self.dtype))
