"""The gradient and the Hessian of the marginal likelihood, by central differences in float64.

Minus its logarithm is the sum of two parts: one from the height of the effects' peak, whose
gradient is exact, and one from its width. Two points for each parameter give the whole Hessian of
the first. A pair of parameters takes two more only if both affect the width, as variances do.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from stochax.optim._box import Box
from stochax.optim._integrated.integral import Integral, Mass

_STEP = 0.01
"""The length of a difference: in conditional sds, or as the share by which it changes the
curvature, if that is shorter."""
_MOST_ROUNDS, _MOST_GROWTH = 8, 100.0
_FAINT = 1e-7
"""A parameter is flat if its differences change the log-likelihood by less."""
_WEAK, _AGREES = 1e-3, 0.3
"""A scaled curvature below this is measured again, and must be the same to within that share."""


class Quadratic(NamedTuple):
    """A function near one point. It is all that a descent sees of it."""

    centre: Any
    value: Any
    gradient: Any
    hessian: Any


class Expansion(NamedTuple):
    """The marginal near a point.

    Attributes:
        mode: The whole position, with the effects at their conditional mode.
        drifts: The derivative of that position in each parameter.
        flat: The parameters on which the marginal does not depend here. Their derivatives are zero.
        tied: The parameters of which some combination is flat. Only a true Hessian shows them.
    """

    quadratic: Quadratic
    mode: np.ndarray
    drifts: np.ndarray
    flat: np.ndarray
    tied: np.ndarray


class Differences:
    """Expands the marginal inside a box. It remembers the steps and drifts of the last point."""

    def __init__(self, integral: Integral, box: Box) -> None:
        self.integral, self.box = integral, box
        self._steps = np.full(len(box.low), _STEP)
        self._drifts = np.zeros((len(box.low), len(integral.laplace.anchor)))
        self._last_true: Quadratic | None = None

    def masses(self, points: Any, near: Expansion) -> list[Mass]:
        """The masses at some values of the parameters, from the effects at a nearby expansion."""
        return self.integral.at(self._placed(near.mode, point) for point in points)

    def expanded(self, mass: Mass, share: float) -> Expansion:
        """The expansion about a mass.

        It heeds how the width curves with each pair of parameters, among those in which the width
        makes more than ``share`` of the curvature. A share of zero gives the true Hessian.
        """
        held, (low, high) = self.integral.held, self.box
        point, varies, size = mass.mode[held], low < high, len(held)
        steps = np.minimum(np.maximum(self._steps, 1e-9 * np.abs(point)), (high - low) / 2)
        centre, ends, steps = self._along_axes(mass, steps)
        units = np.where(varies, steps, 1)

        def differences(field: int) -> tuple[np.ndarray, np.ndarray]:
            up, down = (np.array([end[field] for end in side]) - centre[field] for side in ends)
            return (up - down) / 2, up + down

        (first, second), (shift, bend) = differences(0), differences(1)
        hessian = differences(2)[0] * units  # here and below, in units of the steps
        hessian, drifts = (hessian + hessian.T) / 2, differences(3)[0]
        flat = np.abs(first) + np.abs(second) < _FAINT + 100 * _rounding(mass)
        live, self._steps = varies & ~flat, np.where(flat, _STEP, steps)
        if share:
            strong = live & (np.abs(bend) > share * np.abs(second))
        else:
            strong = live & (np.abs(shift) + np.abs(bend) > _rounding(mass))

        last = self._last_true  # which serves again within a step of where it was measured
        if last and (abs(point - last.centre) <= steps).all() and np.diag(last.hessian)[live].all():
            hessian, strong = last.hessian * units * units[:, None], np.zeros(size, bool)
        hessian[strong, strong] = second[strong]
        pairs = itertools.combinations(np.flatnonzero(strong), 2)
        for j, group in itertools.groupby(pairs if share < 1 else (), lambda pair: pair[0]):
            others = [k for _, k in group]
            moves = drifts[j] + drifts[others]
            found = self._values(centre.mode + np.vstack([moves, -moves])) - centre.value
            both = found.reshape(2, -1).sum(0) - second[j] - second[others]
            hessian[j, others] = hessian[others, j] = both / 2
        hessian = np.where(live & live[:, None], hessian, 0) / units / units[:, None]
        gradient = np.where(live, first, 0) / units + hessian @ (point - centre.mode[held])
        quadratic = Quadratic(point, mass.value, gradient, hessian)
        self._drifts = np.nan_to_num(drifts / units[:, None])
        self._last_true = quadratic if strong.any() and not share else last
        found = Expansion(quadratic, mass.mode, self._drifts, flat & varies, np.zeros(size, bool))
        return found if share or not np.isfinite(hessian).all() else self._verified(found)

    def _along_axes(self, mass: Mass, steps: np.ndarray) -> tuple[Mass, Any, np.ndarray]:
        """The centre, the masses a step up and down each axis, and steps of the right lengths.

        Beside a bound the centre lies a step inside it, so that f is never called beyond.
        """
        held, (low, high) = self.integral.held, self.box
        point, centre, due = mass.mode[held], mass, low < high
        ends = [[mass] * len(held) for _ in range(2)]
        wanted = max(_STEP**2, 1e5 * _rounding(mass))
        for turn in range(_MOST_ROUNDS):
            middle = np.clip(point, low + steps, high - steps)
            if (middle != centre.mode[held]).any():
                centre, due = self.integral.at([self._placed(mass.mode, middle)])[0], low < high
            axes = np.flatnonzero(due)
            moves = np.diag(steps)[axes]
            starts = [self._placed(centre.mode, x) for x in [*middle + moves, *middle - moves]]
            found, factors = self.integral.at(starts), np.ones(len(held))
            for axis, up, down in zip(axes, found, found[len(axes) :], strict=False):
                ends[0][axis], ends[1][axis] = up, down
                factors[axis] = _growth(down, centre, up, axis, steps[axis], wanted)
            longer = np.minimum(steps * factors, (high - low) / 2)
            due = (longer > 2 * steps) | (longer < steps / 2)
            if not due.any() or turn == _MOST_ROUNDS - 1:
                break
            steps = np.where(due, longer, steps)
        return centre, ends, steps

    def _verified(self, found: Expansion) -> Expansion:
        """Take out each direction whose slight curvature is only the error of the differences."""
        point, value, gradient, hessian = found.quadratic
        (low, high), scale = self.box, np.sqrt(np.abs(np.diag(hessian)))
        inner = np.flatnonzero((scale > 0) & (low < point) & (point < high))
        units = np.eye(len(point))[inner] / scale[inner, None]
        values, vectors = np.linalg.eigh(units @ hessian @ units.T)
        tied = np.zeros(len(point), bool)
        for curvature, vector in zip(values, vectors.T, strict=True):
            if abs(curvature) > _WEAK:
                continue
            way, length = vector @ units, 10 * _STEP / np.sqrt(max(abs(curvature), 1e-12))
            length = min(length, np.nanmin(np.minimum(point - low, high - point) / np.abs(way)))
            move = length * way @ found.drifts
            measured = (self._values([found.mode + move, found.mode - move]) - value).sum()
            measured, dual = measured / length**2, way * scale**2
            if not abs(measured - curvature) < _AGREES * abs(curvature):
                measured, gradient = 0, gradient - (gradient @ way) * dual
                tied[inner] |= np.abs(vector) > 0.01
            hessian = hessian + (measured - curvature) * np.outer(dual, dual)
        return found._replace(quadratic=Quadratic(point, value, gradient, hessian), tied=tied)

    def _values(self, starts: Any) -> np.ndarray:
        placed = (self._placed(start, start[self.integral.held]) for start in starts)
        return np.array([mass.value for mass in self.integral.at(placed)])

    def _placed(self, position: np.ndarray, point: np.ndarray) -> np.ndarray:
        """A position with these parameters. Over a short way, its effects follow them."""
        held, point = self.integral.held, np.clip(point, *self.box)
        move = point - position[held]
        near = (np.abs(move) <= self._steps / _STEP).all()
        position = position + (move @ self._drifts if near else 0)
        position[held] = point
        return position


def _growth(down: Mass, centre: Mass, up: Mass, axis: Any, step: float, wanted: float) -> float:
    """The factor on a step that would make its second difference ``wanted``, or keep it smooth."""
    if not np.isfinite(up.value + down.value + centre.value):
        return 1 / _MOST_GROWTH
    second = abs(up.value + down.value - 2 * centre.value)
    a, b, c = (step * mass.slopes[axis] for mass in (down, centre, up))
    third = max(abs(a - 2 * b + c) - 1e-12 * abs(b), 0)
    limits = np.sqrt(wanted / second), _STEP * (abs(c - a) + second) / third, _MOST_GROWTH
    return max(np.nanmin(limits), 1 / _MOST_GROWTH)


def _rounding(mass: Mass) -> float:
    return 1e-15 * (100 + abs(mass.value) + abs(mass.log_det))
