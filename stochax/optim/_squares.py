"""Sums of squares: robust losses, and the triangular factor that stands for the Jacobian."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from stochax._core.trees.arrays import AnyArray, dot, positive_or_one, value_and_slope
from stochax._core.trees.records import record, static
from stochax.optim._objective import Map, Objective, Point

_MAX_SMALL = 8
"""Up to this many parameters, Gram-Schmidt beats a call to LAPACK under ``vmap``."""

LOSSES: dict[str, Callable[[Any], Any]] = {
    "linear": lambda z: z,
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1),
    "soft_l1": lambda z: 2 * z / (1 + jnp.sqrt(1 + z)),
    "cauchy": jnp.log1p,
}
"""ρ(z), for z = (residual / scale)². The names are SciPy's."""


@record
class Loss:
    """The cost ½·scale²·ρ((r / scale)²) of a residual r."""

    name: str = static()
    scale: AnyArray

    def cost(self, residuals: jax.Array) -> jax.Array:
        if self.name == "linear":
            return residuals**2 / 2
        scale = jnp.asarray(self.scale, residuals.dtype)
        return scale**2 * LOSSES[self.name]((residuals / scale) ** 2) / 2

    def weights(self, residuals: jax.Array) -> jax.Array:
        """ρ′, with which a weighted sum of squares has the cost's gradient."""
        scale = jnp.asarray(self.scale, residuals.dtype)
        return value_and_slope(LOSSES[self.name], (residuals / scale) ** 2)[1]


@dataclasses.dataclass(frozen=True)
class Squares(Objective):
    """The total loss of the residuals that ``function`` returns."""

    loss: Loss

    def value(self, position: jax.Array) -> jax.Array:
        return self.loss.cost(self.function(position).astype(self.dtype)).sum()

    def linearised(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The residuals, and the Jacobian with a row for each parameter."""

        def twice(x: jax.Array) -> tuple[jax.Array, ...]:
            return 2 * (self.function(x).astype(self.dtype),)

        if self.no_forward_mode:
            jacobian, residuals = jax.jacrev(twice, has_aux=True)(position)
            return residuals, jacobian.T
        rows, residuals = jax.vmap(
            lambda tangent: jax.jvp(twice, (position,), (tangent,), has_aux=True)[1:],
            out_axes=(0, None),
        )(jnp.eye(len(position), dtype=self.dtype))
        return residuals, rows

    def factored(self) -> "FactoredSquares":
        return FactoredSquares(
            self.name, self.function, self.output, self.layout, self.box, self.loss
        )


@dataclasses.dataclass(frozen=True)
class FactoredSquares(Squares):
    """`Squares` whose points also carry the QR factor of their Jacobian."""

    def at(self, position: jax.Array) -> Point:
        residuals, rows = self.linearised(position)
        value = self.loss.cost(residuals).sum()
        if self.loss.name != "linear":
            weights = jnp.sqrt(self.loss.weights(residuals))
            residuals, rows = weights * residuals, weights * rows
        slopes = dot(rows, residuals)
        free = ~self.box.blocks(position, -slopes)
        factor = triangle(jnp.where(free[:, None], rows, 0), residuals)
        return Point(position, value, slopes, free, factor)

    def nowhere(self, position: jax.Array) -> Point:
        factor = jnp.zeros((len(position), len(position) + 1), self.dtype)
        return super().nowhere(position)._replace(factor=factor)

    def rounding(self, point: Point) -> jax.Array:
        """A residual is the difference of model and data, and has the rounding error of those."""
        model = jnp.linalg.norm(self.lengths(point) * point.position)
        return 2 * self.eps * (point.value + jnp.sqrt(2 * point.value) * model)

    def lengths(self, point: Point) -> jax.Array:
        """The length of each column of the Jacobian."""
        return jnp.linalg.norm(point.factor[:, :-1], axis=0)

    def predicted_change(self, point: Point, move: jax.Array) -> jax.Array:
        """½‖r + J·move‖² − ½‖r‖²."""
        image = dot(point.factor[:, :-1], move)
        return jnp.sum(image * (point.factor[:, -1] + image / 2))

    def damped(self, point: Point, damping: jax.Array) -> tuple[jax.Array, Map]:
        """The d that minimises ‖r + Jd‖² + ‖damping·d‖², and v ↦ R⁻ᵀv for that problem's R."""
        columns = jnp.hstack([point.factor[:, :-1].T, jnp.diag(damping)])
        factor = triangle(columns, jnp.append(point.factor[:, -1], jnp.zeros_like(damping)))
        solve = functools.partial(solve_triangular, factor[:, :-1])
        return -solve(factor[:, -1]), functools.partial(solve, trans="T")

    def least_damping(self, point: Point) -> tuple[jax.Array, jax.Array]:
        """The damping that keeps a step out of the null space of J, and whether J has full rank."""
        length = self.lengths(point)
        independent = jnp.abs(jnp.diag(point.factor)) > self.eps**0.75 * length
        singular = jnp.any(~independent & (length > 0))
        damping = jnp.where(length > 0, jnp.where(singular, self.eps**0.3 * length, 0), 1)
        return damping, jnp.all(independent | ~point.free)


def triangle(columns: jax.Array, right: jax.Array) -> jax.Array:
    """[R | Qᵀb] for b = ``right`` and the matrix QR, whose columns are the rows of ``columns``."""
    count = len(columns)
    if count > _MAX_SMALL:
        factor = jnp.linalg.qr(jnp.vstack([columns, right]).T, mode="r")[:count]
        return jnp.pad(factor, ((0, count - len(factor)), (0, 0)))

    def eliminate(rest: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        """One step of modified Gram-Schmidt."""
        products = dot(rest, rest[index])
        square = positive_or_one(products[index])
        return rest - jnp.outer(products / square, rest[index]), products / jnp.sqrt(square)

    return jax.lax.scan(eliminate, jnp.vstack([columns, right]), jnp.arange(count))[1]
