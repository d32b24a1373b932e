"""Rare events, by importance sampling from a proposal that is fitted to the event.

Subset simulation (Au and Beck, 2001) carries particles into the event, through ever higher levels
of the score. This is called the climb. It finds all the event's regions, but its own estimate is
noisy. So a mixture is fitted to its last particles, and the rest of the budget goes to an unbiased
estimate with that mixture as the proposal.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.auditing.binding import Bound, bind
from stochax._core.compiling.batching import batch_size
from stochax._core.inputs.checks import check_count, check_number, require_concrete
from stochax._core.inputs.keys import draw_key_words, from_words, nth_key, seed_from
from stochax._core.reporting.notices import Notice, issue, silenced
from stochax._core.reporting.words import or_float64
from stochax._core.running.noise import normal_like, split
from stochax._core.running.progress import Progress
from stochax._core.running.weights import systematic
from stochax._core.trees.arrays import AnyArray, Key, PyTree, dot
from stochax._core.trees.records import record, replace
from stochax._core.trees.settings import usual_settings
from stochax.distributions._law import Law
from stochax.distributions._unit import Unit
from stochax.integration._estimate import Estimate
from stochax.integration._rare_proposal import Marginals, Proposal
from stochax.integration._verbs import expectation
from stochax.mcmc import Point, metropolis

_KEPT, _STEPS = 0.15, 5
_CLIMB = 0.7
"""The largest fraction of the budget for the climb. That reaches a probability of 1e-18."""


@usual_settings()
def rare_event(
    score: Callable[..., Any],
    threshold: float,
    distribution: Any,
    *,
    key: Key | int,
    args: tuple[Any, ...] = (),
    n: int = 10**6,
    level: float = 0.95,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the probability that ``score(x, *args)`` ≥ ``threshold``, however small it is.

    Subset simulation finds the event, and importance sampling then estimates its probability. The
    other arguments are those of `stochax.expectation`.

    Args:
        score: A continuous function of one point that rises toward the event. No gradient is used.
        distribution: The distribution of x, as for `stochax.expectation`. It must be continuous.
        n: The largest number of evaluations of the score. It must be at least 10,000.

    >>> law = sx.distributions.Normal(np.zeros(9), 1)
    >>> estimate = sx.integration.rare_event(jnp.sum, 18.0, law, key=0)
    >>> print(f"{estimate.value:.0e}")
    1e-09
    """
    require_concrete("rare_event", "sx.expectation with a proposal")
    n, rng = check_count("n", n, 10_000, 2**33), np.random.default_rng(seed_from(key))
    threshold = check_number("threshold", threshold, -np.inf)
    level = check_number("level", level, 0, 1)
    law = Law.of("distribution", distribution)
    space = _Standardised.of(bind("score", score, law.example(), args), law, rng)
    with Progress(progress) as bar:
        climb = _climb(space, threshold, n, rng, bar)

    proposal = Proposal.of(climb.particles, climb.families, rng, space.dtype)
    with silenced():
        estimate = expectation(
            _hit,
            space,
            key=int(rng.integers(2**31)),
            args=(space, threshold),
            proposal=proposal,
            n=n - climb.spent,
            level=level,
            progress=progress,
        )
    # The audit of `_hit` repeats the warnings from the audit of the score. Keep the first of each.
    about, slips = estimate._after(climb.spent)._about, space.function.notices
    others = [each for each in about.notices if each.code not in {slip.code for slip in slips}]
    notices = (*slips, *others, *climb.notices(threshold, estimate))
    about = about._replace(notices=notices, title="Adaptive importance sampling")
    earlier = tuple((count + climb.spent, rows) for count, rows in estimate._earlier)
    estimate = replace(estimate, _about=about, _earlier=earlier)
    issue(estimate.warnings)
    return estimate


