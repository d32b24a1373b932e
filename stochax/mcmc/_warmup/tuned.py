"""The wrapper that gives a kernel a metric and a step size, and learns both in warm-up."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, Key, PyTree, take
from stochax._core.trees.records import method, record, replace, static
from stochax._geometry.fisher import Scatter
from stochax._geometry.linear import Metric, identity
from stochax._model.space import Space
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import (
    UNLIMITED,
    Adapted,
    Kernel,
    Phase,
    Stage,
    State,
    StepInfo,
    Window,
    point_of,
)
from stochax.mcmc._warmup.goal import DIVERGENCE, Goal
from stochax.mcmc._warmup.step_size import StepSize, pooled

_GAIN = 2.0
_SETTLED_CHANGE = 2.5
"""A metric has settled when a new fit stretches no direction by more than this factor."""


class Limits(NamedTuple):
    """Where warm-up wants a Hamiltonian kernel's trajectories to end."""

    gradients: AnyArray = UNLIMITED
    energy_error: AnyArray = DIVERGENCE


class _Tuning(NamedTuple):
    """A chain's step size, its divergences in this window, and the inner kernel's memory."""

    step_size: StepSize
    divergences: AnyArray
    inner: PyTree

    def restarted(self, log_size: np.ndarray, gently: bool) -> "_Tuning":
        step_size = StepSize.start(log_size, reversals=4 * gently)
        return _Tuning(step_size, np.zeros_like(self.divergences), self.inner)


