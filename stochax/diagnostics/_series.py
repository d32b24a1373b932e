"""The estimators, on blocks of float64 series with axes (quantity, chain, draw)."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stochax.diagnostics._ranks import Sorted

MIN_DRAWS = 4
FEWEST_CHAINS, _MANY_CHAINS = 8, 128
"""From the first count on, the spread of the chains' means is of use; from the second, enough."""
_LONG, _MANY_TIMES = 100, 20
"""A chain is long if it has this many draws, and spans this many autocorrelation times."""
_FIRST_LAGS = 16
"""Most series have no autocorrelation left at this lag, and then need no Fourier transform."""
_UNTHREADED = 8192
"""For a longer inner product BLAS starts threads, which would compete with ours."""


class Series:
    """A block of series. Estimators that need the same ranks share them."""

    def __init__(self, values: np.ndarray, centred: bool = False) -> None:
        """If each chain has been ``centred``, the spread of their means says nothing."""
        self.values = values
        self._finite = np.isfinite(values).all((1, 2))
        self._has_spread = values.shape[1] >= FEWEST_CHAINS and not centred
        self._has_lags = values.shape[2] >= MIN_DRAWS

    def rhat(self) -> np.ndarray:
        """The larger split R-hat: that of the ranks, or of the distances from the median."""
        return self._larger(_rhat) if self._has_lags else self._unknown()

    def nested_rhat(self, superchains: int) -> np.ndarray:
        """`rhat` between groups of consecutive chains. One draw for each chain is enough."""

        def estimator(series: np.ndarray) -> np.ndarray:
            count, length = len(series), series.shape[2]
            nested = series.reshape(
                count, -1, superchains, self.values.shape[1] // superchains, length
            )
            means, variances = _moments(nested)
            within = variances.mean((1, 3)) if length > 1 else 0
            within = (within + means.var((1, 3), ddof=1)).mean(1)
            return np.sqrt(1 + means.mean((1, 3)).var(1, ddof=1) / within)

        return self._larger(estimator)

    def _larger(self, estimator: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return np.where(
            self._finite, np.fmax(estimator(self._scores), estimator(self._folded)), np.nan
        )

    def bulk_ess(self) -> np.ndarray:
        return self._ess_of(lambda: self._size(self._scores))

    def mean_ess(self) -> np.ndarray:
        return self._ess_of(lambda: self._size(self._halves, self.values))

    def tail_ess(self) -> np.ndarray:
        def smaller_tail() -> np.ndarray:
            limits = self.quantiles([0.05, 0.95])[:, :, None, None]
            return np.minimum(*(self._size((self._halves <= limit) * 1.0) for limit in limits))

        return self._ess_of(smaller_tail)

    def quantiles(self, shares: list[float]) -> np.ndarray:
        """With axes (share, quantity)."""
        if self._halves.size == self.values.size and self._finite.all():
            return self._sorted.quantiles(shares)
        return np.quantile(self.values, shares, axis=(1, 2))

    def sd(self) -> np.ndarray:
        enough = self.values.shape[1] * self.values.shape[2] > 1
        return self.values.std((1, 2), ddof=1) if enough else self._unknown()

    def mcse(self) -> np.ndarray:
        size = self.mean_ess()
        return np.where(size == 0, np.inf, self.sd() / np.sqrt(size))

    def _ess_of(self, estimate: Callable[[], np.ndarray]) -> np.ndarray:
        if not (self._finite.any() and (self._has_lags or self._has_spread)):
            return self._unknown()
        return np.where(self._finite, np.where(self.frozen, 0.0, estimate()), np.nan)

    def _size(self, halves: np.ndarray, whole: np.ndarray | None = None) -> np.ndarray:
        """The ESS: from the autocorrelations of long chains, and from the spread of short ones.

        A sum of autocorrelations assumes that a chain outlasts them, and is too small otherwise.
        The spread of the chains' means is right at any length, but noisy unless they are many.
        """
        _, chains, length = self.values.shape
        if not self._has_spread:
            return _ess(halves)
        by_spread = _ess_by_spread(halves if whole is None else whole, chains)
        if not self._has_lags or (chains >= _MANY_CHAINS and length < _LONG):
            return by_spread
        by_lags = _ess(halves)
        time = halves[0].size / by_lags
        # The bias of the lags matters most where they cancel, in antithetic chains. With few chains
        # that span few autocorrelation times, the ESS is too low to matter.
        short = length < _LONG * np.clip(time**-2, 1, 10)
        short |= (length < _MANY_TIMES * time) & (chains >= _MANY_TIMES)
        # Within the noise of the spread, the lower estimate counts.
        noise = np.sqrt(2 / (chains - 1)) * (chains < _MANY_CHAINS)
        return np.where(short, np.clip(by_lags, by_spread / (1 + noise), by_spread), by_lags)

    def autocorrelation_time(self) -> np.ndarray:
        """1 + 2·Σρ over all lags, or NaN if the draws are too few to show where that sum ends."""
        _, chains, length = self.values.shape
        if not self._has_lags:
            return self._unknown()
        # About the mean of all chains, the autocovariances of short ones have no bias.
        spectrum = power_spectrum(self.values - self.values.mean((1, 2), keepdims=True)).mean(1)
        covariance = autocovariance(spectrum, length) * length / np.arange(length, 0, -1)
        correlation = covariance / covariance[:, :1]
        pairs = np.minimum.accumulate(correlation[:, :-1:2] + correlation[:, 1::2], axis=1)
        time = np.maximum(2 * np.maximum(pairs, 0).sum(1) - 1, 1 / np.log10(chains * length))
        ended = (pairs[:, -1] < 0.05) & (chains * length > _MANY_TIMES * time)
        return np.where(ended, time, np.nan)

    @functools.cached_property
    def frozen(self) -> np.ndarray:
        """Whether some chains never moved, which makes the ESS zero."""
        if self.values.shape[2] == 1:
            return (self.values == self.values[:, :1]).all((1, 2))
        moves = _mean(self.values[..., 1:] != self.values[..., :-1])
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
    def _sorted(self) -> Sorted:
        return Sorted(self._halves)

    @functools.cached_property
    def _scores(self) -> np.ndarray:
        return self._sorted.scores()

    @functools.cached_property
    def _folded(self) -> np.ndarray:
        return self._sorted.folded_scores()


def stillness_is_suspect(moves: np.ndarray, length: int) -> np.ndarray:
    """Whether a chain that never moved is more than bad luck.

    Among many short chains, some never move by chance. ``moves`` has each chain's fraction of steps
    that moved.
    """
    rate = moves.mean(-1)
    return (rate == 0) | (moves.shape[-1] * (1 - rate) ** (length / 2) < 0.01)


def power_spectrum(centred: np.ndarray) -> np.ndarray:
    """The spectrum of each series, padded so that its lags do not wrap round."""
    transform = np.fft.rfft(centred, 2 ** int(2 * centred.shape[-1] - 1).bit_length())
    return transform.real**2 + transform.imag**2


def autocovariance(spectrum: np.ndarray, length: int) -> np.ndarray:
    """Autocovariances at lags 0 to ``length − 1``, each divided by ``length``."""
    return np.fft.irfft(spectrum)[..., :length] / length


def _mean(series: np.ndarray) -> np.ndarray:
    """Along the last axis. ``mean`` takes many times as long where that is short."""
    return np.einsum("...t->...", series, dtype=np.float64) / series.shape[-1]


def _moments(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    means = _mean(series)
    centred = series - means[..., None]
    return means, np.einsum("...t,...t->...", centred, centred) / (series.shape[-1] - 1)


def _rhat(series: np.ndarray) -> np.ndarray:
    length, (means, variances) = series.shape[2], _moments(series)
    return np.sqrt((length - 1) / length + means.var(1, ddof=1) / variances.mean(1))


def _ess(series: np.ndarray) -> np.ndarray:
    """The number of draws, divided by the autocorrelation time."""
    _, chains, length = series.shape
    means = _mean(series)
    between = means.var(1, ddof=1, keepdims=True)
    covariance = _first_autocovariances(series, means)
    time, finished = _autocorrelation_time(covariance, between, length)
    if length > _FIRST_LAGS and not finished.all():
        centred = series[~finished] - means[~finished, :, None]
        whole = autocovariance(power_spectrum(centred).mean(1), length)
        time[~finished], _ = _autocorrelation_time(whole, between[~finished], length)
    size, constant = chains * length, covariance[:, 0] + between[:, 0] == 0
    return np.where(constant, size, size / np.maximum(time, 1 / np.log10(size)))


def _ess_by_spread(series: np.ndarray, chains: int) -> np.ndarray:
    """The ESS that the variance of the chains' means implies. They may be split into halves."""
    count, size = len(series), series[0].size
    means = _mean(series).reshape(count, -1, chains).mean(1)
    variance = _moments(series.reshape(count, size))[1]
    found = np.minimum(chains * variance / means.var(1, ddof=1), size * max(np.log10(size), 1))
    return np.where(variance == 0, size, found)


def _first_autocovariances(series: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The autocovariances at the first few lags, averaged over the chains."""
    count, chains, length = series.shape
    # With the chains side by side, each lag is one long inner product.
    size, lags = chains * length, min(length, _FIRST_LAGS)
    pieces = -(-size // _UNTHREADED)
    span = size + -size % pieces
    flat = np.zeros((count, span + lags * chains))
    centred = flat[:, :size].reshape(count, length, chains)
    np.subtract(series.swapaxes(1, 2), means[:, None], out=centred)
    shifted = sliding_window_view(flat, span, axis=1)[:, : lags * chains : chains]
    shifted = shifted.reshape(count, lags, pieces, span // pieces)
    return np.vecdot(shifted, shifted[:, :1]).sum(-1) / size


def _autocorrelation_time(
    covariance: np.ndarray, between: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """The autocorrelation time by Geyer's initial monotone sequence.

    Also returns whether that sequence ended within the lags given.
    """
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + between)
    correlation[:, 0] = 1

    # Sums of neighbouring lags are positive and falling in theory. Stop where noise takes over.
    last = max(0, min((length - 3) // 2, covariance.shape[1] // 2 - 1))
    even = correlation[:, : 2 * last + 1 : 2]
    pairs = even + correlation[:, 1 : 2 * last + 2 : 2]
    kept = np.logical_and.accumulate(pairs[:, :last] > 0, axis=1)
    falling = np.minimum.accumulate(pairs[:, :last], axis=1)
    cut = np.arange(len(pairs)), kept.sum(1)
    remainder = np.where(pairs[cut] >= 0, even[cut], np.maximum(even[cut], 0))
    return 2 * np.sum(falling, axis=1, where=kept) - 1 + remainder, ~(pairs[cut] > 0)
