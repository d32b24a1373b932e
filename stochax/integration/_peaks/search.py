"""Climb from many starts at once by Newton's method on log|f|, and describe each peak."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.compiling.batching import in_batches
from stochax._core.trees.arrays import take
from stochax.integration._peaks.logs import LogEvaluator
from stochax.integration._problem import Problem

_MOST_STEPS, _AT_TOP = 16, 1e-3
_NEGLIGIBLE = np.log(1e-7)
_MOST_PEAKS = 12


class Peaks(NamedTuple):
    """Normal approximations to |f|, or to one of its terms, at its maxima, heaviest first.

    Attributes:
        factors: The lower Cholesky factors of their covariances.
        hits: How many climbs ended at each peak.
    """

    centres: np.ndarray
    factors: np.ndarray
    log_masses: np.ndarray
    hits: np.ndarray


@jax.jit
def _expansions(problem: Problem, rows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
    def function(x: jax.Array) -> jax.Array:
        return jax.tree.leaves(problem.function(problem.source._point(x)))[0]

    closed = jax.make_jaxpr(function)(rows[0][0])

    def one(x: jax.Array, choice: jax.Array) -> tuple[jax.Array, ...]:
        def slope(x: jax.Array) -> Any:
            value, gradient = jax.value_and_grad(lambda x: LogEvaluator(choice)(closed, x).sum())(x)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
        return value, gradient, hessian

    return jax.vmap(one)(*rows)


def find_peaks(problem: Problem, starts: np.ndarray, batch: int) -> tuple[Peaks, int]:
    """The peaks, and the number of evaluations that they took. A Hessian counts as one.

    A quarter of the climbs are on the whole of f. Each of the others is on one term of its sums.
    """
    region = jax.device_get(problem.source)
    low, high = region.low.astype(float), region.high.astype(float)
    widths = np.where(np.isfinite(high - low), high - low, 1e3 * (1 + np.median(np.abs(starts))))
    choices = np.arange(len(starts), dtype=np.uint32) * (np.arange(len(starts)) % 4 > 0)
    inside = [np.nextafter(a, b) for a, b in [(region.low, region.high), (region.high, region.low)]]

    def expanded(x: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        given = x.astype(region.low.dtype), choices[rows].astype(np.uint32)
        found = in_batches(functools.partial(_expansions, problem), given, batch)
        return _newton(widths, *(part.astype(float) for part in found))

    x, rows = starts.astype(float), np.arange(len(starts))
    (values, moves, gains, roots), spent = expanded(x, rows), -(-len(x) // batch) * batch
    sizes = np.ones(len(x))
    for _ in range(_MOST_STEPS):
        trials = np.clip(x + sizes[:, None] * moves, *inside)
        # A climb also ends when the boundary of the box blocks its step.
        left = gains * np.abs(trials - x).sum(1) / np.abs(sizes[:, None] * moves).sum(1)
        rows = np.flatnonzero((left > _AT_TOP) & (sizes > 1e-2) & np.isfinite(values))
        if not rows.size:
            break
        found, spent = expanded(trials[rows], rows), spent + -(-len(rows) // batch) * batch
        rose = found[0] > values[rows]
        sizes[rows] = np.where(rose, np.minimum(2 * sizes[rows], 1), sizes[rows] / 4)
        for old, new in zip([x, values, moves, gains, roots], [trials[rows], *found], strict=True):
            old[rows[rose]] = new[rose]

    # A centre may lie outside the box, but not so far that the mass inside is lost to rounding.
    ended = np.isfinite(values) & (gains < 8 + x.shape[1]) & (values > -1e20)
    centres = x + moves / np.maximum(np.sqrt(2 * gains / (9 + x.shape[1])), 1)[:, None]
    log_volumes = np.linalg.slogdet(roots)[1]
    ended &= log_volumes < np.log(widths).sum() - 1  # a plateau is no peak
    log_masses = values + log_volumes
    return _distinct(centres[ended], roots[ended], log_masses[ended], gains[ended]), spent


def _newton(
    widths: np.ndarray, values: np.ndarray, gradients: np.ndarray, hessians: np.ndarray
) -> list[np.ndarray]:
    """The values, the Newton steps, their predicted gains, and square roots of the covariances.

    The curvature has a floor, so that no covariance is wider than the box.
    """
    sound = np.isfinite(values) & np.isfinite(gradients).all(1) & np.isfinite(hessians).all((1, 2))
    bends = np.where(sound[:, None, None], -hessians * widths * widths[:, None], 0)
    curvatures, vectors = np.linalg.eigh(bends)
    roots = widths[:, None] * vectors / np.sqrt(np.maximum(np.abs(curvatures), 1))[:, None]
    white = np.einsum("kij,ki->kj", roots, np.where(sound[:, None], gradients, 0))
    moves = np.einsum("kij,kj->ki", roots, white)
    return [np.where(sound, values, -np.inf), moves, (white**2).sum(1) / 2, roots]


def _distinct(
    centres: np.ndarray, roots: np.ndarray, log_masses: np.ndarray, gains: np.ndarray
) -> Peaks:
    """Merge climbs that ended with about the same centre and shape, and drop negligible peaks."""
    kept: list[int] = []
    hits: list[int] = []
    size = centres.shape[1]
    for k in np.lexsort((-log_masses, gains > 10 * _AT_TOP)):
        for place, known in enumerate(kept):
            shift = np.linalg.solve(roots[known], centres[k] - centres[known])
            shape = np.log(np.linalg.svd(np.linalg.solve(roots[known], roots[k]), compute_uv=False))
            if shift @ shift + shape @ shape < (0.01 if gains[k] < 10 * _AT_TOP else size):
                hits[place] += 1
                break
        else:
            if len(kept) < 4 * _MOST_PEAKS and log_masses[k] > log_masses.max() + _NEGLIGIBLE:
                kept, hits = [*kept, k], [*hits, 1]
    # QR needs no covariance, in which a thin ridge's width would be lost to rounding.
    factors = np.linalg.qr(roots[kept].swapaxes(1, 2)).R.swapaxes(1, 2)
    factors *= np.sign(np.diagonal(factors, axis1=1, axis2=2))[:, None]
    peaks = Peaks(centres[kept], factors, log_masses[kept], np.array(hits))
    return take(peaks, np.argsort(-peaks.log_masses)[:_MOST_PEAKS])