@record
class _Standardised:
    """The problem in coordinates z that are standard normal.

    If the distribution cannot be inverted, only the marginals of z are normal, and only roughly.
    """

    function: Bound
    law: Law
    origin: AnyArray
    marginals: Marginals | None

    @classmethod
    def of(cls, function: Bound, law: Law, rng: np.random.Generator) -> "_Standardised":
        layout = law.layout()
        if jax.eval_shape(function, law.example()).dtype == np.bool_:
            raise TypeError(
                "score is a Boolean, which cannot guide a search to the event. Return the number "
                "that you compare, and pass the limit as threshold."
            )
        if law.dimension is not None:
            return cls(function, law, np.zeros(law.dimension, layout.dtype), None)
        if not layout.continuous:
            raise TypeError("distribution must be continuous, or come from sx.exact.")
        draws = jax.device_get(law.sample(from_words(draw_key_words(rng, 1)[0]), (2**14,)))
        marginals = Marginals.of(layout.ravel(draws), layout.dtype)
        return cls(function, law, np.zeros(layout.size, layout.dtype), marginals)

    @property
    def dtype(self) -> np.dtype:
        return self.origin.dtype

    def point(self, z: jax.Array) -> PyTree:
        if self.marginals is None:
            return self.law.at(Unit.of_normal(z))
        layout = self.law.layout()
        return layout.unravel(self.marginals.forward(z)[0])

    def log_prob(self, z: jax.Array) -> jax.Array:
        if self.marginals is None:
            return jax.scipy.stats.norm.logpdf(z).sum()
        return (self.law.log_prob(self.point(z)) + self.marginals.forward(z)[1]).astype(z.dtype)

    def score(self, z: jax.Array) -> jax.Array:
        return self.function.scalar(self.point(z)).astype(z.dtype)

    def draw(self, key: Key) -> jax.Array:
        if self.marginals is None:
            return jax.random.normal(key, self.origin.shape, self.dtype)
        point = self.law.layout().ravel(self.law.sample(key, ()))
        return self.marginals.inverse(point)[0]


def _hit(z: jax.Array, space: _Standardised, threshold: AnyArray) -> jax.Array:
    score = space.score(z)
    return jnp.where(jnp.isnan(score), score, (score >= threshold).astype(z.dtype))


class _Climb(NamedTuple):
    """The end of subset simulation.

    Attributes:
        families: The ancestor of each particle, two levels back.
        bar: The last level of the score, which all particles have reached.
        log_probability: Subset simulation's own estimate for that level.
    """

    particles: np.ndarray
    families: np.ndarray
    bar: float
    log_probability: float
    spent: int

    def notices(self, threshold: float, estimate: Estimate) -> list[Notice]:
        if self.bar < threshold:
            message = (
                f"The search for the event stopped at a score of {self.bar:.6g}, short of "
                f"{threshold:.6g}. The event may be impossible, or the score flat. Otherwise raise "
                "n."
            )
            return [Notice("event_not_reached", message)]
        gaps = np.spacing(np.abs(self.particles).max(0).astype(estimate.value.dtype))
        if np.any(np.ptp(self.particles, axis=0) < 200 * gaps):
            message = (
                f"The event is too narrow for {gaps.dtype}, so rounding changes its probability. "
                "Use a distribution from sx.distributions or sx.exact, centred on the "
                f"event{or_float64()}."
            )
            return [Notice("low_precision", message)]
        rough = np.exp(self.log_probability)
        if estimate.interval[1] < rough / 20 or estimate.interval[0] > 1000 * rough:
            message = (
                f"The search for the event put its probability near {rough:.0e}, far from this "
                f"estimate, so one of the two misses part of the event. Raise n{or_float64()}."
            )
            return [Notice("uncovered", message)]
        return []


