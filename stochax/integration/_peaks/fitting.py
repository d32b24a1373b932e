"""Fit a proposal to the peaks of an integrand, if a VEGAS map could not follow them."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from stochax._core.compiling.batching import in_batches
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import counted
from stochax._core.running.weights import effective_size, normalized
from stochax._core.trees.arrays import AnyArray
from stochax._core.trees.records import replace
from stochax.distributions._unit import Unit
from stochax.integration._budget import power_below
from stochax.integration._peaks.mixture import Mixture
from stochax.integration._peaks.search import Peaks, find_peaks
from stochax.integration._problem import Problem
from stochax.integration._region import Region

_GLANCE, _CLIMBING = 512, 32
_PEAKED = 0.05
"""An integrand has peaks if uniform points' effective sample size is below this fraction."""
_FITS = 0.3
"""A mixture is used if its points' effective sample size is above this fraction."""
_WIDTHS = np.array([1, 0.7, 1.5, 2.5])
"""Each peak is offered at these multiples of its width, in case it is not normal."""
_BRIDGE, _BRIDGE_PART = 2, 64
"""``_WIDTHS[_BRIDGE]`` always gets at least one in ``_BRIDGE_PART`` of its peak's points."""
_GRAIN, _BACKGROUND = 256, 8
"""Shares are multiples of 1/``_GRAIN``. ``_BACKGROUND`` of those parts cover the whole box."""
_FOUND_ONCE = Notice(
    "found_once",
    "The search found one of the integrand's peaks from a single start, so it may have missed "
    "others. Narrow the limits, pass a proposal that covers all peaks, or try another key.",
)


class Fitted(NamedTuple):
    """The evaluations spent, and the proposal if one fits well enough."""

    evaluations: int
    mixture: Mixture | None = None
    title: str = ""
    notices: tuple[Notice, ...] = ()


@jax.jit
def _glance(problem: Problem, unit: Unit) -> tuple[jax.Array, jax.Array]:
    points, logs = jax.vmap(problem.source.at)(unit)
    return problem.source.vector(points), logs


@jax.jit
def _sizes(problem: Problem, points: jax.Array) -> jax.Array:
    return jax.vmap(problem.flat_values)(points)[:, 0]


