"""Fit a law to a latent Gaussian model: a `Marginal` for h, and inside it a `Laplace` for u."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._conditional.arms import Arms
from stochax._conditional.hyperparameters import Split
from stochax._conditional.laplace import Laplace
from stochax._conditional.marginal import Marginal, fit_marginal
from stochax._conditional.peak import find_peak
from stochax._conditional.programs import Programs, Weighed
from stochax._conditional.structure import find_structure, with_basis
from stochax._core.compiling.jaxprs import operations
from stochax._core.compiling.tracing import Frozen
from stochax._core.trees.arrays import concatenate
from stochax._core.trees.records import replace
from stochax._geometry.linear import Dense

_BLOCK = 2**21
"""The most numbers in the positions of one call."""
_TOLERANCE = 0.1
"""That of a `Laplace` whose draws are corrected. The marginal density needs a finer one."""
_OPERATIONS_IN_UPDATE, _OVERHEAD = 10, 500
"""Work is counted in the scattered updates of a factorisation, of about four nanoseconds each. A
gradient takes one for so many of the density's operations, and so many besides."""
_CHEAP, _MOST_EFFORT = 2e5, 3
"""A law that is less work than this gets more points for its marginal, in proportion."""
_GRADIENTS_IN_LAW, _BASIS_PAYS, _FAR = 6, 2.5, 3
"""A `Basis` is sought for any other law, if that would be so many times less work."""
_LEAST_EFFICIENCY, _MOST_TIE = 0.1, 2.0
"""A law must be so good as a proposal for the approximate marginal, and the effects may add so much
spread to its log-weights while their scores are held."""


def gradient_work(logdensity: Frozen) -> float:
    return operations(logdensity.jaxpr.jaxpr) / _OPERATIONS_IN_UPDATE + _OVERHEAD


class Nested(NamedTuple):
    """A law for the effects, and one for the hyperparameters with its arms."""

    laplace: Laplace
    marginal: Marginal
    arms: Arms


