"""Linear coordinates, x = centre + L·z, in which z is nearly standard normal.

L·Lᵀ is what Hamiltonian samplers call the inverse mass matrix, or the metric. ``refitted`` also
runs under a trace, and keeps every shape and dtype, so that a new metric compiles nothing.
"""

import abc

import jax
import numpy as np

from stochax._core.compiling.batching import factorised, largest
from stochax._core.trees.arrays import AnyArray, dot, is_traced, namespace
from stochax._core.trees.branching import choose
from stochax._core.trees.records import record, replace
from stochax._geometry.bijection import Coordinates
from stochax._geometry.fisher import Scatter, fit_stretches
from stochax._geometry.spans import only, widened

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
    def of(cls, centre: AnyArray, matrix: AnyArray) -> "Dense":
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

    def refitted(self, scatter: Scatter, correlations: bool) -> tuple["Dense", AnyArray]:
        """The metric estimated from these draws, and the largest factor by which it has changed."""
        xp, matrix = namespace(scatter), widened(self.matrix)
        undo = self.undo if self.undo.dtype == matrix.dtype else _inverse(matrix)
        scatter = scatter.projected(undo.T, dual=matrix).balanced()
        changes = scale = scatter.scales()
        correction = xp.diag(scale)
        if correlations:
            correction = scale[:, None] * fit_stretches(scatter.divided(scale)).matrix()
            changes = factorised(xp.linalg.svd, correction, compute_uv=False)
        matrix = matrix @ correction
        lengths = xp.linalg.norm(matrix, axis=1, keepdims=True)
        new = Dense.of(self.centre, matrix * (lengths.clip(*_SCALE_LIMITS) / lengths))
        return choose(xp.isfinite(new.undo).all(), new, self), _largest_factor(changes)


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
        ways = [lambda: vector, lambda: along(1), lambda: along(_BLOCKS)]
        return jax.lax.switch(largest(self.used), ways)  # the unused gains are zero

    def log_det(self) -> AnyArray:
        xp = namespace(self)
        return xp.log(self.scale).sum() + xp.log1p(self.gains).sum()

    def precisions(self) -> AnyArray:
        changes = ((1 + self.gains) ** -2 - 1)[..., None] * self.directions**2
        return (1 + changes.sum((0, 1))) / self.scale**2

    def scaled(self, factors: AnyArray) -> "LowRank":
        return replace(self, scale=factors * self.scale)

    def refitted(self, scatter: Scatter, correlations: bool) -> tuple["LowRank", AnyArray]:
        xp, scatter = namespace(scatter), scatter.divided(self.scale).balanced()
        correction, room = scatter.scales(), self.gains.size
        directions, gains, rank = 0 * self.directions, 0 * self.gains, np.int32(0)
        if correlations:
            fewer = scatter.thinned(_MAX_LOW_RANK_DRAWS).divided(correction)
            found, factors = fit_stretches(fewer, max_rank=room)
            order, rank = _worth_keeping(factors, len(correction))
            order, kept = xp.resize(order, room), np.arange(room) < rank
            directions = only(kept, found.T[order]).astype(directions.dtype)
            gains = only(kept, factors[order] - 1).astype(gains.dtype).reshape(gains.shape)
            correction *= choose(rank == 0, _widening(scatter.spread() / correction), 1)
        scale = (self.scale * correction).clip(*_SCALE_LIMITS).astype(self.scale.dtype)
        used = (-(-rank // _BLOCK_RANK)).astype(np.int32)
        changes = xp.concatenate([correction, _extremes(gains) / _extremes(self.gains)])
        new = LowRank(self.centre, scale, directions.reshape(self.directions.shape), gains, used)
        return new, _largest_factor(changes)


Metric = Dense | LowRank


def identity(size: int, dtype: np.dtype) -> Metric:
    """The metric to start from, of the kind that the dimension demands."""
    if size <= MAX_DENSE:
        return Dense.of(np.zeros(size, dtype), np.eye(size))
    gains = np.zeros((_BLOCKS, _BLOCK_RANK), dtype)
    directions = np.zeros((*gains.shape, size), np.float32)
    return LowRank(np.zeros(size, dtype), np.ones(size, dtype), directions, gains, np.int32(0))


def triangular(roots: np.ndarray) -> np.ndarray:
    """Cholesky factors. QR needs no covariance, in which a thin ridge would be lost to rounding."""
    factors = np.linalg.qr(roots.swapaxes(1, 2)).R.swapaxes(1, 2)
    return factors * np.sign(np.diagonal(factors, axis1=1, axis2=2))[:, None]


def _inverse(matrix: AnyArray) -> AnyArray:
    """In float64 where that is allowed, and as accurate whatever the units of x.

    Leading axes are kept.
    """
    xp = namespace(matrix)
    scale = xp.linalg.norm(widened(matrix), axis=-1, keepdims=True)
    try:
        inverse = factorised(xp.linalg.inv, matrix / scale)
    except np.linalg.LinAlgError:
        inverse = np.linalg.pinv(matrix / scale)
    return inverse / scale.mT


def _worth_keeping(factors: AnyArray, size: int) -> tuple[AnyArray, AnyArray]:
    """The stretches from best to worst, and how many save more steps than they cost.

    That is none, the best block of them, or all. A trajectory must cross the widest direction, in
    steps that shrink as (Σ σ⁻⁴)^¼. So among thousands of dimensions, a few that are half as wide
    change almost nothing.
    """
    xp = namespace(factors)

    def steps(left: AnyArray) -> AnyArray:
        return left.max(-1, initial=1) * (1 + (left**-4.0 - 1).sum(-1) / size) ** 0.25

    order = xp.argsort(-steps(factors[:, None]))
    costs = xp.stack([price * steps(factors[order[rank:]]) for rank, price in _PRICES.items()])
    return order, xp.minimum(xp.array([*_PRICES])[costs.argmin()], (factors != 1).sum())


def _widening(widths: AnyArray) -> AnyArray:
    """Factors that rescale the few widest coordinates, such as the scales of a hierarchy.

    If the Fisher fit leaves a coordinate w times too wide, it is also w times too steep. Width sets
    the length of every trajectory, whereas steepness costs little until it reaches d^¼. So it pays
    to trade width for steepness.
    """
    xp = namespace(widths)
    usual = xp.sort(widths)[-_MOST_WIDENED]
    factors = xp.minimum(widths / usual, len(widths) ** 0.25 / widths)
    return xp.where(factors > 1, factors, 1)


def _extremes(gains: AnyArray) -> AnyArray:
    return 1 + widened(namespace(gains).stack([gains.min(), gains.max()]))


def _largest_factor(factors: AnyArray) -> AnyArray:
    return namespace(factors).maximum(factors.max(), 1 / factors.min())
