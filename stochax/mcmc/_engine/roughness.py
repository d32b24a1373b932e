"""Notice a log-density that is full of small jumps, as that of a particle filter is."""

from collections.abc import Callable

import numpy as np

from stochax._core.compiling.jaxprs import primitives
from stochax._core.reporting.notices import Notice
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._engine.rounding import TOLERABLE_ERROR, Comparison

_SUSPECTS = {"while", "random_bits", "pure_callback", "io_callback", "ffi_call"}
_LINES, _POINTS, _ZOOMS, _WITHIN = 4, 9, 6, 8.0
"""Each line goes as far as the log-density stays within the last figure."""


@np.errstate(all="ignore")
def roughness(target: Evaluator, positions: np.ndarray, logs: np.ndarray) -> float:
    """The size of the jumps about the best of some draws, or zero if there are few or none."""
    closed = target.logdensity.jaxpr
    if closed is None or _SUSPECTS.isdisjoint(primitives(closed.jaxpr)) or not target.scattered:
        return 0.0
    rows, rng = positions.reshape(logs.size, -1).astype(float), np.random.default_rng(0)
    best, eps = rows[logs.argmax()], np.finfo(target.space.layout.narrowest).eps

    def narrow(points: np.ndarray) -> np.ndarray:
        return target.states_at(points).logdensity.astype(float)

    def wide(points: np.ndarray) -> np.ndarray:
        return Comparison(target, rows).in_float64(points).logs

    ways = rng.normal(size=(_LINES, len(best))) * (rows.std(0) + 0.01)
    moves = 4.0 ** -np.arange(6)[:, None, None] * ways
    near = narrow(best + moves.reshape(-1, len(best))).reshape(-1, _LINES) > logs.max() - _WITHIN
    moves = moves[np.where(near.any(0), near.argmax(0), -1), np.arange(_LINES)]
    least = max(TOLERABLE_ERROR, 64 * eps * abs(logs.max()))
    if not (size := _jumps(narrow, best, moves)) > least:
        return 0.0
    rounding = eps > 1e-10 and _jumps(wide, best, moves) < least  # it is NaN if float64 cannot tell
    return 0.0 if rounding else size


def _jumps(
    values: Callable[[np.ndarray], np.ndarray], start: np.ndarray, moves: np.ndarray
) -> float:
    """The median over some lines of the largest jump. A jump keeps its size when magnified."""
    starts, shares, sizes = start + 0 * moves, np.linspace(0, 1, _POINTS)[:, None], []
    for _ in range(_ZOOMS):
        found = values((starts[:, None] + shares * moves[:, None]).reshape(-1, len(start)))
        bends = np.abs(np.diff(found.reshape(len(moves), -1), 2))
        if np.isnan(bends).all():
            return np.nan
        bends = np.where(np.isfinite(bends), bends, 0)
        if (size := float(np.median(bends.max(1)))) < TOLERABLE_ERROR:
            return 0.0
        sizes.append(size)
        starts, moves = starts + shares[bends.argmax(1)] * moves, moves * 2 / (_POINTS - 1)
    return sizes[-1] if sizes[-1] > sizes[-3] / 4 else 0.0


def rough_notice(size: float) -> Notice:
    return Notice(
        "rough_density",
        f"The log-density is rough: it jumps by about {size:.2g} between points that are all but "
        "the same. The draws follow those errors, and gradients say little. Tighten the tolerance "
        "of any solver, use more particles in a filter, or run outside code in float64.",
    )