@dataclasses.dataclass(frozen=True)
class Latent:
    """A target whose structure is known.

    Attributes:
        laplace: A law that is anchored at a draw.
        guess: Where the hyperparameters lie, and how widely.
        reach: How far each entry may be moved to find a `Basis`.
        work: That of one law.
        anew: From an anchor and some points, to the target with their patterns added, if any is.
    """

    programs: Programs
    laplace: Laplace
    guess: Dense
    reach: np.ndarray
    work: float
    anew: Callable[[np.ndarray, np.ndarray], "Latent | None"]

    @classmethod
    def of(
        cls, programs: Programs, split: Split, points: np.ndarray, gradient: float, most: float
    ) -> "Latent | None":
        """Find the structure, unless a law would be more work than ``most``.

        Args:
            points: A few positions, in the precision of the target.
            gradient: The `gradient_work`.
        """
        effects, held = split.effects, ~split.effects
        spread = np.maximum(points.std(0), split.widths).clip(None, 1)
        reach, probe = held * np.minimum(8 * spread, 1.5), split.widths[None] * effects

        def anew(anchor: np.ndarray, afar: np.ndarray, known: Any = None) -> "Latent | None":
            sound = [np.isfinite(programs.bends(x, probe)).all() for x in afar]
            afar, colours = np.where(np.c_[sound], afar, anchor), int(most / gradient)
            if not (found := find_structure(programs.bends, effects, afar, colours, most, known)):
                return None
            guess = Dense.of(anchor[held].astype(float), np.diag(spread[held]))
            structure, least = found.structure, found.work + gradient * _GRADIENTS_IN_LAW
            if least + gradient * structure.products / 2 > max(_BASIS_PAYS * least, _CHEAP):
                modes = np.tile(anchor, (1 + 2 * held.sum(), 1))  # until `fit` knows some
                structure = with_basis(programs.bends, structure, reach, modes)
            work = least + gradient * structure.products / 2
            laplace = Laplace.of(structure, anchor, _TOLERANCE)
            wider = functools.partial(anew, known=found.pattern)
            return cls(programs, laplace, guess, reach, work, wider)

        # An entry that is negligible at the draws, such as ρ to a high power, may not be elsewhere.
        return anew(points[-1], points[::2] + np.outer([-1, 1], reach))

    def begin(self) -> None:
        """Begin to compile what `fit` needs."""
        self.programs.weighing(self.laplace)

    @property
    def blank(self) -> Nested:
        """A law with the shapes that it will have."""
        return Nested(self.laplace, Marginal.about(self.guess), Arms.none(len(self.laplace.held)))

    def fit(self, rng: np.random.Generator, retries: int = 2) -> Nested | None:
        """The law, unless Newton's method fails or the law is too poor to propose from.

        Where that method fails, the pattern may lack entries, and the chains would never go there.
        So it is checked at the nearest such point, and beyond.
        """
        nested, best, failed = self._fit(rng)
        if failed is None or not retries:
            return nested
        way = (failed - (best if nested else self.laplace.anchor)) * (self.reach > 0)
        again = self.anew(best, failed + np.outer([0, 1], way))
        return (again and again.fit(rng, retries - 1)) or nested

    def _fit(self, rng: np.random.Generator) -> tuple[Nested | None, np.ndarray, np.ndarray | None]:
        """The law if there is one, the highest mode found, and the nearest failure."""
        size, real = len(self.laplace.anchor), self.laplace.anchor.dtype.type
        laplace = self._rebased(self.laplace, self.guess)
        laplace = jax.device_put(replace(laplace, tolerance=real(_TOLERANCE**2 / size)))
        scores, seen, highest = rng.normal(size=size), [], -np.inf

        def log_mass(points: np.ndarray) -> np.ndarray:
            nonlocal laplace, highest
            for part in np.array_split(points, -(-len(points) * size // _BLOCK)):
                found = self.at(laplace, part, scores)
                values = np.where(found.found, found.log_mass, -np.inf)
                seen.append((part, values, found.logdensity + found.log_det - values))
                if values.max() > highest:  # start from the best mode so far
                    highest, mode = values.max(), real(found.mode[values.argmax()])
                    laplace = replace(laplace, anchor=mode)
            return concatenate(seen)[1][-len(points) :]

        if (peak := find_peak(log_mass, self.guess)) is None:
            return None, np.asarray(laplace.anchor), np.asarray(laplace.anchor)
        laplace = self._following(self._rebased(laplace, peak), peak)
        highest, seen = np.inf, []
        effort = float(np.clip(_CHEAP / self.work, 1, _MOST_EFFORT))
        marginal, arms, efficiency = fit_marginal(log_mass, peak, effort, rng)

        points, values, errors = concatenate(seen)
        distances = (marginal.inverse(points) ** 2).mean(1)
        laplace = replace(jax.device_get(laplace), tolerance=real(_TOLERANCE))
        if not (efficiency > _LEAST_EFFICIENCY and _tie(errors[distances < 2.5]) < _MOST_TIE):
            return None, laplace.anchor, laplace.anchor
        failed, lost = None, ~np.isfinite(values)
        if lost.any():
            failed = laplace.anchor.astype(float)
            failed[laplace.held] = points[lost][distances[lost].argmin()]
        return Nested(laplace, marginal, arms), laplace.anchor, failed

    def at(self, laplace: Laplace, points: np.ndarray, scores: Any = 0.0) -> Weighed:
        """The laws at some hyperparameters, each with the same scores."""
        rows = np.full((len(points), len(laplace.anchor)), scores)
        rows[:, self.laplace.held] = points
        return self.programs.weigh(laplace, rows)

    def _rebased(self, laplace: Laplace, law: Dense) -> Laplace:
        """Fit any `Basis` to the modes at the centre of this law, and far out along each axis."""
        if not laplace.structure.basis.rank:
            return laplace
        steps = _FAR * law.matrix / np.linalg.norm(law.matrix, axis=1, keepdims=True)
        found = self.at(laplace, law.forward(np.vstack([0 * steps[0], steps, -steps]))[0])
        modes = np.where(found.found[:, None], found.mode, found.mode[0])
        modes = modes.astype(self.laplace.anchor.dtype)
        structure = with_basis(self.programs.bends, self.laplace.structure, self.reach, modes)
        return replace(laplace, structure=structure, anchor=modes[0])

    def _following(self, laplace: Laplace, peak: Dense) -> Laplace:
        """Anchor Newton's method at the peak, with a start that follows the hyperparameters."""
        steps, real = peak.matrix.T, self.laplace.anchor.dtype.type
        points = peak.centre + np.vstack([0 * steps[0], steps, -steps])
        if not (found := self.at(laplace, points)).found.all():
            return laplace
        slopes = peak.undo.T @ np.subtract(*np.split(found.mode[1:], 2)) / 2
        reach = np.outer([-2, 2], np.linalg.norm(peak.matrix, axis=1))
        return replace(laplace, anchor=real(found.mode[0]), slopes=real(slopes), reach=real(reach))


def _tie(errors: np.ndarray) -> float:
    """The spread of the log-weights that the effects add, or infinity if some have no law."""
    if not (errors.size and np.isfinite(errors).mean() > 0.97):
        return np.inf
    return np.subtract(*np.quantile(errors[np.isfinite(errors)], [0.84, 0.16])) / 2
