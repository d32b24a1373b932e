"""Warm-up as a pure transition: from its state and a window of draws, to the next state.

It runs in NumPy on the host, and in JAX under a trace. Whatever would need another compiled program
is only requested, and left to the driver.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.trees.arrays import AnyArray, cast_like, namespace, take
from stochax._core.trees.branching import choose, either, not_
from stochax._core.trees.records import record, replace, static
from stochax._geometry.spans import mean_over, span
from stochax._model.space import Space
from stochax.mcmc._kernel import point_of
from stochax.mcmc._warmup.adaptive import ENOUGH_DRAWS, Adaptive, Phase, Stage, Window
from stochax.mcmc._warmup.schedule import Schedule, Warmup
from stochax.mcmc._warmup.stranded import find_stranded

_WINDOW_SIZE = 2**21
"""How many numbers a window may keep. Longer windows are thinned, to bound the memory."""
_MIN_KEPT, _MAX_KEPT = 12, 400
STRAINED = 1.5
"""The `strain` of a long window above which to try reparameterising. A nearly normal posterior
stays below 1.4. A funnel with 1% of its mass in the neck shows as little as 1.6, because the
chains have not been there."""
STILL_STRAINED = 4.2
"""The `strain` above which to try again, once the model has been reparameterised."""
PLAINLY_STRAINED = 6.0
"""The `strain` above which even a short window is reason enough to try."""
_MOST_LOOKS, _LINGERING = 3, 30_000
"""A search that has lasted so many windows times entries is too costly to wait for."""
_MOST_FORETOLD = 1000
"""Up to this dimension, a high `strain` alone turns on refined steps. In more dimensions healthy
targets have a high strain too, so warm-up waits for a divergence."""
_FEW_CHAINS = 4
"""So few must each be long enough for R-hat, which needs no record of warm-up."""


@record
class Adaptation:
    """What warm-up knows beside the kernel, and afterwards the record of what it did.

    Attributes:
        levels: Each chain's mean log-density in the last window.
        moved: Which chains were taken out of a negligible mode.
        earlier: Each chain's mean point and log-density, long before its draws: in the first half
            of the last window that fitted the mass matrix, or else at its start. It is empty for
            few chains.
        movable: Whether a chain in a negligible mode may be moved. One that the user placed may
            not.
        local: Whether a chain stays in its mode, as it does without tempering.
        scattered: Whether the kernel moves all coordinates by the density alone.
        learns: Whether warm-up may reparameterise and refine steps.
        spaces: Whether warm-up may choose ``spacing``.
        modes: How many modes a search has found and weighed, or zero if it could not.
        modes_left: Whether that search was still finding new ones, or found some that it could not
            weigh and that no chain was left for.
        rough: The size of the jumps in a log-density that has many, and otherwise zero.
        settled: Whether the last window ended its phase.
        converged: Whether, when the mass matrix was last fitted, the log-density had stopped rising
            and the matrix had stopped changing.
        strain: The `strain` of that window, or NaN before there is one.
        looks: How often warm-up has asked for other coordinates.
        looked_at: The strain when it last asked after a long window.
        plainly: The `slowness` of the last window in the plain coordinates, if their strain was
            mild enough to go back to them. Otherwise it is zero.
        refine: Whether steps that are too long should be split.
        slow: Whether the chains mixed so slowly that a longer trial is due.
        spacing: The thinning that warm-up chose: the steps between kept draws.
        done: Whether warm-up is over.
    """

    schedule: Schedule
    levels: AnyArray
    moved: AnyArray
    earlier: AnyArray
    movable: bool = static()
    local: bool = static(default=True)
    scattered: bool = static(default=True)
    learns: bool = static(default=False)
    spaces: bool = static(default=False)
    modes: int = static(default=0)
    modes_left: bool = static(default=False)
    rough: float = static(default=0.0)
    settled: AnyArray = False
    converged: AnyArray = True
    strain: AnyArray = np.nan
    looks: AnyArray = 0
    looked_at: AnyArray = 0.0
    plainly: AnyArray = 0.0
    refine: AnyArray = False
    slow: AnyArray = False
    spacing: AnyArray = 1
    done: AnyArray = False

    def next(self) -> Stage:
        return self.schedule.next(self.settled)

    def thinning(self, stage: Stage, room: int) -> AnyArray:
        """The steps between the draws of a window that can keep ``room`` of them."""
        xp = namespace(stage.steps)
        return xp.minimum(stage.steps, xp.maximum(self.schedule.stride, -(-stage.steps // room)))


class Warming(NamedTuple):
    """The whole state of warm-up. ``states`` has a leading chain axis."""

    kernel: Adaptive
    states: Any
    adaptation: Adaptation


class Requests(NamedTuple):
    """What a window calls for. `Adaptation.refine` is a request too, and one that lasts.

    Attributes:
        coordinates: The target is far from normal, so look for coordinates in which it is not.
        spacing: The target is hard, so see whether its draws should be thinned.
        structure: A short window looks hard. It is too early to learn coordinates, but not to see
            whether the target is a latent Gaussian model.
    """

    coordinates: AnyArray = False
    spacing: AnyArray = False
    structure: AnyArray = False


def window_room(chains: int, size: int) -> int:
    """How many draws of each chain a window may keep."""
    room = min(_WINDOW_SIZE // (chains * size), ENOUGH_DRAWS // chains)
    return int(np.clip(room, _MIN_KEPT, _MAX_KEPT))


def first_adaptation(
    kernel: Adaptive, space: Space, plan: Warmup, thinned: bool, **fixed: bool
) -> Adaptation:
    """The record before there are any chains. ``thinned`` says that the user chose ``thin``."""
    schedule = Schedule.of(plan.steps, kernel._traits(space).stride)
    learns = plan.reparameterize and is_tuned(kernel)
    spaces = learns and plan.steps is None and not thinned
    return Adaptation(schedule, None, None, None, learns=learns, spaces=spaces, **fixed)


def is_tuned(kernel: Adaptive) -> bool:
    """Whether warm-up tunes any move, which it must in order to reparameterise."""
    return any(each._is_tuned for each in kernel._members())


@np.errstate(all="ignore")
def begin(now: Warming, probes: Any, space: Space) -> Warming:
    """Estimate a first mass matrix from ``probes``, the states jittered about the start."""
    kernel, states, _ = now.kernel._adapted(Window.of(Phase.START, take(probes, None)), now.states)
    adaptation = replace(
        now.adaptation,
        levels=states.logdensity,
        moved=np.zeros(len(states.logdensity), bool),
        earlier=whereabouts(take(states, np.s_[:, None]), 1, space),
    )
    kernel, states = jax.tree.map(cast_like, now[:2], (kernel, states))
    return Warming(kernel, states, adaptation)


@np.errstate(all="ignore")
def update(
    now: Warming, stage: Stage, window: Window, diverging: AnyArray, space: Space
) -> tuple[Warming, Window, Requests]:
    """Learn from the window that ``stage`` planned, and that has brought the chains to ``now``.

    Args:
        diverging: Flags for the window's draws.
        space: The space that the states lie in, with any learned coordinates.

    Returns:
        The next state, the window with only its sound chains trusted, and the requests.
    """
    old, seen, length = now.adaptation, window.states, window.length
    searching, fitting = stage.phase == Phase.SEARCH, stage.phase == Phase.FIT
    polishing, schedule = stage.phase == Phase.POLISH, old.schedule.after(stage)

    levels, spread = mean_over(seen.logdensity, 0, length), now.kernel._spread(window)
    climbing = levels - old.levels > 1 + 2 * spread
    all_climb = not_(searching) & ((levels - old.levels > 0.5 + spread).mean() > 0.7)
    level = not_(all_climb | (climbing.mean() >= 0.05))

    def search() -> AnyArray:
        gradients = now.kernel._gradient(seen, space)
        return find_stranded(seen.position, seen.logdensity, gradients, length)

    stranded = either(old.scattered and old.local and fitting, search, lambda: ~window.trusted)
    window = dataclasses.replace(window, trusted=~stranded)
    kernel, states, steady = now.kernel._adapted(window, now.states)
    kernel, states = jax.tree.map(cast_like, now[:2], (kernel, states))

    # A chain whose log-density still rises may be on its way to a mode that no other has found.
    lost = stranded & ~climbing & old.movable
    states, levels = either(
        old.movable and lost.any(),
        lambda: take((states, levels), _hosts(lost, window.trusted)),
        lambda: (states, levels),
    )
    half = -(-length // 2)
    new = replace(
        old,
        schedule=schedule,
        levels=levels,
        moved=old.moved | lost,
        earlier=either(fitting, lambda: whereabouts(seen, half, space), lambda: old.earlier),
        settled=(polishing | level) & (searching | steady) & not_(lost.any()),
        converged=choose(fitting, level & steady, old.converged),
    )
    new, requests = either(
        old.learns and fitting,
        lambda: _examined(new, kernel, window.some(), level, space),
        lambda: (new, Requests()),
    )
    # A smaller step size did not stop the divergences.
    diverges = old.learns & polishing & steady & span(diverging, length // 4, length).any()
    new = choose(diverges & not_(old.refine), replace(new, refine=True, settled=False), new)
    lingers = searching & (schedule.searches % 6 == 2) & not_(new.settled) & schedule.can_restart
    lingers &= old.learns & (schedule.searches >= _LINGERING / space.free.size)
    requests = requests._replace(structure=requests.structure | lingers)
    again = choose(schedule.can_restart, schedule.restarted(), schedule)
    unsettled = replace(new, converged=False, schedule=again)
    new = choose(old.local & polishing & all_climb, unsettled, new)
    return Warming(kernel, states, new), window, requests


def in_new_coordinates(old: Adaptation, levels: AnyArray, informed: bool = False) -> Adaptation:
    """The record once a request for coordinates has been met: all phases begin again."""
    changes = {"refine": True, "settled": False, "slow": False, "levels": levels}
    looked_at = min(old.strain / 4, PLAINLY_STRAINED)
    schedule = replace(old.schedule.restarted(), informed=informed)
    return replace(old, schedule=schedule, looked_at=looked_at, **changes)


def in_new_modes(old: Adaptation, levels: AnyArray, jumps: bool) -> Adaptation:
    """The record once the chains have been put in other modes. ``jumps`` need only a step size."""
    schedule = old.schedule.restarted()
    new = replace(old, levels=levels, looks=0, looked_at=0.0, slow=False, settled=jumps)
    if jumps:
        schedule = replace(schedule, informed=True, fits=1)
        new = replace(new, strain=1.0, converged=True)
    return replace(new, schedule=schedule)


def back_in_plain_coordinates(old: Adaptation, levels: AnyArray) -> Adaptation:
    """The record once learned coordinates are dropped. No others will be sought."""
    return replace(in_new_coordinates(old, levels), looks=_MOST_LOOKS, looked_at=0.0, plainly=0.0)


def will_diverge(strain: AnyArray, states: Any) -> AnyArray:
    """Whether a target is so far from normal that steps will diverge, if only after warm-up."""
    foretold = states.position.shape[-1] <= _MOST_FORETOLD and point_of(states).gradient is not None
    return (strain > PLAINLY_STRAINED) & foretold


def _examined(
    old: Adaptation, kernel: Adaptive, window: Window, level: AnyArray, space: Space
) -> tuple[Adaptation, Requests]:
    """Ask for better coordinates if this window is far from normal."""
    found, long = kernel._strain(window), old.schedule.has_fitted
    least = STILL_STRAINED if space.learned.parts else STRAINED
    plain = found > PLAINLY_STRAINED
    due = choose(
        long, (found > least) & (found > 2 * old.looked_at), plain & (old.looks == 0) & level
    )
    due = due & (old.looks < _MOST_LOOKS) & old.schedule.can_restart
    new = replace(
        old,
        strain=found,
        looks=old.looks + due,
        looked_at=choose(due, choose(long, found, 0.0), old.looked_at),
        refine=old.refine | (long & will_diverge(found, window.states)),
        slow=False,
    )
    first = not_(long) & (old.schedule.restarts == 0) & old.schedule.can_restart
    return new, Requests(due, old.spaces & new.refine & long & old.converged, first & plain)


def _hosts(lost: AnyArray, sound: AnyArray) -> AnyArray:
    """Whose state each chain takes. Lost ones copy sound ones, and their keys soon part them."""
    xp = namespace(lost)
    turn = (lost.cumsum() - 1) % sound.sum()
    return xp.where(lost, xp.argsort(~sound, stable=True)[turn], np.arange(len(lost)))


def whereabouts(states: Any, length: AnyArray, space: Space) -> AnyArray:
    """Each chain's mean over its first states: of its constrained point, then its log-density."""
    if len(states.logdensity) <= _FEW_CHAINS:
        return np.zeros((len(states.logdensity), 0))
    both = space.layout.join(space.forward(states.position)[0]), states.logdensity
    return namespace(both).column_stack([mean_over(x, 0, length) for x in both])