def fitted_mixture(problem: Problem, words: AnyArray, n: int, batch: int) -> Fitted:
    """Look for peaks with a hundredth of ``n``, and spend about a tenth on fitting any."""
    rng, region = np.random.default_rng(np.asarray(words)), jax.device_get(problem.source)
    count = min(_GLANCE, power_below(n // 100))

    def log_sizes(points: np.ndarray) -> np.ndarray:
        at = functools.partial(_sizes, problem)
        found = in_batches(at, points.astype(region.low.dtype), min(count, batch))
        return np.nan_to_num(np.log(np.abs(found.astype(float))), nan=-np.inf, neginf=-np.inf)

    uniform = rng.random((count, region.dimension))
    points, log_jacobians = jax.device_get(_glance(problem, Unit(uniform, 1 - uniform)))
    with np.errstate(all="ignore"):
        logs = log_sizes(points) + log_jacobians
        worth = np.nan_to_num(effective_size(logs), nan=1)
        if worth > _PEAKED * count or not np.all(region.low < region.high):
            return Fitted(count)
        # The highest points start near known peaks, and the lowest may lead to others.
        ranked = points[np.argsort(-logs, kind="stable")]
        starts = np.vstack([ranked[: count // 32], ranked[-count * 7 // 32 :]])
        climbing = max(1, min(_CLIMBING, batch // region.dimension))
        try:
            peaks, spent = find_peaks(problem, starts, climbing)
        except (TypeError, ValueError, NotImplementedError):  # it has no second derivative
            return Fitted(count)
        if not len(peaks.hits) or (worth > 3 and _lies_along_axes(peaks)):
            return Fitted(count + spent)

        mixture, trial = _candidates(peaks, region), 8 * count
        components = np.searchsorted(mixture.shares.cumsum(), (np.arange(trial) + 0.5) / trial)
        points = mixture.drawn(components, rng)
        shares, efficiency = _best_shares(mixture, points, log_sizes(points))
    spent += count + trial
    if not efficiency > _FITS:
        return Fitted(spent)
    used = shares[:-1].reshape(len(_WIDTHS), -1).sum(0) > 0
    lone = used & (peaks.hits == 1) & (normalized(peaks.log_masses) > 0.01)
    title = f"Sobol at {counted(int(used.sum()), 'peak')}"
    return Fitted(spent, _kept(mixture, shares), title, (_FOUND_ONCE,) * bool(lone.any()))


def _lies_along_axes(peaks: Peaks) -> bool:
    """Whether there is a single peak, aligned with the axes. VEGAS fits that in any shape."""
    factor = peaks.factors[0]
    tilt = -2 * np.log(np.diagonal(factor) / np.linalg.norm(factor, axis=1)).sum()
    return bool(normalized(peaks.log_masses)[0] > 0.999 and tilt < 0.01)


def _candidates(peaks: Peaks, region: Region) -> Mixture:
    """A trial mixture: each peak at each width, and last a broad background component."""
    low, high = region.low.astype(float), region.high.astype(float)
    bounded, roots = np.isfinite(high - low), peaks.factors
    spread = np.ptp(peaks.centres, axis=0) + np.linalg.norm(roots, axis=2).max(0)
    middle = np.where(bounded, (low + high) / 2, np.clip(peaks.centres.mean(0), low, high))
    background = np.diag(np.where(bounded, 2 * (high - low), 5 * spread))
    factors = np.concatenate([*(width * roots for width in _WIDTHS), background[None]])
    centres = np.vstack([np.tile(peaks.centres, (len(_WIDTHS), 1)), middle])
    by_peak = 0.7 * normalized(peaks.log_masses) + 0.3 / len(roots)
    shares = np.append(np.outer([0.5, 0.1, 0.2, 0.15], by_peak), 0.05)
    return Mixture(shares, centres, factors, np.linalg.inv(factors), low, high, region._layout)


def _best_shares(
    mixture: Mixture, points: np.ndarray, logs: np.ndarray
) -> tuple[np.ndarray, float]:
    """The shares with the least variance on a trial's points, and their efficiency there."""
    densities = mixture.by_component(points)
    trial = np.logaddexp.reduce(densities + np.log(mixture.shares), axis=1)
    ratios, weights = np.exp(densities - trial[:, None]), normalized(logs - trial) * len(points)
    if not np.isfinite(weights).all():
        return mixture.shares, 0.0
    floor = np.append(np.zeros(len(mixture.shares) - 1), _BACKGROUND / _GRAIN)
    shares = mixture.shares
    for _ in range(200):
        free = shares * np.sqrt((weights / (ratios @ shares)) ** 2 @ ratios / ratios.sum(0))
        shares = np.maximum(free / free.sum(), floor)
    shares = _in_whole_parts(shares, ratios, weights)
    return shares, float(1 / np.mean(weights**2 / (ratios @ shares)))


def _in_whole_parts(shares: np.ndarray, ratios: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Round the shares so that no peak is lost, however light, and each keeps a wide component.

    The wide component samples the zone where a peak's tail gives way to the background. Without it
    that zone is hit so rarely that the spread of the Sobol streams understates their error.
    """
    parts = np.round(shares * _GRAIN)
    by_width = parts[:-1].reshape(len(_WIDTHS), -1)
    uncovered = weights / (ratios @ parts / _GRAIN) > 10
    alone = np.unique(ratios[uncovered, : by_width.shape[1]].argmax(1))
    by_width[0, alone] += by_width[:, alone].sum(0) == 0
    by_width[_BRIDGE] = np.maximum(by_width[_BRIDGE], np.ceil(by_width.sum(0) / _BRIDGE_PART))
    parts = np.ceil(parts * (_GRAIN - np.count_nonzero(parts)) / parts.sum())
    parts[parts.argmax()] += _GRAIN - parts.sum()
    return parts / _GRAIN


def _kept(mixture: Mixture, shares: np.ndarray) -> Mixture:
    """Drop the unused components, and pad to a power of two so that few shapes are compiled."""
    count = 1 << max(2, int(np.count_nonzero(shares) - 1).bit_length())
    order = np.argsort(-shares, kind="stable")
    rows = np.append(order, np.full(count, order[-1]))[:count]
    shares = np.append(shares[order], np.zeros(count))[:count]
    parts = {name: getattr(mixture, name)[rows] for name in ("centres", "factors", "undo")}
    narrow = replace(mixture, shares=shares, **parts)
    return jax.tree.map(lambda x: x.astype(mixture.layout.dtype), narrow)
