"""Drive warm-up from the host, a window at a time, and meet its requests."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import PyTree, concatenate, take
from stochax._core.trees.records import replace
from stochax._model.space import Space
from stochax.mcmc._engine import black_box
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.modes import Scouting, among_modes, look_for_modes
from stochax.mcmc._engine.replacing import (
    Replacement,
    at_mode,
    better_coordinates,
    by_laplace,
    falling_back,
    plain_coordinates,
    replaced,
)
from stochax.mcmc._engine.roughness import roughness
from stochax.mcmc._engine.rows import Trace
from stochax.mcmc._engine.snapshot import Snapshot
from stochax.mcmc._warmup.adaptive import Phase, Stage, Window
from stochax.mcmc._warmup.default import FEW_ENTRIES, Look
from stochax.mcmc._warmup.slowness import slowness
from stochax.mcmc._warmup.transition import (
    PLAINLY_STRAINED,
    Requests,
    Warming,
    back_in_plain_coordinates,
    in_new_coordinates,
    in_new_modes,
    update,
    whereabouts,
    window_room,
)

_TRIAL_LENGTH, _FAIR_SPACING, _MOST_SPACING = 300, 2, 16
_SUSPECTS = 12
_WORSE = 1.5
"""Learned coordinates are dropped if the chains are so many times slower in them than without."""
_MOST_FETCHED, _FEWEST_WATCHED = 2**24, 128
"""About how many numbers the positions of a window may have, and the fewest chains in it."""


class Windows:
    """Runs the windows of one run. One that was cut short goes on from where it stopped.

    Args:
        scouting: Is given if warm-up may look for modes, and put the chains there.
    """

    def __init__(self, chains: Chains, scouting: Scouting | None) -> None:
        self._chains, self._scouting = chains, scouting
        self._first: Snapshot | None = None
        self._stretches: dict[int, tuple[Snapshot, list[PyTree]]] = {}

    def after_next(self, at: Snapshot, progress: Progress) -> Snapshot:
        """The run after its next window, or with warm-up done if none is left."""
        if not at.steps:
            at = self._first = self._first or self._agreed(self._begun(at))
        stage = at.warmup.next()
        at = at._replace(kernel=at.kernel._entered(stage._replace(refine=bool(at.warmup.refine))))
        if stage.phase is not Phase.SAMPLE:
            at = self._learned(at, stage, progress)
        else:
            at = self._tried_out(at, progress) if at.warmup.slow else _with(at, done=True)
        self._stretches, self._first = {}, None
        return self._agreed(at)

    def _begun(self, at: Snapshot) -> Snapshot:
        """The search for a mode waits for each gradient, and so is left out on an accelerator."""
        if (
            black_box.suits(self._chains, at)
            and self._scouting
            and at.warmup.schedule.total is None
        ):
            scouting = copy.deepcopy(self._scouting)
            return self._proposing(at, lambda: black_box.from_the_modes(self._chains, at, scouting))
        wanted = self._scouting and self._scouting.costly and at.warmup.schedule.total is None
        if not wanted or self._chains.execution(at.kernel).accelerated:
            return at
        rng = copy.deepcopy(self._scouting.rng)  # type: ignore[union-attr]
        at, moved = self._replaced(at, lambda: at_mode(self._chains, at, rng))
        schedule = replace(at.warmup.schedule, informed=True)
        return _with(at, schedule=schedule, levels=at.states.logdensity) if moved else at

    def _learned(self, start: Snapshot, stage: Stage, progress: Progress) -> Snapshot:
        chains, moved, every = self._chains, False, self._watched(start)
        at, states, diverging = self._recorded(start, stage, progress)
        space = replace(chains.space, learned=at.coordinates)
        given = stage, Window.of(stage.phase, states), diverging, space
        if every == 1:
            now, window, requests = update(at.warming, *given)
        else:
            now, window, requests = _update_from_some(at.warming, start.states, every, *given)
        now, requests = chains.execution(at.kernel).agreed((now, requests))
        at, sound = at.warmed(now), take(window.some().states, window.some().trusted)
        stride, schedule = at.warmup.schedule.stride, at.warmup.schedule
        first_fit = stage.phase == Phase.FIT and (schedule.fits, schedule.restarts) == (1, 0)
        if first_fit:
            at, size = self._searched(
                at, lambda: roughness(chains, sound.position, sound.logdensity)
            )
            at = _with(at, rough=size)
            if new := black_box.walking(chains, at):
                return self._walking(replaced(at, new, chains.space))
        walked = stage.phase == Phase.FIT and schedule.fits == 2 and schedule.can_restart
        if walked and at.warmup.learns and black_box.suits(chains, at):
            return self._proposing(
                at, lambda: black_box.from_the_chains(chains, at, sound.position)
            )
        if at.warmup.rough:  # no search could trust its gradients
            return at
        if first_fit or (at.warmup.moved.any() and not start.warmup.moved.any()):
            at, moved = self._among_modes(at)
            if moved:
                return at
        # A small target that is only mildly strained may be merely skewed, or need one coupling.
        mild = chains.space.free.size < FEW_ENTRIES and at.warmup.strain < PLAINLY_STRAINED
        if (requests.coordinates or requests.structure) and (at.coordinates.parts or not mild):
            later = Look.LAST if at.coordinates.parts else Look.STRAINED
            at, moved = self._by_laplace(at, sound, later if requests.coordinates else Look.EARLY)
            if moved:
                return at
        if requests.coordinates:
            at, moved = self._replaced(at, lambda: better_coordinates(chains, at, sound))
        if moved:
            if not start.coordinates.parts and at.warmup.strain < PLAINLY_STRAINED:
                at = _with(at, plainly=float(max(slowness(sound.position).max() * stride, 1)))
            at = at._replace(warmup=in_new_coordinates(at.warmup, at.states.logdensity))
        elif requests.spacing:
            at = _with(at, slow=at.kernel._seems_slow(sound.position, stride))
        if new := falling_back(at, chains.fallback):
            schedule = at.warmup.schedule
            again = schedule.restarted() if schedule.fits and schedule.can_restart else schedule
            at = _with(replaced(at, new, chains.space), settled=False, schedule=again)
        return at

    def _walking(self, at: Snapshot) -> Snapshot:
        """The run as it begins again with a random walk."""
        stride, schedule = at.kernel._traits(self._chains.space).stride, at.warmup.schedule
        schedule = replace(schedule.restarted(), stride=stride)
        spacing = stride if at.warmup.spaces else 1
        return _with(at, schedule=schedule, spacing=spacing, settled=False, refine=False)

    def _proposing(self, at: Snapshot, search: Callable[[], Replacement | None]) -> Snapshot:
        """The run with a fitted proposal in place of its random walk, if one is found."""
        at, moved = self._replaced(at, search)
        if not moved:
            return at
        warmup = in_new_modes(at.warmup, at.states.logdensity, jumps=True)
        return _with(
            at._replace(warmup=warmup), schedule=replace(warmup.schedule, stride=1), spacing=1
        )

    def _among_modes(self, at: Snapshot) -> tuple[Snapshot, bool]:
        """The run after a search for modes, and whether that has moved the chains."""
        chains, scouting = self._chains, copy.deepcopy(self._scouting)
        if scouting is None or not at.warmup.schedule.can_restart:
            return at, False
        at, modes = self._searched(at, lambda: look_for_modes(chains, at, scouting))
        if modes is None:
            return at, False
        unseen = not modes.weighed and len(modes.tops) > chains.count  # by R-hat
        at = _with(
            at, modes=len(modes.tops) * modes.weighed, modes_left=unseen or not modes.settled
        )
        at, moved = self._replaced(at, lambda: among_modes(chains, at, modes))
        warmup = in_new_modes(at.warmup, at.states.logdensity, at.method._jumps)
        warmup = replace(warmup, refine=warmup.refine or len(modes.owners) > len(modes.tops))
        return (at._replace(warmup=warmup) if moved else at), moved

    def _by_laplace(self, at: Snapshot, states: Any, look: Look) -> tuple[Snapshot, bool]:
        """The run with `NestedLaplace` in place of a default kernel, and whether it got that."""
        if not (self._chains.is_default and at.method._is_hamiltonian) or at.method._jumps:
            return at, False
        at, moved = self._replaced(at, lambda: by_laplace(self._chains, at, states, look))
        warmup = in_new_coordinates(at.warmup, at.states.logdensity, informed=True)
        return (at._replace(warmup=warmup) if moved else at), moved

    def _replaced(
        self, at: Snapshot, search: Callable[[], Replacement | None]
    ) -> tuple[Snapshot, bool]:
        """The run after a search, and whether that found anything."""
        at, found = self._searched(at, lambda: _portable(search(), at.method))
        if not found:
            return at, False
        found = found._replace(method=found.method or at.method)
        return replaced(at, found, self._chains.space), True

    def _searched(self, at: Snapshot, search: Callable[[], Any]) -> tuple[Snapshot, Any]:
        """The run with the cost of a search, and what the first process found."""
        chains = self._chains
        before = chains.num_evaluations, chains.num_gradients
        found = chains.execution(at.kernel).decided(search)
        spent = chains.num_evaluations - before[0], chains.num_gradients - before[1]
        return at.charged(*spent), found

    def _watched(self, at: Snapshot) -> int:
        """A window holds every such chain. That bounds what an accelerator sends to the host."""
        count, size = self._chains.count, self._chains.space.free.size
        most = max(_MOST_FETCHED // (window_room(count, size) * size), _FEWEST_WATCHED)
        return max(count // most, 1) if self._chains.execution(at.kernel).accelerated else 1

    def _agreed(self, at: Snapshot) -> Snapshot:
        """The run as the first process has it."""
        if not (execution := self._chains.execution(at.kernel)).spans_processes:
            return at
        now, counts = execution.agreed((at.warming, (at.num_evaluations, at.num_gradients)))
        return at.warmed(now)._replace(num_evaluations=counts[0], num_gradients=counts[1])

    def _recorded(
        self, at: Snapshot, stage: Stage, progress: Progress
    ) -> tuple[Snapshot, Any, np.ndarray]:
        """The run after a stage's steps, the states that it kept, and which of those diverged."""
        room = window_room(self._chains.count, self._chains.space.free.size)
        thin = int(at.warmup.thinning(stage, room))
        kept, spare = divmod(int(stage.steps), thin)
        if spare:
            at, _ = self._ran(at, 1, spare, progress, lambda _: (), brief=True)
        at, seen = self._ran(at, kept, thin, progress, lambda x: (x.states, x.info.diverging))
        return at, seen[0], seen[1]

    def _ran(
        self,
        start: Snapshot,
        draws: int,
        thin: int,
        progress: Progress,
        part: Callable[[Trace], PyTree],
        brief: bool = False,
    ) -> tuple[Snapshot, PyTree]:
        """The run after some draws, and a part of each."""
        end, pieces = self._stretches.get(start.steps, (start, []))
        if done := end.steps - start.steps:
            progress.advance(done)
        left = draws - done // thin
        for at, trace in self._chains.run(end, left, thin, brief, self._watched(start)):
            end, pieces = self._stretches[start.steps] = at, [*pieces, part(trace)]
            progress.advance(trace.info.acceptance.shape[1] * thin)
        return end, concatenate(pieces, axis=1)

    def _tried_out(self, at: Snapshot, progress: Progress) -> Snapshot:
        """Run the final kernel for a while, to find the thinning that it needs.

        The slowest of many coordinates looks slow partly by chance. So the first third of the steps
        only picks some suspects, and the rest measure them. A short trial overestimates the ESS of
        a slow chain, so the thinning grows faster than the measured slowness.
        """
        schedule = at.warmup.schedule
        stride, trial = schedule.stride, Stage(Phase.SAMPLE, _TRIAL_LENGTH * schedule.stride)
        first = trial.steps // 3
        at, states, _ = self._recorded(at, trial._replace(steps=first), progress)
        suspects, rest = np.argsort(-slowness(states.position))[:_SUSPECTS], trial.steps - first
        at, seen = self._ran(
            at, rest // stride, stride, progress, lambda x: x.states.position[..., suspects]
        )
        needed = stride * slowness(seen).max()
        spacing = int(np.clip(np.ceil(needed**1.5), 1, _MOST_SPACING))
        at = _with(at, schedule=schedule.after(trial), slow=False)
        if spacing > _FAIR_SPACING:
            at, moved = self._by_laplace(at, states, Look.LAST)
            if moved:
                return at
        if 0 < _WORSE * at.warmup.plainly < needed:
            at, moved = self._replaced(at, lambda: plain_coordinates(self._chains, at, states))
            if moved:
                return at._replace(
                    warmup=back_in_plain_coordinates(at.warmup, at.states.logdensity)
                )
        return _with(at, spacing=spacing)


