"""Warm-up: run the schedule's windows, and let the kernel and the coordinates learn from each."""

import dataclasses
from typing import Any

import numpy as np

from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import concatenate, take
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.reparameterising import reparameterise, strain_of
from stochax.mcmc._kernels.microcanonical import Microcanonical
from stochax.mcmc._kernels.tempering import ParallelTempering
from stochax.mcmc._warmup.adaptive import Adaptive, Phase, Stage, Window
from stochax.mcmc._warmup.default import with_nuts
from stochax.mcmc._warmup.schedule import Schedule, Warmup
from stochax.mcmc._warmup.slowness import slowness
from stochax.mcmc._warmup.stranded import find_stranded
from stochax.mcmc._warmup.tuned import Tuned

_WINDOW_SIZE = 2**21
"""How many numbers a window may keep. Longer windows are thinned, to bound the memory."""
_MIN_KEPT, _MAX_KEPT = 12, 400
_ENOUGH_DRAWS = 6400
"""More draws than this, over all chains, would not improve the mass matrix."""
STRAINED = 1.5
"""The `strain` of a long window above which to try reparameterising. A nearly normal posterior
stays below 1.4. A funnel with 1% of its mass in the neck shows as little as 1.6, because the
chains have not been there."""
_STILL_STRAINED = 4.2
"""The `strain` above which to try again, once the model has been reparameterised."""
_PLAINLY_STRAINED = 6.0
"""The `strain` above which even a short window is reason enough to try."""
_MOST_LOOKS = 3
_MOST_FORETOLD = 1000
"""Up to this dimension, a high `strain` alone turns on refined steps. In more dimensions healthy
targets have a high strain too, so warm-up waits for a divergence."""
_TRIAL_LENGTH, _MOST_SPACING = 300, 16
_SUSPECTS = 12
_FEW_CHAINS = 4
"""So few must each be long enough for R-hat, which needs no record of warm-up."""


def is_tuned(kernel: Adaptive) -> bool:
    """Whether warm-up tunes every move, which it must in order to reparameterise."""
    return all(type(each) is Tuned for each in kernel._leaves())


def _whereabouts(chains: Chains, states: Any) -> np.ndarray:
    """Each chain's mean over some states: of its flat constrained point, then its log-density."""
    if chains.count <= _FEW_CHAINS:
        return np.zeros((chains.count, 0))
    with np.errstate(all="ignore"):
        leaves = chains.space.forward(chains.coordinates.forward(states.position)[0])[0]
        both = chains.space.layout.join(leaves), states.logdensity
        return np.column_stack([x.mean(1, dtype=float) for x in both])


