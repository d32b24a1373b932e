"""Metrics as changes of coordinates: x = origin + L·z, where z is nearly standard normal.

``push`` and ``pull`` run in compiled code. ``refitted`` runs on the host, and keeps every shape and
dtype, so that a new metric compiles nothing.
"""

import jax
import numpy as np

from stochax._core.trees.arrays import AnyArray, dot
from stochax._core.trees.records import record
from stochax._geometry.fisher import Scatter, fit_stretches

_MAX_DENSE = 256
"""Above this dimension, a dense matrix costs more than most gradients, and many draws to fit."""
_BLOCKS, _BLOCK_RANK = 8, 8
_PRICES = {0: 1.0, _BLOCK_RANK: 1.1, _BLOCKS * _BLOCK_RANK: 1.6}
"""About what a leapfrog step costs with so many directions, where the gradient is cheap."""
_MAX_LOW_RANK_DRAWS = 400
_SCALE_LIMITS = (1e-15, 1e15)
"""Bounds that keep the draws of an improper target finite, even in float32."""


@record
class Dense:
    """Any matrix L. Each fit corrects the one before, so short windows add up."""

    matrix: AnyArray

    def push(self, move: jax.Array) -> jax.Array:
        """L·z: a move in the target's own coordinates."""
        return dot(self.matrix, move)

    def pull(self, gradient: jax.Array) -> jax.Array:
        """Lᵀ·g: a gradient in the whitened coordinates."""
        return dot(gradient, self.matrix)

    def whiten(self, scatter: Scatter) -> Scatter:
        matrix = self.matrix.astype(np.float64)
        scale = np.linalg.norm(matrix, axis=1)
        matrix /= scale[:, None]
        return scatter.divided(scale).projected(np.linalg.pinv(matrix).T, dual=matrix)

    def refitted(self, scatter: Scatter, correlations: bool) -> tuple["Dense", float]:
        """The metric that these draws call for, and the largest factor by which it has changed."""
        scatter = self.whiten(scatter).balanced()
        scale = scatter.scales()
        correction = np.diag(scale)
        if correlations:
            correction = correction @ fit_stretches(scatter.divided(scale)).matrix()
        matrix = self.matrix @ correction
        lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
        matrix *= np.clip(lengths, *_SCALE_LIMITS) / lengths
        change = _largest_factor(np.linalg.svd(correction, compute_uv=False))
        return Dense(matrix.astype(self.matrix.dtype)), change


@record
class LowRank:
    """L = diag(scale)·(I + Σₖ gainₖ·uₖ·uₖᵀ), for orthonormal directions uₖ.

    Reading the directions can take longer than a gradient. So they are float32, and are stored in
    blocks, of which ``used`` says how many matter.
    """

    scale: AnyArray
    directions: AnyArray
    gains: AnyArray
    used: AnyArray

    def push(self, move: jax.Array) -> jax.Array:
        return self.scale * self._stretch(move)

    def pull(self, gradient: jax.Array) -> jax.Array:
        return self._stretch(self.scale * gradient)

    def _stretch(self, vector: jax.Array) -> jax.Array:
        def along(blocks: int) -> jax.Array:
            directions = self.directions[:blocks].reshape(-1, len(vector))
            parts = dot(directions, vector.astype(directions.dtype)) * self.gains[:blocks].ravel()
            return vector + dot(parts.astype(directions.dtype), directions)

        cases = [lambda: vector, lambda: along(1), lambda: along(_BLOCKS)]
        return jax.lax.switch(self.used, cases)

    def whiten(self, scatter: Scatter) -> Scatter:
        directions = self.directions[: self.used].reshape(-1, len(self.scale))
        factors = 1 + self.gains[: self.used].ravel()

        def stretch(array: np.ndarray, by: np.ndarray) -> np.ndarray:
            return array + (array @ directions.T * (by - 1)) @ directions

        draws, gradients = scatter.divided(self.scale)
        whitened = None if gradients is None else stretch(gradients, factors)
        return Scatter(stretch(draws, 1 / factors), whitened)

    def refitted(self, scatter: Scatter, correlations: bool) -> tuple["LowRank", float]:
        scatter = scatter.divided(self.scale).balanced()
        correction = scatter.scales()
        scale = np.clip(self.scale * correction, *_SCALE_LIMITS).astype(self.scale.dtype)
        directions, gains = np.zeros_like(self.directions), np.zeros_like(self.gains)
        rank = 0
        if correlations:
            every = -(-scatter.total // _MAX_LOW_RANK_DRAWS)
            fewer = scatter.take(slice(None, None, every)).divided(correction)
            stretches = fit_stretches(fewer, max_rank=gains.size)
            kept = _worth_keeping(stretches.factors, len(scale))
            rank = len(kept)
            directions.reshape(gains.size, -1)[:rank] = stretches.directions.T[kept]
            gains.reshape(-1)[:rank] = stretches.factors[kept] - 1
        used = np.int32(-(-rank // _BLOCK_RANK))
        change = max(
            _largest_factor(correction), _largest_factor(_extremes(gains) / _extremes(self.gains))
        )
        return LowRank(scale, directions, gains, used), change


Metric = Dense | LowRank


def identity(size: int, dtype: np.dtype) -> Metric:
    """The metric to start from, of the kind that the dimension demands."""
    if size <= _MAX_DENSE:
        return Dense(np.eye(size, dtype=dtype))
    gains = np.zeros((_BLOCKS, _BLOCK_RANK), dtype)
    directions = np.zeros((*gains.shape, size), np.float32)
    return LowRank(np.ones(size, dtype), directions, gains, np.int32(0))


def _worth_keeping(factors: np.ndarray, size: int) -> np.ndarray:
    """Which stretches save more steps than they cost: none, the best block of them, or all.

    A trajectory must cross the widest direction, in steps that shrink as (Σ σ⁻⁴)^¼. So among
    thousands of dimensions, a few that are half as wide change almost nothing.
    """

    def steps(left: np.ndarray) -> float:
        return left.max(initial=1) * (1 + np.sum(left**-4.0 - 1) / size) ** 0.25

    order = np.argsort([-steps(factor) for factor in factors[:, None]])
    return order[: min(_PRICES, key=lambda rank: _PRICES[rank] * steps(factors[order[rank:]]))]


def _extremes(gains: np.ndarray) -> np.ndarray:
    return 1 + np.array([gains.min(), gains.max()], np.float64)


def _largest_factor(factors: np.ndarray) -> float:
    return float(np.exp(np.abs(np.log(factors)).max()))
