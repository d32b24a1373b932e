"""The estimators, on blocks of series with axes (quantity, chain, draw).

They run in NumPy and float64 on the host, and in JAX under a trace.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from stochax._core.trees.arrays import AnyArray, namespace
from stochax.diagnostics._blocks import Estimator, standardised
from stochax.diagnostics._lags import (
    autocovariance,
    ess_by_lags,
    ess_by_spread,
    mean_of,
    moments,
    power_spectrum,
    running_minimum,
)
from stochax.diagnostics._ranks import Sorted, quantiles

MIN_DRAWS = 4
FEWEST_CHAINS, _MANY_CHAINS = 8, 128
"""From the first count on, the spread of the chains' means is of use; from the second, enough."""
_LONG, _MANY_TIMES = 100, 20
"""A chain is long if it has this many draws, and spans this many autocorrelation times."""
_SMALL = 2**15
"""Up to this many numbers, NumPy's time goes into its calls, so blocks are better joined."""


class Series:
    """A block of series. Estimators that need the same ranks share them."""

    def __init__(self, values: AnyArray, centred: bool = False) -> None:
        """If each chain has been ``centred``, the spread of their means says nothing."""
        self.values, self._xp = values, namespace(values)
        self._standard, self._origin, self._unit = standardised(values, (1, 2))
        self._finite = self._xp.isfinite(values).all((1, 2))
        self._has_spread = values.shape[1] >= FEWEST_CHAINS and not centred
        self._has_lags = values.shape[2] >= MIN_DRAWS
        self._splits_evenly = not (self._has_lags and values.shape[2] % 2)

    def mean(self) -> AnyArray:
        return self._origin + self._unit * self._moments[0]

    def sd(self) -> AnyArray:
        return self._unit * self._xp.sqrt(self._moments[1])

    def quantiles(self, shares: list[float]) -> AnyArray:
        """With axes (share, quantity)."""
        if self._splits_evenly:
            return self._sorted.quantiles(shares)
        return quantiles(self.values, shares)

    def rhat(self) -> AnyArray:
        """The larger split R-hat: that of the ranks, or of the distances from the median."""
        return self._larger(_rhat) if self._has_lags else self._unknown()

    def nested_rhat(self, superchains: int) -> AnyArray:
        """`rhat` between groups of consecutive chains. One draw for each chain is enough."""

        def estimator(series: AnyArray) -> AnyArray:
            count, length = len(series), series.shape[2]
            nested = series.reshape(
                count, -1, superchains, self.values.shape[1] // superchains, length
            )
            means, variances = moments(nested)
            within = variances.mean((1, 3)) if length > 1 else 0
            within = (within + means.var((1, 3), ddof=1)).mean(1)
            return self._xp.sqrt(1 + means.mean((1, 3)).var(1, ddof=1) / within)

        return self._larger(estimator)

    def _larger(self, estimator: Estimator) -> AnyArray:
        both = self._on_each(estimator, [self._scores, self._folded])
        return self._xp.where(self._finite, self._xp.fmax(*both), np.nan)

    def bulk_ess(self) -> AnyArray:
        return self._ess_of(lambda: self._size(self._scores))

    def mean_ess(self) -> AnyArray:
        return self._ess_of(lambda: self._size(self._split(self._standard), self._standard))

    def tail_ess(self) -> AnyArray:
        return self._ess_of(lambda: self._xp.minimum(*self._on_each(self._size, self._tails())))

    def sizes(self) -> AnyArray:
        """The mean, bulk and tail ESS along a new first axis. Together they cost less."""
        xp = self._xp

        def together() -> AnyArray:
            halves = self._halves if xp is np else self._split(self._standard)
            *sizes, low, high = self._on_each(self._size, [halves, self._scores, *self._tails()])
            return xp.stack([*sizes, xp.minimum(low, high)])

        if len(self.values) and self._has_lags and (self._splits_evenly or not self._has_spread):
            return self._ess_of(together)
        return xp.stack([self.mean_ess(), self.bulk_ess(), self.tail_ess()])

    def mcse(self) -> AnyArray:
        return standard_error(self.sd(), self.mean_ess())

    def _ess_of(self, estimate: Callable[[], AnyArray]) -> AnyArray:
        if not (len(self.values) and (self._has_lags or self._has_spread)):
            return self._unknown()
        return self._xp.where(self._finite, self._xp.where(self.frozen, 0.0, estimate()), np.nan)

    def _size(self, halves: AnyArray, whole: AnyArray | None = None) -> AnyArray:
        """The ESS: from the autocorrelations of long chains, and from the spread of short ones.

        A sum of autocorrelations assumes that a chain outlasts them, and is too small otherwise.
        The spread of the chains' means is right at any length, but noisy unless they are many.
        """
        xp, (_, chains, length) = self._xp, self.values.shape
        if not self._has_spread:
            return ess_by_lags(halves)
        by_spread = ess_by_spread(halves if whole is None else whole, chains)
        if not self._has_lags or (chains >= _MANY_CHAINS and length < _LONG):
            return by_spread
        by_lags = ess_by_lags(halves)
        time = math.prod(halves.shape[1:]) / by_lags
        # The bias of the lags matters most where they cancel, in antithetic chains. With few chains
        # that span few autocorrelation times, the ESS is too low to matter.
        short = length < _LONG * xp.clip(time**-2, 1, 10)
        short |= (length < _MANY_TIMES * time) & (chains >= _MANY_TIMES)
        # Within the noise of the spread, the lower estimate counts.
        noise = math.sqrt(2 / (chains - 1)) * (chains < _MANY_CHAINS)
        return xp.where(short, xp.clip(by_lags, by_spread / (1 + noise), by_spread), by_lags)

    def autocorrelation_time(self) -> AnyArray:
        """1 + 2·Σρ over all lags, or NaN if the draws are too few to show where that sum ends."""
        xp, (_, chains, length) = self._xp, self.values.shape
        if not self._has_lags:
            return self._unknown()
        # About the mean of all chains, the autocovariances of short ones have no bias.
        spectrum = power_spectrum(self._standard - self._moments[0][:, None, None]).mean(1)
        covariance = autocovariance(spectrum, length) * length / xp.arange(length, 0, -1)
        correlation = covariance / covariance[:, :1]
        pairs = running_minimum(correlation[:, :-1:2] + correlation[:, 1::2])
        time = xp.maximum(2 * xp.maximum(pairs, 0).sum(1) - 1, 1 / math.log10(chains * length))
        ended = (pairs[:, -1] < 0.05) & (chains * length > _MANY_TIMES * time)
        return xp.where(ended, time, np.nan)

    def bfmi(self) -> AnyArray:
        """The E-BFMI of series of energies, with axes (quantity, chain)."""
        if self.values.shape[2] < 2:
            return self._xp.full(self.values.shape[:2], np.nan)
        steps = self._standard[..., 1:] - self._standard[..., :-1]
        return mean_of(steps**2) / moments(self._standard)[1]

    @functools.cached_property
    def frozen(self) -> AnyArray:
        """Whether some chains never moved, which makes the ESS zero."""
        _, chains, length = self.values.shape
        if length == 1:
            return (self.values == self.values[:, :1]).all((1, 2))
        moves = mean_of(self.values[..., 1:] != self.values[..., :-1])
        still = (moves == 0).sum(1)
        lively = (mean_of(moves) > 0.1) | (still == chains)  # a rare event may well miss a chain
        return (64 * still >= chains) & lively & stillness_is_suspect(moves, length)

    def _unknown(self) -> AnyArray:
        return self._xp.full(len(self.values), np.nan)

    def _on_each(self, estimator: Estimator, blocks: list[AnyArray]) -> list[AnyArray]:
        """Estimate from blocks of one shape, with a single call unless that is slower."""
        if self._xp is np and self.values.size > _SMALL:
            return [estimator(block.astype(float, copy=False)) for block in blocks]
        joined = self._xp.concatenate(blocks, dtype=float)
        return list(estimator(joined).reshape(len(blocks), len(self.values)))

    def _split(self, series: AnyArray) -> AnyArray:
        """Each chain as two, so that a drift shows as a difference between chains."""
        half = series.shape[2] // 2
        if half < 2:
            return series
        return self._xp.concatenate([series[:, :, :half], series[:, :, -half:]], axis=1)

    def _tails(self) -> list[AnyArray]:
        """Which draws lie across the 5% and the 95% quantile from the first.

        If none does, all their sums are zero without rounding.
        """
        sides = (self._halves <= limit for limit in self.quantiles([0.05, 0.95])[:, :, None, None])
        return [side != side[:, :1, :1] for side in sides]

    @functools.cached_property
    def _moments(self) -> tuple[AnyArray, AnyArray]:
        count, chains, length = self.values.shape
        return moments(self._standard.reshape(count, chains * length))

    @functools.cached_property
    def _halves(self) -> AnyArray:
        return self._split(self.values)

    @functools.cached_property
    def _sorted(self) -> Sorted:
        return Sorted(self._halves)

    @functools.cached_property
    def _scores(self) -> AnyArray:
        return self._sorted.scores()

    @functools.cached_property
    def _folded(self) -> AnyArray:
        return self._sorted.folded_scores()


def standard_error(sd: AnyArray, size: AnyArray) -> AnyArray:
    xp = namespace(sd, size)
    return xp.where(size == 0, np.inf, sd / xp.sqrt(size))


def stillness_is_suspect(moves: AnyArray, length: int) -> AnyArray:
    """Whether a chain that never moved is more than bad luck.

    Among many short chains, some never move by chance. ``moves`` has each chain's fraction of steps
    that moved.
    """
    rate = mean_of(moves)
    return (rate == 0) | (moves.shape[-1] * abs(1 - rate) ** (length / 2) < 0.01)


def _rhat(series: AnyArray) -> AnyArray:
    length, (means, variances) = series.shape[2], moments(series)
    return namespace(series).sqrt((length - 1) / length + moments(means)[1] / mean_of(variances))
