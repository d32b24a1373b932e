"""An objective whose matrices are sparse: its Hessian, and for residuals JᵀJ.

Forming JᵀJ squares the condition number. So the user's code is replayed in float64, and programs
must be traced and called under `in_float64`. Positions are still rounded to the user's dtypes.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.derivatives import Derivatives
from stochax._core.compiling.batching import vector_width
from stochax._sparse.cholesky import Sparsity
from stochax._sparse.entries import multiplied
from stochax.optim._box import Box
from stochax.optim._objective import Map, Objective, Point

_LEAST_DAMPING = 1e-6
"""In units of each column's length. Its square is well above the rounding of JᵀJ."""
_SOLVED = 1e-6
"""The share of the gradient that Newton's step may leave, if the pattern is right."""


@dataclasses.dataclass(frozen=True)
class SparseObjective(Objective):
    """The objective ``narrow``, in float64. ``x64`` is the setting under which that is traced."""

    narrow: Any
    sparsity: Sparsity
    x64: bool

    @classmethod
    def of(cls, narrow: Objective, sparsity: Any, x64: bool) -> Any:
        with jax.enable_x64(x64):
            failures = {"no_hessian": narrow.no_hessian, "no_forward_mode": narrow.no_forward_mode}
        box = Box(*(side.astype(float) for side in narrow.box))
        parts = narrow.name, narrow.function, narrow.output, narrow.layout, box
        objective = cls(*parts, narrow, sparsity, x64)
        vars(objective).update(failures, no_reverse_mode=None, dtype=np.dtype(float))
        return objective

    def widened(self, function: Callable[..., Any], *vectors: jax.Array) -> Any:
        """``function(*vectors)``, which runs the user's code on vectors like a position."""
        like = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        return Derivatives(function, like, self.x64).widened(function, len(vectors))(*vectors)

    def value(self, position: jax.Array) -> jax.Array:
        return self.widened(self.narrow.value, position)

    def value_and_gradient(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.widened(self.narrow.value_and_gradient, position)

    def hessian(self, point: Point) -> Map:
        return _among(point.free, lambda vector: self.bend(point.position, vector))

    def bend(self, position: jax.Array, vector: jax.Array) -> jax.Array:
        """The Hessian times a vector."""

        def product(x: jax.Array, v: jax.Array) -> jax.Array:
            return jax.jvp(lambda x: self.narrow.value_and_gradient(x)[1], [x], [v])[1]

        return self.widened(product, position, vector)

    def gram(self, position: jax.Array, vector: jax.Array, weights: Map) -> jax.Array:
        """JᵀWJ times a vector, where the diagonal W is ``weights(residuals)``."""

        def product(x: jax.Array, v: jax.Array) -> jax.Array:
            residuals, push = jax.linearize(self.function, x)
            return jax.linear_transpose(push, x)(weights(residuals) * push(v))[0]

        return self.widened(product, position, vector)

    def measured(self, product: Map, free: jax.Array) -> jax.Array:
        """The slots of a matrix among the ``free`` entries. The other rows are empty."""
        product = jax.jit(_among(free, product))
        batch = vector_width(jax.make_jaxpr(product)(self.box.low).jaxpr, 128)
        return self.sparsity.measured(product, self.dtype, batch)

    def newton_step(self, here: Point, hessian: Map) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The true Hessian confirms the step, so an entry that the pattern lacks does no harm."""
        slots = self.measured(hessian, here.free)
        diagonal = self.sparsity.diagonal(slots)
        factor = self.sparsity.factor(slots, jnp.where(here.free, 0.0, 1.0))
        step = -factor.solve(self.sparsity, here.gradient)
        scale = jnp.sqrt(jnp.where(here.free, diagonal, 1))
        probe = jnp.where(here.free, uneven(len(step)) / scale, 0)
        images = jax.lax.map(hessian, jnp.stack([step, probe]))
        left, pull, missed = (
            jnp.linalg.norm(x / scale)
            for x in (
                images[0] + here.gradient,
                here.gradient,
                images[1] - multiplied(self.sparsity, slots, probe),
            )
        )
        return step, scale, (left <= _SOLVED**0.5 * pull) & (missed < _SOLVED)


@dataclasses.dataclass(frozen=True)
class SparseSquares(SparseObjective):
    """Stands in for `FactoredSquares`. The ``factor`` of a point holds the slots of JᵀJ."""

    def at(self, position: jax.Array) -> Point:
        point = super().at(position)
        product = functools.partial(self.gram, position, weights=self.narrow.loss.weights)
        return point._replace(factor=self.measured(product, point.free))

    def nowhere(self, position: jax.Array) -> Point:
        return super().nowhere(position)._replace(factor=jnp.zeros(len(self.sparsity.sources)))

    def rounding(self, point: Point) -> jax.Array:
        """That of float64 in the residuals, and what rounding the position can cost."""
        model = jnp.linalg.norm(self.lengths(point) * point.position)
        own = 2 * np.finfo(float).eps * (point.value + jnp.sqrt(2 * point.value) * model)
        return own + (self.eps * model) ** 2

    def lengths(self, point: Point) -> jax.Array:
        return jnp.sqrt(jnp.abs(self.sparsity.diagonal(point.factor)))

    def predicted_change(self, point: Point, move: jax.Array) -> jax.Array:
        return jnp.sum(move * (point.gradient + multiplied(self.sparsity, point.factor, move) / 2))

    def damped(self, point: Point, damping: jax.Array) -> tuple[jax.Array, Map]:
        factor = self.sparsity.factor(point.factor, damping**2)
        move = -factor.solve(self.sparsity, point.gradient)
        # If the pattern lacks an entry the matrix may be indefinite. Its diagonal must then do.
        sound, scale = jnp.isfinite(move).all(), jnp.hypot(self.lengths(point), damping)

        def whiten(vector: jax.Array) -> jax.Array:
            return jnp.where(sound, factor.whiten_gradient(self.sparsity, vector), vector / scale)

        return jnp.where(sound, move, -point.gradient / scale**2), whiten

    def least_damping(self, point: Point) -> tuple[jax.Array, jax.Array]:
        """It never vouches for the rank, so that the convergence check always has the last word."""
        length = self.lengths(point)
        return jnp.where(length > 0, _LEAST_DAMPING * length, 1), jnp.array(False)


def uneven(size: int) -> jax.Array:
    """Fixed numbers between 1 and 2 with no pattern, so that no weighted sum cancels."""
    mixed = jnp.arange(1, size + 1, dtype=jnp.uint32) * np.uint32(0x9E3779B9)
    mixed = (mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA6B)
    return 1 + (mixed >> 8).astype(float) / 2**24


def _among(free: jax.Array, product: Map) -> Map:
    return lambda vector: jnp.where(free, product(jnp.where(free, vector, 0)), 0)
