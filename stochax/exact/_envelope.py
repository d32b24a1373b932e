"""Find the envelope c·g of accept-reject: the least bound c, and the best proposal of a family."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.auditing.binding import Bound
from stochax._core.inputs.calls import check_signature
from stochax._core.inputs.keys import draw_key_words
from stochax._core.inputs.values import as_point
from stochax._core.reporting.notices import silenced
from stochax._core.reporting.words import abridged
from stochax._core.trees.arrays import PyTree, concatenate, take
from stochax._core.trees.layout import Layout
from stochax.distributions._law import Law
from stochax.exact._ratio import Counted, log_probs, propose
from stochax.optim._result import Solution
from stochax.optim._verbs import maximize, minimize
from stochax.search import CMAES

_PILOT, _STRETCHED = 2048, 256
_ROUNDS = 12
_DEPTH = 60.0
"""Points this far below the largest log-density, plus 3 for each dimension, are ignored."""


@dataclasses.dataclass(frozen=True)
class Family:
    """A parametric family of proposals. `accept_reject` picks the one with the lowest bound.

    Args:
        build: ``build(parameters)`` returns a distribution.
        init: The parameters to start from: any pytree of numbers.
        bounds: Bounds on the parameters, as for `stochax.minimize`.

    >>> laplaces = sx.exact.Family(lambda scale: sx.distributions.Laplace(0, scale), 3.0)
    >>> result = sx.exact.accept_reject(jax.scipy.stats.norm.logpdf, laplaces, key=0, n=100)
    >>> round(float(result.parameters), 2), round(float(np.exp(result.log_bound)), 4)
    (1.0, 1.3155)
    """

    build: Callable[[PyTree], Any]
    init: PyTree
    bounds: tuple[PyTree, PyTree] | None = None

    def __post_init__(self) -> None:
        check_signature("build", self.build, "parameters")
        vars(self)["init"] = as_point("init", self.init)

    def _law(self, parameters: PyTree) -> Law:
        return Law.of("What build returns", self.build(parameters))


class Peak(NamedTuple):
    """A point, and log f − log g there."""

    point: PyTree
    ratio: float


class Envelope:
    """Searches for the largest log f − log g, among the points where the target has any mass."""

    def __init__(self, target: Counted, law: Law, rng: np.random.Generator) -> None:
        self._target, self._rng, self._layout = target, rng, law.layout()
        self._real = self._layout.continuous
        self._floor = -np.inf
        self._points, self._logs = self._scout(law)

    def _scout(self, law: Law) -> tuple[PyTree, np.ndarray]:
        """Pilot points, and log f at each.

        They are draws of the proposal. Half are pushed outward, to reveal too light a tail.
        """
        points = jax.device_get(propose(law, draw_key_words(self._rng, 1)[0], _PILOT)[0])
        if self._real:
            centre = jax.tree.map(lambda x: np.median(x, axis=0), points)
            far = [
                jax.tree.map(lambda x, c, s=s: c + s * (x[:_STRETCHED] - c), points, centre)
                for s in (1.5, 2, 3, 6)
            ]
            points = concatenate([take(points, slice(_PILOT - 4 * _STRETCHED)), *far])
        logs = np.where(np.asarray(log_probs(law, points)) > -np.inf, self._target(points), -np.inf)
        self._heed(logs)
        return points, logs

    def _heed(self, logs: np.ndarray) -> None:
        """Raise the floor, the log-density below which the target counts as having no mass."""
        top = np.max(logs, initial=-np.inf, where=np.isfinite(logs))
        self._floor = max(self._floor, top - _DEPTH - 3 * self._layout.size)

    def highest(self, law: Law) -> Peak:
        """Climb from the best pilot point, and from the best of those that lie far from it."""
        ratios = self._ratios(law)
        flat = self._layout.ravel(self._points)
        distances = np.linalg.norm((flat - flat[ratios.argmax()]) / self._spread(), axis=1)
        others = np.where(distances > np.median(distances), ratios, -np.inf)
        starts = [
            Peak(take(self._points, k), ratios[k]) for k in (ratios.argmax(), others.argmax())
        ]
        return max((self.climbed(law, start) for start in starts), key=lambda peak: peak.ratio)

    def _spread(self) -> np.ndarray:
        flat = self._layout.ravel(self._points)[: _PILOT // 2]
        return np.maximum(np.subtract(*np.quantile(flat, [0.75, 0.25], axis=0)), 1e-30)

    def climbed(self, law: Law, start: Peak) -> Peak:
        if not (self._real and np.isfinite(start.ratio)):
            return start
        layout = self._layout
        scale = layout.unravel(self._spread() / 4)
        found = self._search(
            maximize, _ratio, start.point, scale, args=(self._target.function, law, self._floor)
        )
        self._target.count += found.num_evaluations
        return max(start, Peak(jax.device_get(found.x), float(found.value)), key=lambda p: p.ratio)

    def _search(self, verb: Any, f: Any, start: PyTree, scale: PyTree, **rest: Any) -> Solution:
        """CMA-ES, since the largest ratio often lies on a kink or an edge."""
        method, size = CMAES(scale, restarts=0, polish=False), Layout.of(start).size
        budget, key = 1000 + 1000 * size, int(self._rng.integers(2**31))
        with silenced():  # if the bound is too low, a later proposal exceeds it and it is raised
            return verb(
                f, start, method=method, key=key, max_evaluations=budget, progress=False, **rest
            )

    def bound(self, law: Law) -> Peak:
        """The highest peak. Raises if the ratio rises steeply to where the target's mass ends."""
        peak = self.highest(law)
        if self._rise(law, peak) > np.log(1000):
            place = abridged(self._layout.ravel(peak.point))
            raise ValueError(
                f"The ratio of target to proposal has no bound: it is still rising at x = {place}. "
                "Give the proposal heavier tails, as sx.distributions.StudentT has."
            )
        return peak

    def _rise(self, law: Law, peak: Peak) -> float:
        """If a peak lies where the search ends, by how much it exceeds the usual ratios; else 0."""
        if not (self._real and np.isfinite(peak.ratio)):
            return 0.0
        height = self._target(jax.tree.map(lambda x: np.asarray(x)[None], peak.point))[0]
        usual = self._ratios(law)[: _PILOT // 2].max()
        return float(peak.ratio - usual) if height < self._floor + 1 else 0.0

    def log_mass_beyond(self, law: Law, peak: Peak) -> float:
        """The log of f's integral beyond a peak at which the ratio is still rising, or else −inf.

        It is taken as the density there times the volume within, which is about right for a tail
        like 1/x², and too much for a lighter one.
        """
        if self._rise(law, peak) < 1e-3:
            return -np.inf
        size, spread = self._layout.size, self._spread()
        centre = np.median(self._layout.ravel(self._points), axis=0)
        radius = np.linalg.norm((self._layout.ravel(peak.point).astype(float) - centre) / spread)
        ball = size / 2 * np.log(np.pi) - math.lgamma(size / 2 + 1)
        return self._floor + ball + size * np.log(radius) + np.log(spread).sum()

    def _ratios(self, law: Law) -> np.ndarray:
        return _masked(self._logs, np.asarray(log_probs(law, self._points)), self._floor, np)

    def tuned(self, family: Family) -> PyTree:
        """The parameters of the family's best proposal.

        Each round minimises the largest ratio over a set of points. It then searches for that
        proposal's true peak, and adds the peak to the set.
        """

        def worst(parameters: PyTree, points: PyTree, logs: jax.Array) -> jax.Array:
            proposed = log_probs(family._law(parameters), points)
            ratios = jnp.where(jnp.isnan(proposed), jnp.inf, logs - proposed)
            return jnp.max(jnp.where(logs > -jnp.inf, ratios, -jnp.inf))

        parameters = family.init
        scale = jax.tree.map(lambda x: np.where(x == 0, 1, np.abs(x)) / 4, parameters)
        for slot in range(_ROUNDS):
            logs = np.where(self._logs > self._floor, self._logs, -np.inf)
            found = self._search(
                minimize, worst, parameters, scale, args=(self._points, logs), bounds=family.bounds
            )
            if not np.isfinite(found.value):
                break
            parameters = jax.device_get(found.x)
            peak = self.highest(family._law(parameters))
            if peak.ratio < found.value + 1e-4:
                break
            for known, new in zip(*map(jax.tree.leaves, (self._points, peak.point)), strict=True):
                known[slot] = new
            self._logs[slot] = self._target(take(self._points, [slot]))[0]
            self._heed(self._logs)
        return parameters


def _masked(target: Any, proposed: Any, floor: Any, xp: Any) -> Any:
    return xp.where((target > floor) & (proposed > -np.inf), target - proposed, -np.inf)


def _ratio(point: PyTree, target: Bound, law: Law, floor: jax.Array) -> jax.Array:
    return _masked(target.scalar(point), law.log_prob(point), floor, jnp)
