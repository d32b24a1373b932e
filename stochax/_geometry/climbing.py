"""Find a mode by L-BFGS, on the host.

`stochax.optim` is not used, since it would compile a second program, and the gradient is compiled
already. SciPy's L-BFGS takes no preconditioner, and judges convergence by the gradient's size or by
changes in the value, which float32 rounds away. This one starts from a given covariance, stops when
little log-density is left to gain, and backs away from points that are not finite.
"""

from typing import NamedTuple

import numpy as np

from stochax._geometry.linear import Linear
from stochax._geometry.probing import Evaluate

_FEWEST_EVALUATIONS, _MOST_EVALUATIONS, _MEMORY = 100, 600, 30
_AT_TOP = 0.01
"""The search has converged when the predicted gain in log-density is below this."""


class Guide(NamedTuple):
    """The L-BFGS estimate of the inverse of minus the Hessian.

    It is ``gain`` times the covariance of ``law``, or times the identity, corrected by the
    ``secants``: pairs of a step and the fall in the gradient over it.
    """

    law: Linear | None
    gain: float = 1.0
    secants: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The product with a vector, by the two-loop recursion."""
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
        """The estimate after a step ``move`` over which the gradient fell by ``bend``.

        If the curvature has the wrong sign, the pair is skipped and later steps are longer.
        """
        if not (product := move @ bend) > 0:
            return Guide(self.law, 4 * self.gain, self.secants[1:])
        secants = (*self.secants[1 - _MEMORY :], (move / product**0.5, bend / product**0.5))
        return Guide(self.law, product / (bend @ self._covariance(bend)), secants)


class Peak(NamedTuple):
    """Where a search ended. ``arrived`` says whether it converged to a mode."""

    position: np.ndarray
    value: float
    gradient: np.ndarray
    guide: Guide
    arrived: bool = False


def climb(evaluate: Evaluate, start: np.ndarray, law: Linear | None) -> Peak:
    """Maximise the log-density in a bounded number of steps, preconditioned by any ``law``.

    Steps stay within a trust radius that grows with success. A full step down the steep side of a
    log-scale parameter would land far out on its flat side, and the way back is long.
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
        # Near the mode, float32 rounds the rise away. The slopes at both ends still show it.
        slopes = move @ (here.gradient + there.gradient) / 2
        rose = there.value > here.value or (slopes > 0 and there.value > here.value - 1)
        if rose and np.isfinite(there.gradient).all():
            here = there._replace(guide=here.guide.after(move, here.gradient - there.gradient))
            radius = max(radius, 2 * reach)
        else:
            radius = reach / 4
    return here
