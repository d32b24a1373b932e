"""Ranks and quantiles of many series, all from one sort of each.

NumPy sorts indices quickly, and XLA on a CPU only bare integers. So ranks have two forms.
"""

import functools
import math
import statistics
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, is_traced, namespace


def quantiles(series: AnyArray, shares: list[float]) -> AnyArray:
    """As ``numpy.quantile`` gives them for each member of the first axis, which becomes last."""
    return _interpolated(_rising(_as_rows(series)), shares)


class Sorted:
    """A block of series with the quantity on its first axis, each in rising order."""

    def __init__(self, series: AnyArray) -> None:
        self._shape, self._rows = series.shape, _as_rows(series)
        if is_traced(series):
            self._rising = _rising(self._rows)
        else:
            self._places, self._rising = _sort(self._rows, "quicksort")

    def quantiles(self, shares: list[float]) -> AnyArray:
        """As ``numpy.quantile`` gives them, with axes (share, quantity)."""
        return _interpolated(self._rising, shares)

    def scores(self) -> AnyArray:
        """Each draw as the normal quantile of its rank. Ties share their mean rank."""
        if is_traced(self._rows):
            return _normal_scores(self._searched[0]).reshape(self._shape)
        return _scores(self._places, self._rising).reshape(self._shape)

    def folded_scores(self) -> AnyArray:
        """The normal scores of the draws' distances from the median."""
        if is_traced(self._rows):
            return _normal_scores(self._searched[1]).reshape(self._shape)
        # The distances fall and then rise, and a stable sort merely merges those two runs.
        places, rising = _sort(np.abs(self._rising - sum(self._middle) / 2), "stable")
        return _scores(self._places.take(places), rising).reshape(self._shape)

    @property
    def _middle(self) -> tuple[AnyArray, AnyArray]:
        size = self._rising.shape[1]
        return self._rising[:, (size - 1) // 2, None], self._rising[:, size // 2, None]

    @functools.cached_property
    def _searched(self) -> tuple[jax.Array, jax.Array]:
        """Twice the rank less one, of each draw and of its distance from the median.

        The draws that are nearer to the median lie between a draw and its mirror image.
        """
        rows, (low, high) = self._rows, self._middle
        mirrored = jnp.where(rows > low, low - (rows - high), high + (low - rows))
        sought = jnp.concatenate([rows, mirrored], axis=1)
        below, size = _count_below(self._rising, sought), rows.shape[1]
        tally = jax.vmap(lambda own: jnp.zeros(size, below.dtype).at[own].add(1))(below[:, :size])
        place = jnp.minimum(below, size - 1)
        equal = jnp.where(_at(self._rising, place) == sought, _at(tally, place), 0)
        own, other = jnp.split(2 * below + equal, 2, axis=1)
        return own, jnp.maximum(jnp.abs(own - other), equal[:, :size])


def _as_rows(series: AnyArray) -> AnyArray:
    return series.reshape(len(series), math.prod(series.shape[1:]))


def _interpolated(rising: AnyArray, shares: list[float]) -> AnyArray:
    xp, found = namespace(rising), []
    for place in (share * (rising.shape[1] - 1) for share in shares):
        below, above, part = rising[:, math.floor(place)], rising[:, math.ceil(place)], place % 1
        gap = above - below
        found.append(below + gap * part if part < 0.5 else above - gap * (1 - part))
    return xp.where(xp.isnan(rising[:, 0]) | xp.isnan(rising[:, -1]), np.nan, xp.stack(found))


def _rising(rows: AnyArray) -> AnyArray:
    """Each row sorted, with any NaN at an end."""
    if not is_traced(rows):
        return np.sort(rows, axis=1)
    kind = np.dtype(f"i{rows.dtype.itemsize}")

    def flipped(bits: jax.Array) -> jax.Array:
        """The bits of floats as integers in the same order, and back."""
        return jnp.where(bits < 0, bits ^ np.iinfo(kind).max, bits)

    return flipped(jax.lax.sort(flipped(rows.view(kind)), is_stable=False)).view(rows.dtype)


def _at(rows: jax.Array, places: jax.Array) -> jax.Array:
    return jax.vmap(lambda row, own: row.at[own].get(mode="promise_in_bounds"))(rows, places)


def _count_below(rising: jax.Array, sought: jax.Array) -> jax.Array:
    """``searchsorted`` in each row, in half of its time."""
    size = rising.shape[1]

    def halve(step: jax.Array, count: jax.Array) -> jax.Array:
        more = jnp.minimum(count + (np.uint32(1 << size.bit_length() - 1) >> step), size)
        return jnp.where(_at(rising, more - 1) < sought, more, count)

    steps = np.uint32(0), np.uint32(size.bit_length())
    return jax.lax.fori_loop(*steps, halve, jnp.zeros(sought.shape, np.uint32)).astype(np.int32)


def _normal_scores(doubled: jax.Array) -> jax.Array:
    """Blom's scores, from twice the rank less one. Each tail is counted from its own end."""
    size = doubled.shape[1]
    share = (jnp.minimum(doubled, 2 * size - doubled).astype(float) + 1 / 4) / (2 * size + 1 / 2)
    return jnp.sign(size - doubled) * jax.scipy.special.ndtri(share)


def _sort(rows: np.ndarray, kind: Literal["quicksort", "stable"]) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices that sort each row, and the sorted rows."""
    places = rows.argsort(axis=1, kind=kind)
    places += rows.shape[1] * np.arange(len(rows))[:, None]
    return places, rows.take(places)


def _scores(places: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """Put the score of each sorted value at its place."""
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


@functools.lru_cache(maxsize=6)
def _score_table(size: int) -> np.ndarray:
    """Blom's normal scores of the ranks 1, 1.5, 2, ..., ``size``."""
    shares = (np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4)
    if size < 200_000:  # done sooner than SciPy is imported
        return np.array(list(map(statistics.NormalDist().inv_cdf, shares.tolist())))
    from scipy.special import ndtri

    return ndtri(shares)
