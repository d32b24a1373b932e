"""Drive warm-up from the host, a window at a time, and meet its requests."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import PyTree, concatenate, take
from stochax._core.trees.records import replace
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.replacing import better_coordinates, falling_back, replaced
from stochax.mcmc._engine.rows import Trace
from stochax.mcmc._engine.snapshot import Snapshot
from stochax.mcmc._warmup.adaptive import Phase, Stage, Window
from stochax.mcmc._warmup.slowness import slowness
from stochax.mcmc._warmup.transition import in_new_coordinates, update, window_room

_TRIAL_LENGTH, _MOST_SPACING = 300, 16
_SUSPECTS = 12


def after_window(chains: Chains, at: Snapshot, progress: Progress) -> Snapshot:
    """The run after its next window, or with warm-up done if none is left."""
    stage = at.warmup.next()
    at = at._replace(kernel=at.kernel._entered(stage._replace(refine=bool(at.warmup.refine))))
    if stage.phase is Phase.SAMPLE:
        return _tried_out(chains, at, progress) if at.warmup.slow else _with(at, done=True)

    at, states, diverging = _recorded(chains, at, stage, progress)
    space, counted = replace(chains.space, learned=at.coordinates), chains.num_gradients
    now, window, requests = update(
        at.warming, stage, Window.of(stage.phase, states), diverging, space
    )
    at, sound = at.warmed(now), take(window.some().states, window.some().trusted)
    if requests.coordinates and (new := better_coordinates(chains, at, sound)):
        at = replaced(at, new, chains.space)
        at = at._replace(warmup=in_new_coordinates(at.warmup, at.states.logdensity))
    elif requests.spacing:
        at = _with(at, slow=slowness(sound.position).max() * at.warmup.schedule.stride > 1)
    if new := falling_back(at, chains.fallback):
        schedule = at.warmup.schedule
        again = schedule.restarted() if schedule.fits and schedule.can_restart else schedule
        at = _with(replaced(at, new, chains.space), settled=False, schedule=again)
    return at._replace(num_gradients=at.num_gradients + chains.num_gradients - counted)


def _recorded(
    chains: Chains, at: Snapshot, stage: Stage, progress: Progress
) -> tuple[Snapshot, Any, np.ndarray]:
    """The run after a stage's steps, the states that it kept, and which of those diverged."""
    thin = int(at.warmup.thinning(stage, window_room(chains.count, chains.space.free.size)))
    kept, spare = divmod(int(stage.steps), thin)
    if spare:
        at, _ = _ran(chains, at, 1, spare, progress, lambda _: ())
    at, seen = _ran(chains, at, kept, thin, progress, lambda x: (x.states, x.info.diverging))
    return at, seen[0], seen[1]


def _ran(
    chains: Chains,
    start: Snapshot,
    draws: int,
    thin: int,
    progress: Progress,
    part: Callable[[Trace], PyTree],
) -> tuple[Snapshot, PyTree]:
    """The run after some draws, and a part of each."""
    pieces = []
    for at, trace in chains.run(start, draws, thin):
        pieces.append(part(trace))
        progress.advance(trace.info.acceptance.shape[1] * thin)
        end = at
    return end, concatenate(pieces, axis=1)


def _tried_out(chains: Chains, at: Snapshot, progress: Progress) -> Snapshot:
    """Run the final kernel for a while, to find the thinning that it needs.

    The slowest of many coordinates looks slow partly by chance. So the first third of the steps
    only picks some suspects, and the rest measure them. A short trial overestimates the ESS of a
    slow chain, so the thinning grows faster than the measured slowness.
    """
    schedule = at.warmup.schedule
    stride, trial = schedule.stride, Stage(Phase.SAMPLE, _TRIAL_LENGTH * schedule.stride)
    first = trial.steps // 3
    at, states, _ = _recorded(chains, at, trial._replace(steps=first), progress)
    suspects, rest = np.argsort(-slowness(states.position))[:_SUSPECTS], trial.steps - first
    at, seen = _ran(
        chains, at, rest // stride, stride, progress, lambda x: x.states.position[..., suspects]
    )
    needed = stride * slowness(seen).max()
    spacing = int(np.clip(np.ceil(needed**1.5), 1, _MOST_SPACING))
    return _with(at, schedule=schedule.after(trial), slow=False, spacing=spacing)


def _with(at: Snapshot, **changes: Any) -> Snapshot:
    return at._replace(warmup=replace(at.warmup, **changes))
