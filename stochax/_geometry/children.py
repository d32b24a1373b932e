"""Fit the conditional distributions of entries by their parents, and build a `Coupling` of them."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from stochax._core.trees.arrays import concatenate, take
from stochax._geometry.conditionals import Conditionals
from stochax._geometry.coupling import ABSENT, Coupling, Curves
from stochax._geometry.regression import fit_means, fit_precisions, unexplained

_CURVED_PARENTS = 3
_BLOCK = 2**22


def _shapes(count: int) -> np.ndarray:
    """The basis functions for a mean that is nonlinear in the first ``count`` parents.

    Each is five linear factors, as in `Curves`, and each factor is (parent, slope, offset).
    """
    one, zero = (0, 0.0, 1.0), (0, 0.0, 0.0)
    u = [(parent, 1.0, 0.0) for parent in range(count)]
    shapes = [[a, b, one, zero, zero] for a, b in itertools.combinations_with_replacement(u, 2)]
    shapes += [[a, a, a, zero, zero] for a in u]
    shapes += [[one, one, one, (k, rate, 0.0), one] for k in range(count) for rate in (-0.6, 0.6)]
    for middle in np.linspace(-3.6, 3.6, 13) if count else ():
        shapes.append([one, one, one, (0, 1.0, -middle), (0, -1.0, middle)])
    return np.array(shapes).reshape(-1, 5, 3)


class Frame(NamedTuple):
    """The units in which parents are measured: the mean and the spread of each entry."""

    origin: np.ndarray
    unit: np.ndarray

    def candidates(self, points: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Standardised parents, with axes (child, candidate, point). They are zero for −1."""
        standard = ((points - self.origin) / self.unit).T
        return np.vstack([standard, np.zeros(len(points))])[table]


