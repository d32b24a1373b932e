"""Where chains start: jittered about the user's point, and always where the density is finite."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from stochax._core.auditing.audit import why_not_finite
from stochax._core.inputs.calls import gradient_fault
from stochax._core.reporting.words import abridged, listing
from stochax._core.trees.arrays import AnyArray, is_traced, namespace, take
from stochax._core.trees.branching import choose, repeat
from stochax._geometry.spans import only
from stochax._model.space import Space
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._warmup.default import MANY_CHAINS

_SUPERCHAINS = 16
_RADIUS = 2.0
_HALVINGS = 30


def first_states(given: Any, probes: Any, chains: int, exact: bool, superchains: int) -> Any:
    """The chains' states, from those at the user's starts and those scattered about the first."""
    source = np.arange(chains)
    if superchains and not exact:
        source = source // (chains // superchains) % superchains
    return take(given if exact else probes, source)


def survey(
    target: Evaluator, starts: np.ndarray, exact: bool, count: int, rng: np.random.Generator
) -> tuple[Any, Any]:
    """Check the user's starts. Return their states, and ``count`` more jittered about the first."""
    given = _check_starts(target, starts, exact)
    offsets = mirrored(draw_units(rng, count, target.space), count) * target.movable
    probes = scattered(target.states_at, target.gradient, take(given, 0), offsets)
    for chain in np.flatnonzero(~usable(probes, target.gradient))[:1]:
        raise ValueError(_gradient_fault(target, take(probes, chain), ""))
    return given, probes


def count_superchains(starts: np.ndarray, exact: bool, chains: int, scattered: bool) -> int:
    """How many groups of consecutive chains share a start, for nested R-hat; zero if none do."""
    if chains < MANY_CHAINS:
        return 0
    if not exact:  # superchains with one and the same start would share its bias, and agree
        return _SUPERCHAINS if scattered else 0
    if is_traced(starts):
        return 0
    changes = np.flatnonzero((starts[1:] != starts[:-1]).any(1)) + 1
    lengths = set(np.diff([0, *changes, chains]))
    return len(changes) + 1 if len(changes) >= 3 and len(lengths) == 1 and lengths != {1} else 0


def _check_starts(target: Evaluator, positions: np.ndarray, exact: bool) -> Any:
    """The states at the user's positions, or an error that says what is wrong there.

    Unless the starts are ``exact``, a gradient may fail at the very point, as that of ‖x‖ does at
    zero, since the chains will start beside it.
    """
    states = target.states_at(positions)
    for chain in np.flatnonzero(~usable(states, target.gradient))[:1]:
        state, position = take(states, chain), positions[chain]
        whose = f" of chain {chain}" if exact else ""
        if not np.isfinite(state.logdensity):
            raise ValueError(_density_fault(target, state, whose))
        offsets = np.random.default_rng(0).uniform(-1e-3, 1e-3, (4, len(position)))
        nearby = position + offsets * (1 + np.abs(position)) * target.movable
        if exact or not usable(target.states_at(nearby), target.gradient).any():
            raise ValueError(_gradient_fault(target, state, whose))
    return states


def draw_units(rng: np.random.Generator, count: int, space: Space) -> np.ndarray:
    return rng.uniform(-1, 1, (-(-count // 2), space.free.size))


def mirrored(units: AnyArray, count: int) -> AnyArray:
    """``count`` offsets from rows in [−1, 1]: in pairs, so that modes on both sides are found."""
    return _RADIUS * namespace(units).stack([units, -units], 1).reshape(-1, units.shape[1])[:count]


@np.errstate(invalid="ignore")
def scattered(
    states_at: Callable[[AnyArray], Any],
    gradient: Callable[[Any], AnyArray],
    centre: Any,
    offsets: AnyArray,
) -> Any:
    """States at these offsets from the state ``centre``, or else at the centre itself.

    An offset shrinks until the density is finite and not absurdly small. Then one-sided offsets are
    tried, for a centre in a corner of the support. The first state must have nearly the density of
    the centre, so that at least one chain stays in a mode that the user chose with care.
    """
    xp, (count, size), level = namespace(centre, offsets), offsets.shape, centre.logdensity
    floor = xp.where(np.arange(count) == 0, level - 10 - size, level - 1e6 - 10 * abs(level))

    def attempt(now: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, states, pending = now
        side = turn // _HALVINGS
        trial = choose(side == 0, offsets, (3 - 2 * side) * abs(offsets)) / 2 ** (turn % _HALVINGS)
        found = states_at(centre.position + trial)
        good = pending & usable(found, gradient) & (found.logdensity >= floor)
        return turn + 1, jax.tree.map(lambda *x: only(good, *x), found, states), pending & ~good

    stay = jax.tree.map(lambda leaf: xp.repeat(leaf[None], count, axis=0), centre)
    first = 0, stay, xp.isfinite(floor)
    return repeat(lambda now: now[2].any() & (now[0] < 3 * _HALVINGS), attempt, first)[1]


def usable(states: Any, gradient: Callable[[Any], AnyArray]) -> AnyArray:
    """Which states have a finite log-density, and a finite gradient if they hold one."""
    xp, slopes = namespace(states), gradient(states)
    finite = xp.isfinite(states.logdensity)
    return finite if slopes is None else finite & xp.isfinite(slopes).all(-1)


def _density_fault(target: Evaluator, state: Any, whose: str) -> str:
    space = target.space
    leaves = space.forward(state.position)[0]
    places, args = space.layout.expressions("init"), target.model.args
    point, explain = (
        space.point(state.position),
        getattr(target.logdensity.source, "_why_nan", None),
    )
    cause = explain(point, args) if explain and np.isnan(state.logdensity) else ""
    if cause := cause or why_not_finite("logdensity", target.logdensity, point, args):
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
