"""The loop of all local methods: try a move, accept or reject it, and plan the next.

Each iteration evaluates the function exactly once. So a line search needs no loop of its own, the
budget of evaluations is exact, and members of a ``vmap`` do not wait for each other's line
searches.

When a method seems to have converged or stalled, the status becomes `IN_DOUBT`. The inner loop then
stops, and `check_convergence` decides with the true Hessian.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.batching import when
from stochax._core.trees.arrays import AnyArray, PyTree, positive_or_one, select
from stochax._core.trees.layout import Layout
from stochax.optim._curvature import survey
from stochax.optim._limits import CREEP
from stochax.optim._objective import Objective, Point
from stochax.optim._optimiser import Effort, Optimiser, Tally, Task
from stochax.optim._status import IN_DOUBT, RUNNING, Status, first_of
from stochax.optim._stopping import Watch, expected_gain

_MAX_DENSE_CHECK = 40
"""Above this size, conjugate gradients need fewer products than a whole Hessian does."""


class Plan(NamedTuple):
    """What a method means to do next.

    Attributes:
        move: The displacement to try.
        left: The method's estimate of the whole step that remains to the minimum.
        search: The state of the line search or the trust region.
        memory: What the method has learned from earlier points.
        sure: Whether ``left`` is as reliable as Newton's step at a minimum, so that convergence
            needs no check.
        cost: The evaluations that planning took.
    """

    move: AnyArray
    left: AnyArray
    search: PyTree = None
    memory: PyTree = None
    sure: AnyArray = np.False_
    cost: AnyArray = np.int32(0)


class Attempt(NamedTuple):
    """A move that was tried, and the change in value over it."""

    here: Point
    there: Point
    change: AnyArray

    @property
    def move(self) -> jax.Array:
        return self.there.position - self.here.position


class Check(NamedTuple):
    """The outcome of the last convergence check.

    Attributes:
        value: The objective's value then.
        gap: The gain that Newton's step predicted.
        due: The step from which a passed stopping test may trigger the next check.
        loose: Which parameters had no curvature, and so are undetermined.
        strict: Whether the point was an isolated minimum.
        creeping: Which parameters had far to go by Newton's step, or no curvature.
        early: Whether a stopping test held though much of the way was left.
    """

    value: AnyArray
    gap: AnyArray
    due: AnyArray
    loose: AnyArray
    strict: AnyArray
    creeping: AnyArray
    early: AnyArray


class State(NamedTuple):
    here: Point
    plan: Plan
    watch: Watch
    check: Check
    tally: Tally


class Descent(Optimiser):
    """A local method. A subclass says which move to try, and whether to keep it."""

    @abc.abstractmethod
    def _first(self, objective: Objective, here: Point) -> Plan:
        """The plan for the first iteration: a move of zero, which evaluates the start."""

    @abc.abstractmethod
    def _judge(self, objective: Objective, plan: Plan, attempt: Attempt) -> tuple[PyTree, AnyArray]:
        """The new ``plan.search`` after an attempt, and whether to accept the move."""

    @abc.abstractmethod
    def _plan(self, objective: Objective, plan: Plan, attempt: Attempt, accepted: AnyArray) -> Plan:
        """The next plan, from ``attempt.there`` if it was accepted."""

    def _detour(self, plan: Plan, direction: jax.Array) -> Plan:
        """A plan to search along a direction that the convergence check has found."""
        return plan

    def _safeguarded(self) -> bool:
        """Whether the method takes such detours. A textbook method does not."""
        return False

    def _patience(self, steps: AnyArray) -> AnyArray:
        """How many iterations without progress trigger a convergence check."""
        return 10

    def _iteration_cost(self, plan: Plan) -> AnyArray:
        """The most evaluations that the next iteration can take."""
        return 1

    def _dense(self, size: int) -> bool:
        return size <= _MAX_DENSE_CHECK

    def _first_cost(self, layout: Layout) -> int:
        return 1

    def _prepare(self, layout: Layout, start: AnyArray, budget: int) -> Optimiser:
        if (short := self._first_cost(layout) - budget) > 0:
            raise ValueError(
                f"max_evaluations is too small for one step of {type(self).__name__}. Raise it by "
                f"at least {short}."
            )
        return self

    def _start(self, task: Task) -> State:
        task.objective.require_gradient()
        here = task.objective.nowhere(task.start)
        loose = jnp.zeros_like(here.free)
        no = jnp.array(False)
        check = Check(here.value, here.value, jnp.int32(0), loose, no, loose, no)
        plan = self._first(task.objective, here)
        return State(here, plan, Watch.start(here), check, Tally.start(task))

    def _run(self, task: Task, state: State, pause: Effort) -> State:
        def active(state: State) -> jax.Array:
            running = (state.tally.status == RUNNING) & state.tally.before(pause)
            return running & (self._budget_status(task, state) == RUNNING)

        def stretch(state: State) -> State:
            state = jax.lax.while_loop(active, lambda state: iterate(self, task, state)[0], state)
            affordable = state.tally.evaluations < task.budget.evaluations
            in_doubt = state.tally.status == IN_DOUBT
            return when(
                in_doubt & affordable, lambda state: check_convergence(self, task, state), state
            )

        state = jax.lax.while_loop(active, stretch, state)
        status = state.tally.status
        status = jnp.where(status < 0, self._budget_status(task, state), status)
        return state._replace(tally=state.tally._replace(status=status))

    def _budget_status(self, task: Task, state: State) -> jax.Array:
        """The status that names the budget that has run out, or `RUNNING`."""
        tally, left = state.tally, task.budget.evaluations - state.tally.evaluations
        return first_of(
            ((tally.steps >= task.budget.steps) & (tally.evaluations > 0), Status.MAX_STEPS),
            (left < self._iteration_cost(state.plan), Status.MAX_EVALUATIONS),
        )

    def _findings(self, task: Task, state: State) -> dict[str, AnyArray]:
        check = state.check
        found = {"gradient": state.here.gradient, "loose": check.loose, "strict": check.strict}
        current = check.value == state.here.value
        return found | {"creeping": check.creeping & current, "early": check.early & current}


def iterate(method: Descent, task: Task, state: State) -> tuple[State, Point]:
    """Evaluate one point, and return the new state and that point. The first is the start."""
    objective, (here, plan, watch, check, tally) = task.objective, state
    first = tally.evaluations == 0
    there = objective.at(objective.inside(here.position + plan.move))
    watch, change = watch.compare(objective, here, there)
    attempt = Attempt(here, there, change)

    search, wanted = method._judge(objective, plan, attempt)
    accepted = (wanted & there.usable()) | first
    plan = plan._replace(search=select(first, plan.search, search))
    plan = method._plan(objective, plan, attempt, accepted)

    # Backtracking from a move that was too long is no sign of a stall unless it goes on and on, so
    # it counts as only an eighth of an idle iteration.
    unseen = jnp.abs(change) <= watch.noise(objective, here)
    spent = jnp.where(accepted | unseen, 1, 0.125).astype(change.dtype)
    if absolute := task.tolerance.absolute:
        watch = watch.stepped(here, there, accepted & ~first)
    here = select(accepted, there, here)
    watch = watch.updated(objective, task.start, here, plan.left, spent)
    steps = tally.steps + (accepted & ~first).astype(jnp.int32)

    wary = method._safeguarded()
    passed = watch.passed_test(objective, task.tolerance, here, plan.left, wary)
    due = (steps >= check.due) | (absolute and not wary)
    # A parameter that has not moved from its start may be held on a saddle by symmetry.
    moved = watch.gain(here) > watch.noise(objective, here)
    moved &= (watch.reach > 0).all(where=here.free)
    idle, sure = watch.idle >= method._patience(steps), plan.sure & moved & (not absolute)
    if not (wary or absolute):
        sure &= ~watch.is_early(objective, task.tolerance, here, plan.left, passed)
    escaped = task.escaped(here.position)
    status = first_of(
        (first & ~there.usable(), Status.NOT_FINITE),
        ((there.value == -jnp.inf) | (escaped & (here.value < watch.first)), Status.UNBOUNDED),
        (escaped | (wanted & ~there.usable()), Status.DIVERGED),
        (sure & (passed != RUNNING), passed),
        (idle | ((passed != RUNNING) & due), IN_DOUBT),
    )
    tally = Tally(status, tally.evaluations + 1 + plan.cost, steps, tally.trail)
    return State(here, plan, watch, check, tally.noted(here.position, here.value)), there


def check_convergence(method: Descent, task: Task, state: State) -> State:
    """Test with the true Hessian whether the point is a minimum, and set the status.

    A method's own small step proves nothing: it may come from a poor model of the function, or the
    point may be a saddle. Newton's step either confirms convergence, or gives a safeguarded method
    a direction in which to go on.
    """
    objective, (here, plan, watch, last, tally) = task.objective, state
    left, saddle, loose, strict, detour = _second_opinion(method, objective, state)
    gap, rescues = expected_gain(here, left), method._safeguarded()
    passed = watch.passed_test(objective, task.tolerance, here, left, rescues)
    early = jnp.asarray(watch.is_early(objective, task.tolerance, here, left, passed))
    progressed = (here.value < last.value - watch.noise(objective, here)) | (gap < last.gap / 4)
    waited = (watch.idle >= method._patience(tally.steps)) | rescues
    over = waited & ~progressed

    rounded = over & watch.at_rounding(objective, here, left)
    passed = first_of((passed != RUNNING, passed), (rounded, Status.PRECISION))
    stationary = passed != RUNNING
    status = first_of(
        (stationary & saddle & ~over, RUNNING if rescues else Status.SADDLE),
        (stationary & saddle & (not rescues), Status.SADDLE),
        (stationary & (tally.steps == 0) & loose.any() & (loose == here.free).all(), Status.FLAT),
        (stationary, passed),
        (over & (here.value > watch.first + watch.noise(objective, here)), Status.DIVERGED),
        (over, Status.STALLED),
    )
    cost = int(objective.no_hessian is None)
    due = tally.steps + 1 + (0 if rescues else tally.steps // 8)
    creeping = loose | (jnp.abs(left) > CREEP)
    return State(
        here,
        method._detour(plan, detour) if rescues else plan,
        watch._replace(idle=jnp.where(waited, 0, watch.idle)),
        Check(here.value, gap, due, loose, jnp.asarray(strict), creeping, early),
        tally._replace(status=status, evaluations=tally.evaluations + cost),
    )


def _second_opinion(method: Descent, objective: Objective, state: State) -> tuple[Any, ...]:
    """What the Hessian says about the current point.

    Returns the step that remains, whether the point is a saddle, which parameters have no
    curvature, whether the minimum is isolated, and a direction in which to go on.
    """
    here, watch = state.here, state.watch
    if objective.no_hessian:  # the method's own estimate must do
        loose = here.free & (watch.steepest == 0)
        return state.plan.left, np.False_, loose, np.False_, state.plan.left
    step, bend, escape, scale, flat, drift, strict = survey(
        objective, here, dense=method._dense(len(here.position)), thorough=True
    )

    # Just off a curved valley of minima, the curvature is negative in proportion to the distance
    # from the valley. That much negative curvature does not make a saddle.
    size = jnp.linalg.norm(scale * watch.size(here)) + jnp.sqrt(watch.noise(objective, here))
    pull = jnp.where(here.free, here.gradient / scale, 0)  # the step would be long beside a saddle
    offset = jnp.nan_to_num(jnp.linalg.norm(pull) / size)
    # A safeguarded method just tries the direction, so a false alarm costs it little.
    least = 32 * objective.eps if method._safeguarded() else objective.eps**0.5
    saddle = bend > least + 10 * offset

    def promise(direction: jax.Array) -> jax.Array:
        open_part = jnp.where(objective.box.blocks(here.position, direction), 0, direction)
        return jnp.linalg.norm(scale * open_part)

    ahead, behind = promise(escape), promise(-escape)
    forward = jnp.where(ahead == behind, here.along(escape) <= 0, ahead > behind)
    depth = watch.gain(here) + objective.eps**0.5 * jnp.abs(here.value)
    escape *= jnp.where(forward, 0.3, -0.3) * jnp.sqrt(positive_or_one(depth))

    # Where there is a slope but no measurable curvature, assume that the function keeps falling.
    step += jnp.where(here.along(drift) < -16 * watch.noise(objective, here), drift, 0)
    return step, saddle, flat, strict, step + jnp.where(saddle, escape, 0)
