"""The estimators, on blocks of float64 series with axes (quantity, chain, draw)."""

import functools
import statistics
from collections.abc import Callable

import numpy as np

from stochax._core.machine import Threads, core_count

MIN_DRAWS = 4
_BLOCK_SIZE = 2**17
"""Numbers in a block: few enough to stay in cache, and to keep the working memory constant."""


def map_blocks(estimator: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> np.ndarray:
    """Apply an estimator to draws with axes (chain, draw, quantity), block by block on all cores.

    The estimator's first axis, and the result's, is the quantity.
    """
    chains, length, count = draws.shape
    width = max(1, _BLOCK_SIZE // (chains * length))

    def estimate(first: int) -> np.ndarray:
        block = np.moveaxis(draws[:, :, first : first + width], 2, 0)
        with np.errstate(all="ignore"):
            return estimator(np.ascontiguousarray(block, np.float64))

    if count <= width:
        return estimate(0)
    # A long series needs a dozen copies of itself. Those of all threads stay below the draws' size.
    workers = core_count() if width > 1 else int(np.clip(count // 24, 1, core_count()))
    with Threads(workers) as threads:
        return np.concatenate(list(threads.map(estimate, range(0, count, width))))


class Series:
    """A block of series. Estimators that need the same ranks share them."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self._finite = np.isfinite(values).all((1, 2))
        self._usable = self._finite & (values.shape[2] >= MIN_DRAWS)

    def rhat(self) -> np.ndarray:
        """The larger of the split R-hats of the ranks, and of the distance from the median."""
        return self._larger(_rhat) if self._usable.any() else self._unknown()

    def nested_rhat(self, superchains: int) -> np.ndarray:
        """The same for runs of consecutive chains that share a start. One draw a chain will do."""

        def estimator(series: np.ndarray) -> np.ndarray:
            count, length = len(series), series.shape[2]
            nested = series.reshape(
                count, -1, superchains, self.values.shape[1] // superchains, length
            )
            means = nested.mean(4)
            within = nested.var(4, ddof=1).mean((1, 3)) if length > 1 else 0
            within = (within + means.var((1, 3), ddof=1)).mean(1)
            return np.sqrt(1 + means.mean((1, 3)).var(1, ddof=1) / within)

        return self._larger(estimator)

    def _larger(self, estimator: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return np.where(
            self._finite, np.fmax(estimator(self._scores), estimator(self._folded)), np.nan
        )

    def bulk_ess(self) -> np.ndarray:
        return self._ess_of(lambda: _ess(self._scores))

    def mean_ess(self) -> np.ndarray:
        return self._ess_of(lambda: _ess(self._halves))

    def tail_ess(self) -> np.ndarray:
        def smaller_tail() -> np.ndarray:
            limits = np.quantile(self.values, [0.05, 0.95], axis=(1, 2), keepdims=True)
            return np.minimum(*(_ess((self._halves <= limit) * 1.0) for limit in limits))

        return self._ess_of(smaller_tail)

    def sd(self) -> np.ndarray:
        enough = self.values.shape[1] * self.values.shape[2] > 1
        return self.values.std((1, 2), ddof=1) if enough else self._unknown()

    def mcse(self) -> np.ndarray:
        size = self.mean_ess()
        return np.where(size == 0, np.inf, self.sd() / np.sqrt(size))

    def _ess_of(self, estimate: Callable[[], np.ndarray]) -> np.ndarray:
        if not self._usable.any():
            return self._unknown()
        return np.where(self._usable, np.where(self._frozen, 0.0, estimate()), np.nan)

    @functools.cached_property
    def _frozen(self) -> np.ndarray:
        moves = share_of_moves(self.values)
        many = (moves == 0).mean(1) >= 1 / 64
        lively = (moves.mean(1) > 0.1) | ~moves.any(1)  # a rare event may well miss a chain
        return many & lively & stillness_is_suspect(moves, self.values.shape[2])

    def _unknown(self) -> np.ndarray:
        return np.full(len(self.values), np.nan)

    @functools.cached_property
    def _halves(self) -> np.ndarray:
        """Each chain as two, so that a drift shows as a difference between chains."""
        half = self.values.shape[2] // 2
        if half < 2:
            return self.values
        return np.concatenate([self.values[:, :, :half], self.values[:, :, -half:]], axis=1)

    @functools.cached_property
    def _scores(self) -> np.ndarray:
        return _normal_scores(self._halves)

    @functools.cached_property
    def _folded(self) -> np.ndarray:
        median = np.median(self._halves, axis=(1, 2), keepdims=True)
        return _normal_scores(np.abs(self._halves - median))


def share_of_moves(series: np.ndarray) -> np.ndarray:
    """For each chain, the share of its draws that differ from the one before."""
    return (series[..., 1:] != series[..., :-1]).mean(-1)


def stillness_is_suspect(moves: np.ndarray, length: int) -> np.ndarray:
    """Whether a chain that stood still is beyond chance, given all chains' shares of moves.

    Among many short chains, some stand still by chance.
    """
    rate = moves.mean(-1)
    return (rate == 0) | (moves.shape[-1] * (1 - rate) ** (length / 2) < 0.01)


def power_spectrum(series: np.ndarray) -> np.ndarray:
    """The spectrum of each centred series, padded so that its lags do not wrap round."""
    padded = 2 ** int(2 * series.shape[-1] - 1).bit_length()
    transform = np.fft.rfft(series - series.mean(-1, keepdims=True), padded)
    return transform.real**2 + transform.imag**2


def autocovariance(spectrum: np.ndarray, length: int) -> np.ndarray:
    """Autocovariances at lags 0 to ``length − 1``, each divided by ``length``."""
    return np.fft.irfft(spectrum)[..., :length] / length


def _normal_scores(series: np.ndarray) -> np.ndarray:
    """Replace each draw by the normal quantile of its rank. Ties share their mean rank."""
    flat = series.reshape(len(series), -1)
    size = flat.shape[1]
    order = np.argsort(flat, axis=1)
    ascending = np.take_along_axis(flat, order, axis=1)
    opens_run = np.ones(flat.shape, bool)
    opens_run[:, 1:] = ascending[:, 1:] != ascending[:, :-1]
    starts = np.flatnonzero(opens_run)
    lengths = np.diff(starts, append=flat.size)
    run_scores = _score_table(size)[2 * (starts % size) + lengths - 1]
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, np.repeat(run_scores, lengths).reshape(flat.shape), axis=1)
    return scores.reshape(series.shape)


@functools.lru_cache(maxsize=1)
def _score_table(size: int) -> np.ndarray:
    """Blom's normal scores of the ranks 1, 1.5, 2, ..., ``size``."""
    shares = (np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4)
    if size < 200_000:  # done sooner than SciPy is imported
        return np.array(list(map(statistics.NormalDist().inv_cdf, shares.tolist())))
    from scipy.special import ndtri

    return ndtri(shares)


def _rhat(series: np.ndarray) -> np.ndarray:
    length = series.shape[2]
    within = series.var(2, ddof=1).mean(1)
    between = series.mean(2).var(1, ddof=1)
    return np.sqrt((length - 1) / length + between / within)


def _ess(series: np.ndarray) -> np.ndarray:
    """Draws over autocorrelation time, with Geyer's initial monotone sequence as the cut-off."""
    count, chains, length = series.shape
    covariance = autocovariance(power_spectrum(series).mean(1), length)
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, :1] + series.mean(2).var(1, ddof=1, keepdims=True)
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1

    # Sums of neighbouring lags are positive and falling in theory. Stop where noise takes over.
    last = max(0, (length - 3) // 2)
    even = correlation[:, : 2 * last + 1 : 2]
    pairs = even + correlation[:, 1 : 2 * last + 2 : 2]
    kept = np.logical_and.accumulate(pairs[:, :last] > 0, axis=1)
    falling = np.minimum.accumulate(pairs[:, :last], axis=1)
    cut = np.arange(count), kept.sum(1)
    remainder = np.where(pairs[cut] >= 0, even[cut], np.maximum(even[cut], 0))
    time = 2 * np.sum(falling, axis=1, where=kept) - 1 + remainder

    size = chains * length
    return np.where(total[:, 0] == 0, size, size / np.maximum(time, 1 / np.log10(size)))
