"""Where chains start: jittered about the user's point, and always where the density is finite."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from stochax._core.auditing.audit import why_not_finite
from stochax._core.inputs.calls import gradient_fault
from stochax._core.reporting.words import abridged, listing
from stochax._core.trees.arrays import take
from stochax._core.trees.records import replace
from stochax._geometry.curvature import normal_law
from stochax._geometry.linear import Dense
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._kernels.own_code import jittered
from stochax.mcmc._warmup.default import MANY_CHAINS
from stochax.mcmc._warmup.tuned import Tuned

_SUPERCHAINS = 16
_RADIUS = 2.0
_HALVINGS = 30


def place_chains(
    chains: Chains, starts: np.ndarray, exact: bool, superchains: int, rng: np.random.Generator
) -> Any:
    """Give the chains their first states. Returns states scattered about the first start."""
    count = 4 if exact else max(4, superchains or chains.count)
    given, probes = survey(chains, starts, exact, count, rng)
    source = np.arange(chains.count)
    if superchains and not exact:
        source = source // (chains.count // superchains) % superchains
    chains.state = take(given if exact else probes, source)
    return probes


def survey(
    target: Evaluator, starts: np.ndarray, exact: bool, count: int, rng: np.random.Generator
) -> tuple[Any, Any]:
    """Check the user's starts. Return their states, and ``count`` more jittered about the first."""
    given = _check_starts(target, starts, exact)
    return given, _scatter_about(target, take(given, 0), count, rng)


def place_at_mode(chains: Chains, rng: np.random.Generator) -> bool:
    """If the target is nearly normal, start the chains from its Laplace approximation.

    That gives their positions and their mass matrix. Returns whether it did so.
    """
    kernel, starts = chains.kernel, chains.state.position
    dense = isinstance(kernel, Tuned) and isinstance(kernel.metric, Dense)
    if not (dense and chains.holds_gradient and chains.count < MANY_CHAINS):
        return False
    if (law := normal_law(chains.evaluate, starts, rng)) is None:
        return False
    states = chains.states_at(law.forward(rng.normal(size=starts.shape))[0])
    if sound := bool(_usable(chains, states).all()):
        chains.kernel, chains.state = replace(kernel, metric=law), states
    return sound


def count_superchains(starts: np.ndarray, exact: bool, chains: int, scattered: bool) -> int:
    """How many groups of consecutive chains share a start, for nested R-hat; zero if none do."""
    if chains < MANY_CHAINS:
        return 0
    if not exact:  # superchains with one and the same start would share its bias, and agree
        return _SUPERCHAINS if scattered else 0
    changes = np.flatnonzero((starts[1:] != starts[:-1]).any(1)) + 1
    lengths = set(np.diff([0, *changes, chains]))
    return len(changes) + 1 if len(changes) >= 3 and len(lengths) == 1 and lengths != {1} else 0


def _check_starts(target: Evaluator, positions: np.ndarray, exact: bool) -> Any:
    """The states at the user's positions, or an error that says what is wrong there.

    Unless the starts are ``exact``, a gradient may fail at the very point, as that of ‖x‖ does at
    zero, since the chains will start beside it.
    """
    states = target.states_at(positions)
    for chain in np.flatnonzero(~_usable(target, states))[:1]:
        state, position = take(states, chain), positions[chain]
        whose = f" of chain {chain}" if exact else ""
        if not np.isfinite(state.logdensity):
            raise ValueError(_density_fault(target, state, whose))
        offsets = np.random.default_rng(0).uniform(-1e-3, 1e-3, (4, len(position)))
        nearby = position + offsets * (1 + np.abs(position)) * jittered(target.method, target.space)
        if exact or not _usable(target, target.states_at(nearby)).any():
            raise ValueError(_gradient_fault(target, state, whose))
    return states


def _scatter_about(target: Evaluator, centre: Any, count: int, rng: np.random.Generator) -> Any:
    """``count`` states, each up to 2 away from ``centre`` in every unconstrained coordinate.

    They come in mirrored pairs, so that modes on both sides are found. An offset shrinks until the
    density is finite and not absurdly small. The first state must have nearly the density of the
    centre, so that at least one chain stays in a mode that the user chose with care.
    """
    size = len(centre.position)
    half = rng.uniform(-_RADIUS, _RADIUS, (-(-count // 2), 1, size))
    offsets = np.concatenate([half, -half], axis=1).reshape(-1, size)[:count]
    offsets *= jittered(target.method, target.space)
    floor = np.full(count, centre.logdensity - 1e6 - 10 * abs(centre.logdensity))
    floor[0] = centre.logdensity - 10 - size

    states = jax.tree.map(lambda leaf: np.repeat(leaf[None], count, axis=0), centre)
    pending = np.arange(count)
    for trial in _shrinking(offsets):
        found = target.states_at(centre.position + trial[pending])
        good = _usable(target, found) & (found.logdensity >= floor[pending])
        for leaf, new in zip(jax.tree.leaves(states), jax.tree.leaves(found), strict=True):
            leaf[pending[good]] = new[good]
        pending = pending[~good]
        if not pending.size:
            break
    for chain in np.flatnonzero(~_usable(target, states))[:1]:
        raise ValueError(_gradient_fault(target, take(states, chain), ""))
    return states


def _shrinking(offsets: np.ndarray) -> Iterator[np.ndarray]:
    """Ever smaller offsets; then one-sided ones, for a centre in a corner of the support."""
    for direction in (offsets, np.abs(offsets), -np.abs(offsets)):
        for halvings in range(_HALVINGS):
            yield direction / 2**halvings


def _usable(target: Evaluator, states: Any) -> np.ndarray:
    gradient = target.gradient(states)
    finite = np.isfinite(states.logdensity)
    return finite if gradient is None else finite & np.isfinite(gradient).all(-1)


def _density_fault(target: Evaluator, state: Any, whose: str) -> str:
    space = target.space
    leaves = space.forward(state.position)[0]
    places, args = space.layout.expressions("init"), target.model.args
    if cause := why_not_finite("logdensity", target.logdensity, space.point(state.position), args):
        return f"The log-density is {state.logdensity} at the start{whose}. {cause}"
    culprits = _leaves_that_cure(target, state.position)
    values = [
        f"{places[leaf]} = {abridged(leaves[leaf])}" for leaf in culprits or range(len(leaves))
    ]
    return (
        f"The log-density is {state.logdensity} at the start{whose}, "
        f"{'because of' if culprits else 'where'} {listing(values, limit=6)}. "
        "Start where the density is positive and finite, and declare the limits of each parameter "
        "in `constraints`."
    )


def _leaves_that_cure(target: Evaluator, position: np.ndarray) -> list[int]:
    """The leaves that make the log-density finite, if they alone take some ordinary value."""
    free, cures = target.space.free, []
    for leaf in range(min(len(free.sizes), 200)):
        trials = np.repeat(position[None], 4, axis=0)
        trials[:, free.offsets[leaf] : free.offsets[leaf + 1]] = [[0.5], [2.0], [0.0], [-0.5]]
        if np.isfinite(target.states_at(trials).logdensity).any():
            cures.append(leaf)
    return cures


def _gradient_fault(target: Evaluator, state: Any, whose: str) -> str:
    space = target.space
    gradient: Any = target.gradient(state)
    leaves = np.unique(space.free.leaf_at(np.flatnonzero(~np.isfinite(gradient))))
    places = space.layout.expressions("init")
    where = listing(places[leaf] for leaf in leaves) + whose
    return gradient_fault(gradient, where, "the log-density", target.model.args)
