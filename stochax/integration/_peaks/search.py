"""Find the peaks of an integrand: climb in rounds until they recur, and merge the climbs."""

from typing import NamedTuple

import jax
import numpy as np

from stochax._conditional.logs import UNFOLLOWED
from stochax._core.trees.arrays import concatenate, take
from stochax._geometry.linear import triangular
from stochax.distributions._unit import Unit
from stochax.integration._peaks.climbing import AT_TOP, WHOLE, Climber, Ends
from stochax.integration._problem import Problem
from stochax.integration._region import Region

_ROUND, _CLIMBING = 128, 32
_MOST_EVALUATIONS = 2**16
_OFTEN = 4
"""The search goes on until it has reached every narrow peak this many times."""
_NEGLIGIBLE = np.log(1e-15)
PLAIN_HITS = 200
"""A peak is narrow if fewer of the evenly spread points would land on it."""


class Peaks(NamedTuple):
    """Normal approximations to |f|, or to one of its terms, at its maxima, heaviest first.

    Attributes:
        factors: The lower Cholesky factors of their covariances.
        hits: How many climbs ended at each peak. It is infinite for the one peak of a term, if
            every term has been climbed.
    """

    centres: np.ndarray
    factors: np.ndarray
    tops: np.ndarray
    hits: np.ndarray

    @property
    def log_volumes(self) -> np.ndarray:
        return np.log(np.diagonal(self.factors, axis1=1, axis2=2) * np.sqrt(2 * np.pi)).sum(1)

    @property
    def log_masses(self) -> np.ndarray:
        return self.tops + self.log_volumes

    def chances(self, region: Region) -> np.ndarray:
        """About what share of the evenly spread points lands on each peak."""
        low, high = region.low.astype(float), region.high.astype(float)
        anchor = np.where(low > -np.inf, low, np.where(high < np.inf, high, 0))
        stretch = np.where(
            high - low < np.inf, high - low, (2 + np.abs(self.centres - anchor)) ** 2
        )
        return np.exp(self.log_volumes - np.log(stretch).sum(1))


class Search(NamedTuple):
    """The peaks, and the evaluations that they took.

    Attributes:
        terms: How many terms f has.
        listed: Whether each of those has been climbed.
        lost: For how many of them the search could not find the top.
    """

    peaks: Peaks | None
    evaluations: int
    terms: float = 1
    listed: bool = True
    lost: int = 0


@jax.jit
def spread_evenly(region: Region, unit: Unit) -> tuple[jax.Array, jax.Array]:
    """Flat points of a region, and their log-Jacobians."""
    points, logs = jax.vmap(region.at)(unit)
    return region.vector(points), logs


def find_peaks(
    problem: Problem, starts: np.ndarray, n: int, batch: int, rng: np.random.Generator
) -> Search:
    """Search with about a quarter of ``n`` at most. ``starts`` are evenly spread, the best first.

    A quarter of the climbs are on the whole of f. Each of the others is on one term of its sums.
    """
    batch = max(1, min(_CLIMBING, batch // problem.source.dimension))
    climber, budget = Climber(problem, starts, batch), min(n // 8, _MOST_EVALUATIONS)
    size, rounds = min(_ROUND, len(starts) // 4), list[Ends]()
    while True:
        choices = rng.integers(1, 2**32, size, np.uint32) * (np.arange(size) % 4 > 0)
        own = rng.permuted(starts, axis=0)[:size] if rounds else starts[:size]
        try:
            rounds.append(climber.climbed(own, choices))
        except UNFOLLOWED:
            return Search(None, 0)
        ends = concatenate(rounds)
        terms = np.nan_to_num(ends.counts, nan=1).max()
        listed = len(np.unique(ends.labels[ends.labels != WHOLE])) >= terms
        peaks, rough = _distinct(ends, climber.widths, listed and terms > 1)
        rare = (peaks.hits < _OFTEN) & (n * peaks.chances(climber.region) < PLAIN_HITS)
        rare &= not listed or starts.shape[1] > 1  # on a line, quadrature follows a term's waves
        unlisted = not listed and 16 * terms < budget
        if not (unlisted or rare.any()) or climber.spent * (1 + 1 / len(rounds)) > budget:
            break

    if listed and terms > 1:
        for label in rough:
            if climber.spent > 2 * budget:
                break
            own = take(ends, ends.labels == label)
            fit = climber.checked(take(own, own.tops.argmax()), rng)
            fit = jax.tree.map(lambda leaf: leaf[None], fit)
            ends = concatenate([take(ends, ends.labels != label), fit])
        peaks, rough = _distinct(ends, climber.widths, True)
    lost = len(np.setdiff1d(rough, ends.labels[ends.gains < 1])) if listed and terms > 1 else 0
    return Search(peaks if len(peaks.hits) else None, climber.spent, terms, listed, lost)


def _distinct(ends: Ends, widths: np.ndarray, listed: bool) -> tuple[Peaks, np.ndarray]:
    """Merge climbs that ended at about the same peak, and drop negligible peaks.

    If the climbs have ``listed`` all terms, those on the whole of f can add nothing. Also returns
    the labels of the terms that Newton's method could not describe, the highest first.
    """
    size = len(widths)
    # A centre may lie outside the box, but not so far that the mass inside is lost to rounding.
    centres = (
        ends.points + ends.moves / np.maximum(np.sqrt(2 * ends.gains / (9 + size)), 1)[:, None]
    )
    log_volumes = np.linalg.slogdet(ends.roots)[1]
    alive, arrived = (ends.tops > -1e20) & ~ends.cancelled, ends.gains < 8 + size
    level = log_volumes > np.log(widths).sum() - 1  # a plateau is no peak
    listed = listed and not (ends.cancelled & arrived).any()
    usable = alive & arrived & ~level & ~(listed & (ends.labels == WHOLE))
    log_masses = np.where(usable, ends.tops + log_volumes, -np.inf)
    usable &= log_masses > log_masses.max() + _NEGLIGIBLE

    order = np.lexsort((-log_masses, ends.gains > 10 * AT_TOP))
    left, kept, hits = order[usable[order]], list[int](), list[int]()
    while left.size:
        undo = np.linalg.inv(ends.roots[left[0]])
        shifts = (((centres[left] - centres[left[0]]) @ undo.T) ** 2).sum(1)
        near = np.flatnonzero(~(shifts > size))
        shapes = np.log(np.linalg.svd(undo @ ends.roots[left[near]], compute_uv=False))
        apart = shifts[near] + (shapes**2).sum(1)
        same = apart < np.where(ends.gains[left[near]] < 10 * AT_TOP, 0.01, size)
        twins = (ends.labels[left[near]] == ends.labels[left[0]]) & (shifts[near] < 1)
        merged = np.union1d(0, near[same | twins]).astype(int)
        kept, hits, left = [*kept, left[0]], [*hits, len(merged)], np.delete(left, merged)

    labels = ends.labels[kept]
    sole = listed & ((labels == labels[:, None]).sum(1) == 1)
    factors = triangular(ends.roots[kept])
    peaks = Peaks(centres[kept], factors, ends.tops[kept], np.where(sole, np.inf, hits))
    several = labels[(labels == labels[:, None]).sum(1) > 1]
    done = np.union1d(ends.labels[alive & arrived & ends.normal], several)
    rough = alive & ~np.isin(ends.labels, [*done, WHOLE])
    rough = np.array([*dict.fromkeys(ends.labels[rough][np.argsort(-ends.tops[rough])])])
    return take(peaks, np.argsort(-peaks.log_masses)), rough
