"""Ranks and quantiles of many series, all from one sort of each."""

import functools
import math
import statistics
from typing import Literal

import numpy as np


class Sorted:
    """A block of series with the quantity on its first axis, each in rising order."""

    def __init__(self, series: np.ndarray) -> None:
        self._shape = series.shape
        rows = series.reshape(len(series), math.prod(series.shape[1:]))
        self._places, self._rising = _sort(rows, "quicksort")

    def quantiles(self, shares: list[float]) -> np.ndarray:
        """As ``numpy.quantile`` gives them, with axes (share, quantity)."""
        place = np.multiply(shares, self._rising.shape[1] - 1)
        below, above = (self._rising[:, way(place).astype(int)] for way in (np.floor, np.ceil))
        gap, part = above - below, place % 1
        return np.where(part < 0.5, below + gap * part, above - gap * (1 - part)).T

    def scores(self) -> np.ndarray:
        """Each draw as the normal quantile of its rank."""
        return _scores(self._places, self._rising).reshape(self._shape)

    def folded_scores(self) -> np.ndarray:
        """The normal scores of the draws' distances from the median."""
        size = self._rising.shape[1]
        median = self._rising[:, [(size - 1) // 2, size // 2]].mean(1, keepdims=True)
        # The distances fall and then rise, and a stable sort merely merges those two runs.
        places, rising = _sort(np.abs(self._rising - median), "stable")
        return _scores(self._places.take(places), rising).reshape(self._shape)


def _sort(rows: np.ndarray, kind: Literal["quicksort", "stable"]) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices that sort each row, and the sorted rows."""
    places = rows.argsort(axis=1, kind=kind)
    places += rows.shape[1] * np.arange(len(rows))[:, None]
    return places, rows.take(places)


def _scores(places: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """Put the score of each sorted value at its place. Ties share their mean rank."""
    count, size = rising.shape
    table = _score_table(size)
    ranked = np.tile(table[::2], count)
    repeats = np.zeros(rising.shape, bool)
    np.equal(rising[:, 1:], rising[:, :-1], out=repeats[:, 1:])
    later = np.flatnonzero(repeats)
    if later.size:
        runs = np.flatnonzero(np.diff(later, prepend=-1) != 1)
        firsts, lengths = later[runs] - 1, np.diff(runs, append=later.size)
        ranked[firsts] = table[2 * (firsts % size) + lengths]
        ranked[later] = np.repeat(ranked[firsts], lengths)
    scores = np.empty_like(ranked)
    scores[places.ravel()] = ranked
    return scores


@functools.lru_cache(maxsize=2)
def _score_table(size: int) -> np.ndarray:
    """Blom's normal scores of the ranks 1, 1.5, 2, ..., ``size``."""
    shares = (np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4)
    if size < 200_000:  # done sooner than SciPy is imported
        return np.array(list(map(statistics.NormalDist().inv_cdf, shares.tolist())))
    from scipy.special import ndtri

    return ndtri(shares)
