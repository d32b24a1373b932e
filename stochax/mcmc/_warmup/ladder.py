"""Tune a ladder of temperatures, so that neighbours swap about half of the time.

Each gap is tuned by itself, as by Miasojedow, Moulines and Vihola (2013), and the top of the ladder
ends up wherever the gaps lead. For a gap g in log T, the swap rate is close to 2Φ(−c·g), where
c = √d/2 on a normal target.
"""

import math
import statistics

import jax
import numpy as np

from stochax._core.trees.arrays import AnyArray, is_traced, namespace
from stochax._core.trees.branching import choose
from stochax._geometry.spans import mean_over, sd_over

_SWAP_RATE, _BROKEN_RATE = 0.5, 0.05
_DRIFT = 1e4
"""A rung has drifted if it is this much wider than heating a normal target would make it."""
_MAX_GAP = math.log(8)
CEILING = 25.0
"""The most that the log of a temperature may be."""


def first_ladder(dimension: int, rungs: int | None) -> np.ndarray:
    """The ladder that suits a normal target."""
    rungs = rungs or min(round(6 + 3 * math.sqrt(dimension)), 64)
    return _ladder(np.full(rungs - 1, 2 * _distance(_SWAP_RATE) / math.sqrt(dimension)))


def next_ladder(
    temperatures: AnyArray,
    logdensity: AnyArray,
    positions: AnyArray,
    length: AnyArray,
    ceiling: AnyArray,
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """A better ladder, from untempered log-densities and positions with axes (chain, draw, rung).

    Only the first ``length`` draws count. Heavy tails make the hot rungs improper, and their
    replicas drift off for good. The ladder then ends below the first rung that has drifted, or that
    no longer swaps.

    Returns:
        The ladder, the ceiling on its log temperatures, and the highest rung that was sound.
    """
    xp = namespace(logdensity)
    log_ratio = -xp.diff(1 / temperatures) * xp.diff(logdensity)
    rates = mean_over(xp.nan_to_num(xp.exp(xp.minimum(log_ratio, 0))), 0, length).mean(0)
    logs, factors = xp.log(temperatures), _distance(_SWAP_RATE) / _distance(rates.clip(0.01, 0.99))
    variance = (sd_over(positions, 0, length) ** 2).mean(0) + mean_over(positions, 0, length).var(0)
    spread = (variance / temperatures[:, None]) ** 0.5
    drifted = ((spread[1:] > _DRIFT * spread[0]) & (spread[0] > 0)).any(1)
    broken, first = drifted.any() & (rates < _BROKEN_RATE).any(), drifted | (rates < _BROKEN_RATE)
    lower = (logs[first.argmax()] + 2 * logs[first.argmax() + 1]) / 3
    gaps, ceiling, sound = choose(
        broken,
        (xp.full(len(rates), lower / len(rates)), lower, first.argmax()),
        (xp.diff(logs) * factors.clip(0.6, 1.6), ceiling, len(rates)),
    )
    return _ladder(gaps, ceiling), ceiling, sound


def _distance(rate: AnyArray) -> AnyArray:
    on_host = np.vectorize(statistics.NormalDist().inv_cdf)
    return -(jax.scipy.special.ndtri if is_traced(rate) else on_host)(rate / 2)


def _ladder(gaps: AnyArray, ceiling: AnyArray = CEILING) -> AnyArray:
    xp = namespace(gaps)
    logs = xp.append(0, gaps.clip(1e-4, _MAX_GAP).cumsum())
    return xp.exp(logs * xp.minimum(1, ceiling / logs[-1]))
