"""Constraints on square matrices: covariances, correlations and their Cholesky factors."""

import math

import numpy as np

from stochax._core.trees.arrays import AnyArray, Shape, dot, namespace
from stochax._core.trees.records import record
from stochax.constraints._base import SLACK, Constraint, sums_to_the_right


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
    """Rows of length one, built entry by entry.

    Each entry is tanh(u) times the length that its row has left. The diagonal takes the rest.
    """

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
        rest = xp.sqrt(sums_to_the_right(value**2)[..., rows, columns])
        return xp.arcsinh(value[..., rows, columns] / rest)

    def _free_shape(self, shape: Shape) -> Shape:
        return (*shape[:-2], math.comb(_side(shape, minimum=2), 2))

    def _meets_equalities(self, value: AnyArray) -> AnyArray:
        xp = namespace(value)
        unit_rows = (abs((value**2).sum(-1) - 1) <= SLACK).all()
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


@record
class _Product(Constraint):
    """x = L·Lᵀ, where L is a Cholesky ``factor``."""

    factor: Constraint

    def _constrain(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(free)
        lower, slopes = self.factor._constrain(free)
        side = lower.shape[-1]
        # An entry of x below the diagonal is Lⱼⱼ times that of L, and one on it has slope 2·Lⱼⱼ.
        log_diagonal = xp.log(xp.diagonal(lower, axis1=-2, axis2=-1))
        counts = np.arange(side, 0, -1).astype(free.dtype) - self._is_unit
        own = counts * log_diagonal + (0 if self._is_unit else math.log(2))
        product = dot(lower, lower.mT)
        product = xp.where(np.eye(side, dtype=bool) & self._is_unit, 1, (product + product.mT) / 2)
        return product, slopes.sum(-1) + own

    @property
    def _is_unit(self) -> bool:
        return isinstance(self.factor, _CholeskyCorrelation)

    def _unconstrain(self, value: AnyArray) -> AnyArray:
        return self.factor._unconstrain(_cholesky(value))

    def _free_shape(self, shape: Shape) -> Shape:
        return self.factor._free_shape(shape)

    def _meets_equalities(self, value: AnyArray) -> AnyArray:
        diagonal = namespace(value).diagonal(value, axis1=-2, axis2=-1)
        scale = abs(diagonal[..., None] * diagonal[..., None, :]) ** 0.5
        symmetric = (abs(value - value.mT) <= SLACK * scale).all()
        return symmetric & ((abs(diagonal - 1) <= SLACK).all() if self._is_unit else True)

    def _constants(self, shape: Shape) -> np.ndarray:
        return np.triu(np.ones(shape, bool), 0 if self._is_unit else 1)

    def _requirement(self) -> str:
        ones = " with ones on its diagonal," if self._is_unit else ""
        return f"be symmetric and positive definite,{ones} as the identity matrix is"

    def __repr__(self) -> str:
        return "correlation" if self._is_unit else "covariance"


def _cholesky(matrices: AnyArray) -> AnyArray:
    """Cholesky factors, with NaN for a matrix that has none.

    NumPy's own function would raise for the whole batch if rounding made one draw singular.
    """
    xp, side = namespace(matrices), matrices.shape[-1]
    if xp is not np:
        return xp.linalg.cholesky(matrices)
    lower = np.zeros(matrices.shape)
    for k in range(side):
        column = matrices[..., k:, k] - np.einsum(
            "...ij,...j->...i", lower[..., k:, :], lower[..., k, :]
        )
        lower[..., k:, k] = column / np.sqrt(column[..., :1])
    return lower.astype(matrices.dtype)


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


cholesky_covariance: Constraint = _CholeskyCovariance()
"""Cholesky factors of covariance matrices: lower-triangular L with a positive diagonal.

Write the density of L itself, not that of L·Lᵀ.
"""

cholesky_correlation: Constraint = _CholeskyCorrelation()
"""Cholesky factors L of correlation matrices.

Write the density of the entries of L below its diagonal.
"""

covariance: Constraint = _Product(cholesky_covariance)
"""Symmetric positive definite matrices. Write the density as you would for a Wishart."""

correlation: Constraint = _Product(cholesky_correlation)
"""Correlation matrices. Write the density as you would for an LKJ distribution."""
