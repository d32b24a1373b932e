"""Regress the precisions and means of many conditionals on their parents, by forward selection.

Arrays have the axes (entry, candidate, point). The candidates are standardised values of possible
parents. An entry with fewer candidates than the others is padded with zeros.
"""

from typing import NamedTuple

import numpy as np

from stochax._geometry.coupling import mixed

_MOST_SCALE_TERMS, _MOST_MEAN_TERMS = 5, 16
_ITERATIONS = 20
_FAINT = 10.0
"""A term of the precision that the fit does not detect is set this far below the other, in logs. It
is not dropped, since the mean of a non-centred effect still needs it."""
_EXACT = 1e-8
"""A fit needs no more terms below this mean squared error, in units of the entry's variance."""


class Precisions(NamedTuple):
    """log w₀ and log w₁ as ``constants + slopes·candidates``. The second varies more.

    The axes are (entry, term) and (entry, term, candidate).
    """

    constants: np.ndarray
    slopes: np.ndarray

    def at(self, candidates: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """log P, and the weights of the mean's parts."""
        logs = self.constants[..., None] + self.slopes @ candidates
        return mixed(logs[:, 0], logs[:, 1])


def fit_precisions(candidates: np.ndarray, observed: np.ndarray, valid: np.ndarray) -> Precisions:
    """Fit log P by least squares. A parent joins one of the two terms if that clearly helps."""
    count, width, length = candidates.shape
    level = (observed * valid).sum(1) / np.maximum(valid.sum(1), 1)
    target = observed - level[:, None]
    # A parameter has a column of values, and belongs to one term. The first two are constants.
    columns = np.zeros((count, 2 + _MOST_SCALE_TERMS, length))
    terms, picks = (np.zeros(columns.shape[:2], int) for _ in range(2))
    values = np.zeros(columns.shape[:2])
    columns[:, :2], terms[:, 1], values[:, :2] = 1, 1, -np.log(2)
    rows, loss = np.arange(count), ((target * valid) ** 2).sum(1)
    for size in range(3, columns.shape[1] + 1):
        rows = rows[loss[rows] > _EXACT * length]
        if not (rows.size and width):
            break
        own, term, start = columns[rows, :size], terms[rows, :size], values[rows, :size]
        residual, jacobian, shares = _linearised(start, own, term, target[rows], valid[rows])
        offers = np.concatenate([share[:, None] * candidates[rows] for share in shares[::-1]], 1)
        best = _most_helpful(offers, jacobian, residual)
        term[:, -1], pick = 1 - best // width, best % width
        own[:, -1] = candidates[rows, pick]
        start[:, :2] = np.maximum(start[:, :2], start[:, :2].max(1, keepdims=True) - 5)
        fitted, new_loss = _least_squares(start, own, term, target[rows], valid[rows])

        better = new_loss < loss[rows] * _chance(2 * width, length)
        rows = rows[better]
        columns[rows, :size], terms[rows, :size] = own[better], term[better]
        values[rows, :size], picks[rows, size - 1] = fitted[better], pick[better]
        loss[rows] = new_loss[better]

    slopes = np.zeros((count, 2, max(width, 1)))
    np.add.at(slopes, (np.arange(count)[:, None], terms[:, 2:], picks[:, 2:]), values[:, 2:])
    return _tidied(Precisions(values[:, :2] + level[:, None], slopes[..., :width]), candidates)


def _linearised(
    values: np.ndarray,
    columns: np.ndarray,
    terms: np.ndarray,
    target: np.ndarray,
    valid: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The residuals, their Jacobian, and each term's share of the precision."""
    logs = (np.stack([1 - terms, terms], 1) * values[:, None]) @ columns
    total = np.logaddexp(logs[:, 0], logs[:, 1])
    second = np.exp(logs[:, 1] - total)
    shares = [(1 - second) * valid, second * valid]
    jacobian = columns * np.where(terms[..., None], shares[1][:, None], shares[0][:, None])
    return (target - total) * valid, jacobian, shares


def _least_squares(values: np.ndarray, *problem: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Levenberg-Marquardt steps for all rows at once. Returns the values and their losses."""
    residual, jacobian, _ = _linearised(values, *problem)
    loss, damping = (residual**2).sum(1), np.full(len(values), 1e-4)
    for _ in range(_ITERATIONS):
        step = _solved(jacobian, residual, damping)
        trial = values + step / np.maximum(np.abs(step).max(1, keepdims=True) / 3, 1)
        new_residual, new_jacobian, _ = _linearised(trial, *problem)
        new_loss = (new_residual**2).sum(1)
        good, done = new_loss < loss, (np.abs(new_loss - loss) < 1e-3 * loss + 1e-12).all()
        values[good], loss[good] = trial[good], new_loss[good]
        residual[good], jacobian[good] = new_residual[good], new_jacobian[good]
        damping = np.where(good, damping / 10, 100 * damping + 1e-3)
        if done:
            break
    return values, loss


def _solved(columns: np.ndarray, target: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    gram = columns @ columns.swapaxes(1, 2) + (ridge[:, None, None] + 1e-10) * np.eye(
        columns.shape[1]
    )
    return np.linalg.solve(gram, columns @ target[..., None])[..., 0]


def unexplained(targets: np.ndarray, held: np.ndarray) -> np.ndarray:
    """What is left of each target after least squares on the columns ``held``."""
    held = held / (np.linalg.norm(held, axis=2, keepdims=True) + 1e-30)
    gram = held @ held.swapaxes(1, 2) + 1e-10 * np.eye(held.shape[1])
    return targets - (targets @ held.swapaxes(1, 2)) @ np.linalg.solve(gram, held)


def _most_helpful(offers: np.ndarray, held: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Which offered column explains the most of a residual, beyond the columns already held."""
    offers = unexplained(offers, held)
    gains = (offers @ residual[..., None])[..., 0] ** 2
    return np.argmax(gains / (np.einsum("ecp,ecp->ec", offers, offers) + 1e-6), axis=1)


def _chance(choices: int, length: int) -> float:
    """The factor by which the best of ``choices`` useless terms may cut a sum of squares."""
    return float(np.exp(-(2 * np.log(choices) + 8) / length))


def _tidied(fit: Precisions, candidates: np.ndarray) -> Precisions:
    """With the terms in order, and without one that is negligible or a copy of the other."""
    constants, slopes = fit
    effects = slopes**2 * (
        np.stack(fit.at(candidates)[1][:2], 1) ** 2 @ candidates.swapaxes(1, 2) ** 2
    )
    slopes = np.where(effects > 1e-5 * effects.max((1, 2), keepdims=True, initial=0), slopes, 0)
    swap = np.abs(slopes[:, 0]).sum(1) > np.abs(slopes[:, 1]).sum(1)
    constants[swap], slopes[swap] = constants[swap, ::-1], slopes[swap, ::-1]
    log_precision, shares = Precisions(constants, slopes).at(candidates)
    idle = shares[1].max(1) < 1e-3
    constants[idle], slopes[idle] = constants[idle, ::-1], slopes[idle, ::-1]
    single = idle | (np.ptp(shares[0], axis=1) < 1e-3)
    constants[single, 1] = np.logaddexp(*constants[single].T)
    constants[single, 0], slopes[single, 0] = log_precision[single].min(1) - _FAINT, 0
    return Precisions(constants, slopes)


def fit_means(
    columns: np.ndarray, target: np.ndarray, first: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Sparse least squares, by forward selection. The columns ``first`` are always taken.

    Terms are added until the fit is exact, and the best count is then chosen by an information
    criterion. Returns the coefficients and the mean squares.
    """
    count, width, length = columns.shape
    most = min(len(first) + _MOST_MEAN_TERMS, width, length // 3)
    # The ridge guards against a huge coefficient on a column that is tiny at the points seen.
    ridge = 1e-7 * length * np.median(columns[:, 0] ** 2, axis=1)[:, None] + 1e-300
    picks, losses = np.zeros((count, most), int), np.full((count, most), np.inf)
    rows, left, residual = np.arange(count), columns, target
    for turn in range(most):
        norms = np.einsum("ecp,ecp->ec", left, left)
        gains = (left @ residual[..., None])[..., 0] ** 2 / (norms + ridge[rows])
        each = np.arange(len(rows))
        best = np.full_like(each, first[turn]) if turn < len(first) else gains.argmax(1)
        useful = norms[each, best] > 1e-6 * ridge[rows, 0]
        unit = left[each, best] * np.where(useful, norms[each, best] ** -0.5, 0)[:, None]
        best = np.where(useful, best, first[0])
        residual = residual - unit * (unit * residual).sum(1, keepdims=True)
        picks[rows, turn], losses[rows, turn] = best, (residual**2).mean(1)
        on = losses[rows, turn] > _EXACT
        rows, left, residual, unit = rows[on], left[on], residual[on], unit[on]
        if not rows.size:
            break
        left -= (left @ unit[..., None]) * unit[:, None]

    sizes = np.argmin(
        np.maximum(losses, _EXACT / 100) / _chance(width, length) ** np.arange(most), 1
    )
    picks = picks[:, : sizes.max() + 1]
    chosen = np.take_along_axis(columns, picks[..., None], 1)
    chosen *= (np.arange(picks.shape[1]) <= sizes[:, None])[..., None]
    norms = np.linalg.norm(chosen, axis=2) + 1e-300
    values = (target[:, None] @ np.linalg.pinv(chosen / norms[..., None], 1e-12))[:, 0]
    # A term that was taken on the way to an exact fit has nothing left to do.
    values = np.where(values**2 > _EXACT * length, values / norms, 0)
    coefficients = np.zeros((count, width))
    np.add.at(coefficients, (np.arange(count)[:, None], picks), values)
    return coefficients, losses[np.arange(count), sizes]
