"""The wrapper that gives a kernel a mass matrix (a metric) and a step size, and tunes both."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.checks import check_number
from stochax._core.trees.arrays import AnyArray, Key, PyTree, is_traced, namespace, select
from stochax._core.trees.branching import choose, either, not_
from stochax._core.trees.records import method, replace, static
from stochax._geometry.fisher import Scatter
from stochax._geometry.linear import Metric, identity
from stochax._geometry.spans import mean_over, median, only, widened
from stochax._model.space import Space
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import Kernel, State, StepInfo, Traits, point_of, unset_guesses
from stochax.mcmc._kernels.hamiltonian import UNLIMITED, Limits
from stochax.mcmc._pausing import Pause
from stochax.mcmc._scan import part_of_step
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

    def restarted(self, log_size: AnyArray, gently: AnyArray) -> "Tuning":
        step_size = StepSize.start(log_size, reversals=4 * gently)
        return self._replace(step_size=step_size, divergences=0 * self.divergences)


@method
class Tuned(Adaptive):
    """Runs ``kernel`` in whitened coordinates, with its setting ``name`` at the chain's step size.

    The point stays in the target's own coordinates, so it outlives any change of the metric.

    Attributes:
        log_size: The log of the step size that a new chain starts with.
        goal: What the step size is tuned toward.
        gain: How fast the step size adapts. It is zero after warm-up.
        max_gradients: The current stage's cap on trajectories.
        guess: The best step size on a standard normal.
        avoid: As in the kernel's `Traits`.
        chooses_goal: Whether the kernel leaves its acceptance rate to warm-up.
    """

    metric: Metric
    log_size: AnyArray
    goal: Goal
    gain: AnyArray
    max_gradients: AnyArray
    name: str = static()
    guess: float = static()
    avoid: tuple[float, float] | None = static()
    chooses_goal: bool = static()
    refine: bool = static(default=False)

    _is_tuned: ClassVar[bool] = True

    @classmethod
    def of(cls, kernel: Kernel, traits: Traits, space: Space) -> "Tuned":
        acceptance, dtype = traits.acceptance, space.free.dtype
        if acceptance is not None and (is_traced(acceptance) or acceptance != 1):
            check_number("target_acceptance", acceptance, 0, 1)
        tuned = cls(
            kernel,
            identity(space.free.size, dtype),
            log_size=None,
            goal=Goal.fixed(acceptance, dtype),
            gain=dtype.type(0),
            max_gradients=np.int32(UNLIMITED),
            name=traits.step,
            guess=float(unset_guesses(kernel, space.free.size)[traits.step]),
            avoid=traits.avoid and (float(traits.avoid[0]), float(traits.avoid[1])),
            chooses_goal=acceptance is None,
        )
        return replace(tuned, log_size=dtype.type(np.log(min(tuned.guess, tuned.bound))))

    @property
    def bound(self) -> float:
        """The largest step size that the kernel allows."""
        return self.avoid[0] if self.avoid and self.avoid[1] == np.inf else np.inf

    def init(self, position: AnyArray, target: Target) -> State:
        point = target.at(position, gradient=self.kernel.uses_gradient)
        start, view, _ = self._whitened(point, target)
        inner = self._sized(self.log_size).init(start.position, view)
        if point.gradient is None and point_of(inner).gradient is not None:
            point = target.at(position, gradient=True)
        return self._holding(point, inner)

    def _holding(self, point: Point, inner: Any = None) -> State:
        tuning = Tuning(StepSize.start(self.log_size), jnp.int32(0))
        return State(point, tuning.holding(point if inner is None else inner))

    def resume_at(self, state: State, position: AnyArray, target: Target) -> State:
        return State(target.at(position, gradient=state.point.gradient is not None), state.memory)

    def _pause(self, state: State) -> Pause | None:
        return super()._pause(state.memory.inner_state(state.point))

    def _go_on(
        self, key: Key, here: State, target: Target, pause: Pause | None
    ) -> tuple[State, StepInfo, Pause | None]:
        tuning, (there, inner, info, pause) = here.memory, self._moved(key, here, target, pause)
        step_size = tuning.step_size.updated(info.acceptance, self.goal.acceptance, self.gain)
        if self.bound < np.inf:
            step_size = step_size._replace(
                log_size=jnp.minimum(step_size.log_size, math.log(self.bound))
            )
        divergences = tuning.divergences + jnp.asarray(info.diverging, jnp.int32)
        return State(there, Tuning(step_size, divergences).holding(inner)), info, pause

    def _moved(
        self, key: Key, here: State, target: Target, pause: Pause | None
    ) -> tuple[Point, Any, StepInfo, Pause | None]:
        """The inner kernel's step: the new point, that kernel's state, and what it returned."""
        tuning, kernel = here.memory, self._sized(here.memory.step_size.log_size)
        start, view, back = self._whitened(here.point, target)
        inner = kernel.resume_at(tuning.inner_state(start), start.position, view)
        inner, info, pause = part_of_step(kernel, key, inner, view, pause)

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
        return there, inner, info, pause

    def size(self, log_size: AnyArray) -> AnyArray:
        """The step size, in whitened units. Rounding cannot carry it past its bound."""
        xp = namespace(log_size)
        return (
            xp.exp(log_size) if self.bound == np.inf else xp.minimum(xp.exp(log_size), self.bound)
        )

    @property
    def _has_units(self) -> bool:
        """Whether `_usual_step` is a length. A bounded step is not."""
        return self.bound == np.inf

    def _usual_step(self, size: int) -> AnyArray:
        """The step size to report, for a kernel that is whitened by the metric."""
        return self.size(self.log_size)

    def _sized(self, log_size: AnyArray) -> Kernel:
        settings: dict[str, Any] = {self.name: self.size(log_size)}
        if self.kernel._is_hamiltonian:
            settings["_limits"] = Limits(self.max_gradients, self.goal.divergence, self.refine)
        return replace(self.kernel, **settings)

    def _whitened(self, point: Point, target: Target) -> tuple[Point, Target, Callable[..., Any]]:
        """The point and the target in whitened coordinates, and the map back to the target's.

        The map back adds the displacement to the original point, so that rounding in the metric's
        inverse cannot shift a chain. Its Jacobian is constant, and left out.
        """
        metric, space = self.metric, target._space
        start = self._white(replace(point, position=jnp.asarray(point.position)))

        def back(position: AnyArray) -> AnyArray:
            return point.position + metric.times(position - start.position)

        within = replace(space, learned=space.learned.then(metric))
        view = target._view(lambda position: target._density(back(position)), within)
        return start, view._knowing(start), back

    def stats_of(self, states: State) -> dict[str, np.ndarray]:
        own = self.kernel.stats_of(states.memory.inner_state(states.point))
        return {"step_size": self.size(states.memory.step_size.log_size), **own}

    def _traits(self, space: Space) -> Traits:
        traits = super()._traits(space)
        if not self.kernel._is_hamiltonian or getattr(self.kernel, "num_steps", None):
            return traits
        most = min(traits.max_evaluations, 2 * int(self.max_gradients))
        return dataclasses.replace(traits, max_evaluations=most)

    def _strain(self, window: Window) -> AnyArray:
        """It is whitened, so that correlations do not count."""
        return super()._strain(window.part(self._white(window.states.point)))

    def _white(self, points: Point) -> Point:
        z, gradient = self.metric.inverse(points.position), points.gradient
        return Point(
            z, points.logdensity, None if gradient is None else self.metric.pull(z, gradient)
        )

    def _entered(self, stage: Stage) -> Adaptive:
        def filled(like: AnyArray, value: AnyArray) -> AnyArray:
            return namespace(value).full(like.shape, value, like.dtype)

        gain = filled(self.gain, choose(stage.phase == Phase.SAMPLE, 0.0, _GAIN))
        cap = filled(self.max_gradients, stage.max_gradients)
        refine = stage.refine and self.kernel._is_hamiltonian
        return replace(self, gain=gain, max_gradients=cap, refine=refine)

    def _adapted(self, window: Window, state: State) -> Adapted:
        adapted = either(
            window.phase == Phase.POLISH,
            lambda: self._polish(window, state),
            lambda: self._refit(window.some(), state),
        )

        def inner_states(seen: State) -> Any:
            return seen.memory.inner_state(self._white(seen.point))

        # The inner kernel learns in its own coordinates, once those have stopped changing much.
        kernel, settled = self._learned(window, inner_states, ready=adapted.settled)
        return Adapted(
            replace(adapted.kernel, kernel=kernel), adapted.state, adapted.settled & settled
        )

    def _refit(self, window: Window, state: State) -> Adapted:
        seen, phase, length = window.states.point, window.phase, window.length
        if phase is Phase.START and seen.gradient is None:
            return Adapted(self, state)
        scatter = Scatter.of(seen.position, seen.gradient, length, window.trusted)
        if self.bound < np.inf and seen.gradient is None:
            # A bounded step cannot make up for a narrow metric, which would then shrink for ever.
            scatter = _as_one_chain(window)
        metric, change = self.metric.refitted(
            scatter, correlations=phase is not Phase.START and phase is not Phase.RESTART
        )
        xp, dtype, fitting = namespace(change), self.log_size.dtype, phase == Phase.FIT
        centre = median(mean_over(seen.position, length // 2, length), window.trusted)
        metric = replace(metric, centre=xp.nan_to_num(centre).astype(metric.centre.dtype))

        def suited() -> Goal:
            variance = _as_one_chain(window, seen.logdensity[..., None]).spread()[0] ** 2
            return self.goal.suited_to(variance if window.alone else 0, scatter)

        goal = either(self.chooses_goal and scatter.has(100) & fitting, suited, lambda: self.goal)

        # The step size moves toward the guess by as much as the metric has moved.
        log_size = state.memory.step_size.log_size
        reach = np.inf if phase is Phase.RESTART else xp.log(change).astype(dtype)
        log_size = xp.clip(dtype.type(np.log(self.guess)), log_size - reach, log_size + reach)
        settled = change < _SETTLED_CHANGE
        tuning = state.memory.restarted(log_size, gently=settled & fitting)
        return Adapted(replace(self, metric=metric, goal=goal), State(state.point, tuning), settled)

    def _polish(self, window: Window, state: State) -> Adapted:
        seen, length = window.states.memory, window.length
        log_size = pooled(seen.step_size.log_size, length)
        if len(log_size) < (chains := len(state.logdensity)):  # the others follow a neighbour
            log_size = log_size[np.arange(chains) * len(log_size) // chains]
        if self.avoid:
            low, high = np.log(self.avoid).astype(log_size.dtype)
            log_size = only((log_size <= low) | (high <= log_size), log_size, low)
        diverged = (seen.divergences[:, length - 1] > seen.divergences[:, length // 4]).any()
        raises = diverged & (self.goal.acceptance < self.goal.ceiling)
        goal = either(raises, self.goal.raised, lambda: self.goal)
        return Adapted(
            replace(self, log_size=median(log_size), goal=goal),
            State(state.point, state.memory.restarted(log_size, gently=True)),
            not_(raises),
        )

    def _under(self, metric: Metric, states: State) -> tuple["Tuned", State]:
        """This kernel with a given metric, and the states with their tuning begun again."""
        log_size = np.full_like(states.memory.step_size.log_size, self.log_size)
        tuning = states.memory.restarted(log_size, gently=False)
        return replace(self, metric=metric), State(states.point, tuning)


def _as_one_chain(window: Window, values: AnyArray = None) -> Scatter:
    """The scatter of the window's positions, or of other values, about the mean of all chains."""
    values = window.states.position if values is None else values
    means, trusted = mean_over(values, 0, window.length), window.trusted
    centre = only(trusted, means).sum(0) / trusted.sum()
    return Scatter(only(window.counted, widened(values) - centre), None, window.length, trusted)
