"""Parallel tempering, with the deterministic even-odd swaps of Syed and others (2022)."""

import dataclasses
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.arrays import AnyArray, Key, PyTree, is_traced, stack, take, widest_float
from stochax._core.checks import check_count, counted
from stochax._core.keys import Uniforms, nth_key, split
from stochax._core.notices import Notice
from stochax._core.records import method, replace, static
from stochax.mcmc._adaptation.ladder import CEILING, first_ladder, next_ladder
from stochax.mcmc._kernel import (
    Adapted,
    Kernel,
    Phase,
    Stage,
    State,
    StepInfo,
    Window,
    check_kernel,
    point_of,
    resumed,
)
from stochax.mcmc._kernels.gibbs import Gibbs
from stochax.mcmc._kernels.nuts import NUTS
from stochax.mcmc._scan import advance
from stochax.mcmc._space import Space
from stochax.mcmc._target import Point, Target

_ENOUGH_ROUND_TRIPS = 20
_MAX_SWEEPS = 16
_HOT_GRADIENTS = 16
"""A cap on hot trajectories, for which all other rungs wait."""
_UNSEEN, _RISING, _FALLING = 0, 1, 2
"""Where a replica is on its trip: not yet cold, last at the cold end, or since then at the hot."""


@method
class ParallelTempering(Kernel):
    """Run a kernel on π^(1/T) for a ladder of temperatures T, and swap neighbouring replicas.

    Hot replicas cross between modes, and swaps bring them down to T = 1, whose draws are kept.
    ``stats["round_trips"]`` counts the replicas that have gone from cold to hot and back. With
    constraints, it is the density of the unconstrained coordinates that is tempered.

    Args:
        kernel: Moves each replica. Its settings left at ``None`` are tuned for each temperature.
        temperatures: An increasing array that starts at 1. ``None`` tunes the ladder, so that
            neighbours swap half of the time. A step is then one sweep of moves and swaps for each
            rung, up to 16, so that a replica can cross the ladder between two draws.
        rungs: How many temperatures to tune. More reach higher. The default is 6 + 3√d.
    """

    kernel: Kernel = dataclasses.field(default_factory=NUTS)
    temperatures: AnyArray = None
    rungs: int | None = static(default=None)
    _plan: Any = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        check_kernel("kernel", self.kernel)
        if not self.kernel._local() or (
            isinstance(self.kernel, Gibbs) and not self.kernel._only_kernels()
        ):
            raise TypeError(
                "kernel must draw on the log-density alone, since that is what is tempered. Give "
                "each Gibbs block a kernel in place of an update, and temper only once."
            )
        if self.rungs is not None:
            vars(self)["rungs"] = check_count("rungs", self.rungs, minimum=2, maximum=1000)
            if self.temperatures is not None:
                raise ValueError(
                    "rungs is the length of a tuned ladder. Leave it or temperatures out."
                )
        if self.temperatures is not None and not is_traced(self.temperatures):
            ladder = vars(self)["temperatures"] = np.array(self.temperatures, float)
            rising = ladder.ndim == 1 and len(ladder) > 1 and (np.diff(ladder) > 0).all()
            if not (rising and ladder[0] == 1 and np.isfinite(ladder).all()):
                raise ValueError(
                    f"temperatures must start at 1 and increase, as [1, 3, 10] does; got {ladder}. "
                    "For a tuned ladder of some length, pass rungs."
                )

    def init(self, position: AnyArray, target: Target) -> State:
        replicas = self._each(lambda kernel, heated: kernel.init(position, heated), target)
        trips = jnp.full(len(self.temperatures), _UNSEEN, jnp.int32)
        return _state(_Replicas(replicas, trips, jnp.int32(0), jnp.int32(0)))

    def step(self, key: Key, here: State, target: Target) -> tuple[State, StepInfo]:
        if self._plan is None:
            return self._sweep(key, here, target)
        sweeps = jnp.where(self._plan.swapping, self._plan.sweeps, 1)
        return advance(
            types.SimpleNamespace(step=self._sweep), split(key, 1)[0], here, target, sweeps
        )

    def _sweep(self, key: Key, here: State, target: Target) -> tuple[State, StepInfo]:
        (move_key,) = split(key, 1)
        replicas, trips, parity, round_trips = here.memory
        rung, betas = jnp.arange(len(trips)), self._betas(here.logdensity.dtype)

        def move(
            kernel: Kernel, heated: Target, rung: jax.Array, state: Any
        ) -> tuple[Any, StepInfo]:
            return kernel.step(nth_key(move_key, rung), state, heated)

        replicas, info = self._each(move, target, rung, replicas)

        # Pairs (0, 1), (2, 3), ... and (1, 2), (3, 4), ... take turns, so replicas keep direction.
        partner = jnp.clip(jnp.where(rung % 2 == parity, rung + 1, rung - 1), 0, len(rung) - 1)
        logdensity = replicas.logdensity / betas
        log_ratio = (betas - betas[partner]) * (logdensity[partner] - logdensity)
        swaps = jnp.log(Uniforms.of(key).at(jnp.minimum(rung, partner))) <= log_ratio
        source = jnp.where(swaps & (self._plan is None or self._plan.swapping), partner, rung)
        replicas = self._reordered(replicas, source, target)

        trips = trips[source]
        round_trips += (trips[0] == _FALLING).astype(jnp.int32)
        trips = (
            trips.at[0].set(_RISING).at[-1].set(jnp.where(trips[-1] == _UNSEEN, _UNSEEN, _FALLING))
        )
        info = replace(take(info, 0), num_gradients=info.num_gradients.sum())
        return _state(_Replicas(replicas, trips, 1 - parity, round_trips)), info

    def _betas(self, dtype: np.dtype) -> jax.Array:
        if self.temperatures is None:
            raise ValueError(
                "temperatures is None, and only sx.sample tunes it. Give it values here."
            )
        return 1 / jnp.asarray(self.temperatures, dtype)

    def _each(self, function: Callable[..., Any], target: Target, *per_rung: PyTree) -> Any:
        """``function(kernel, tempered target, *per_rung)`` for all rungs at once."""

        def on_rung(kernel: Kernel, beta: jax.Array, *rest: PyTree) -> Any:
            heated = replace(target, _density=lambda position: beta * target._density(position))
            return function(kernel, heated, *rest)

        axes = (None if self._plan is None else 0, 0, *[0] * len(per_rung))
        return jax.vmap(on_rung, axes)(self.kernel, self._betas(widest_float()), *per_rung)

    def _reordered(self, replicas: Any, source: jax.Array, target: Target) -> Any:
        """Give each rung the point of the rung ``source``. What it has tuned stays with it."""
        points = take(point_of(replicas), source)
        if type(points) is not Point:  # a state of the user's own making must be made anew
            return self._each(
                lambda kernel, heated, at: kernel.init(at, heated), target, points.position
            )
        betas = self._betas(points.logdensity.dtype)
        return resumed(replicas, _reheated(points, betas / betas[source]))

    def _integers(self, point: PyTree, args: tuple[Any, ...]) -> list[bool]:
        return self.kernel._integers(point, args)

    def _jittered(self, space: Space) -> np.ndarray:
        return self.kernel._jittered(space)

    def _prepare(self, space: Space) -> Kernel:
        tuned = self.temperatures is None
        ladder = (
            first_ladder(space.free.size, self.rungs) if tuned else np.asarray(self.temperatures)
        )
        kernels = stack([self.kernel._prepare(space)] * len(ladder))
        sweeps = np.int32(min(len(ladder), _MAX_SWEEPS) if tuned else 1)
        plan = _Plan(np.True_, np.bool_(tuned), sweeps, np.float64(CEILING), np.float64(-np.inf))
        return replace(self, kernel=kernels, temperatures=ladder, _plan=plan)

    def _enter(self, stage: Stage) -> Kernel:
        # While metrics are fitted, swaps would mix the distance between modes into each of them.
        plan = self._plan._replace(swapping=np.bool_(stage.phase in (Phase.POLISH, Phase.SAMPLE)))
        caps = np.full(len(self.temperatures), min(stage.max_gradients, _HOT_GRADIENTS))
        caps[0] = stage.max_gradients
        kernel = self.kernel._enter(stage._replace(max_gradients=caps))
        return replace(self, kernel=kernel, _plan=plan)

    def _adapt(self, window: Window, state: State) -> Adapted:
        seen, now = window.states.memory.states, state.memory.states
        adapted = [
            take(self.kernel, rung)._adapt(
                window.part(take(seen, np.s_[:, :, rung])), take(now, np.s_[:, rung])
            )
            for rung in range(len(self.temperatures))
        ]
        now = jax.tree.map(
            lambda leaf: leaf.swapaxes(0, 1), stack([each.state for each in adapted])
        )
        kernels = stack([each.kernel for each in adapted])
        ladder, plan, settled = self.temperatures, self._plan, adapted[0].settled
        fitting = window.phase is Phase.FIT
        if fitting:
            plan = plan._replace(peak=np.float64(np.median(window.states.logdensity, axis=1).max()))
        if plan.tunes_ladder and (fitting or window.phase is Phase.SEARCH):
            ladder, ceiling, sound = next_ladder(
                ladder, seen.logdensity * ladder, seen.position, plan.ceiling
            )
            plan, settled = (
                plan._replace(ceiling=np.float64(ceiling)),
                settled and sound == len(ladder) - 1,
            )
            source = np.minimum(np.arange(len(ladder)), sound)  # lost rungs start again from there
            kernels, now = take(kernels, source), take(now, np.s_[:, source])
            if type(point_of(now)) is Point:
                now = resumed(now, _reheated(point_of(now), self.temperatures[source] / ladder))
        kernel = replace(self, kernel=kernels, temperatures=ladder, _plan=plan)
        memory = state.memory._replace(states=now, round_trips=0 * state.memory.round_trips)
        # The modes' weights settle only once swaps are on, so take all the polishing there is.
        return Adapted(
            kernel, State(state.point, memory), settled and window.phase is not Phase.POLISH
        )

    def _stride(self, space: Space) -> int:
        return max(2, self.kernel._stride(space))

    def _lockstep(self) -> bool:
        return self.kernel._lockstep()

    def _local(self) -> bool:
        return False

    def _gradient(self, states: State, space: Space) -> np.ndarray | None:
        cold = (slice(None),) * states.logdensity.ndim + (0,)
        return self.kernel._gradient(take(states.memory.states, cold), space)

    def _statistics(self, states: State) -> dict[str, np.ndarray]:
        cold = take(states.memory.states, np.s_[:, :, 0])
        return {**self.kernel._statistics(cold), "round_trips": states.memory.round_trips}

    def _remarks(self, stats: dict[str, np.ndarray]) -> list[str | Notice]:
        count, ladder = int(stats["round_trips"][:, -1].sum()), self.temperatures
        trips = counted(count, "round trip")
        remarks: list[str | Notice] = [
            f"{len(ladder)} temperatures up to {ladder[-1]:.3g} made {trips}."
        ]
        if count < _ENOUGH_ROUND_TRIPS:
            advice = "Raise `thin`, or give a ladder with closer temperatures."
            message = f"The replicas made only {trips}, too few to weigh the modes. {advice}"
            remarks.append(Notice("few_round_trips", message))
        elif stats["logdensity"].max() < self._plan.peak - 0.1:
            message = (
                "Warm-up found a mode of higher density than any draw, and the swaps lost it. "
                "Tempering rarely enters a mode much narrower than the others. Raise `thin` many "
                "times over, or sample each mode from its own start."
            )
            remarks.append(Notice("lost_mode", message))
        return remarks + self.kernel._remarks(stats)


class _Plan(NamedTuple):
    """What `sample` adds. With a plan, ``kernel`` holds one kernel for each rung.

    ``peak`` is the highest log-density at which a chain dwelt before swaps began.
    """

    swapping: AnyArray
    tunes_ladder: AnyArray
    sweeps: AnyArray
    ceiling: AnyArray
    peak: AnyArray


class _Replicas(NamedTuple):
    states: Any
    trips: AnyArray
    parity: AnyArray
    round_trips: AnyArray


def _reheated(points: Point, ratio: AnyArray) -> Point:
    """Points on a last axis of rungs, once each rung's 1/T is multiplied by ``ratio``."""
    gradient = points.gradient
    if gradient is not None:
        gradient = gradient * ratio[:, None].astype(gradient.dtype)
    return Point(
        points.position, points.logdensity * ratio.astype(points.logdensity.dtype), gradient
    )


def _state(replicas: _Replicas) -> State:
    return State(Point(replicas.states.position[0], replicas.states.logdensity[0]), replicas)
