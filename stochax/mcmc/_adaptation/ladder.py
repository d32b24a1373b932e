"""Tune a ladder of temperatures, so that neighbours swap about half of the time.

Each gap is tuned by itself, as by Miasojedow, Moulines and Vihola (2013), and the top of the ladder
ends up wherever the gaps lead. For a gap g in log T, the swap rate is close to 2Φ(−c·g), where
c = √d/2 on a normal target.
"""

import math
import statistics

import numpy as np

_SWAP_RATE = 0.5
_MAX_GAP = math.log(8)
_MAX_LOG_TEMPERATURE = 25.0


def first_ladder(dimension: int, rungs: int | None) -> np.ndarray:
    """The ladder that suits a normal target."""
    rungs = rungs or min(round(6 + 3 * math.sqrt(dimension)), 64)
    return _ladder(np.full(rungs - 1, 2 * _distance(_SWAP_RATE) / math.sqrt(dimension)))


def next_ladder(temperatures: np.ndarray, logdensity: np.ndarray) -> np.ndarray:
    """A better ladder, from untempered log-densities with axes (chain, draw, rung)."""
    log_ratio = -np.diff(1 / temperatures) * np.diff(logdensity)
    rates = np.nan_to_num(np.exp(np.minimum(log_ratio, 0))).mean((0, 1))
    factors = [_distance(_SWAP_RATE) / _distance(rate) for rate in np.clip(rates, 0.01, 0.99)]
    return _ladder(np.diff(np.log(temperatures)) * np.clip(factors, 0.6, 1.6))


def _distance(rate: float) -> float:
    return -statistics.NormalDist().inv_cdf(rate / 2)


def _ladder(gaps: np.ndarray) -> np.ndarray:
    logs = np.append(0, np.cumsum(np.clip(gaps, 1e-4, _MAX_GAP)))
    return np.exp(logs * min(1, _MAX_LOG_TEMPERATURE / logs[-1]))
