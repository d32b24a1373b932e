"""Find where a one-dimensional density has its mass, knowing nothing of its location or scale.

A log-density rises toward its modes even from far away. So a coarse grid over all scales, refined
round each peak, finds even a narrow distribution that lies far from zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochax.exact._functional import spread_over, tail_masses

LEAST_TAIL = 1e-22
"""Each tail is cut where it holds less than this, which no draw can reach."""
_ZOOMS, _PEAKS, _FINE = 30, 64, 2**13


class Survey(NamedTuple):
    """A first division of the range into panels.

    Attributes:
        edges: The edges of panels that each hold a modest part of the mass. Each peak is an edge.
        log_mass: The logarithm of a rough integral.
        beyond: The fraction of the mass that lies between a limit and the nearest point tried.
        invalid: A point in or next to the mass at which the log-density is NaN, if there is one.
    """

    edges: np.ndarray
    log_mass: float
    beyond: float
    invalid: float | None


class _Scan:
    """The sorted points tried so far. ``logs`` has −inf for what is not finite in ``raw``."""

    def __init__(self, evaluate: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> None:
        self._evaluate, self._dtype = evaluate, x.dtype
        self.x, self.raw = x.astype(float), evaluate(x)

    @property
    def logs(self) -> np.ndarray:
        return np.where(np.isfinite(self.raw), self.raw, -np.inf)

    def add(self, points: np.ndarray) -> bool:
        new = np.setdiff1d(np.clip(points, self.x[0], self.x[-1]).astype(self._dtype), self.x)
        if len(new):
            places = np.searchsorted(self.x, new)
            self.raw = np.insert(self.raw, places, self._evaluate(new))
            self.x = np.insert(self.x, places, new)
        return len(new) > 0

    def peaks(self, drop: float) -> np.ndarray:
        """The highest local maxima that stand more than ``drop`` above a neighbour."""
        logs = self.logs
        left, right = logs[1:-1] - logs[:-2], logs[1:-1] - logs[2:]
        found = 1 + np.flatnonzero((left > 0) & (right >= 0) & (np.maximum(left, right) > drop))
        return found[np.argsort(-logs[found])[:_PEAKS]]

    def zoom(self) -> None:
        for _ in range(_ZOOMS):
            peaks = self.peaks(drop=0.01)
            if not self.add(np.linspace(self.x[peaks - 1], self.x[peaks + 1], 34).ravel()):
                return

    def shares(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The log of the mass by the trapezoidal rule, and its fractions below and above each x."""
        logs = np.logaddexp(self.logs[1:], self.logs[:-1]) + np.log(np.diff(self.x) / 2)
        total = np.logaddexp.reduce(logs)
        return total, *tail_masses(np.exp(logs - total))


def survey(
    evaluate: Callable[[np.ndarray], np.ndarray], lower: np.ndarray, upper: np.ndarray
) -> Survey:
    points = spread_over(lower, upper)
    if len(points) < 8:
        raise ValueError(
            f"lower and upper are too close, or too large, for {lower.dtype}. Rescale."
        )
    scan = _Scan(evaluate, points)
    if scan.logs.max() == -np.inf:
        raise ValueError(
            f"logdensity is {np.sort(scan.raw)[-1]} or -inf at all {len(points):,} points tried. "
            "Look for NaN in the data, and bring lower and upper close round the mass."
        )
    scan.zoom()
    for tail in (1e-9, 1e-2):
        start, end = np.searchsorted(scan.shares()[1], [tail, 1 - tail])
        low, high = scan.x[start - 1], scan.x[end]
        scan.add(np.linspace(2 * low - high, 2 * high - low, _FINE))
    scan.zoom()

    log_mass, below, above = scan.shares()
    levels = np.floor(3 * np.log(np.maximum(below, LEAST_TAIL) / np.maximum(above, LEAST_TAIL)))
    kept = np.flatnonzero(np.diff(levels)) + 1
    first, last = np.flatnonzero(below < LEAST_TAIL)[-1], np.flatnonzero(above < LEAST_TAIL)[0]
    kept = np.unique(np.clip([first, *kept, *scan.peaks(drop=0), last], first, last))

    x, logs = scan.x, scan.logs - log_mass
    beyond = _beyond(x, logs, float(lower)) + _beyond(x[::-1], logs[::-1], float(upper))
    # A NaN beside a density that has faded away only marks the end of the support.
    tall = logs > logs[np.searchsorted(below, 0.5)] - 7
    matters = np.convolve(tall, [1, 1, 1], "same") | ((below > 1e-9) & (above > 1e-9))
    invalid = x[np.isnan(scan.raw) & (matters > 0)]
    return Survey(x[kept], log_mass, beyond, invalid[0] if len(invalid) else None)


def _beyond(x: np.ndarray, logs: np.ndarray, limit: float) -> float:
    """The mass between x[0] and the limit, if the density goes on as a power of the distance."""
    distances = np.log(np.abs(x - limit) if np.isfinite(limit) else np.abs(x))
    gaps = np.abs(distances - distances[0])
    other = np.argmax(gaps >= min(2, gaps.max()))
    outer, inner = (logs + distances)[[0, other]]
    if outer < np.log(LEAST_TAIL):
        return 0.0
    power = (inner - outer) / gaps[other]
    return np.exp(outer) / power if power > 1e-4 else np.inf
