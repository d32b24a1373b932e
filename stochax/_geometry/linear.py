"""Linear coordinates, x = centre + L·z, in which z is nearly standard normal.

L·Lᵀ is what Hamiltonian samplers call the inverse mass matrix, or the metric. ``refitted`` runs on
the host, and keeps every shape and dtype, so that a new metric compiles nothing.
"""

import abc

import jax
import numpy as np

from stochax._core.trees.arrays import AnyArray, dot, is_traced, namespace
from stochax._core.trees.records import record, replace
from stochax._geometry.bijection import Coordinates
from stochax._geometry.fisher import Scatter, fit_stretches

MAX_DENSE = 256
"""Above this dimension, a dense matrix costs more than most gradients, and many draws to fit."""
_BLOCKS, _BLOCK_RANK = 8, 8
_PRICES = {0: 1.0, _BLOCK_RANK: 1.1, _BLOCKS * _BLOCK_RANK: 1.6}
"""About what a leapfrog step costs with so many directions, where the gradient is cheap."""
_MAX_LOW_RANK_DRAWS, _MOST_WIDENED = 400, 16
_SCALE_LIMITS = (1e-15, 1e15)
"""Bounds that keep the draws of an improper target finite, even in float32."""


class Linear(Coordinates):
    """What both kinds of metric share."""

    centre: AnyArray

    @abc.abstractmethod
    def times(self, vector: AnyArray, inverse: bool = False, transposed: bool = False) -> AnyArray:
        """L·v, or its product with the inverse or the transpose of L."""

    @abc.abstractmethod
    def log_det(self) -> AnyArray: ...

    @abc.abstractmethod
    def precisions(self) -> AnyArray:
        """The diagonal of the inverse of L·Lᵀ."""

    def forward(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        return self.centre + self.times(z), self.log_det()

    def inverse(self, x: AnyArray) -> AnyArray:
        return self.times(x - self.centre, inverse=True)

    def pull(self, z: AnyArray, gradient: AnyArray) -> AnyArray:
        return self.times(gradient, transposed=True)


@record
class Dense(Linear):
    """Any matrix L, with its inverse. Each fit corrects the one before, so short windows add up."""

    centre: AnyArray
    matrix: AnyArray
    undo: AnyArray

    @classmethod
    def of(cls, centre: np.ndarray, matrix: np.ndarray) -> "Dense":
        matrix = matrix.astype(centre.dtype)
        return cls(centre, matrix, _inverse(matrix).astype(centre.dtype))

    def times(self, vector: AnyArray, inverse: bool = False, transposed: bool = False) -> AnyArray:
        matrix = self.undo if inverse else self.matrix
        if transposed or vector.ndim > 1:
            return dot(vector, matrix if transposed else matrix.T)
        return dot(matrix, vector)

    def log_det(self) -> AnyArray:
        return namespace(self).linalg.slogdet(self.matrix)[1]

    def precisions(self) -> AnyArray:
        return (self.undo**2).sum(0)

    def scaled(self, factors: AnyArray) -> "Dense":
        """Wider by these factors, along the axes of x."""
        return Dense(self.centre, factors[..., None] * self.matrix, self.undo / factors)

    def whiten(self, scatter: Scatter) -> Scatter:
        matrix = self.matrix.astype(np.float64)
        return scatter.projected(_inverse(matrix).T, dual=matrix)

    def refitted(self, scatter: Scatter, correlations: bool) -> tuple["Dense", float]:
        """The metric estimated from these draws, and the largest factor by which it has changed."""
        scatter = self.whiten(scatter).balanced()
        scale = scatter.scales()
        correction = np.diag(scale)
        if correlations:
            correction = correction @ fit_stretches(scatter.divided(scale)).matrix()
        matrix = self.matrix @ correction
        lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
        matrix *= np.clip(lengths, *_SCALE_LIMITS) / lengths
        change = _largest_factor(np.linalg.svd(correction, compute_uv=False))
        return Dense.of(self.centre, matrix), change


@record
class LowRank(Linear):
    """L = diag(scale)·(I + Σₖ gainₖ·uₖ·uₖᵀ), for orthonormal directions uₖ.

    Reading the directions can take longer than a gradient. So they are float32, and are stored in
    blocks, of which ``used`` says how many matter.
    """

    centre: AnyArray
    scale: AnyArray
    directions: AnyArray
    gains: AnyArray
    used: AnyArray

    def times(self, vector: AnyArray, inverse: bool = False, transposed: bool = False) -> AnyArray:
        scale = 1 / self.scale if inverse else self.scale
        gains = -self.gains / (1 + self.gains) if inverse else self.gains
        if inverse == transposed:
            return scale * self._stretch(vector, gains)
        return self._stretch(scale * vector, gains)

    def _stretch(self, vector: AnyArray, gains: AnyArray) -> AnyArray:
        def along(blocks: int) -> AnyArray:
            directions = self.directions[:blocks].reshape(-1, len(self.scale))
            own = vector.astype(directions.dtype)
            parts = dot(own, directions.T) if own.ndim > 1 else dot(directions, own)
            return vector + dot((parts * gains[:blocks].ravel()).astype(own.dtype), directions)

        if not is_traced((self, vector)):
            return along(int(self.used))
        return jax.lax.switch(self.used, [lambda: vector, lambda: along(1), lambda: along(_BLOCKS)])

    def log_det(self) -> AnyArray:
        xp = namespace(self)
        return xp.log(self.scale).sum() + xp.log1p(self.gains).sum()

    def precisions(self) -> AnyArray:
        changes = ((1 + self.gains) ** -2 - 1)[..., None] * self.directions**2
        return (1 + changes.sum((0, 1))) / self.scale**2

    def scaled(self, factors: AnyArray) -> "LowRank":
        return replace(self, scale=factors * self.scale)

    def refitted(self, scatter: Scatter, correlations: bool) -> tuple["LowRank", float]:
        scatter = scatter.divided(self.scale).balanced()
        correction = scatter.scales()
        directions, gains = np.zeros_like(self.directions), np.zeros_like(self.gains)
        rank = 0
        if correlations:
            every = -(-scatter.total // _MAX_LOW_RANK_DRAWS)
            fewer = scatter.take(slice(None, None, every)).divided(correction)
            stretches = fit_stretches(fewer, max_rank=gains.size)
            kept = _worth_keeping(stretches.factors, len(correction))
            rank = len(kept)
            directions.reshape(gains.size, -1)[:rank] = stretches.directions.T[kept]
            gains.reshape(-1)[:rank] = stretches.factors[kept] - 1
            if not rank:
                correction *= _widening(scatter.draws.std((0, 1)) / correction)
        scale = np.clip(self.scale * correction, *_SCALE_LIMITS).astype(self.scale.dtype)
        used = np.int32(-(-rank // _BLOCK_RANK))
        change = max(
            _largest_factor(correction), _largest_factor(_extremes(gains) / _extremes(self.gains))
        )
        return LowRank(self.centre, scale, directions, gains, used), change


Metric = Dense | LowRank


def identity(size: int, dtype: np.dtype) -> Metric:
    """The metric to start from, of the kind that the dimension demands."""
    if size <= MAX_DENSE:
        return Dense.of(np.zeros(size, dtype), np.eye(size))
    gains = np.zeros((_BLOCKS, _BLOCK_RANK), dtype)
    directions = np.zeros((*gains.shape, size), np.float32)
    return LowRank(np.zeros(size, dtype), np.ones(size, dtype), directions, gains, np.int32(0))


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """In float64, and as accurate whatever the units of x. Leading axes are kept."""
    scale = np.linalg.norm(matrix.astype(np.float64), axis=-1, keepdims=True)
    try:
        inverse = np.linalg.inv(matrix / scale)
    except np.linalg.LinAlgError:
        inverse = np.linalg.pinv(matrix / scale)
    return inverse / np.swapaxes(scale, -1, -2)


def _worth_keeping(factors: np.ndarray, size: int) -> np.ndarray:
    """Which stretches save more steps than they cost: none, the best block of them, or all.

    A trajectory must cross the widest direction, in steps that shrink as (Σ σ⁻⁴)^¼. So among
    thousands of dimensions, a few that are half as wide change almost nothing.
    """

    def steps(left: np.ndarray) -> float:
        return left.max(initial=1) * (1 + np.sum(left**-4.0 - 1) / size) ** 0.25

    order = np.argsort([-steps(factor) for factor in factors[:, None]])
    return order[: min(_PRICES, key=lambda rank: _PRICES[rank] * steps(factors[order[rank:]]))]


def _widening(widths: np.ndarray) -> np.ndarray:
    """Factors that rescale the few widest coordinates, such as the scales of a hierarchy.

    If the Fisher fit leaves a coordinate w times too wide, it is also w times too steep. Width sets
    the length of every trajectory, whereas steepness costs little until it reaches d^¼. So it pays
    to trade width for steepness.
    """
    usual = np.partition(widths, -_MOST_WIDENED)[-_MOST_WIDENED]
    factors = np.minimum(widths / usual, len(widths) ** 0.25 / widths)
    return np.where(factors > 1, factors, 1)


def _extremes(gains: np.ndarray) -> np.ndarray:
    return 1 + np.array([gains.min(), gains.max()], np.float64)


def _largest_factor(factors: np.ndarray) -> float:
    return float(np.exp(np.abs(np.log(factors)).max()))
