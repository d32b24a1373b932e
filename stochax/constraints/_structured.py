"""Constraints that tie the entries of a vector together."""

import math

import numpy as np

from stochax._core.trees.arrays import AnyArray, Shape, namespace
from stochax._core.trees.records import record
from stochax.constraints._base import SLACK, Constraint, log_sigmoid, sums_to_the_right


@record
class _Ordered(Constraint):
    """x₁ = u₁, and xₖ = xₖ₋₁ + exp(uₖ)."""

    def _constrain(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(free)
        first, log_gaps = free[..., :1], free[..., 1:]
        return xp.cumsum(xp.concatenate([first, xp.exp(log_gaps)], -1), -1), log_gaps

    def _unconstrain(self, value: AnyArray) -> AnyArray:
        xp = namespace(value)
        return xp.concatenate([value[..., :1], xp.log(xp.diff(value))], -1)

    def _free_shape(self, shape: Shape) -> Shape:
        if not shape:
            raise ValueError("a vector")
        return shape

    def _requirement(self) -> str:
        return "increase strictly along its last axis"

    def __repr__(self) -> str:
        return "ordered"


@record
class _Simplex(Constraint):
    """Stick breaking: xₖ takes the share sigmoid(uₖ − log(K − k)) of what is left."""

    def _constrain(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(free)
        logits = free - self._centre(free)
        zero = xp.zeros_like(free[..., :1])
        log_left = xp.concatenate([zero, xp.cumsum(log_sigmoid(-logits), -1)], -1)
        log_value = log_left + xp.concatenate([log_sigmoid(logits), zero], -1)
        return xp.exp(log_value), log_value

    def _unconstrain(self, value: AnyArray) -> AnyArray:
        xp = namespace(value)
        logits = xp.log(value[..., :-1]) - xp.log(sums_to_the_right(value))
        return logits + self._centre(logits)

    @staticmethod
    def _centre(free: AnyArray) -> np.ndarray:
        """The shift that maps u = 0 to equal weights."""
        return np.log(np.arange(free.shape[-1], 0, -1)).astype(free.dtype)

    def _free_shape(self, shape: Shape) -> Shape:
        if not shape or shape[-1] < 2:
            raise ValueError("a vector of at least two weights")
        return (*shape[:-1], shape[-1] - 1)

    def _meets_equalities(self, value: AnyArray) -> AnyArray:
        return (abs(value.sum(-1) - 1) <= SLACK).all()

    def _requirement(self) -> str:
        return "be positive and sum to 1 along its last axis"

    def __repr__(self) -> str:
        return "simplex"


@record
class _PositiveOrdered(Constraint):
    """xₖ = xₖ₋₁ + exp(uₖ), from x₀ = 0."""

    def _constrain(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(free)
        return xp.cumsum(xp.exp(free), -1), free

    def _unconstrain(self, value: AnyArray) -> AnyArray:
        xp = namespace(value)
        return xp.log(xp.concatenate([value[..., :1], xp.diff(value)], -1))

    def _free_shape(self, shape: Shape) -> Shape:
        return ordered._free_shape(shape)

    def _requirement(self) -> str:
        return "be positive, and increase strictly along its last axis"

    def __repr__(self) -> str:
        return "positive_ordered"


@record
class _SumToZero(Constraint):
    """x is a reflection of (u, 0) that takes the last axis to (1, …, 1). It preserves lengths."""

    def _constrain(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp, root = namespace(free), math.sqrt(free.shape[-1] + 1)
        last = -free.sum(-1, keepdims=True) / root
        return xp.concatenate([free + last / (root + 1), last], -1), xp.zeros_like(last)

    def _unconstrain(self, value: AnyArray) -> AnyArray:
        return value[..., :-1] - value[..., -1:] / (math.sqrt(value.shape[-1]) + 1)

    def _free_shape(self, shape: Shape) -> Shape:
        if not shape or shape[-1] < 2:
            raise ValueError("a vector of at least two numbers")
        return (*shape[:-1], shape[-1] - 1)

    def _meets_equalities(self, value: AnyArray) -> AnyArray:
        return (abs(value.sum(-1)) <= SLACK * abs(value).sum(-1)).all()

    def _requirement(self) -> str:
        return "sum to 0 along its last axis"

    def __repr__(self) -> str:
        return "sum_to_zero"


ordered: Constraint = _Ordered()
"""Vectors that increase strictly."""

simplex: Constraint = _Simplex()
"""Vectors of positive weights that sum to one.

Write the density as you would for a Dirichlet, as that of all weights but the last. stochax adds
the Jacobian.
"""

positive_ordered: Constraint = _PositiveOrdered()
"""Positive vectors that increase strictly."""

sum_to_zero: Constraint = _SumToZero()
"""Vectors that sum to zero, such as effects beside an intercept. All entries are treated alike."""
