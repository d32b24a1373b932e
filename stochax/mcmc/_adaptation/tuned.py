"""The wrapper that gives a kernel a metric and a step size, and learns both in warm-up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.arrays import AnyArray, Key
from stochax._core.records import method, record, replace, static
from stochax.mcmc._adaptation.fisher import Scatter
from stochax.mcmc._adaptation.goal import DIVERGENCE, Goal
from stochax.mcmc._adaptation.metrics import Metric, identity
from stochax.mcmc._adaptation.step_size import StepSize, pooled
from stochax.mcmc._kernel import Adapted, Kernel, Phase, StepInfo, Window
from stochax.mcmc._space import Space
from stochax.mcmc._target import Point, Target

_GAIN = 2.0
_SETTLED_CHANGE = 2.5
"""A metric has settled when a new fit stretches no direction by more than this factor."""
UNLIMITED = 2**30


class Limits(NamedTuple):
    """Where warm-up wants a Hamiltonian kernel's trajectories to end."""

    gradients: AnyArray = UNLIMITED
    energy_error: AnyArray = DIVERGENCE


class TunedState(NamedTuple):
    """A chain's point, its step size, and its divergences in the current window."""

    point: Point
    step_size: StepSize
    divergences: AnyArray

    @property
    def position(self) -> AnyArray:
        return self.point.position

    @property
    def logdensity(self) -> AnyArray:
        return self.point.logdensity


@method
class Tuned(Kernel):
    """Runs ``kernel`` in whitened coordinates, with its setting ``name`` at the chain's step size.

    The state stays in the target's own coordinates, so it outlives any change of the metric.

    Attributes:
        log_guess: The log of the best step size on a standard normal.
        goal: What the step size is tuned toward.
        gain: How fast the step size adapts. It is zero after warm-up.
        max_gradients: A cap on the length of trajectories, while the metric is poor.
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

    def init(self, position: AnyArray, target: Target) -> TunedState:
        point = self.kernel.init(position, target)
        return TunedState(point, StepSize.start(self.log_guess), jnp.int32(0))

    def step(self, key: Key, here: TunedState, target: Target) -> tuple[TunedState, StepInfo]:
        size = jnp.exp(here.step_size.log_size)
        limits = Limits(self.max_gradients, self.goal.divergence)
        kernel = replace(self.kernel, **{self.name: size}, _limits=limits)
        view: Any = _WhitenedTarget(target, here.position, self.metric)
        there, info = kernel.step(key, view.whiten(jnp.zeros_like(here.position), here.point), view)
        step_size = here.step_size.updated(info.acceptance, self.goal.acceptance, self.gain)
        divergences = here.divergences + jnp.asarray(info.diverging, jnp.int32)
        return TunedState(there.original, step_size, divergences), info

    def _adapt(self, window: Window, state: TunedState) -> Adapted:
        if window.phase is Phase.POLISH:
            return self._polish(window, state)
        seen = window.states.point
        gradients = None if seen.gradient is None else seen.gradient[window.trusted]
        if window.phase is Phase.START and gradients is None:
            return Adapted(self, state)
        scatter = Scatter.of(seen.position[window.trusted], gradients)
        metric, change = self.metric.refitted(scatter, window.phase is not Phase.START)

        # The step size moves toward the guess by as much as the metric has moved.
        log_size, reach = state.step_size.log_size, np.log(change).astype(self.log_guess.dtype)
        log_size = np.clip(self.log_guess, log_size - reach, log_size + reach)
        settled = change < _SETTLED_CHANGE
        state = _restarted(state, log_size, gently=settled and window.phase is Phase.FIT)
        kernel = replace(self, metric=metric)
        if self.chooses_goal and scatter.gradients is not None and len(scatter.draws) >= 50:
            goal = self.goal.suited_to(seen.logdensity[window.trusted], scatter.gradients)
            kernel = replace(kernel, goal=goal)
        return Adapted(kernel, state, settled)

    def _polish(self, window: Window, state: TunedState) -> Adapted:
        seen = window.states
        log_size = pooled(seen.step_size.log_size)
        if self.chooses_goal:
            log_size = self.kernel._refined(log_size, state.position.shape[1])
        state = _restarted(state, log_size, gently=True)
        early = seen.divergences[:, seen.divergences.shape[1] // 4]
        if self.goal.acceptance < self.goal.ceiling and (seen.divergences[:, -1] > early).any():
            return Adapted(replace(self, goal=self.goal.raised()), state, settled=False)
        return Adapted(self, state)

    def _stride(self, space: Space) -> int:
        return self.kernel._stride(space)

    def _statistics(self, states: TunedState) -> dict[str, np.ndarray]:
        return {"step_size": np.exp(states.step_size.log_size)}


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


def set_pace(kernel: Kernel, *, learning: bool, max_gradients: int = UNLIMITED) -> Kernel:
    """Start or stop the tuning of every step size within a kernel, and cap its trajectories."""

    def visit(node: Any) -> Any:
        if not isinstance(node, Tuned):
            return node
        gain = np.full_like(node.gain, _GAIN * learning)
        return replace(
            node, gain=gain, max_gradients=np.full_like(node.max_gradients, max_gradients)
        )

    return jax.tree.map(visit, kernel, is_leaf=lambda node: isinstance(node, Tuned))


def _restarted(state: TunedState, log_size: np.ndarray, gently: bool) -> TunedState:
    step_size = StepSize.start(log_size, reversals=4 * gently)
    return TunedState(state.point, step_size, np.zeros_like(state.divergences))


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
