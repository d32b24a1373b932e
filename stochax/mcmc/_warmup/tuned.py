"""The wrapper that gives a kernel a mass matrix (a metric) and a step size, and tunes both."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.checks import check_number
from stochax._core.trees.arrays import AnyArray, Key, PyTree, namespace, select, take
from stochax._core.trees.records import method, replace, static
from stochax._geometry.fisher import Scatter
from stochax._geometry.linear import Metric, identity
from stochax._model.space import Space
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import Kernel, State, StepInfo, Traits, point_of, unset_guesses
from stochax.mcmc._kernels.hamiltonian import UNLIMITED, Hamiltonian, Limits
from stochax.mcmc._scan import checked_step
from stochax.mcmc._warmup.adaptive import Adapted, Adaptive, Phase, Stage, Window
from stochax.mcmc._warmup.goal import Goal
from stochax.mcmc._warmup.step_size import StepSize, pooled

_GAIN = 2.0
_SETTLED_CHANGE = 2.5
"""A metric has settled when a new fit stretches no direction by more than this factor."""


class Tuning(NamedTuple):
    """A chain's step size, its divergences in this window, and the inner kernel's memory.

    If the inner state is a `State`, its memory is in ``inner``. A state of a user-defined type is
    kept in ``whole``.
    """

    step_size: StepSize
    divergences: AnyArray
    inner: PyTree = None
    whole: PyTree = None

    def holding(self, state: Any) -> "Tuning":
        if isinstance(state, State):
            return self._replace(inner=state.memory)
        return self if type(state) is Point else self._replace(whole=state)

    def inner_state(self, point: Point) -> Any:
        if self.whole is not None:
            return self.whole
        return point if self.inner is None else State(point, self.inner)

    def restarted(self, log_size: np.ndarray, gently: bool) -> "Tuning":
        step_size = StepSize.start(log_size, reversals=4 * gently)
        return self._replace(step_size=step_size, divergences=np.zeros_like(self.divergences))


@method
class Tuned(Adaptive):
    """Runs ``kernel`` in whitened coordinates, with its setting ``name`` at the chain's step size.

    The point stays in the target's own coordinates, so it outlives any change of the metric.

    Attributes:
        log_size: The log of the step size that a new chain starts with.
        goal: What the step size is tuned toward.
        gain: How fast the step size adapts. It is zero after warm-up.
        max_gradients: The current stage's cap on trajectories.
        bound: The largest step size that the kernel allows.
    """

    metric: Metric
    log_size: AnyArray
    goal: Goal
    gain: AnyArray
    max_gradients: AnyArray
    name: str = static()
    bound: float = static()
    refine: bool = static(default=False)

    @classmethod
    def of(cls, kernel: Kernel, traits: Traits, space: Space) -> "Tuned":
        if traits.acceptance is not None and traits.acceptance != 1:
            check_number("target_acceptance", traits.acceptance, 0, 1)
        dtype = space.free.dtype
        bound = float(traits.avoid[0]) if traits.avoid and traits.avoid[1] == np.inf else np.inf
        return cls(
            kernel,
            identity(space.free.size, dtype),
            log_size=dtype.type(np.log(min(_guess(kernel, space.free.size), bound))),
            goal=Goal.fixed(traits.acceptance, dtype),
            gain=dtype.type(0),
            max_gradients=np.int32(UNLIMITED),
            name=traits.step,
            bound=bound,
        )

    def init(self, position: AnyArray, target: Target) -> State:
        point = target.at(position, gradient=self.kernel.uses_gradient)
        start, view, _ = self._whitened(point, target)
        inner = self._sized(self.log_size).init(start.position, view)
        if point.gradient is None and point_of(inner).gradient is not None:
            point = target.at(position, gradient=True)
        return State(point, Tuning(StepSize.start(self.log_size), jnp.int32(0)).holding(inner))

    def resume_at(self, state: State, position: AnyArray, target: Target) -> State:
        return State(target.at(position, gradient=state.point.gradient is not None), state.memory)

    def step(self, key: Key, here: State, target: Target) -> tuple[State, StepInfo]:
        tuning, kernel = here.memory, self._sized(here.memory.step_size.log_size)
        start, view, back = self._whitened(here.point, target)
        inner = kernel.resume_at(tuning.inner_state(start), start.position, view)
        inner, info = checked_step(kernel, key, inner, view)

        end = point_of(inner)
        there = Point(back(end.position), end.logdensity)
        if start.gradient is not None and end.gradient is None:  # its state hides the gradient
            there = target.at(there.position, gradient=True)
            info = replace(info, num_gradients=info.num_gradients + 1)
        elif start.gradient is not None:
            gradient = self.metric.times(end.gradient, inverse=True, transposed=True)
            # Then keep the old gradient, free of rounding.
            stayed = jnp.all(end.position == start.position)
            there = replace(there, gradient=select(stayed, here.point.gradient, gradient))

        step_size = tuning.step_size.updated(info.acceptance, self.goal.acceptance, self.gain)
        if self.bound < np.inf:
            step_size = step_size._replace(
                log_size=jnp.minimum(step_size.log_size, math.log(self.bound))
            )
        divergences = tuning.divergences + jnp.asarray(info.diverging, jnp.int32)
        return State(there, Tuning(step_size, divergences).holding(inner)), info

    def size(self, log_size: AnyArray) -> AnyArray:
        """The step size, in whitened units. Rounding cannot carry it past its bound."""
        xp = namespace(log_size)
        return (
            xp.exp(log_size) if self.bound == np.inf else xp.minimum(xp.exp(log_size), self.bound)
        )

    def _sized(self, log_size: AnyArray) -> Kernel:
        settings: dict[str, Any] = {self.name: self.size(log_size)}
        if isinstance(self.kernel, Hamiltonian):
            settings["_limits"] = Limits(self.max_gradients, self.goal.divergence, self.refine)
        return replace(self.kernel, **settings)

    def _whitened(self, point: Point, target: Target) -> tuple[Point, Target, Callable[..., Any]]:
        """The point and the target in whitened coordinates, and the map back to the target's.

        The map back adds the displacement to the original point, so that rounding in the metric's
        inverse cannot shift a chain. Its Jacobian is constant, and left out.
        """
        metric, space = self.metric, target._space
        z = metric.inverse(jnp.asarray(point.position))
        gradient = None if point.gradient is None else metric.pull(z, point.gradient)
        start = Point(z, point.logdensity, gradient)

        def back(position: AnyArray) -> AnyArray:
            return point.position + metric.times(position - z)

        within = replace(space, learned=space.learned.then(metric))
        view = target._view(lambda position: target._density(back(position)), within)
        return start, view._knowing(start), back

    def stats_of(self, states: State) -> dict[str, np.ndarray]:
        own = self.kernel.stats_of(states.memory.inner_state(states.point))
        return {"step_size": self.size(states.memory.step_size.log_size), **own}

    def _traits(self, space: Space) -> Traits:
        traits = super()._traits(space)
        if not isinstance(self.kernel, Hamiltonian) or getattr(self.kernel, "num_steps", None):
            return traits
        most = min(traits.max_evaluations, 2 * int(self.max_gradients))
        return dataclasses.replace(traits, max_evaluations=most)

    def _entered(self, stage: Stage) -> Adaptive:
        gain = np.full_like(self.gain, 0 if stage.phase is Phase.SAMPLE else _GAIN)
        cap = np.full_like(self.max_gradients, stage.max_gradients)
        refine = stage.refine and isinstance(self.kernel, Hamiltonian)
        return replace(self, gain=gain, max_gradients=cap, refine=refine)

    def _adapted(self, window: Window, state: State) -> Adapted:
        seen = take(window.states, window.trusted)
        traits = self.kernel.traits_for(state.position.shape[-1])
        if window.phase is Phase.POLISH:
            adapted = self._polish(window.states.memory, state, traits)
        else:
            adapted = self._refit(window, seen.point, state, traits)
        if not (adapted.settled or window.phase is Phase.POLISH):
            return adapted

        def inner_states() -> Any:
            z = self.metric.inverse(seen.position)
            gradient = (
                None if seen.point.gradient is None else self.metric.pull(z, seen.point.gradient)
            )
            return seen.memory.inner_state(Point(z, seen.logdensity, gradient))

        # The inner kernel learns in its own coordinates, once those have stopped changing much.
        kernel, settled = self._learned(window.phase, inner_states)
        return Adapted(
            replace(adapted.kernel, kernel=kernel), adapted.state, adapted.settled and settled
        )

    def _refit(self, window: Window, seen: Point, state: State, traits: Traits) -> Adapted:
        if window.phase is Phase.START and seen.gradient is None:
            return Adapted(self, state)
        positions = seen.position
        if self.bound < np.inf and seen.gradient is None:
            # A bounded step cannot make up for a narrow metric, which would then shrink for ever.
            positions = positions.swapaxes(0, 1).reshape(1, -1, positions.shape[-1])
        scatter = Scatter.of(positions, seen.gradient)
        metric, change = self.metric.refitted(scatter, window.phase in (Phase.SEARCH, Phase.FIT))
        metric = replace(metric, centre=middle(seen.position))
        kernel, fitting = replace(self, metric=metric), window.phase is Phase.FIT
        if traits.acceptance is None and fitting and scatter.total >= 100:
            variance = seen.logdensity.var() if window.alone else 0
            kernel = replace(kernel, goal=self.goal.suited_to(variance, scatter))

        # The step size moves toward the guess by as much as the metric has moved.
        log_size = state.memory.step_size.log_size
        guess, reach = np.log([_guess(self.kernel, state.position.shape[-1]), change]).astype(
            log_size.dtype
        )
        reach = np.inf if window.phase is Phase.RESTART else reach
        log_size = np.clip(guess, log_size - reach, log_size + reach)
        settled = change < _SETTLED_CHANGE
        tuning = state.memory.restarted(log_size, gently=settled and fitting)
        return Adapted(kernel, State(state.point, tuning), settled)

    def _polish(self, seen: Tuning, state: State, traits: Traits) -> Adapted:
        log_size = pooled(seen.step_size.log_size)
        if traits.avoid:
            low, high = np.log(traits.avoid).astype(log_size.dtype)
            log_size = np.where((low < log_size) & (log_size < high), low, log_size)
        kernel = replace(self, log_size=np.median(log_size))
        state = State(state.point, state.memory.restarted(log_size, gently=True))
        early = seen.divergences[:, seen.divergences.shape[1] // 4]
        if self.goal.acceptance < self.goal.ceiling and (seen.divergences[:, -1] > early).any():
            return Adapted(replace(kernel, goal=self.goal.raised()), state, settled=False)
        return Adapted(kernel, state)


def _guess(kernel: Kernel, size: int) -> float:
    return unset_guesses(kernel, size)[kernel.traits_for(size).step]


def middle(positions: np.ndarray) -> np.ndarray:
    """The median of the chains' means over the later half of a window."""
    means = positions[:, positions.shape[1] // 2 :].mean(1, dtype=np.float64)
    return np.nan_to_num(np.median(means, axis=0)).astype(positions.dtype)