@dataclasses.dataclass
class Adaptation:
    """The state of warm-up while it runs, and afterwards the record of what it did.

    A "fit" here is a window that estimates the mass matrix.

    Attributes:
        movable: Whether a chain in a negligible mode may be moved. One that the user placed may
            not.
        levels: Each chain's mean log-density in the last window.
        moved: Which chains were taken out of a negligible mode.
        earlier: Each chain's mean point and log-density, long before its draws: in the first half
            of the last fit, or else at its start. It is empty for few chains.
        learns: Whether warm-up may reparameterise and refine steps.
        spaces: Whether warm-up may choose ``spacing``.
        provisional: Whether the method gives way to NUTS once steps need refining.
        settled: Whether the last window ended its phase.
        converged: Whether, in the last fit, the log-density had stopped rising and the mass matrix
            had stopped changing.
        strain: The `strain` of the last fit's window, or ``None`` before there is one.
        looks: How often warm-up has tried to reparameterise.
        looked_at: The strain when it last tried after a long window.
        refine: Whether steps that are too long are split.
        slow: Whether the last fit's window mixed so slowly that a longer trial is due.
        spacing: The thinning that warm-up chose: the steps between kept draws.
        done: Whether warm-up is over.
    """

    schedule: Schedule
    movable: bool
    levels: np.ndarray
    moved: np.ndarray
    earlier: np.ndarray
    learns: bool = False
    spaces: bool = False
    provisional: bool = False
    settled: bool = False
    converged: bool = True
    strain: float | None = None
    looks: int = 0
    looked_at: float = 0.0
    refine: bool = False
    slow: bool = False
    spacing: int = 1
    done: bool = False

    @classmethod
    def begin(
        cls,
        chains: Chains,
        plan: Warmup,
        probes: Any,
        movable: bool,
        thinned: bool,
        provisional: bool,
    ) -> "Adaptation":
        """Estimate a first mass matrix from ``probes``, the states jittered about the start."""
        with np.errstate(all="ignore"):
            window = Window(Phase.START, take(probes, None), np.zeros(1, int))
            chains.kernel, chains.state, _ = chains.kernel._adapted(window, chains.state)
        schedule = Schedule(plan.steps, chains.kernel._traits(chains.space).stride)
        learns = plan.reparameterize and is_tuned(chains.kernel)
        spaces = learns and plan.steps is None and not thinned
        levels, moved = chains.state.logdensity, np.zeros(chains.count, bool)
        earlier = _whereabouts(chains, take(chains.state, np.s_[:, None]))
        return cls(schedule, movable, levels, moved, earlier, learns, spaces, provisional)

    def run_window(self, chains: Chains, progress: Progress) -> None:
        """Run the next window and learn from it, or end warm-up if none is left."""
        stage = self.schedule.next(self.settled) or self._last_stage()
        chains.kernel = chains.kernel._entered(stage._replace(refine=self.refine))
        self.done = not stage.steps
        if self.done:
            return
        if stage.phase is Phase.SAMPLE:
            self.slow, self.spacing = False, self._try_out(chains, stage, progress)
            return
        states, divergences = self._record(chains, stage, progress)
        if stage.phase is Phase.FIT:
            half = -(-states.logdensity.shape[1] // 2)
            self.earlier = _whereabouts(chains, take(states, np.s_[:, :half]))
        with np.errstate(all="ignore"):
            self._learn(chains, stage.phase, states, divergences)
        if self.provisional and self.refine and isinstance(chains.method, Microcanonical):
            self._change_to_nuts(chains)

    def _change_to_nuts(self, chains: Chains) -> None:
        changed = with_nuts(chains.kernel, chains.state, chains.space)
        chains.method, chains.kernel, chains.state = changed
        self.settled = False
        if self.schedule.fits and self.schedule.can_restart:
            self.schedule.restart()

    def _try_out(self, chains: Chains, stage: Stage, progress: Progress) -> int:
        """Run the final kernel for a while, and return the thinning that it needs.

        The slowest of many coordinates looks slow partly by chance. So the first third of the steps
        only picks some suspects, and the rest measure them. A short trial overestimates the ESS of
        a slow chain, so the thinning grows faster than the measured slowness.
        """
        stride, first = self.schedule.stride, stage.steps // 3
        states, _ = self._record(chains, stage._replace(steps=first), progress)
        suspects, pieces = np.argsort(-slowness(states.position))[:_SUSPECTS], []
        for trace in chains.run((stage.steps - first) // stride, stride, brief=True):
            pieces.append(trace.states.position[..., suspects])
            progress.advance(pieces[-1].shape[1] * stride)
        needed = stride * slowness(np.concatenate(pieces, axis=1)).max()
        return int(np.clip(np.ceil(needed**1.5), 1, _MOST_SPACING))

    def _last_stage(self) -> Stage:
        """The end of warm-up, or first a trial of the final kernel to see how well it mixes."""
        steps = _TRIAL_LENGTH * self.schedule.stride * self.slow
        self.schedule.steps += steps
        return Stage(Phase.SAMPLE, steps)

    def _record(self, chains: Chains, stage: Stage, progress: Progress) -> tuple[Any, int]:
        """The window's states, and how many of its later draws diverged."""
        room = _WINDOW_SIZE // (chains.count * chains.space.free.size)
        most = int(np.clip(min(room, _ENOUGH_DRAWS // chains.count), _MIN_KEPT, _MAX_KEPT))
        thin = min(stage.steps, max(self.schedule.stride, -(-stage.steps // most)))
        kept, spare = divmod(stage.steps, thin)
        for _ in chains.run(min(spare, 1), spare):
            progress.advance(spare)
        pieces = []
        for trace in chains.run(kept, thin):
            pieces.append((trace.states, trace.info.diverging))
            progress.advance(trace.info.acceptance.shape[1] * thin)
        states, diverging = concatenate(pieces, axis=1)
        return states, int(diverging[:, kept // 4 :].sum())

    def _learn(self, chains: Chains, phase: Phase, states: Any, divergences: int) -> None:
        # In equilibrium the log-density has a standard deviation of about √(d/2).
        levels = states.logdensity.mean(1, dtype=np.float64)
        rise, spread = levels - self.levels, np.sqrt(chains.space.free.size / 2)
        climbing = rise > 1 + 2 * spread
        all_climb = phase is not Phase.SEARCH and np.mean(rise > 0.5 + spread) > 0.7
        level = not (all_climb or climbing.mean() >= 0.05)
        self.levels = levels

        stranded = np.zeros(chains.count, bool)
        local = not isinstance(chains.method, ParallelTempering)  # so a chain stays in its mode
        if phase is Phase.FIT and chains.scattered and local:
            stranded = find_stranded(states.position, states.logdensity, chains.gradient(states))
        sound = np.flatnonzero(~stranded)
        window = Window(phase, states, sound[:: 1 + states.logdensity.size // (2 * _ENOUGH_DRAWS)])
        chains.kernel, chains.state, steady = chains.kernel._adapted(window, chains.state)

        # A chain whose log-density still rises may be on its way to a mode that no other has found.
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
            if self.learns:
                self._examine(chains, take(states, window.trusted), level)
        if phase is Phase.POLISH and steady and divergences and self.learns and not self.refine:
            # A smaller step size did not stop the divergences.
            self.refine, self.settled = True, False
        if phase is Phase.POLISH and all_climb and local:
            self.converged = False
            if self.schedule.can_restart:
                self.schedule.restart()

    def _examine(self, chains: Chains, states: Any, level: bool) -> None:
        """Look for better coordinates if this window is far from normal, and note how it mixes."""
        self.strain = found = strain_of(chains, states)
        long = self.schedule.has_fitted
        if long:
            least = _STILL_STRAINED if chains.coordinates.parts else STRAINED
            due = found > max(least, 2 * self.looked_at)
        else:
            due = found > _PLAINLY_STRAINED and not self.looks and level
        if due and self.looks < _MOST_LOOKS and self.schedule.can_restart:
            self.looks, self.looked_at = self.looks + 1, found * long
            if reparameterise(chains, states, found):
                self.schedule.restart()
                self.refine, self.settled, self.levels = True, False, chains.state.logdensity
                self.looked_at = min(found / 4, _PLAINLY_STRAINED)
                return
        # A target that stays so far from normal will diverge, if only after warm-up.
        doomed = found > _PLAINLY_STRAINED and chains.space.free.size <= _MOST_FORETOLD
        self.refine |= long and doomed and chains.holds_gradient
        due = self.spaces and self.refine and long and self.converged
        self.slow = due and bool(slowness(states.position).max() * self.schedule.stride > 1)

    def _rescue(self, chains: Chains, lost: np.ndarray, hosts: np.ndarray) -> None:
        """Give each lost chain the state of a healthy one. Their own keys soon part them."""
        source = np.arange(chains.count)
        source[lost] = np.resize(hosts, lost.sum())
        chains.state, self.levels = take(chains.state, source), self.levels[source]
        self.moved = self.moved | lost
