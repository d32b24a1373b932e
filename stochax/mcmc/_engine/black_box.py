"""What warm-up does for a target without a useful gradient: it tries to fit a proposal."""

import math
from typing import Any

import numpy as np

from stochax._conditional.adapting import adapted, with_differences
from stochax._conditional.hills import LEAST_SHARE, Starts, find_hills
from stochax._conditional.mixture import Mixture
from stochax._core.running.weights import normalized
from stochax._core.trees.arrays import narrowed
from stochax._core.trees.records import replace
from stochax._geometry.curvature import law_above
from stochax._geometry.linear import Dense
from stochax._model.target import Point
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.modes import Scouting
from stochax.mcmc._engine.replacing import Replacement, instead
from stochax.mcmc._engine.scattering import starts_about
from stochax.mcmc._engine.snapshot import Snapshot
from stochax.mcmc._kernels.fitted import MOST_MOVES, FittedProposals
from stochax.mcmc._kernels.random_walk import RandomWalk

_MOST_ENTRIES, _BRIEF, _WORTHWHILE = 50, 20, 0.08
"""The last is the least share of a proposal's draws that must be effective."""


def suits(chains: Chains, at: Snapshot) -> bool:
    """Whether the chains make a random walk that the user did not ask for."""
    walks = chains.is_default and at.method._walks and not at.coordinates.parts
    return walks and chains.space.free.size <= _MOST_ENTRIES


def walking(chains: Chains, at: Snapshot) -> Replacement | None:
    """A random walk in place of a default that follows gradients, if the density is rough."""
    free = chains.is_default and at.warmup.learns and at.warmup.schedule.total is None
    if not (free and at.warmup.rough and at.method._is_hamiltonian):
        return None
    new = instead(at, RandomWalk())
    return new._replace(points=replace(new.points, gradient=None))


@np.errstate(all="ignore")
def from_the_modes(chains: Chains, at: Snapshot, scouting: Scouting) -> Replacement | None:
    """Climb by finite differences, fit a proposal about the modes, and put the chains there."""
    eps, rng = float(np.finfo(chains.space.layout.narrowest).eps), scouting.rng
    evaluate = with_differences(lambda rows: _values(chains, rows), eps)
    if (law := law_above(evaluate, at.states.position[at.states.logdensity.argmax()])) is None:
        return None
    starts = starts_about(chains, scouting.start, True, rng)
    heavy = [law]
    own = np.vstack([at.states.position[:4], starts.scatter(2)])  # the first lie in mirrored pairs
    for each in (
        Starts(lambda _: own, len(own), 0, _BRIEF),
        starts,
    ):  # the second if there is a rival
        if (
            search := find_hills(evaluate, law.centre[None], law, each, len(heavy) > 1, rng)
        ) is None:
            return None
        shares = normalized(np.array([hill.log_mass for hill in search.found] or [0.0]))
        laws: list[Any] = [hill.law for hill in search.found] or [law]
        heavy = [x for x, share in zip(laws, shares, strict=True) if share > LEAST_SHARE / 10]
        if len(heavy) == 1:
            break
    if not (new := _fitted(chains, at, heavy, rng)):
        return None
    noise = rng.normal(size=at.states.position.shape) / 2
    near = [heavy[k % len(heavy)].forward(z)[0] for k, z in enumerate(noise)]
    states = chains.states_at(np.array(near))
    sound = np.isfinite(states.logdensity).all()
    return new._replace(points=Point(states.position, states.logdensity)) if sound else None


def from_the_chains(chains: Chains, at: Snapshot, positions: np.ndarray) -> Replacement | None:
    """The same from a window of the random walk, which a kink or a rough density cannot mislead."""
    metric = narrowed(at.kernel.metric, np.dtype(float))  # type: ignore[attr-defined]
    laws = [replace(metric, centre=centre) for centre in positions[:8].mean(1, dtype=float)]
    return _fitted(chains, at, laws, np.random.default_rng(at.steps))


def _values(chains: Chains, rows: np.ndarray) -> np.ndarray:
    return chains.states_at(rows).logdensity.astype(float)


def _fitted(
    chains: Chains, at: Snapshot, laws: list[Dense], rng: np.random.Generator
) -> Replacement | None:
    first = Mixture.of_laws(np.full(len(laws), 1 / len(laws)), laws)
    mixture, share = adapted(lambda rows: _values(chains, rows), first, rng)
    if share < _WORTHWHILE:
        return None
    dtype, moves = chains.space.free.dtype, min(math.ceil(1.3 / share), MOST_MOVES)
    method = FittedProposals(narrowed(mixture, dtype), np.int32(moves))
    metric = narrowed(mixture.law(mixture.shares.argmax()), dtype)
    return Replacement(method, at.coordinates, at.states.point, metric)
