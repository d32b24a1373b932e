"""Estimate the linear map that makes a target most like a standard normal.

With gradients g of draws x, the covariance Σ that minimises the Fisher divergence solves
Σ·cov(g)·Σ = cov(x); on a diagonal, Σ = √(var x / var g). For a normal target both are exact from a
handful of draws, mixed or not (arXiv 2603.18845). Without gradients Σ is cov(x).

This runs on the host in float64, and under a trace in the widest float that JAX allows.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stochax._core.compiling.batching import factorised
from stochax._core.trees.arrays import AnyArray, namespace
from stochax._core.trees.branching import choose
from stochax._geometry.spans import mean_over, median, only, span

MAX_CHANGE = 1e3
"""The most that one fit may stretch or shrink any direction."""
_DRAWS_PER_DIMENSION = 10
"""With fewer draws than this, directions are found on some draws and measured on the others."""
_RIDGE = 1e-8


class Scatter(NamedTuple):
    """Draws and their gradients, each centred within its chain. Axes are (chain, draw, coordinate).

    Centring by chain keeps the distance between two modes out of the metric. What does not count
    is zero.

    Attributes:
        length: How many draws of each chain count.
        trusted: Which chains count.
    """

    draws: AnyArray
    gradients: AnyArray | None
    length: AnyArray
    trusted: AnyArray

    @classmethod
    def of(
        cls,
        draws: AnyArray,
        gradients: AnyArray | None,
        length: AnyArray = None,
        trusted: AnyArray = None,
    ) -> "Scatter":
        """From the first ``length`` draws of the ``trusted`` chains. By default, from all."""
        length = draws.shape[1] if length is None else length
        trusted = np.ones(len(draws), bool) if trusted is None else trusted

        def centred(array: AnyArray) -> AnyArray:
            array = only(trusted, span(array - mean_over(array, 0, length)[:, None], 0, length))
            return only(namespace(array).isfinite(array), array)

        return cls(draws, gradients, length, trusted)._each(centred)

    @property
    def total(self) -> AnyArray:
        return self.length * self.trusted.sum()

    def has(self, count: int) -> AnyArray:
        """Whether so many draws count. Under a trace it is plainly False if so many do not fit."""
        return self.draws[..., 0].size >= count and self.total >= count

    def between(self, start: AnyArray, stop: AnyArray) -> "Scatter":
        return self._each(lambda array: span(array, start, stop))._replace(length=stop - start)

    def thinned(self, most: int) -> "Scatter":
        """Evenly spaced draws, about ``most`` at most."""
        chains, room, _ = self.draws.shape
        every = -(-self.length * chains // most)
        index = np.arange(min(room, -(-most // chains))) * every
        length = -(-self.length // every)
        fewer = self._each(lambda array: array[:, index.clip(max=room - 1)])
        return fewer.between(0, length)

    def divided(self, scale: AnyArray) -> "Scatter":
        """In the coordinates x / scale."""
        return self._each(lambda draws: draws / scale, lambda gradients: gradients * scale)

    def projected(self, axes: AnyArray, dual: AnyArray | None = None) -> "Scatter":
        """In the coordinates x·axes. Axes that are not orthonormal need their ``dual``."""

        def times(matrix: AnyArray) -> Callable[[AnyArray], AnyArray]:
            return lambda array: (rows(array) @ matrix).reshape(*array.shape[:2], matrix.shape[1])

        return self._each(times(axes), times(axes if dual is None else dual))

    def balanced(self) -> "Scatter":
        """Scale down chains of unusually large spread, such as those still far from the mass."""
        if self.gradients is None:
            return self
        size = (_norm(self.draws, (1, 2)) * _norm(self.gradients, (1, 2))) ** 0.5
        typical = median(size, self.trusted)
        weight = namespace(size).where((size > typical) & (typical > 0), typical / size, 1)
        return self._each(lambda array: array * weight[:, None, None])

    def spread(self) -> AnyArray:
        """The standard deviation of the draws, along each axis."""
        return _norm(self.draws, (0, 1)) / self.total**0.5

    def scales(self) -> AnyArray:
        """The best scale for each coordinate. It is 1 where the draws say nothing."""
        scale = spread = self.spread()
        xp = namespace(scale)
        if self.gradients is not None:
            slope = _norm(self.gradients, (0, 1)) / self.total**0.5
            # Where the gradient is constant, as it is on a plateau, only the draws can tell.
            scale = xp.where(slope * spread > 1e-12, (spread / slope) ** 0.5, spread)
        return xp.where((spread > 0) & (scale > 0), scale.clip(1 / MAX_CHANGE, MAX_CHANGE), 1)

    def _each(self, change: Callable[[Any], Any], of_gradients: Any = None) -> "Scatter":
        gradients = None if self.gradients is None else (of_gradients or change)(self.gradients)
        return self._replace(draws=change(self.draws), gradients=gradients)


class Stretches(NamedTuple):
    """Orthonormal directions, as columns, and the factor by which to stretch each."""

    directions: AnyArray
    factors: AnyArray

    def matrix(self) -> AnyArray:
        identity = np.eye(len(self.directions), dtype=self.directions.dtype)
        return identity + (self.directions * (self.factors - 1)) @ self.directions.T


def fit_stretches(scatter: Scatter, max_rank: int | None = None) -> Stretches:
    """Fit the correlations that remain in draws whose coordinates are already scaled.

    From few draws, the directions that look widest and narrowest do so partly by chance. Their
    factors are therefore measured on held-out draws, and set to 1 if chance would explain them.
    """
    xp, length, size = namespace(scatter), scatter.length, scatter.draws.shape[-1]
    plenty = max_rank is None and scatter.has(_DRAWS_PER_DIMENSION * size)
    split = xp.maximum(2 * length // 3, 1)
    training = scatter.between(0, choose(plenty, length, split))
    held_out = scatter.between(choose(plenty, 0, split), length)
    if max_rank is None:
        directions = _principal_directions(training)
    else:
        basis = _leading_subspace(training, max_rank)
        directions = basis @ _principal_directions(training.projected(basis))
    factors = held_out.projected(directions).scales()
    strength = abs(xp.log(factors))
    noise = choose(plenty, 0, xp.maximum(3 / held_out.total**0.5, 0.35 * bool(max_rank)))
    factors = xp.where((strength > noise) & (length >= 6), factors, 1)
    kept = slice(None) if max_rank is None else xp.argsort(-strength)[:max_rank]
    return Stretches(directions[:, kept], factors[kept])


def _principal_directions(scatter: Scatter) -> AnyArray:
    """The eigenvectors of Σ = G^(−½)·(G^½·X·G^½)^½·G^(−½), with X = cov(x) and G = cov(g)."""
    covariance = _covariance(scatter.draws)
    eigh = functools.partial(factorised, namespace(scatter).linalg.eigh)
    if scatter.gradients is not None:
        values, vectors = eigh(_covariance(scatter.gradients))
        root = vectors * abs(values) ** 0.5
        inner_values, inner_vectors = eigh(root.T @ covariance @ root)
        half = (root / abs(values)) @ inner_vectors * abs(inner_values) ** 0.25
        covariance = half @ half.T
    return eigh(covariance)[1]


def _leading_subspace(scatter: Scatter, rank: int) -> AnyArray:
    """A basis for the widest directions of the draws, and the steepest of the gradients."""
    xp, columns = namespace(scatter), []
    for array in scatter[:2]:
        if array is not None:
            own = rows(_at_most_one(array))
            columns.append(own.T @ factorised(xp.linalg.eigh, own @ own.T)[1][:, -rank:])
    return factorised(xp.linalg.qr, xp.concatenate(columns, axis=1))[0]


def _covariance(array: AnyArray) -> AnyArray:
    """The covariance up to a factor, with a small ridge that keeps it from being singular."""
    own = rows(_at_most_one(array))
    covariance = own.T @ own
    ridge = max(_RIDGE, 8 * float(np.finfo(own.dtype).eps)) * _or_one(covariance.diagonal().mean())
    return covariance + ridge * np.eye(len(covariance), dtype=own.dtype)


def _at_most_one(array: AnyArray) -> AnyArray:
    return array / _or_one(abs(array).max())


def _or_one(size: AnyArray) -> AnyArray:
    return size + (size == 0)


def _norm(array: AnyArray, axes: tuple[int, ...]) -> AnyArray:
    if array.dtype == np.float64:
        return (array**2).sum(axes) ** 0.5
    unit = _or_one(abs(array).max(axes, keepdims=True))  # far from the mass, squares overflow
    return unit.squeeze(axes) * ((array / unit) ** 2).sum(axes) ** 0.5


def rows(array: AnyArray) -> AnyArray:
    """All draws of all chains, along one axis."""
    return array.reshape(array.shape[0] * array.shape[1], array.shape[-1])