def _update_from_some(
    now: Warming,
    before: Any,
    every: int,
    stage: Stage,
    window: Window,
    diverging: Any,
    space: Space,
) -> tuple[Warming, Window, Requests]:
    """`update` from a window of every such chain. ``before`` has all the states at its start.

    No chain is moved out of a negligible mode, since most that are in one would be overlooked.
    """
    old, count = now.adaptation, len(diverging)
    some = replace(old, levels=old.levels[::every], moved=old.moved[::every], movable=False)
    now, window, requests = update(now._replace(adaptation=some), stage, window, diverging, space)
    fitting, new = stage.phase == Phase.FIT, now.adaptation
    earlier = whereabouts(take(before, np.s_[:, None]), 1, space) if fitting else old.earlier
    levels = np.repeat(new.levels, every)[:count]
    whole = replace(new, levels=levels, moved=old.moved, earlier=earlier, movable=old.movable)
    return now._replace(adaptation=whole), window, requests


def _portable(new: Replacement | None, method: Any) -> Any:
    """Without the method if that stays, since a user's kernel cannot be sent to other processes."""
    return new._replace(method=None) if new and new.method is method else new  # type: ignore[arg-type]


def _with(at: Snapshot, **changes: Any) -> Snapshot:
    return at._replace(warmup=replace(at.warmup, **changes))
