"""Fit a proposal to the peaks of an integrand, if a VEGAS map could not follow them."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from stochax._core.compiling.batching import in_batches
from stochax._core.reporting.words import counted
from stochax._core.running.weights import effective_size, normalized
from stochax._core.trees.arrays import AnyArray, take
from stochax._core.trees.records import replace
from stochax.distributions._unit import Unit
from stochax.integration._budget import power_below
from stochax.integration._peaks.boxed import Boxed
from stochax.integration._peaks.climbing import is_sum
from stochax.integration._peaks.doubts import Doubt, doubts, most_peaks
from stochax.integration._peaks.search import PLAIN_HITS, Peaks, Search, find_peaks, spread_evenly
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
_GRAIN, _PARTS_A_PEAK = 256, 16
"""Shares are multiples of 1/``_GRAIN``, or of less if each peak is to have this many parts."""
_BACKGROUND = 1 / 32
"""The least share of the component that covers the whole box."""
_MOSTLY_LONE = 0.1
"""If more of the mass was found by single climbs, the peaks are too many for a mixture."""
_NEGLIGIBLE = np.log(1e-8)


class Fitted(NamedTuple):
    """The evaluations spent, the proposal if one fits well enough, and what it may leave out."""

    evaluations: int
    mixture: Boxed | None = None
    title: str = ""
    doubts: tuple[Doubt, ...] = ()


@jax.jit
def _sizes(problem: Problem, points: jax.Array) -> jax.Array:
    return jax.vmap(problem.flat_values)(points)[:, 0]


def _log_sizes(problem: Problem, points: np.ndarray, batch: int) -> np.ndarray:
    at = functools.partial(_sizes, problem)
    found = in_batches(at, points.astype(problem.source.low.dtype), batch)
    return np.nan_to_num(np.log(np.abs(found.astype(float))), nan=-np.inf, neginf=-np.inf)


def _glanced(n: int) -> int:
    return min(_GLANCE, power_below(n // 100))


def _even(region: Region, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    uniform = rng.random((count, region.dimension))
    return jax.device_get(spread_evenly(region, Unit(uniform, 1 - uniform)))


@np.errstate(all="ignore")
def search_terms(problem: Problem, words: AnyArray, n: int, batch: int) -> Search | None:
    """Search a sum whatever its values look like, since a broad term can hide a narrow one."""
    if not is_sum(problem):
        return None
    rng = np.random.default_rng(~np.asarray(words))
    return find_peaks(problem, _even(problem.source, _glanced(n), rng)[0], n, batch, rng)


@np.errstate(all="ignore")
def fitted_mixture(
    problem: Problem, words: AnyArray, n: int, batch: int, search: Search | None
) -> Fitted:
    """Fit a mixture to the peaks of a ``search``. Without one, glance at f to see if it has any."""
    rng, region = np.random.default_rng(np.asarray(words)), jax.device_get(problem.source)
    count = spent = _glanced(n)
    log_sizes = functools.partial(_log_sizes, problem, batch=min(count, batch))
    points, log_jacobians = _even(problem.source, count, rng)
    logs = log_sizes(points) + log_jacobians
    worth = np.nan_to_num(effective_size(logs), nan=1)
    if search is None and worth <= _PEAKED * count:
        # The highest points start near known peaks, and the lowest may lead to others.
        ranked = points[np.argsort(-logs, kind="stable")]
        search = find_peaks(problem, np.roll(ranked, count * 7 // 32, axis=0), n, batch, rng)
        spent += search.evaluations
    if search is None or search.peaks is None:
        return Fitted(spent, doubts=doubts(search, 0, 0, region.low.dtype))
    peaks, chances = search.peaks, search.peaks.chances(region)
    # A term's waves are no higher than what even points find, and those points stand for them.
    typical = np.logaddexp.reduce(logs) - np.log(count * _PEAKED)
    chances[np.isfinite(peaks.hits) & (peaks.log_masses - np.log(chances) < typical)] = 1
    hidden = search.terms + len(chances) > 2 and np.any(n * chances < PLAIN_HITS)
    plainly = doubts(search, 0, n * chances, region.low.dtype)
    if not hidden and (worth > _PEAKED * count or (worth > 3 and _lies_along_axes(peaks))):
        return Fitted(spent, doubts=plainly)

    kept = min(most_peaks(n), np.sum(peaks.log_masses > peaks.log_masses[0] + _NEGLIGIBLE))
    mixture, trial = _candidates(take(peaks, slice(kept)), region), 8 * count
    components = np.searchsorted(mixture.shares.cumsum(), (np.arange(trial) + 0.5) / trial)
    points = mixture.drawn(components, rng)
    shares, efficiency = _best_shares(mixture, points, log_sizes(points))
    lone = normalized(peaks.log_masses) @ (peaks.hits == 1)
    if not efficiency > (0 if hidden and lone < _MOSTLY_LONE else _FITS):
        return Fitted(spent + trial, doubts=plainly)

    # Each peak is judged by the points that the other components would put on it.
    densities = _densities(mixture, peaks.centres) + np.log(shares)
    owners = np.append(np.tile(np.arange(kept), len(_WIDTHS)), -1)
    densities[owners == np.arange(len(chances))[:, None]] = -np.inf
    hits = n * np.exp(np.logaddexp.reduce(densities, axis=1) + peaks.log_volumes)
    title = f"Sobol at {counted(int(kept), 'peak')}"
    return Fitted(
        spent + trial, _kept(mixture, shares), title, doubts(search, kept, hits, region.low.dtype)
    )


def _densities(mixture: Boxed, points: np.ndarray) -> np.ndarray:
    return in_batches(
        mixture.densities, points, max(1, min(len(points), 2**17 // mixture.centres.size))
    )


def _lies_along_axes(peaks: Peaks) -> bool:
    """Whether there is a single peak, aligned with the axes. VEGAS fits that in any shape."""
    factor = peaks.factors[0]
    tilt = -2 * np.log(np.diagonal(factor) / np.linalg.norm(factor, axis=1)).sum()
    return bool(normalized(peaks.log_masses)[0] > 0.999 and tilt < 0.01)


def _candidates(peaks: Peaks, region: Region) -> Boxed:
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
    return Boxed.within(shares, centres, factors, region)


def _best_shares(mixture: Boxed, points: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, float]:
    """The shares with the least variance on a trial's points, and their efficiency there."""
    densities = _densities(mixture, points)
    trial = np.logaddexp.reduce(densities + np.log(mixture.shares), axis=1)
    ratios, weights = np.exp(densities - trial[:, None]), normalized(logs - trial) * len(points)
    if not np.isfinite(weights).all():
        return mixture.shares, 0.0
    floor = np.append(np.zeros(len(mixture.shares) - 1), _BACKGROUND)
    shares = mixture.shares
    for _ in range(200):
        free = shares * np.sqrt((weights / (ratios @ shares)) ** 2 @ ratios / ratios.sum(0))
        shares = np.maximum(free / free.sum(), floor)
    shares = _in_whole_parts(shares)
    return shares, float(1 / np.mean(weights**2 / (ratios @ shares)))


