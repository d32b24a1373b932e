"""Parallel tempering, with the deterministic even-odd swaps of Syed and others (2022)."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.checks import check_count
from stochax._core.inputs.keys import nth_key
from stochax._core.running.noise import Uniforms, split
from stochax._core.trees.arrays import AnyArray, Key, PyTree, is_traced, take, widest_float
from stochax._core.trees.records import method, replace, static
from stochax._model.space import Space
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import (
    Kernel,
    State,
    StepInfo,
    check_kernel,
    point_of,
)
from stochax.mcmc._kernels.nuts import NUTS
from stochax.mcmc._kernels.own_code import exercise
from stochax.mcmc._member import Member
from stochax.mcmc._scan import checked_step

_UNSEEN, _RISING, _FALLING = 0, 1, 2
"""A replica's progress on a round trip: it has not yet been at the cold end; it was last at the
cold end; or it has since reached the hot end."""


@method
class ParallelTempering(Kernel):
    """Run a kernel on π^(1/T) for a ladder of temperatures T, and swap neighbouring replicas.

    Hot replicas cross between modes, and swaps bring them down to T = 1, whose draws are kept.
    ``stats["round_trips"]`` counts the replicas that have gone from cold to hot and back. With
    constraints, it is the density of the unconstrained coordinates that is tempered.

    Args:
        kernel: Moves each replica. Its settings left at ``None`` are tuned for each temperature.
        temperatures: An increasing array that starts at 1. ``None`` tunes the ladder, so that
            neighbours swap half of the time. With a tuned ladder, each step repeats the moves and
            swaps once for each temperature, up to 16 times, so that a replica can cross the ladder
            between two draws.
        rungs: How many temperatures a tuned ladder has. More reach a higher temperature. The
            default is 6 + 3√d in d dimensions.
    """

    kernel: Kernel = dataclasses.field(default_factory=NUTS)
    temperatures: AnyArray = None
    rungs: int | None = static(default=None)
    _swapping: AnyArray = dataclasses.field(default=None, init=False, repr=False)
    """Set by `sample`, which also gives ``kernel`` a leading axis of rungs."""

    _has_replicas: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_kernel("kernel", self.kernel)
        if not self.kernel._is_temperable:
            raise TypeError(
                "kernel must use the log-density alone, since that is what is tempered. Give each "
                "Gibbs block a kernel in place of an update, and do not nest ParallelTempering."
            )
        if self.rungs is not None:
            vars(self)["rungs"] = check_count("rungs", self.rungs, minimum=2, maximum=1000)
            if self.temperatures is not None:
                raise ValueError(
                    "rungs is the length of a tuned ladder. Give only one of rungs and "
                    "temperatures."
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
        return _state(Replicas(replicas, trips, jnp.int32(0), jnp.int32(0)))

    def resume_at(self, state: State, position: AnyArray, target: Target) -> State:
        replicas = state.memory.states
        positions = jnp.asarray(replicas.position).at[0].set(position)

        def resume(kernel: Kernel, heated: Target, state: Any, position: jax.Array) -> Any:
            return kernel.resume_at(state, position, heated)

        return _state(state.memory._replace(states=self._each(resume, target, replicas, positions)))

    def step(self, key: Key, here: State, target: Target) -> tuple[State, StepInfo]:
        (move_key,) = split(key, 1)
        replicas, trips, parity, round_trips = here.memory
        rung, betas = jnp.arange(len(trips)), self._betas(here.logdensity.dtype)

        def move(
            kernel: Kernel, heated: Target, rung: jax.Array, state: Any
        ) -> tuple[Any, StepInfo]:
            return checked_step(kernel, nth_key(move_key, rung), state, heated)

        replicas, info = self._each(move, target, rung, replicas)

        # Pairs (0, 1), (2, 3), ... and (1, 2), (3, 4), ... take turns, so replicas keep direction.
        partner = jnp.clip(jnp.where(rung % 2 == parity, rung + 1, rung - 1), 0, len(rung) - 1)
        logdensity = replicas.logdensity / betas
        log_ratio = (betas - betas[partner]) * (logdensity[partner] - logdensity)
        swaps = Uniforms.of(key).below(jnp.minimum(rung, partner), log_ratio)
        source = jnp.where(swaps & (self._swapping is None or self._swapping), partner, rung)
        replicas = self._reordered(replicas, source, target)

        trips = trips[source]
        round_trips += (trips[0] == _FALLING).astype(jnp.int32)
        hottest = jnp.where(trips[-1] == _UNSEEN, _UNSEEN, _FALLING)
        trips = trips.at[0].set(_RISING).at[-1].set(hottest)
        counts = {"num_gradients": info.num_gradients.sum(), "_evaluations": info._cost().sum()}
        info = replace(take(info, 0), **counts)
        return _state(Replicas(replicas, trips, 1 - parity, round_trips)), info

    def _block_names(self) -> tuple[str, ...]:
        return self.kernel._block_names()

    def _members(self) -> list[Member]:
        return self.kernel._members()

    def _scattered(self, space: Space) -> np.ndarray:
        return self.kernel._scattered(space)

    def _keeps_integers(self, point: PyTree, args: tuple[Any, ...]) -> list[bool]:
        return self.kernel._keeps_integers(point, args)

    def _own_code(self, key: Key, position: AnyArray, target: Target) -> PyTree:
        return exercise(self.kernel, position, target)

    def _betas(self, dtype: np.dtype) -> jax.Array:
        if self.temperatures is None:
            raise ValueError(
                "temperatures is None, and only sx.sample tunes it. Give it values here."
            )
        return 1 / jnp.asarray(self.temperatures, dtype)

    def _each(self, function: Callable[..., Any], target: Target, *per_rung: PyTree) -> Any:
        """``function(kernel, tempered target, *per_rung)`` for all rungs at once."""

        def on_rung(kernel: Kernel, beta: jax.Array, *rest: PyTree) -> Any:
            heated = target._view(lambda position: beta * target._density(position))
            return function(kernel, heated, *rest)

        axes = (None if self._swapping is None else 0, 0, *[0] * len(per_rung))
        return jax.vmap(on_rung, axes)(self.kernel, self._betas(widest_float()), *per_rung)

    def _reordered(self, replicas: Any, source: jax.Array, target: Target) -> Any:
        """Give each rung the point of the rung ``source``. A kernel's memory stays on its rung."""
        betas = self._betas(replicas.logdensity.dtype)
        points = reheated(take(point_of(replicas), source), betas / betas[source])

        def resume(kernel: Kernel, heated: Target, state: Any, point: Point) -> Any:
            return kernel.resume_at(state, point.position, heated._knowing(point))

        return self._each(resume, target, replicas, points)


def reheated(points: Point, ratio: AnyArray) -> Point:
    """Points on a last axis of rungs, once each rung's 1/T is multiplied by ``ratio``."""
    logdensity, gradient = points.logdensity, points.gradient
    if gradient is not None:
        gradient = gradient * ratio[:, None].astype(gradient.dtype)
    return Point(points.position, logdensity * ratio.astype(logdensity.dtype), gradient)


class Replicas(NamedTuple):
    """The state on each rung, where each replica is on its trip, and whose turn it is to swap."""

    states: Any
    trips: AnyArray
    parity: AnyArray
    round_trips: AnyArray


def _state(replicas: Replicas) -> State:
    return State(Point(replicas.states.position[0], replicas.states.logdensity[0]), replicas)
