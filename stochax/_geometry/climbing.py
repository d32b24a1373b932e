"""Find modes by L-BFGS, on the host, from one start or from many side by side.

`stochax.optim` is not used, since it would compile a second program, and the gradient is compiled
already. SciPy's L-BFGS takes no preconditioner, and judges convergence by the gradient's size or by
changes in the value, which float32 rounds away. This one starts from a given covariance, stops when
little log-density is left to gain, and backs away from points that are not finite.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stochax._core.trees.arrays import take
from stochax._geometry.linear import Linear
from stochax._geometry.probing import Evaluate

_FEWEST_EVALUATIONS, _MOST_EVALUATIONS, _MEMORY = 100, 600, 30
_AT_TOP = 0.01
"""The search has converged when the predicted gain in log-density is below this."""

_Secants = tuple[tuple[np.ndarray, np.ndarray], ...]


class Guide(NamedTuple):
    """The L-BFGS estimate of the inverse of minus the Hessian, with a row for each climb.

    It is ``gain`` times the covariance of ``law``, or times the identity, corrected by the
    ``secants``: pairs of a step and the fall in the gradient over it. A row of zeros does nothing.
    """

    law: Linear | None
    gain: np.ndarray
    secants: _Secants = ()

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The product with each row, by the two-loop recursion."""
        shares = []
        for move, bend in reversed(self.secants):
            shares.append(_dots(vectors, move))
            vectors = vectors - shares[-1] * bend
        vectors = self.gain * self._covariance(vectors)
        for (move, bend), share in zip(self.secants, reversed(shares), strict=True):
            vectors = vectors + (share - _dots(vectors, bend)) * move
        return vectors

    def _covariance(self, vectors: np.ndarray) -> np.ndarray:
        return self.law.times(self.law.pull(None, vectors)) if self.law else vectors

    def after(self, move: np.ndarray, bend: np.ndarray, taken: np.ndarray) -> "Guide":
        """The estimate after the ``taken`` steps, over which the gradient fell by ``bend``.

        Where the curvature has the wrong sign, the pair is skipped and later steps are longer.
        """
        product, secants = _dots(move, bend), self.secants
        curved = taken & (product > 0)
        if (wrong := taken & ~curved).any():
            secants = tuple(_without_oldest(secants, wrong))
        if curved.any():
            move, bend = (np.where(curved, x / product**0.5, 0) for x in (move, bend))
            secants = (*secants[1 - _MEMORY :], (move, bend))
        measured = 1 / _dots(bend, self._covariance(bend))
        return Guide(self.law, np.where(curved, measured, self.gain * 4.0**wrong), secants)


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.vecdot(left, right)[..., None]


def _without_oldest(secants: _Secants, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for move, bend in secants:
        if (oldest := rows & move.any(-1, keepdims=True)).any():
            rows, move, bend = rows & ~oldest, move * ~oldest, bend * ~oldest
        if move.any():
            yield move, bend


class Peak(NamedTuple):
    """Where a climb ended, or rows for several. ``arrived`` says whether it converged to a mode."""

    position: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    arrived: np.ndarray


def climb(evaluate: Evaluate, start: np.ndarray, law: Linear | None) -> tuple[Peak, Guide]:
    """`climbs` from one start."""
    peaks, guide = climbs(evaluate, start[None], law)
    return take(peaks, 0), guide


@np.errstate(all="ignore")
def climbs(
    evaluate: Evaluate, starts: np.ndarray, law: Linear | None, steps: int | None = None
) -> tuple[Peak, Guide]:
    """Maximise the log-density in a bounded number of ``steps``, preconditioned by any ``law``.

    Steps stay within a trust radius that grows with success. A full step down the steep side of a
    log-scale parameter would land far out on its flat side, and the way back is long.
    """

    def at(positions: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients, rows = np.full(wanted.shape, np.nan), 0 * positions, wanted[:, 0]
        values[rows, 0], gradients[rows] = evaluate(positions[rows])
        return values, gradients

    x, radius = starts.astype(float), np.ones((len(starts), 1))
    value, gradient = at(x, radius > 0)
    slope = _dots(gradient, gradient) ** 0.5
    going, arrived = slope != 0, (slope == 0) & np.isfinite(value)
    guide = Guide(law, radius if law else 1 / np.where(going, slope, 1))
    informed = going & bool(law)
    for _ in range(steps or min(_FEWEST_EVALUATIONS + 2 * x.shape[1], _MOST_EVALUATIONS)):
        move = guide.times(gradient)
        going = going & np.isfinite(move).all(1, keepdims=True)
        arrived = arrived | (going & informed & (_dots(move, gradient) < 2 * _AT_TOP))
        if not (going := going & ~arrived).any():
            break
        move *= np.minimum(1, radius / np.abs(move).max(1, keepdims=True))
        reach, (new_value, new_gradient) = np.abs(move).max(1, keepdims=True), at(x + move, going)
        # Near the mode, float32 rounds the rise away. The slopes at both ends still show it.
        uphill = _dots(move, gradient + new_gradient) > 0
        rose = (new_value > value - uphill) & np.isfinite(new_gradient).all(1, keepdims=True)
        guide = guide.after(move, bend := gradient - new_gradient, rose)
        informed = informed | (rose & (_dots(move, bend) > 0))
        pairs = (x + move, x), (new_value, value), (new_gradient, gradient)
        x, value, gradient = (np.where(rose, *pair) for pair in pairs)
        radius = np.where(rose, np.maximum(radius, 2 * reach), reach / 4)
    return Peak(x, value[:, 0], gradient, arrived[:, 0]), guide
