"""Warm-up: run the schedule's windows, and let the kernel learn from each."""

import dataclasses
from typing import Any

import numpy as np

from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import concatenate, take
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._kernels.tempering import ParallelTempering
from stochax.mcmc._warmup.adaptive import Phase, Stage, Window
from stochax.mcmc._warmup.schedule import Schedule
from stochax.mcmc._warmup.stranded import find_stranded

_WINDOW_SIZE = 2**21
"""Coordinates that a window may keep. Longer ones are thinned, so memory does not follow steps."""
_MIN_KEPT, _MAX_KEPT = 12, 400
_ENOUGH_DRAWS = 6400
"""More draws than this, of all chains together, would teach a fit no more."""


@dataclasses.dataclass
class Warmup:
    """Warm-up in progress, and afterwards its report.

    Attributes:
        movable: Whether a stranded chain may be moved, which it may not if the user placed it.
        settled: Whether the last window ended its phase.
        converged: Whether the last fit found the chains level and the metric steady.
        levels: Each chain's mean log-density in the last window.
        moved: Which chains were taken out of a negligible mode.
        done: Whether it is over.
    """

    schedule: Schedule
    movable: bool
    levels: np.ndarray
    moved: np.ndarray
    settled: bool = False
    converged: bool = True
    done: bool = False

    @classmethod
    def begin(cls, chains: Chains, steps: int | None, probes: Any, movable: bool) -> "Warmup":
        """Take a first metric from the states ``probes``, which lie about the start."""
        with np.errstate(all="ignore"):
            window = Window(Phase.START, take(probes, None), np.zeros(1, int))
            chains.kernel, chains.state, _ = chains.kernel._adapted(window, chains.state)
        schedule = Schedule(steps, chains.kernel._traits(chains.space).stride)
        return cls(schedule, movable, chains.state.logdensity, np.zeros(chains.count, bool))

    def run_window(self, chains: Chains, progress: Progress) -> None:
        """Run the next window and learn from it, or end warm-up if none is left."""
        stage = self.schedule.next(self.settled) or Stage(Phase.SAMPLE)
        chains.kernel = chains.kernel._entered(stage)
        self.done = stage.phase is Phase.SAMPLE
        if self.done:
            return
        states = self._record(chains, stage, progress)
        with np.errstate(all="ignore"):
            self._learn(chains, stage.phase, states)

    def _record(self, chains: Chains, stage: Stage, progress: Progress) -> Any:
        room = _WINDOW_SIZE // (chains.count * chains.space.free.size)
        most = int(np.clip(min(room, _ENOUGH_DRAWS // chains.count), _MIN_KEPT, _MAX_KEPT))
        thin = min(stage.steps, max(self.schedule.stride, -(-stage.steps // most)))
        kept, spare = divmod(stage.steps, thin)
        for _ in chains.run(min(spare, 1), spare):
            progress.advance(spare)
        pieces = []
        for trace in chains.run(kept, thin):
            pieces.append(trace.states)
            progress.advance(trace.info.acceptance.shape[1] * thin)
        return concatenate(pieces, axis=1)

    def _learn(self, chains: Chains, phase: Phase, states: Any) -> None:
        # In equilibrium the log-density has a standard deviation of about √(d/2).
        levels = states.logdensity.mean(1, dtype=np.float64)
        climbing = levels - self.levels > 1 + 2 * np.sqrt(chains.space.free.size / 2)
        level = climbing.mean() < 0.05
        self.levels = levels

        stranded = np.zeros(chains.count, bool)
        local = not isinstance(chains.method, ParallelTempering)  # so a chain stays in its mode
        if phase is Phase.FIT and chains.scattered and local:
            stranded = find_stranded(states.position, states.logdensity, chains.gradient(states))
        sound = np.flatnonzero(~stranded)
        window = Window(phase, states, sound[:: 1 + states.logdensity.size // (2 * _ENOUGH_DRAWS)])
        chains.kernel, chains.state, steady = chains.kernel._adapted(window, chains.state)

        # A chain that still climbs may be on its way to a mode that no other has found.
        lost = stranded & ~climbing & self.movable
        if lost.any():
            self._rescue(chains, lost, sound)
        self.settled = {
            Phase.SEARCH: level,
            Phase.FIT: level and steady and not lost.any(),
            Phase.POLISH: steady,
        }[phase]
        if phase is Phase.FIT:
            self.converged = level and steady

    def _rescue(self, chains: Chains, lost: np.ndarray, hosts: np.ndarray) -> None:
        """Put each lost chain where a sound one is. Their own keys soon part them again."""
        source = np.arange(chains.count)
        source[lost] = np.resize(hosts, lost.sum())
        chains.state, self.levels = take(chains.state, source), self.levels[source]
        self.moved = self.moved | lost