def _in_whole_parts(shares: np.ndarray) -> np.ndarray:
    """Round the shares so that no peak is lost, however light, and each keeps a wide component.

    The wide component samples the zone where a peak's tail gives way to the background. Without it
    that zone is hit so rarely that the spread of the Sobol streams understates their error.
    """
    grain = max(_GRAIN, _PARTS_A_PEAK * power_below(len(shares) // len(_WIDTHS)))
    parts = np.round(shares * grain)
    by_width = parts[:-1].reshape(len(_WIDTHS), -1)
    by_width[0] += by_width.sum(0) == 0
    by_width[_BRIDGE] = np.maximum(by_width[_BRIDGE], np.ceil(by_width.sum(0) / _BRIDGE_PART))
    parts = np.ceil(parts * (grain - np.count_nonzero(parts)) / parts.sum())
    for _ in range(int(grain - parts.sum())):
        parts[np.argmax(shares - parts / grain)] += 1
    return parts / grain


def _kept(mixture: Boxed, shares: np.ndarray) -> Boxed:
    """Drop the unused components, and pad to a power of two so that few shapes are compiled."""
    count = 1 << max(2, int(np.count_nonzero(shares) - 1).bit_length())
    order = np.argsort(-shares, kind="stable")
    rows = np.append(order, np.full(count, order[-1]))[:count]
    shares = np.append(shares[order], np.zeros(count))[:count]
    parts = {name: getattr(mixture, name)[rows] for name in ("centres", "roots", "undo")}
    narrow = replace(mixture, shares=shares, **parts)
    return jax.tree.map(lambda x: x.astype(mixture.layout.dtype), narrow)
