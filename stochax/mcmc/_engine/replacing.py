"""The one way in which warm-up replaces the kernel, and the reasons that it has to."""

from typing import Any, NamedTuple

import numpy as np

from stochax._core.compiling.jaxprs import operations
from stochax._core.trees.arrays import take
from stochax._geometry.bijection import Composed
from stochax._geometry.curvature import misfit, normal_law
from stochax._geometry.linear import Dense, Metric
from stochax._geometry.strain import strain
from stochax._model.space import Space
from stochax._model.target import Point
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._engine.rounds import Held
from stochax.mcmc._engine.snapshot import Snapshot
from stochax.mcmc._kernel import Kernel, State
from stochax.mcmc._kernels.batched import BatchedLaplace
from stochax.mcmc._warmup.adaptive import Phase, Window
from stochax.mcmc._warmup.default import MANY_CHAINS, Look
from stochax.mcmc._warmup.prepare import prepare

_RESTART_DRAWS, _FEW = 32, 4
_REPAYS, _TRIALS, _VERY_NEARLY = 2e6, 48, 0.25
"""The last is the `misfit` at which about 86% of independent proposals are accepted."""


class Replacement(NamedTuple):
    """How the chains are to go on.

    Attributes:
        points: Where each chain is in these coordinates, with its gradient.
        guide: The mass matrix, or some more points from which to fit one.
    """

    method: Kernel
    coordinates: Composed
    points: Point
    guide: Metric | Point


def replaced(at: Snapshot, new: Replacement, space: Space) -> Snapshot:
    """The run with a fresh kernel, whose tuning begins again."""
    kernel: Any = prepare(new.method, space)
    states = at.states
    if new.method is not at.method:
        states = State(states.point, states.memory._replace(inner=None))
    states = kernel._placed(states, new.points, space)
    if isinstance(new.guide, Point):
        blank = take(states, np.zeros((1, len(new.guide.logdensity)), int))
        seen = kernel._placed(blank, take(new.guide, None), space)
        with np.errstate(all="ignore"):
            kernel, states, _ = kernel._adapted(Window.of(Phase.RESTART, seen), states)
    else:
        kernel, states = kernel._under(new.guide, states)
    held = Held.of(states)
    return at._replace(method=new.method, kernel=kernel, coordinates=new.coordinates, held=held)


def at_mode(target: Chains, at: Snapshot, rng: np.random.Generator) -> Replacement | None:
    """If the target is nearly normal, start the chains from its Laplace approximation.

    If it is very nearly so, and costly enough to repay another program, they also propose from it.
    """
    starts, dense = at.states.position, isinstance(getattr(at.kernel, "metric", None), Dense)
    if not (dense and target.holds_gradient and len(starts) < MANY_CHAINS):
        return None
    if (law := normal_law(target.evaluate, starts, rng)) is None:
        return None
    points = points_at(target, at, at.coordinates, law.forward(rng.normal(size=starts.shape))[0])
    method = at.method
    if may_batch(target) and misfit(target.evaluate, law, rng, _TRIALS) < _VERY_NEARLY:
        method = BatchedLaplace(law)
    return None if points is None else Replacement(method, at.coordinates, points, law)


def may_batch(target: Chains) -> bool:
    """Whether `BatchedLaplace` would be chosen for a target of this cost, if it proved normal."""
    dense = isinstance(getattr(target.kernel, "metric", None), Dense)
    free = target.is_default and target.alone and dense and target.logdensity.jaxpr is not None
    return free and operations(target.logdensity.jaxpr.jaxpr) > _REPAYS


def falling_back(at: Snapshot, fallback: Kernel | None) -> Replacement | None:
    """Once steps need refining, a default that cannot refine them gives way to its fallback."""
    kept = at.method is fallback or at.method._jumps or not at.method._is_hamiltonian
    return instead(at, fallback) if fallback and at.warmup.refine and not kept else None


def instead(at: Snapshot, method: Kernel) -> Replacement:
    """Another method from where the chains are, with the mass matrix that they have."""
    tuned: Any = at.kernel
    return Replacement(method, at.coordinates, at.states.point, tuned.metric)


