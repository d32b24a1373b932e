"""The nested Laplace approximation of a latent Gaussian model (Rue, Martino and Chopin, 2009)."""

from typing import Any

import numpy as np

from stochax._conditional.derivatives import Tracing
from stochax._conditional.mixture import log_normal, student_noise
from stochax._conditional.nested import Latent, Nested
from stochax._conditional.peak import find_peak
from stochax._conditional.scores import Scores, TracedScores
from stochax._core.trees.arrays import narrowed
from stochax._core.trees.records import replace
from stochax._geometry.bijection import Composed
from stochax._geometry.coupling import Rotation
from stochax._geometry.linear import Dense
from stochax.mcmc._engine import latent
from stochax.mcmc._warmup.default import Look
from stochax.variational._density import Density
from stochax.variational._pool import Pool

_MOST_WORK, _COSTLY = 5e6, 1e4
"""Each proposal takes a law. With more work than the first there is no gain over sampling, and with
more than the second the proposals are as few as a costly density's."""
_WIDENINGS, _HEAVIER = (1.3, 1.1), 0.5
"""The noise of a pool is nearly normal, so the hyperparameters' law is made wider and longer. It
is widened less where proposals are costly."""
_RIVALS, _NEGLIGIBLE = 2, -6.0


def nested_law(
    density: Density, draws: np.ndarray, starts: np.ndarray, look: Look, rng: np.random.Generator
) -> Composed | None:
    """The law, if the target is such a model and the ``starts`` lead to no other mode of it."""
    model = latent.worthwhile(density, draws[None], look, rng)
    if model is None or model.work > _MOST_WORK:
        return None
    if not (nested := model.fit(rng)):
        return None
    if any(_has_rival(model, nested, start) for start in starts[-_RIVALS:]):
        return None
    density.count_as_costly(model.work > _COSTLY)
    marginal = nested.marginal.widened(_WIDENINGS[density.costly])
    held = nested.laplace.held.astype(np.uint32)
    above, below = marginal.tails.above + _HEAVIER, marginal.tails.below + _HEAVIER
    width = marginal.tails.width * (1 - 2 * _HEAVIER / (above + below))  # for the same slope
    tails = replace(marginal.tails, entries=held, width=width, above=above, below=below)
    linear = Rotation(held, marginal.linear, marginal.linear.log_det())
    scores: Any = Scores(model.programs, nested.laplace, nested.arms)
    return Composed((scores, tails, linear))


class NestedPool(Pool):
    """Some of its proposals take their hyperparameters from the law's `Arms`."""

    def at(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In float64, since rounding raises the density deep in a neck."""
        rows, log_det = self._outer.forward(z)
        _, inner, values = self._scores.weighed(rows)
        return values, log_det + inner

    @property
    def followed(self) -> np.ndarray:
        return self._scores.laplace.held[: self.size * self._scores.arms.shares.any()]

    @property
    def _scores(self) -> Any:
        return self.law.parts[0]

    @property
    def _outer(self) -> Composed:
        """The map from noise to the hyperparameters. It leaves the effects' scores as they are."""
        return Composed(self.law.parts[1:])

    def _noise(self, seed: Any, count: int) -> np.ndarray:
        arms, held = self._scores.arms, self._scores.laplace.held
        z, rng = super()._noise(seed, count), np.random.default_rng([seed, 1])
        picks = rng.random(count)
        picks = picks[own := picks < arms.shares.sum()]
        rows = rng.standard_normal((len(picks), self.size))
        rows[:, held] = arms.forward(picks, student_noise(rng, len(picks), len(held)), 0)
        z[own] = self._outer.inverse(rows)
        return z

    def _log_proposal(self, z: np.ndarray) -> np.ndarray:
        laplace, (rows, log_det) = self._scores.laplace, self._outer.forward(z)
        rest = log_det + log_normal(z[:, laplace.structure.effects])
        main = super()._log_proposal(z) - rest
        return rest + self._scores.arms.log_prob(rows[:, laplace.held], main)


def pool_for(density: Density, law: Composed, count: int, rng: np.random.Generator) -> Pool:
    return (Pool if law.pulls else NestedPool)(density, law, count, rng)


def _has_rival(model: Latent, nested: Nested, start: np.ndarray) -> bool:
    """Whether a climb from a start ends at mass that the law does not cover."""
    laplace, held = nested.laplace, nested.laplace.held
    anchor = start.astype(laplace.anchor.dtype)
    apart = replace(laplace, anchor=anchor, reach=0 * laplace.reach)

    def log_mass(law: Any, points: np.ndarray) -> np.ndarray:
        found = model.at(law, points)
        return np.where(found.found, found.log_mass, -np.inf)

    guess = Dense.of(start[held].astype(float), model.guess.matrix)
    if (peak := find_peak(lambda points: log_mass(apart, points), guess)) is None:
        return False
    top, centre = model.at(apart, peak.centre[None]), nested.marginal.forward(0.0 * held[None])[0]
    scores = model.programs.weigh(laplace, top.mode).scores[0, laplace.structure.effects]
    distance = np.sum(scores**2) + np.mean(nested.marginal.inverse(peak.centre) ** 2)
    return bool(distance > 9 and top.log_mass[0] - log_mass(laplace, centre)[0] > _NEGLIGIBLE)


def traced(law: Composed, density: Density) -> Composed:
    """A nested law for compiled code. It holds the model, since it needs the Hessian."""
    scores: Any = law.parts[0]
    laplace, space = scores.laplace, density.space
    tracing = Tracing.of(space, laplace.structure.effects)
    first: Any = TracedScores(laplace, density.target, tracing)
    return Composed((first, *narrowed(law.parts[1:], space.free.dtype)))
