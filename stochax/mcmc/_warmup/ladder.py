"""Tune a ladder of temperatures, so that neighbours swap about half of the time.

Each gap is tuned by itself, as by Miasojedow, Moulines and Vihola (2013), and the top of the ladder
ends up wherever the gaps lead. For a gap g in log T, the swap rate is close to 2Φ(−c·g), where
c = √d/2 on a normal target.
"""

import math
import statistics

import numpy as np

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
    temperatures: np.ndarray, logdensity: np.ndarray, positions: np.ndarray, ceiling: float
) -> tuple[np.ndarray, float, int]:
    """A better ladder, from untempered log-densities and positions with axes (chain, draw, rung).

    Heavy tails make the hot rungs improper, and their replicas drift off for good. The ladder
    then ends below the first rung that has drifted, or that no longer swaps.

    Returns:
        The ladder, the ceiling on its log temperatures, and the highest rung that was sound.
    """
    log_ratio = -np.diff(1 / temperatures) * np.diff(logdensity)
    rates = np.nan_to_num(np.exp(np.minimum(log_ratio, 0))).mean((0, 1))
    factors = [_distance(_SWAP_RATE) / _distance(rate) for rate in np.clip(rates, 0.01, 0.99)]
    logs, sound = np.log(temperatures), len(rates)
    gaps = np.diff(logs) * np.clip(factors, 0.6, 1.6)
    spread = positions.std((0, 1), dtype=np.float64) / np.sqrt(temperatures)[:, None]
    drifted = ((spread[1:] > _DRIFT * spread[0]) & (spread[0] > 0)).any(1)
    if drifted.any() and (rates < _BROKEN_RATE).any():
        sound = int(np.argmax(drifted | (rates < _BROKEN_RATE)))
        ceiling = (logs[sound] + 2 * logs[sound + 1]) / 3
        gaps = np.full_like(gaps, ceiling / len(gaps))
    return _ladder(gaps, ceiling), ceiling, sound


def _distance(rate: float) -> float:
    return -statistics.NormalDist().inv_cdf(rate / 2)


def _ladder(gaps: np.ndarray, ceiling: float = CEILING) -> np.ndarray:
    logs = np.append(0, np.cumsum(np.clip(gaps, 1e-4, _MAX_GAP)))
    return np.exp(logs * min(1, ceiling / logs[-1]))