def by_laplace(chains: Chains, at: Snapshot, states: Any, look: Look) -> Replacement | None:
    """If the target is a latent Gaussian model and that pays, propose from its Laplace law."""
    from stochax.mcmc._engine import latent  # which most runs never need

    rng, space = np.random.default_rng(at.steps), chains.space
    with np.errstate(all="ignore"):
        draws = at.coordinates.forward(states.position)[0]
        if (model := latent.worthwhile(chains, draws, look, rng)) is None:
            return None
        model.begin()  # and meanwhile the chains' own program compiles too
        blank = latent.kernel_of(space, model.blank, model.work)
        new = instead(at, blank)._replace(coordinates=Composed())
        chains.rounds(replaced(at, new, space))
        if not (nested := model.fit(rng)):
            return None
        positions = at.coordinates.forward(at.states.position)[0]
        positions = latent.settled(model, nested.laplace, positions, rng)
        if positions is None or not (points := points_at(chains, at, Composed(), positions)):
            return None
    return new._replace(method=latent.kernel_of(space, nested, model.work), points=points)


def better_coordinates(target: Evaluator, at: Snapshot, states: Any) -> Replacement | None:
    """Learn coordinates from the states of a strained window.

    If they replace earlier ones, or change only a few entries, they are adopted only if they
    clearly lower the strain.
    """
    old, tuned = at.coordinates, at.kernel._tuned_entries(target.space)
    draws = old.forward(states.position)[0].astype(target.space.free.dtype)
    with np.errstate(all="ignore"):
        new = coordinates_for(target, draws, at.steps, tuned)
        if not new.parts:
            return None
        few = np.count_nonzero(new.forward(np.zeros(draws.shape[-1]))[0]) <= _FEW
        doubtful = old.parts or few
        if doubtful and not _strain_under(new, target, draws, tuned) < 0.7 * at.warmup.strain:
            return None
        return _in_coordinates(target, at, new, draws)


def plain_coordinates(target: Evaluator, at: Snapshot, states: Any) -> Replacement | None:
    """Drop the learned coordinates."""
    with np.errstate(all="ignore"):
        return _in_coordinates(target, at, Composed(), at.coordinates.forward(states.position)[0])


def _in_coordinates(
    target: Evaluator, at: Snapshot, new: Composed, draws: np.ndarray
) -> Replacement | None:
    """The chains in new coordinates, with some plain ``draws`` from which to fit a mass matrix."""
    earlier = draws.reshape(-1, draws.shape[-1])
    earlier = earlier[np.linspace(0, len(earlier) - 1, _RESTART_DRAWS).astype(int)]
    positions = new.inverse(np.vstack([at.coordinates.forward(at.states.position)[0], earlier]))
    if (points := points_at(target, at, new, positions)) is None:
        return None
    own, guide = take(points, np.s_[:-_RESTART_DRAWS]), take(points, np.s_[-_RESTART_DRAWS:])
    return Replacement(at.method, new, own, guide)


def coordinates_for(
    target: Evaluator, draws: np.ndarray, seed: int, changeable: np.ndarray
) -> Composed:
    """`learn` from unconstrained draws. Without a gradient, the coordinates are the identity."""
    if draws.shape[-1] < 2 or not target.has_gradient(draws[0, 0]):
        return Composed()
    from stochax._geometry.learning import learn  # which most runs never need

    return learn(target.evaluate, draws, seed=seed, changeable=changeable)


def points_at(
    target: Evaluator, like: Snapshot, coordinates: Composed, positions: np.ndarray
) -> Point | None:
    """The points at these positions, if all are finite."""
    dtype = like.states.position.dtype
    values, gradients = target.probe(coordinates)(positions := positions.astype(dtype))
    if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
        return None
    return Point(positions, values.astype(like.states.logdensity.dtype), gradients.astype(dtype))


def _strain_under(
    coordinates: Composed, target: Evaluator, draws: np.ndarray, tuned: np.ndarray
) -> float:
    z = coordinates.inverse(draws.astype(float))
    values, gradients = target.probe(coordinates)(z.reshape(-1, z.shape[-1]))
    return strain(z, values.reshape(z.shape[:2]), tuned * gradients.reshape(z.shape))
