"""Estimate the linear map that makes a target most like a standard normal.

With gradients g of draws x, the covariance Σ that minimises the Fisher divergence solves
Σ·cov(g)·Σ = cov(x); on a diagonal, Σ = √(var x / var g). For a normal target both are exact from a
handful of draws, mixed or not (arXiv 2603.18845). Without gradients Σ is cov(x).

All of this runs on the host, in float64.
"""

from typing import NamedTuple

import numpy as np

MAX_CHANGE = 1e3
"""The most that one fit may stretch or shrink any direction."""
_DRAWS_PER_DIMENSION = 10
"""With fewer draws than this, directions are found on some draws and measured on the others."""
_RIDGE = 1e-8


class Scatter(NamedTuple):
    """Draws and their gradients, each centred within its chain. Axes are (draw, chain, coordinate).

    Centring by chain keeps the distance between two modes out of the metric.
    """

    draws: np.ndarray
    gradients: np.ndarray | None

    @classmethod
    def of(cls, draws: np.ndarray, gradients: np.ndarray | None) -> "Scatter":
        """From arrays with axes (chain, draw, coordinate)."""

        def centred(array: np.ndarray) -> np.ndarray:
            array = np.swapaxes(array, 0, 1).astype(np.float64, order="C")
            array -= array[0].copy()  # so that a chain that stood still gives exact zeros
            array -= array.mean(0)
            return np.nan_to_num(array, copy=False, nan=0, posinf=0, neginf=0)

        return cls(centred(draws), None if gradients is None else centred(gradients))

    @property
    def total(self) -> int:
        return self.draws.shape[0] * self.draws.shape[1]

    def take(self, draws: slice) -> "Scatter":
        return Scatter(self.draws[draws], None if self.gradients is None else self.gradients[draws])

    def divided(self, scale: np.ndarray) -> "Scatter":
        """In the coordinates x / scale."""
        return Scatter(
            self.draws / scale, None if self.gradients is None else self.gradients * scale
        )

    def projected(self, axes: np.ndarray, dual: np.ndarray | None = None) -> "Scatter":
        """In the coordinates x·axes. Axes that are not orthonormal need their ``dual``."""

        def times(array: np.ndarray, matrix: np.ndarray) -> np.ndarray:
            return (_rows(array) @ matrix).reshape(*array.shape[:2], -1)

        dual = axes if dual is None else dual
        gradients = None if self.gradients is None else times(self.gradients, dual)
        return Scatter(times(self.draws, axes), gradients)

    def balanced(self) -> "Scatter":
        """Scale down chains of unusually large spread, such as those still far from the mass."""
        if self.gradients is None:
            return self
        size = np.sqrt(_spread(self.draws, (0, 2)) * _spread(self.gradients, (0, 2)))
        typical = np.median(size)
        weight = np.where(size > typical, typical / size, 1)[:, None] if typical > 0 else 1
        return Scatter(self.draws * weight, self.gradients * weight)

    def scales(self) -> np.ndarray:
        """The best scale for each coordinate. It is 1 where the draws say nothing."""
        scale = spread = _spread(self.draws, (0, 1))
        if self.gradients is not None:
            slope = _spread(self.gradients, (0, 1))
            # Where the gradient is constant, as it is on a plateau, only the draws can tell.
            scale = np.where(slope * spread > 1e-12, np.sqrt(spread / slope), spread)
        return np.where((spread > 0) & (scale > 0), np.clip(scale, 1 / MAX_CHANGE, MAX_CHANGE), 1)


class Stretches(NamedTuple):
    """Orthonormal directions, as columns, and the factor by which to stretch each."""

    directions: np.ndarray
    factors: np.ndarray

    def matrix(self) -> np.ndarray:
        identity = np.eye(len(self.directions))
        return identity + (self.directions * (self.factors - 1)) @ self.directions.T


def fit_stretches(scatter: Scatter, max_rank: int | None = None) -> Stretches:
    """Fit the correlations that remain in draws whose coordinates are already scaled.

    From few draws, the directions that look widest and narrowest do so partly by chance. Their
    factors are therefore measured on held-out draws, where chance directions come out near 1.
    """
    length, _, size = scatter.draws.shape
    if length < 6:
        return Stretches(np.zeros((size, 0)), np.zeros(0))
    if max_rank is None and scatter.total >= _DRAWS_PER_DIMENSION * size:
        directions = _principal_directions(scatter)
        return Stretches(directions, scatter.projected(directions).scales())

    split = 2 * length // 3
    training, held_out = scatter.take(slice(split)), scatter.take(slice(split, None))
    if max_rank is None:
        directions = _principal_directions(training)
    else:
        basis = _leading_subspace(training, max_rank)
        directions = basis @ _principal_directions(training.projected(basis))
    factors = held_out.projected(directions).scales()
    strength = np.abs(np.log(factors))
    noise = 3 / np.sqrt(held_out.total)
    kept = np.argsort(-strength)[: np.sum(strength > max(noise, 0.35 * bool(max_rank)))][:max_rank]
    return Stretches(directions[:, kept], factors[kept])


def _principal_directions(scatter: Scatter) -> np.ndarray:
    """The eigenvectors of Σ = G^(−½)·(G^½·X·G^½)^½·G^(−½), with X = cov(x) and G = cov(g)."""
    covariance = _covariance(scatter.draws)
    if scatter.gradients is not None:
        values, vectors = np.linalg.eigh(_covariance(scatter.gradients))
        root = vectors * np.sqrt(np.abs(values))
        inner_values, inner_vectors = np.linalg.eigh(root.T @ covariance @ root)
        half = (root / np.abs(values)) @ inner_vectors * np.abs(inner_values) ** 0.25
        covariance = half @ half.T
    return np.linalg.eigh(covariance)[1]


def _leading_subspace(scatter: Scatter, rank: int) -> np.ndarray:
    """A basis for the widest directions of the draws, and the steepest of the gradients."""
    columns = []
    for array in scatter:
        if array is not None:
            rows = _rows(array)
            columns.append(rows.T @ np.linalg.eigh(rows @ rows.T)[1][:, -rank:])
    return np.linalg.qr(np.concatenate(columns, axis=1))[0]


def _covariance(array: np.ndarray) -> np.ndarray:
    """The covariance up to a factor, with a small ridge that keeps it from being singular."""
    rows = _rows(array / (np.abs(array).max() or 1))
    covariance = rows.T @ rows
    return covariance + _RIDGE * (covariance.diagonal().mean() or 1) * np.eye(len(covariance))


def _spread(array: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    return np.sqrt(np.mean(array**2, axis=axes))


def _rows(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, array.shape[-1])
