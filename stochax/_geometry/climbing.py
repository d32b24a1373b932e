"""Climb to a mode by L-BFGS. This runs on the host, so it needs no program but the gradient's."""

from typing import NamedTuple

import numpy as np

from stochax._geometry.linear import Linear
from stochax._geometry.probing import Evaluate

_FEWEST_EVALUATIONS, _MOST_EVALUATIONS, _MEMORY = 100, 600, 30
_AT_TOP = 0.01
"""The rise in log-density that may remain at a mode."""


class Guide(NamedTuple):
    """An estimate of the inverse of minus the Hessian: a law's covariance, corrected by secants."""

    law: Linear | None
    gain: float = 1.0
    secants: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    def times(self, vector: np.ndarray) -> np.ndarray:
        shares = []
        for move, bend in reversed(self.secants):
            shares.append(vector @ move)
            vector = vector - shares[-1] * bend
        vector = self.gain * self._covariance(vector)
        for (move, bend), share in zip(self.secants, reversed(shares), strict=True):
            vector = vector + (share - vector @ bend) * move
        return vector

    def _covariance(self, vector: np.ndarray) -> np.ndarray:
        return self.law.times(self.law.pull(None, vector)) if self.law else vector

    def after(self, move: np.ndarray, bend: np.ndarray) -> "Guide":
        """Having seen the gradient fall by ``bend`` over a move. If it rose, moves grow."""
        if not (product := move @ bend) > 0:
            return Guide(self.law, 4 * self.gain, self.secants[1:])
        secants = (*self.secants[1 - _MEMORY :], (move / product**0.5, bend / product**0.5))
        return Guide(self.law, product / (bend @ self._covariance(bend)), secants)


class Peak(NamedTuple):
    """Where a climb ended, and whether it ``arrived`` at a top."""

    position: np.ndarray
    value: float
    gradient: np.ndarray
    guide: Guide
    arrived: bool = False


def climb(evaluate: Evaluate, start: np.ndarray, law: Linear | None) -> Peak:
    """Go up for a bounded number of steps. The first are guided by the ``law``, if there is one.

    Moves stay within a radius that grows with success. A full step down the wall of a log-scale
    would land far out on its plateau, and the way back is long.
    """

    def at(position: np.ndarray, guide: Guide) -> Peak:
        (value,), (gradient,) = evaluate(position[None])
        return Peak(position, float(value), gradient.astype(float), guide)

    here, radius = at(start.astype(float), Guide(law)), 1.0
    if not (slope := float(np.linalg.norm(here.gradient))):
        return here._replace(arrived=bool(np.isfinite(here.value)))
    here = here if law else here._replace(guide=Guide(None, 1 / slope))
    for _ in range(min(_FEWEST_EVALUATIONS + 2 * len(start), _MOST_EVALUATIONS)):
        move = here.guide.times(here.gradient)
        if not np.isfinite(move).all():
            break
        if move @ here.gradient < 2 * _AT_TOP and (law or here.guide.secants):
            return here._replace(arrived=True)
        move *= min(1, radius / np.abs(move).max())
        there, reach = at(here.position + move, here.guide), np.abs(move).max()
        # Near the top, float32 rounds the rise away. The slopes at both ends still show it.
        slopes = move @ (here.gradient + there.gradient) / 2
        rose = there.value > here.value or (slopes > 0 and there.value > here.value - 1)
        if rose and np.isfinite(there.gradient).all():
            here = there._replace(guide=here.guide.after(move, here.gradient - there.gradient))
            radius = max(radius, 2 * reach)
        else:
            radius = reach / 4
    return here