class Children(NamedTuple):
    """Some entries, with the regressions that fit their conditionals. The first axis is the child.

    P is a child's conditional precision, and its two terms are those of `Coupling`.

    Attributes:
        table: The indices of each child's candidate parents, padded with −1.
        constants, slopes: The five linear functions of a `Coupling`, in standardised candidates.
        bends: The coefficient of each curve in the three parts of the mean.
        by_scale: For each candidate, half the variance that it contributes to log P. That is about
            how much steeper this child makes the density in the candidate than the candidate's own
            marginal is.
        by_mean: For each candidate, the mean square of its contribution to the mean, in units of
            the child's variance. There are two values: through the first term (the data), and
            through the rest (the prior).
        by_curve: The mean square by which the mean departs from a plane, in the same units.
        misfit: The mean squared residual of the fitted mean, in the same units.
        doubt: The error of the fit that matters: in log P, and in the mean where the second term
            dominates. An error in the first term is harmless, since it stays the same all the way
            down a funnel.
    """

    entries: np.ndarray
    table: np.ndarray
    centres: np.ndarray
    constants: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray
    by_scale: np.ndarray
    by_mean: np.ndarray
    by_curve: np.ndarray
    misfit: np.ndarray
    doubt: np.ndarray

    @classmethod
    def fit(
        cls,
        entries: np.ndarray,
        table: np.ndarray,
        points: np.ndarray,
        laws: Conditionals,
        frame: Frame,
    ) -> "Children":
        """In blocks of entries, so that memory does not grow with their count."""
        standard = frame.candidates(points, np.arange(points.shape[1] + 1))
        size = max(1, _BLOCK // (len(points) * (4 * table.shape[1] + 60)))
        blocks = (slice(first, first + size) for first in range(0, len(entries), size))
        return concatenate(
            [
                cls(entries[own], table[own], *_fit(standard[table[own]], take(laws, own)))
                for own in blocks
            ]
        )

    def without(self, parents: np.ndarray) -> "Children":
        """The fit with these entries removed as parents, by holding them at their means."""
        kept = ~np.isin(self.table, parents) & (self.table >= 0)
        whole = ~(~kept @ _involved(self.table.shape[1]).T)
        slopes, bends = self.slopes * kept[:, None], self.bends * whole[:, None]
        bound = (self.by_scale.sum(1) > 0.1) | (self.by_curve > 0.1)
        doubt = self.doubt + bound * np.sum(self.by_mean[:, 1] * ~kept, axis=1)
        table = np.where(kept, self.table, -1)
        return self._replace(table=table, slopes=slopes, bends=bends, doubt=doubt)

    def bent_by(self) -> np.ndarray:
        """Which candidates take part in a curve."""
        return self.bends.any(1) @ _involved(self.table.shape[1])

    def coupling(self, frame: Frame) -> Coupling:
        size, count = len(frame.origin), len(self.entries)
        curves, numbers = self._curves(frame)
        bends = np.concatenate([np.zeros_like(self.bends[:, :2]), self.bends], axis=1)
        slopes = np.concatenate([self.slopes / frame.unit[self.table][:, None], bends], axis=2)
        parents = np.concatenate([self.table, size + numbers], axis=1)
        used = slopes.any(1)
        # The number of parents is rounded up, so that another run can reuse the compiled program.
        order = np.argsort(~used, axis=1, kind="stable")[:, : _rounded_up(int(used.sum(1).max()))]
        parents = np.take_along_axis(np.where(used, parents, 0), order, 1)

        def for_all(own: np.ndarray, others: Any) -> np.ndarray:
            whole = np.empty((size, *own.shape[1:]), own.dtype)
            whole[:], whole[self.entries] = others, own
            return np.ascontiguousarray(np.moveaxis(whole, 0, -1))

        parents = for_all(parents.astype(np.uint32), 0)
        origins = np.append(frame.origin, np.zeros(curves.entries.shape[1]))[parents]
        slopes = for_all(np.take_along_axis(slopes, order.reshape(count, 1, -1), 2), 0)
        constants = for_all(self.constants, [ABSENT, 0, 0, 0, 0])
        return Coupling(curves, parents, origins, for_all(self.centres, 0), constants, slopes)

    def _curves(self, frame: Frame) -> tuple[Curves, np.ndarray]:
        """The distinct curves in use, and the number among them of each that a child is offered."""
        child, shape = np.nonzero(self.bends.any(1))
        lines = _shapes(min(self.table.shape[1], _CURVED_PARENTS))[shape]
        lines[..., 0] = self.table[child[:, None], lines[..., 0].astype(int)]
        lines[..., 0] = np.where(lines[..., 1] != 0, lines[..., 0], 0)
        lines, found = np.unique(lines, axis=0, return_inverse=True)
        numbers = np.zeros(self.bends[:, 0].shape, int)
        numbers[child, shape] = found.ravel()
        padding = np.zeros((_rounded_up(len(lines)) - len(lines) if len(lines) else 0, 5, 3))
        entries, slopes, offsets = np.concatenate([lines, padding]).T
        entries = entries.astype(np.uint32)
        return Curves(
            entries, frame.origin[entries], slopes / frame.unit[entries], offsets
        ), numbers


def _involved(width: int) -> np.ndarray:
    """For each curve on offer, which of so many candidates it reads."""
    shapes = _shapes(min(width, _CURVED_PARENTS))
    reads = (shapes[..., :1] == np.arange(width)) & (shapes[..., 1:2] != 0)
    return np.logical_or.reduce(reads, axis=1)


def _rounded_up(count: int) -> int:
    return max(2, 1 << (int(count) - 1).bit_length())


def _fit(candidates: np.ndarray, laws: Conditionals) -> tuple[np.ndarray, ...]:
    """The fields of `Children`, from the third on."""
    count, width, length = candidates.shape
    precisions = fit_precisions(candidates, laws.log_precision, laws.valid)
    log_precision, weights = precisions.at(candidates)
    shares = np.stack(weights, axis=1)
    effects = np.einsum("etp,etc->ecp", shares[:, :2], precisions.slopes) * candidates
    by_scale = effects.var(2) / 2  # two parents that cancel must not both seem to matter
    by_scale *= np.minimum(1, log_precision.var(1) / (by_scale.sum(1) + 1e-300))[:, None]
    root = np.exp(log_precision / 2) * laws.valid
    centres = (laws.mean * root**2).sum(1) / ((root**2).sum(1) + 1e-300)
    target = (laws.mean - centres[:, None]) * root

    # A term is a constant, a parent or a curve, times one of these sums of the three weights.
    sums = np.array([[1.0, 1, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1]])
    factors = (sums @ shares) * root[:, None]
    lines = np.concatenate([np.ones((count, 1, length)), candidates], axis=1)
    straight = (factors[:, :, None] * lines[:, None]).reshape(count, -1, length)
    found, misfit = fit_means(straight, target, first := [0, 1 + width])

    shapes = _shapes(min(width, _CURVED_PARENTS))
    bends = np.zeros((count, 3, len(shapes)))
    # A curve extrapolates wildly, so it must halve the error. Polynomials are tried first.
    for allowed in [~shapes[:, 3, 1].astype(bool), np.ones(len(shapes), bool)][: 2 * bool(width)]:
        if not (rows := np.flatnonzero(misfit > 0.02)).size:
            break
        curves = _curves_at(shapes, candidates[rows]) * allowed[:, None]
        bent = (factors[rows, :2, None] * curves[:, None]).reshape(len(rows), -1, length)
        both, left = fit_means(np.concatenate([straight[rows], bent], 1), target[rows], first)
        clear = left < misfit[rows] / 2
        rows, both, left = rows[clear], both[clear], left[clear]
        found[rows], misfit[rows] = both[:, : found.shape[1]], left
        bends[rows] = sums[:2].T @ both[:, found.shape[1] :].reshape(len(rows), 2, len(shapes))

    means = sums.T @ found.reshape(count, 4, -1)
    constants = np.concatenate([precisions.constants, means[..., 0]], axis=1)
    slopes = np.concatenate([precisions.slopes, means[..., 1:]], axis=1)
    by_part = (
        means[..., 1:] ** 2
        * ((shares * root[:, None]) ** 2 @ candidates.swapaxes(1, 2) ** 2)
        / length
    )
    by_mean = np.stack([by_part[:, 0], by_part[:, 1:].sum(1)], axis=1)
    parts = means @ lines + (bends @ _curves_at(shapes, candidates) if bends.any() else 0)
    fitted = root * (shares * parts).sum(1)
    plane = lines * root[:, None]
    plane[:, 1:] *= (slopes.any(1) | bends.any(1) @ _involved(width))[..., None]
    by_curve = (unexplained(fitted[:, None], plane)[:, 0] ** 2).mean(1)
    left = (target - fitted) ** 2 * shares[:, 1]
    doubt = (left + laws.valid * (laws.log_precision - log_precision) ** 2).mean(1)
    return centres, constants, slopes, bends, by_scale, by_mean, by_curve, misfit, doubt


def _curves_at(shapes: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    line = shapes[..., 1:2] * candidates[:, shapes[..., 0].astype(int)] + shapes[..., 2:]
    return line[:, :, :3].prod(2) * np.exp(line[:, :, 3] * line[:, :, 4])
