"""The wrapper that tunes parallel tempering in warm-up: its ladder, and a kernel for each rung."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import counted
from stochax._core.running.noise import split
from stochax._core.trees.arrays import AnyArray, Key, namespace, stack, take
from stochax._core.trees.branching import either, for_each
from stochax._core.trees.records import method, replace, static
from stochax._geometry.spans import median
from stochax._model.space import Space
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import State, StepInfo, Traits, point_of
from stochax.mcmc._kernels.tempering import reheated
from stochax.mcmc._member import Member
from stochax.mcmc._scan import advance
from stochax.mcmc._warmup.adaptive import Adapted, Adaptive, Phase, Stage, Window
from stochax.mcmc._warmup.ladder import CEILING, first_ladder, next_ladder

_ENOUGH_ROUND_TRIPS = 20
_MAX_SWEEPS = 16
_HOT_GRADIENTS = 16
"""A cap on the trajectories of the hot rungs, since all rungs wait for the longest."""


@method
class TunedLadder(Adaptive):
    """Runs a `ParallelTempering` whose ``kernel`` holds one prepared kernel for each rung.

    Attributes:
        sweeps: How many steps of the tempering kernel make one step, once swaps are on.
        ceiling: The most that the log of a temperature may be.
        peak: The highest median log-density of any chain before swaps began.
        tunes_ladder: Whether the temperatures were left to warm-up.
    """

    sweeps: AnyArray
    ceiling: AnyArray
    peak: AnyArray
    tunes_ladder: bool = static()

    @classmethod
    def of(cls, tempering: Any, inner: Adaptive, size: int) -> "TunedLadder":
        tuned = tempering.temperatures is None
        ladder = first_ladder(size, tempering.rungs) if tuned else tempering.temperatures
        kernels = stack([inner] * len(ladder))
        tempering = replace(tempering, kernel=kernels, temperatures=ladder, _swapping=np.True_)
        sweeps = np.int32(min(len(ladder), _MAX_SWEEPS) if tuned else 1)
        return cls(tempering, sweeps, np.float64(CEILING), np.float64(-np.inf), tuned)

    def step(self, key: Key, here: State, target: Target) -> tuple[State, StepInfo]:
        sweeps = jnp.where(self.kernel._swapping, self.sweeps, 1)
        return advance(self.kernel, split(key, 1)[0], here, target, sweeps)

    def _with(self, **changes: Any) -> "TunedLadder":
        return replace(self, kernel=replace(self.kernel, **changes))

    def _entered(self, stage: Stage) -> Adaptive:
        xp, rungs = namespace(stage[:3]), np.arange(len(self.kernel.temperatures))
        caps = xp.where(rungs, xp.minimum(stage.max_gradients, _HOT_GRADIENTS), stage.max_gradients)
        kernels = self.kernel.kernel._entered(stage._replace(max_gradients=caps))
        # While metrics are fitted, swaps would mix the distance between modes into each of them.
        return self._with(kernel=kernels, _swapping=xp.greater_equal(stage.phase, Phase.POLISH))

    def _adapted(self, window: Window, state: State) -> Adapted:
        def moved(tree: Any, source: int, destination: int) -> Any:
            return jax.tree.map(lambda x: namespace(x).moveaxis(x, source, destination), tree)

        seen, phase = window.states.memory.states, window.phase
        rungs = for_each(
            lambda kernel, seen, state: kernel._adapted(window.part(seen), state),
            *(self.kernel.kernel, moved(seen, 2, 0), moved(state.memory.states, 1, 0)),
        )

        def highest() -> AnyArray:
            levels = window.states.logdensity.T
            return median(levels, np.arange(len(levels)) < window.length).max()

        peak = either(phase == Phase.FIT, highest, lambda: self.peak)
        kernel = replace(self._with(kernel=rungs.kernel), peak=peak)
        replicas = moved(rungs.state, 0, 1)
        kernel, replicas, intact = either(
            self.tunes_ladder and (phase == Phase.SEARCH) | (phase == Phase.FIT),
            lambda: kernel._respaced(seen, window.length, replicas),
            lambda: (kernel, replicas, True),
        )
        memory = state.memory._replace(states=replicas, round_trips=0 * state.memory.round_trips)
        # The modes' weights converge only once swaps are on, so use every window of the last phase.
        settled = rungs.settled[0] & intact & (phase != Phase.POLISH)
        return Adapted(kernel, State(state.point, memory), settled)

    def _respaced(self, seen: Any, length: AnyArray, replicas: Any) -> tuple[Any, Any, AnyArray]:
        """This kernel and the replicas on a better ladder, and whether every rung was sound."""
        old = self.kernel.temperatures
        new, ceiling, sound = next_ladder(
            old, seen.logdensity * old, seen.position, length, self.ceiling
        )
        # Lost rungs start again from a sound one.
        source = namespace(new).minimum(np.arange(len(new)), sound)
        replicas = take(replicas, np.s_[:, source])
        if isinstance(replicas, Point | State):  # any other is made anew by the next swap
            points = reheated(point_of(replicas), old[source] / new)
            replicas = State(points, replicas.memory) if isinstance(replicas, State) else points
        kernel = self._with(kernel=take(self.kernel.kernel, source), temperatures=new)
        return replace(kernel, ceiling=ceiling), replicas, sound == len(new) - 1

    def _traits(self, space: Space) -> Traits:
        inner, rungs = self._cold()._traits(space), len(self.kernel.temperatures)
        moves = rungs * (min(rungs, _MAX_SWEEPS) if self.tunes_ladder else 1)
        most = moves * inner.max_evaluations
        return Traits(stride=max(2, inner.stride), max_evaluations=most, lockstep=inner.lockstep)

    def _members(self) -> list[Member]:
        return self._cold()._members()

    def _strain(self, window: Window) -> AnyArray:
        return self._cold()._strain(window.part(_cold(window.states)))

    def _parts(self, space: Space) -> list[tuple[Adaptive, Space, np.ndarray]]:
        return self._cold()._parts(space)

    def _placed(self, states: State, points: Point, space: Space) -> State:
        ladder, axis = self.kernel.temperatures, points.logdensity.ndim
        each = jax.tree.map(lambda leaf: np.stack([leaf] * len(ladder), axis), points)
        replicas = self._cold()._placed(states.memory.states, reheated(each, 1 / ladder), space)
        return super()._placed(
            State(states.point, states.memory._replace(states=replicas)), points, space
        )

    def _cold(self) -> Adaptive:
        return take(self.kernel.kernel, 0)

    def _gradient(self, states: State, space: Space) -> AnyArray | None:
        return self.kernel.kernel._gradient(_cold(states), space)

    def stats_of(self, states: State) -> dict[str, np.ndarray]:
        own = self._cold().stats_of(_cold(states))
        return {**own, "round_trips": states.memory.round_trips}

    def _has_doubts(self, stats: dict[str, AnyArray]) -> AnyArray:
        few = stats["round_trips"][:, -1].sum() < _ENOUGH_ROUND_TRIPS
        return few | (stats["logdensity"].max() < self.peak - 0.1)

    def _remarks(self, stats: dict[str, np.ndarray], space: Space) -> list[str | Notice]:
        count, ladder = int(stats["round_trips"][:, -1].sum()), self.kernel.temperatures
        trips = counted(count, "round trip")
        remarks = self._cold()._remarks(stats, space)
        if count < _ENOUGH_ROUND_TRIPS:
            message = (
                f"The replicas made only {trips}, too few to estimate the weights of the modes. "
                "Raise `thin`, or give a ladder with closer temperatures."
            )
            remarks.append(Notice("few_round_trips", message))
        elif self._has_doubts(stats):
            message = (
                "Warm-up found a mode of higher density than any draw, and the swaps lost it. "
                "Tempering rarely enters a mode much narrower than the others. Raise `thin` by a "
                "large factor, or sample each mode from its own start."
            )
            remarks.append(Notice("lost_mode", message))
        return [f"{len(ladder)} temperatures up to {ladder[-1]:.3g} made {trips}.", *remarks]


def _cold(states: State) -> Any:
    """The inner kernel's states at T = 1, whatever the leading axes."""
    return take(states.memory.states, (slice(None),) * states.logdensity.ndim + (0,))
