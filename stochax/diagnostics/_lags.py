"""Moments and autocovariances of series with axes (quantity, chain, draw), and their ESS."""

import math

import jax
import numpy as np
from numpy.lib.stride_tricks import as_strided

from stochax._core.trees.arrays import AnyArray, is_traced, namespace

_FIRST_LAGS = 32
"""Most series have no autocorrelation left at this lag, and then need no Fourier transform."""
_UNTHREADED = 8192
"""For a longer inner product BLAS starts threads, which would compete with ours."""


def mean_of(series: AnyArray) -> AnyArray:
    """Along the last axis. NumPy's ``mean`` takes many times as long where that is short."""
    if is_traced(series):
        return series.mean(-1, dtype=float)
    return np.einsum("...t->...", series, dtype=np.float64) / series.shape[-1]


def moments(series: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The mean and the unbiased variance along the last axis."""
    means, length = mean_of(series), series.shape[-1]
    centred = series - means[..., None]
    if is_traced(series):
        return means, (centred**2).sum(-1) / (length - 1)
    return means, np.einsum("...t,...t->...", centred, centred) / (length - 1)


def power_spectrum(centred: AnyArray) -> AnyArray:
    """The spectrum of each series, padded so that its lags do not wrap round."""
    size = 2 ** int(2 * centred.shape[-1] - 1).bit_length()
    transform = namespace(centred).fft.rfft(centred, size)
    return transform.real**2 + transform.imag**2


def autocovariance(spectrum: AnyArray, length: int) -> AnyArray:
    """Autocovariances at lags 0 to ``length − 1``, each divided by ``length``."""
    return namespace(spectrum).fft.irfft(spectrum)[..., :length] / length


def running_minimum(rows: AnyArray) -> AnyArray:
    return jax.lax.cummin(rows, 1) if is_traced(rows) else np.minimum.accumulate(rows, axis=1)


def ess_by_lags(series: AnyArray) -> AnyArray:
    """The number of draws, divided by the autocorrelation time."""
    xp, (_, chains, length) = namespace(series), series.shape
    means = mean_of(series)
    between = moments(means)[1][:, None]
    first = _first_autocovariances if xp is np else _autocovariances
    covariance = first(series, means)
    time, finished = _autocorrelation_time(covariance, between, length)
    if covariance.shape[1] < length and not finished.all():
        whole = _autocovariances(series[~finished], means[~finished])
        time[~finished], _ = _autocorrelation_time(whole, between[~finished], length)
    size, constant = chains * length, covariance[:, 0] + between[:, 0] == 0
    return xp.where(constant, size, size / xp.maximum(time, 1 / math.log10(size)))


def ess_by_spread(series: AnyArray, chains: int) -> AnyArray:
    """The ESS that the variance of the chains' means implies. They may be split into halves."""
    xp, count, size = namespace(series), len(series), math.prod(series.shape[1:])
    means = mean_of(series).reshape(count, -1, chains).mean(1)
    variance = moments(series.reshape(count, size))[1]
    found = xp.minimum(chains * variance / moments(means)[1], size * max(math.log10(size), 1))
    return xp.where(variance == 0, size, found)


def _autocovariances(series: AnyArray, means: AnyArray) -> AnyArray:
    """The autocovariances at all lags, averaged over the chains."""
    return autocovariance(power_spectrum(series - means[..., None]).mean(1), series.shape[2])


def _first_autocovariances(series: np.ndarray, means: np.ndarray) -> np.ndarray:
    """`_autocovariances` at the first few lags."""
    count, chains, length = series.shape
    # With the chains end to end and zeros between them, each lag is one long inner product.
    lags = min(length, _FIRST_LAGS)
    size = chains * (length + lags)
    pieces = -(-size // _UNTHREADED)
    span = -(-size // pieces)
    flat = np.zeros((count, pieces * span + lags))
    centred = flat[:, :size].reshape(count, chains, length + lags)[..., :length]
    np.subtract(series, means[..., None], out=centred)
    row, step = flat.strides
    shifted = as_strided(flat, (count, pieces, lags, span), (row, span * step, step, step))
    return np.vecdot(shifted, shifted[:, :, :1]).sum(1) / (chains * length)


def _autocorrelation_time(
    covariance: AnyArray, between: AnyArray, length: int
) -> tuple[AnyArray, AnyArray]:
    """The autocorrelation time by Geyer's initial monotone sequence.

    Also returns whether that sequence ended within the lags given.
    """
    xp, lags = namespace(covariance), covariance.shape[1]
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + between)
    correlation = xp.where(xp.arange(lags) == 0, 1, correlation)

    # Sums of neighbouring lags are positive and falling in theory. Stop where noise takes over.
    last = max(0, min((length - 3) // 2, lags // 2 - 1))
    even = correlation[:, : 2 * last + 1 : 2]
    pairs = even + correlation[:, 1 : 2 * last + 2 : 2]
    falling = running_minimum(pairs)[:, :last]
    cut = xp.arange(len(pairs)), (falling > 0).sum(1)
    remainder = xp.where(pairs[cut] >= 0, even[cut], xp.maximum(even[cut], 0))
    return 2 * xp.fmax(falling, 0).sum(1) - 1 + remainder, ~(pairs[cut] > 0)