def _climb(space: _Standardised, threshold: float, n: int, rng: Any, progress: Progress) -> _Climb:
    count = min(n // 170, 20_000)
    batch = min(batch_size(space.score, space.origin, most=4096), count)
    count -= count % batch if count > 4 * batch else 0
    z, scores = jax.device_get(_start(space, draw_key_words(rng, 1)[0], count, batch))
    spent, bar, log_probability, reach = count, -np.inf, 0.0, 0.6
    parents = families = np.arange(count)
    progress.start("finding the event", None, "evaluations")

    while bar < threshold and spent + _STEPS * count <= _CLIMB * n:
        scores = np.nan_to_num(scores, nan=-np.inf, neginf=-np.inf, posinf=np.inf)
        higher = min(np.quantile(scores, 1 - _KEPT, method="higher"), threshold)
        if higher <= bar:  # most scores are tied, as a discrete part or a plateau makes them
            higher = min(np.min(scores, initial=np.inf, where=scores > bar), threshold)
        if not np.any(inside := scores >= higher):
            break
        bar, log_probability = float(higher), log_probability + np.log(inside.mean())
        log_weights = np.where(inside, 0.0, -np.inf)
        if bar < threshold:
            log_weights[inside] = -np.log(_crowding(z[inside]))
        picks = systematic(log_weights, count, rng.random())
        families, parents = parents[picks], picks
        size = min(reach * np.std(z[picks], axis=0).min() + 1e-12, 1.0)
        words, settings = draw_key_words(rng, 1)[0], np.array([bar, size], space.dtype)
        z, scores, rate = jax.device_get(
            _move(space, words, z[picks], scores[picks], settings, batch)
        )
        reach *= np.clip(rate / 0.35, 0.1, 1.5 if size < 1 else 1)
        spent += _STEPS * count
        progress.advance(_STEPS * count, f"score {bar:.4g}")
    return _Climb(z.astype(float), families, bar, log_probability, spent)


def _crowding(z: np.ndarray) -> np.ndarray:
    """For each particle, about how many others lie in the same direction from the origin.

    Under plain resampling, one of many regions would dwindle and die out. So isolated particles get
    more copies. That biases nothing, since the climb only shapes a proposal.
    """
    directions = z / (np.linalg.norm(z, axis=1, keepdims=True) + 1e-30)
    others = directions[:: -(-len(z) // 1000)]
    return 1 + np.sum(np.maximum(directions @ others.T, 0) ** 4, axis=1)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _start(space: _Standardised, words: AnyArray, count: int, batch: int) -> tuple[Any, Any]:
    z = jax.vmap(space.draw)(jax.random.split(from_words(words), count))
    return z, jax.lax.map(space.score, z, batch_size=batch)


@functools.partial(jax.jit, static_argnums=5)
def _move(
    space: _Standardised,
    words: AnyArray,
    z: AnyArray,
    scores: AnyArray,
    settings: AnyArray,
    batch: int,
) -> tuple[Any, Any, Any]:
    """Metropolis steps that keep the score at or above a level.

    The proposal is preconditioned Crank-Nicolson, which preserves a standard normal in any
    dimension.
    """
    bar, size = settings

    def excess(z: jax.Array) -> jax.Array:
        return space.log_prob(z) + dot(z, z) / 2

    def step(here: Point, key: Key) -> tuple[Point, jax.Array]:
        (move_key, accept_key), (z, _) = split(key), here.position
        moved = jnp.sqrt(1 - size**2) * z + size * normal_like(move_key, z)
        score = space.score(moved)
        there = Point((moved, score), jnp.where(score >= bar, excess(moved), -jnp.inf))
        here, info = metropolis(accept_key, here, there, there.logdensity - here.logdensity)
        return here, info.acceptance

    def chain(own: tuple[jax.Array, ...]) -> tuple[Any, jax.Array]:
        key, z, score = own
        keys = jax.vmap(nth_key, (None, 0))(key, jnp.arange(_STEPS))
        end, rates = jax.lax.scan(step, Point((z, score), excess(z)), keys)
        return end.position, rates.mean()

    keys = jax.random.split(from_words(words), len(z))
    (z, scores), rates = jax.lax.map(chain, (keys, z, scores), batch_size=batch)
    return z, scores, rates.mean()
