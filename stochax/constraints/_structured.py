"""Constraints that tie the entries of a vector or a matrix together."""

import math

import numpy as np

from stochax._core.trees.arrays import AnyArray, Shape, namespace
from stochax._core.trees.records import record
from stochax.constraints._base import Constraint, log_sigmoid

_SLACK = 1e-4
"""How far a start may miss an equality, such as a sum of one."""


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
        logits = xp.log(value[..., :-1]) - xp.log(_sums_to_the_right(value))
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
        return (abs(value.sum(-1) - 1) <= _SLACK).all()

    def _requirement(self) -> str:
        return "be positive and sum to 1 along its last axis"

    def __repr__(self) -> str:
        return "simplex"


@record
class _CholeskyCovariance(Constraint):
    """The lower triangle is u, with exp(u) on the diagonal."""

    def _constrain(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(free)
        matrix, diagonal = _fill_triangle(free, offset=0)
        log_diagonal = xp.where(diagonal, matrix, 0)
        return xp.where(diagonal, xp.exp(log_diagonal), matrix), log_diagonal

    def _unconstrain(self, value: AnyArray) -> AnyArray:
        xp = namespace(value)
        rows, columns = np.tril_indices(value.shape[-1])
        entries, diagonal = value[..., rows, columns], rows == columns
        return xp.where(diagonal, xp.log(xp.where(diagonal, entries, 1)), entries)

    def _free_shape(self, shape: Shape) -> Shape:
        return (*shape[:-2], math.comb(_side(shape, minimum=1) + 1, 2))

    def _meets_equalities(self, value: AnyArray) -> AnyArray:
        return ~namespace(value).triu(value, 1).any()

    def _constants(self, shape: Shape) -> np.ndarray:
        return np.triu(np.ones(shape, bool), 1)

    def _requirement(self) -> str:
        return "be lower triangular with a positive diagonal, as the identity matrix is"

    def __repr__(self) -> str:
        return "cholesky_covariance"


@record
class _CholeskyCorrelation(Constraint):
    """Each entry of a row takes the share tanh(u) of the length left; the diagonal, the rest."""

    def _constrain(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(free)
        matrix, diagonal = _fill_triangle(free, offset=-1)
        log_kept = xp.tril(math.log(2) - xp.logaddexp(matrix, -matrix), -1)  # log √(1 − tanh²)
        log_left = xp.cumsum(log_kept, -1) - log_kept
        value = xp.where(diagonal, 1, xp.tanh(matrix)) * xp.exp(log_left)
        return value, 2 * log_kept + xp.tril(log_left, -1)

    def _unconstrain(self, value: AnyArray) -> AnyArray:
        xp = namespace(value)
        rows, columns = np.tril_indices(value.shape[-1], -1)
        rest = xp.sqrt(_sums_to_the_right(value**2)[..., rows, columns])
        return xp.arcsinh(value[..., rows, columns] / rest)

    def _free_shape(self, shape: Shape) -> Shape:
        return (*shape[:-2], math.comb(_side(shape, minimum=2), 2))

    def _meets_equalities(self, value: AnyArray) -> AnyArray:
        xp = namespace(value)
        unit_rows = (abs((value**2).sum(-1) - 1) <= _SLACK).all()
        upright = (xp.diagonal(value, axis1=-2, axis2=-1) > 0).all()
        return unit_rows & upright & ~xp.triu(value, 1).any()

    def _constants(self, shape: Shape) -> np.ndarray:
        constants = np.triu(np.ones(shape, bool), 1)
        constants[..., 0, 0] = True
        return constants

    def _requirement(self) -> str:
        return (
            "be lower triangular with a positive diagonal and rows of length 1, as the identity "
            "matrix is"
        )

    def __repr__(self) -> str:
        return "cholesky_correlation"


def _sums_to_the_right(value: AnyArray) -> AnyArray:
    """For each entry but the last, the sum of those after it."""
    return namespace(value).cumsum(value[..., :0:-1], -1)[..., ::-1]


def _side(shape: Shape, minimum: int) -> int:
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] < minimum:
        raise ValueError(f"a square matrix of at least {minimum} × {minimum}")
    return shape[-1]


def _fill_triangle(entries: AnyArray, offset: int) -> tuple[AnyArray, np.ndarray]:
    """Matrices with ``entries`` on and below the diagonal at ``offset``, and the main diagonal."""
    side = math.isqrt(2 * entries.shape[-1]) - offset
    source = np.zeros((side, side), int)
    source[np.tril_indices(side, offset)] = np.arange(entries.shape[-1])
    return namespace(entries).tril(entries[..., source], offset), np.eye(side, dtype=bool)


ordered: Constraint = _Ordered()
"""Vectors that increase strictly."""

simplex: Constraint = _Simplex()
"""Vectors of positive weights that sum to one. The density is that of all weights but the last."""

cholesky_covariance: Constraint = _CholeskyCovariance()
"""Lower-triangular L with a positive diagonal. The density is that of L, not of L·Lᵀ."""

cholesky_correlation: Constraint = _CholeskyCorrelation()
"""Cholesky factors L of correlation matrices. The density is that of L below its diagonal."""
