"""Fit a law to a latent Gaussian model: a `Marginal` for h, and inside it a `Laplace` for u."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._conditional.hyperparameters import Split
from stochax._conditional.laplace import Laplace
from stochax._conditional.marginal import Marginal, find_peak, fit_marginal
from stochax._conditional.programs import Programs, Weighed
from stochax._conditional.structure import find_structure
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
_CHEAP, _MOST_EFFORT = 2e5, 6
"""A law that is less work than this gets more points for its marginal, in proportion."""


def gradient_work(logdensity: Frozen) -> float:
    return operations(logdensity.jaxpr.jaxpr) / _OPERATIONS_IN_UPDATE + _OVERHEAD


class Nested(NamedTuple):
    """A fitted law, and how well it fits.

    Attributes:
        efficiency: That of the marginal, as a proposal for Laplace's approximation to it.
        tie: The spread that the effects add to the log-weights, if their scores are held.
    """

    laplace: Laplace
    marginal: Marginal
    efficiency: float
    tie: float


@dataclasses.dataclass(frozen=True)
class Latent:
    """A target whose structure is known.

    Attributes:
        laplace: A law that is anchored at a draw.
        guess: Where the hyperparameters lie, and how widely.
        work: That of one law.
    """

    programs: Programs
    laplace: Laplace
    guess: Dense
    work: float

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
        # An entry that is negligible at the draws, such as ρ to a high power, may not be elsewhere.
        afar = points[::2] + np.outer([-1, 1], held * np.minimum(8 * spread, 1.5))
        sound = [np.isfinite(programs.bends(x, split.widths[None] * effects)).all() for x in afar]
        afar = np.where(np.c_[sound], afar, points[::2])
        found = find_structure(programs.bends, effects, afar, int(most / gradient), most)
        if found is None:
            return None
        guess = Dense.of(points[-1, held].astype(float), np.diag(spread[held]))
        work = found.work + gradient * (found.structure.sparsity.count / 2 + 6)
        return cls(programs, Laplace.of(found.structure, points[-1], _TOLERANCE), guess, work)

    def begin(self) -> None:
        """Begin to compile what `fit` needs."""
        self.programs.weighing(self.laplace)

    @property
    def blank(self) -> tuple[Laplace, Marginal]:
        """The parts of a law, with the shapes that they will have."""
        return self.laplace, Marginal.about(self.guess)

    def fit(self, rng: np.random.Generator) -> Nested | None:
        """The law, unless Newton's method fails for the effects or for the hyperparameters."""
        size, real = len(self.laplace.anchor), self.laplace.anchor.dtype.type
        laplace = jax.device_put(replace(self.laplace, tolerance=real(_TOLERANCE**2 / size)))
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
            return None
        laplace, highest, seen = self._following(laplace, peak), np.inf, []
        effort = float(np.clip(_CHEAP / self.work, 1, _MOST_EFFORT))
        marginal, efficiency = fit_marginal(log_mass, peak, effort, rng)

        points, _, errors = concatenate(seen)
        errors = errors[(marginal.inverse(points) ** 2).mean(1) < 2.5]
        if not (errors.size and np.isfinite(errors).mean() > 0.97):
            return None
        tie = np.subtract(*np.quantile(errors[np.isfinite(errors)], [0.84, 0.16])) / 2
        laplace = replace(jax.device_get(laplace), tolerance=real(_TOLERANCE))
        return Nested(laplace, marginal, efficiency, tie)

    def at(self, laplace: Laplace, points: np.ndarray, scores: Any = 0.0) -> Weighed:
        """The laws at some hyperparameters, each with the same scores."""
        rows = np.full((len(points), len(laplace.anchor)), scores)
        rows[:, self.laplace.held] = points
        return self.programs.weigh(laplace, rows)

    def _following(self, laplace: Laplace, peak: Dense) -> Laplace:
        """Anchor Newton's method at the peak, with a start that follows the hyperparameters."""
        steps, real = peak.matrix.T, self.laplace.anchor.dtype.type
        points = peak.centre + np.vstack([0 * steps[0], steps, -steps])
        if not (found := self.at(laplace, points)).found.all():
            return laplace
        slopes = peak.undo.T @ np.subtract(*np.split(found.mode[1:], 2)) / 2
        reach = np.outer([-2, 2], np.linalg.norm(peak.matrix, axis=1))
        return replace(laplace, anchor=real(found.mode[0]), slopes=real(slopes), reach=real(reach))