@method
class Tuned(Kernel):
    """Runs ``kernel`` in whitened coordinates, with its setting ``name`` at the chain's step size.

    The state stays in the target's own coordinates, so it outlives any change of the metric.

    Attributes:
        log_guess: The log of the best step size on a standard normal.
        goal: What the step size is tuned toward.
        gain: How fast the step size adapts. It is zero after warm-up.
        max_gradients: The current stage's cap on trajectories.
        chooses_goal: Whether warm-up sets ``goal``.
    """

    kernel: Any
    metric: Metric
    log_guess: AnyArray
    goal: Goal
    gain: AnyArray
    max_gradients: AnyArray
    name: str = static()
    chooses_goal: bool = static()

    def init(self, position: AnyArray, target: Target) -> State:
        state = self.kernel.init(position, target)
        tuning = _Tuning(StepSize.start(self.log_guess), jnp.int32(0), _memory_of(state))
        return State(point_of(state), tuning)

    def step(self, key: Key, here: State, target: Target) -> tuple[State, StepInfo]:
        step_size, divergences, memory = here.memory
        limits = Limits(self.max_gradients, self.goal.divergence)
        kernel = replace(self.kernel, **{self.name: jnp.exp(step_size.log_size)}, _limits=limits)
        view = _WhitenedTarget(target, here.position, self.metric)
        start = view.whiten(jnp.zeros_like(here.position), here.point)
        there, info = kernel.step(key, _state(start, memory), view)

        step_size = step_size.updated(info.acceptance, self.goal.acceptance, self.gain)
        divergences += jnp.asarray(info.diverging, jnp.int32)
        tuning = _Tuning(step_size, divergences, _memory_of(there))
        return State(point_of(there).original, tuning), info

    def _enter(self, stage: Stage) -> Kernel:
        gain = np.full_like(self.gain, 0 if stage.phase is Phase.SAMPLE else _GAIN)
        cap = np.full_like(self.max_gradients, stage.max_gradients)
        return replace(self, gain=gain, max_gradients=cap)

    def _adapt(self, window: Window, state: State) -> Adapted:
        seen = take(window.states, window.trusted)
        if window.phase is Phase.POLISH:
            adapted = self._polish(window.states.memory, state)
        else:
            adapted = self._refit(window, seen.point, state)
        if seen.memory.inner is None or not (adapted.settled or window.phase is Phase.POLISH):
            return adapted

        # The inner kernel learns in its own coordinates, once those have stopped changing much.
        draws = self.metric.whiten(Scatter(seen.position - seen.position.mean((0, 1)), None)).draws
        states = State(Point(draws, None), seen.memory.inner)
        inner = dataclasses.replace(window, states=states, trusted=np.arange(len(draws)))
        kernel, _, settled = self.kernel._adapt(inner, None)
        return Adapted(
            replace(adapted.kernel, kernel=kernel), adapted.state, adapted.settled and settled
        )

    def _refit(self, window: Window, seen: Point, state: State) -> Adapted:
        if window.phase is Phase.START and seen.gradient is None:
            return Adapted(self, state)
        scatter = Scatter.of(seen.position, seen.gradient)
        metric, change = self.metric.refitted(scatter, window.phase is not Phase.START)
        kernel, fitting = replace(self, metric=metric), window.phase is Phase.FIT
        if self.chooses_goal and fitting and scatter.total >= 100:
            variance = seen.logdensity.var() if window.alone else 0
            kernel = replace(kernel, goal=self.goal.suited_to(variance, scatter.gradients))

        # The step size moves toward the guess by as much as the metric has moved.
        log_size = state.memory.step_size.log_size
        reach = np.log(change).astype(log_size.dtype)
        log_size = np.clip(self.log_guess, log_size - reach, log_size + reach)
        settled = change < _SETTLED_CHANGE
        tuning = state.memory.restarted(log_size, gently=settled and fitting)
        return Adapted(kernel, State(state.point, tuning), settled)

    def _polish(self, seen: _Tuning, state: State) -> Adapted:
        log_size = pooled(seen.step_size.log_size)
        if self.chooses_goal:
            log_size = self.kernel._refined(log_size, state.position.shape[1])
        state = State(state.point, state.memory.restarted(log_size, gently=True))
        early = seen.divergences[:, seen.divergences.shape[1] // 4]
        if self.goal.acceptance < self.goal.ceiling and (seen.divergences[:, -1] > early).any():
            return Adapted(replace(self, goal=self.goal.raised()), state, settled=False)
        return Adapted(self, state)

    def _stride(self, space: Space) -> int:
        return self.kernel._stride(space)

    def _step_cost(self, space: Space) -> int:
        cap = getattr(self.kernel, "num_steps", None) or 2 * int(self.max_gradients)
        cost = self.kernel._step_cost(space)
        return min(cost, cap) if self.kernel.uses_gradient else cost

    def _lockstep(self) -> bool:
        return self.kernel._lockstep()

    def _statistics(self, states: State) -> dict[str, np.ndarray]:
        return {"step_size": np.exp(states.memory.step_size.log_size)}


def tune(kernel: Kernel, name: str, space: Space, *, guess: float, goal: Any) -> Kernel:
    """``kernel`` as it is if its setting ``name`` is given, and otherwise wrapped to be tuned.

    Args:
        guess: The best value of the setting on a standard normal.
        goal: The mean acceptance to aim at, or ``None`` for as high as the target demands.
    """
    if getattr(kernel, name) is not None:
        return kernel
    real = space.free.dtype.type
    return Tuned(
        kernel,
        identity(space.free.size, space.free.dtype),
        log_guess=real(np.log(guess)),
        goal=Goal.fixed(goal, space.free.dtype),
        gain=real(0),
        max_gradients=np.int32(UNLIMITED),
        name=name,
        chooses_goal=goal is None,
    )


def _memory_of(state: Any) -> PyTree:
    return state.memory if isinstance(state, State) else None


def _state(point: Point, memory: PyTree) -> Any:
    return point if memory is None else State(point, memory)


@record
class _WhitenedPoint(Point):
    """A point in whitened coordinates that remembers its original, so no inverse is needed."""

    original: Any = None


class _WhitenedTarget(NamedTuple):
    """A target in the coordinates z of x = origin + L·z. The Jacobian is constant, and left out."""

    target: Target
    origin: jax.Array
    metric: Metric

    def at(self, position: jax.Array, *, gradient: bool = False) -> Point:
        original = self.target.at(self.origin + self.metric.push(position), gradient=gradient)
        return self.whiten(position, original)

    def whiten(self, position: jax.Array, original: Point) -> Point:
        gradient = None if original.gradient is None else self.metric.pull(original.gradient)
        return _WhitenedPoint(position, original.logdensity, gradient, original)

    def _spread(self, name: str, setting: jax.Array) -> jax.Array:
        return setting
