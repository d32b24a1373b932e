"""The loop of all global methods.

A run makes generations until its values stop changing, which is called settling. L-BFGS then
polishes its best point. The search restarts until enough runs agree on the best value.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.batching import when
from stochax._core.inputs.checks import check_count
from stochax._core.running.noise import split, subkey
from stochax._core.trees.arrays import AnyArray, Key, PyTree, select
from stochax.optim._optimiser import NO_PAUSE, Effort, Optimiser, Tally, Task
from stochax.optim._status import RUNNING, Status, first_of
from stochax.search._history import Reel, Scene
from stochax.search._polish import Polish
from stochax.search._settling import TOLERANCE, Course, Found, Votes

_EVOLVING, _POLISHING, _OVER = map(np.int32, range(3))


class Generation(NamedTuple):
    """The best point that a generation evaluated, its survivors' worst value, and its cost.

    ``scene`` is for the `History`.
    """

    best: Found
    worst: AnyArray
    evaluations: AnyArray
    scene: Scene


class _Run(NamedTuple):
    members: PyTree
    course: Course
    polish: Polish | None
    phase: AnyArray


class _State(NamedTuple):
    """The state of a search.

    Attributes:
        here: The best point of all runs.
        votes: A summary of the finished runs.
        varied: Whether any two values have differed. If none have, the function is flat.
    """

    here: Found
    run: _Run
    votes: Votes
    varied: AnyArray
    tally: Tally
    reel: Reel | None


class Search(Optimiser):
    """A global method. A subclass makes generations, with twice the effort after each restart."""

    restarts: int | None
    polish: bool
    _needs_key: ClassVar[bool] = True

    @abc.abstractmethod
    def _fresh(self, task: Task, key: Key, restart: jax.Array, budget: jax.Array) -> PyTree:
        """The members of a new run, not yet evaluated. ``budget`` is the evaluations left."""

    @abc.abstractmethod
    def _generation(
        self, task: Task, key: Key, members: Any, budget: jax.Array
    ) -> tuple[PyTree, Generation]: ...

    @abc.abstractmethod
    def _cost(self, task: Task, members: Any) -> AnyArray:
        """The most evaluations that the next generation can take."""

    @abc.abstractmethod
    def _population(self, task: Task, members: Any) -> jax.Array: ...

    def _calm(self, task: Task, members: Any) -> AnyArray:
        """After how many generations with nearly equal values a run has settled."""
        return 10

    def _patience(self, task: Task, members: Any) -> AnyArray:
        """After how many generations without a new best value a run has settled."""
        return NO_PAUSE.steps

    def __post_init__(self) -> None:
        if self.restarts is not None:
            vars(self)["restarts"] = check_count("restarts", self.restarts, minimum=0)
        if not isinstance(self.polish, bool):
            raise TypeError(f"polish must be True or False; got {self.polish!r:.60}.")

    def _default_budget(self, size: int) -> int:
        return min(20_000 * max(size, 5), 10**9)

    def _default_tolerance(self, eps: float) -> float:
        return TOLERANCE

    def _polishes(self, task: Task) -> bool:
        return self.polish and task.objective.has_gradient

    def _start(self, task: Task) -> _State:
        if task.tolerance.step is None or len(jax.tree.leaves(task.tolerance)) > 1:
            raise TypeError("A search takes one number as its tolerance, as in tolerance=1e-6.")
        votes, tally = Votes.start(task), Tally.start(task)
        run = self._new_run(task, votes, tally)
        members = len(self._population(task, run.members))
        reel = Reel.blank(members, task.start, task.most_steps) if task.room else None
        return _State(votes.best, run, votes, jnp.array(False), tally, reel)

    def _new_run(self, task: Task, votes: Votes, tally: Tally) -> _Run:
        key = subkey(split(task.key)[0], tally.steps)
        members = self._fresh(task, key, votes.runs, self._budget_left(task, tally))
        polish = Polish.start(task) if self._polishes(task) else None
        return _Run(members, Course.start(task), polish, jnp.array(_EVOLVING))

    def _budget_left(self, task: Task, tally: Tally) -> jax.Array:
        """The evaluations left for generations. A few are kept back to polish the last run."""
        budget, most = task.budget.evaluations, (50 + 20 * len(task.start)) * self._polishes(task)
        reserve = jnp.where(tally.steps > 0, jnp.minimum(budget // 10, most), 0)
        return budget - tally.evaluations - reserve

    def _affords(self, task: Task, run: _Run, tally: Tally) -> jax.Array:
        affordable = self._cost(task, run.members) <= self._budget_left(task, tally)
        return affordable & (tally.steps < jnp.maximum(task.budget.steps, 1))

    def _settled(self, task: Task, run: _Run) -> jax.Array:
        calm = run.course.calm >= self._calm(task, run.members)
        return calm | (run.course.stale >= self._patience(task, run.members))

    def _run(self, task: Task, state: _State, pause: Effort) -> _State:
        def active(state: _State) -> jax.Array:
            return (state.tally.status == RUNNING) & state.tally.before(pause)

        def during(phase: AnyArray, step: Any, state: _State) -> _State:
            return jax.lax.while_loop(
                lambda state: active(state) & (state.run.phase == phase),
                lambda state: step(task, state),
                state,
            )

        def stretch(state: _State) -> _State:
            state = during(_EVOLVING, self._evolve, state)
            if self._polishes(task):
                state = during(_POLISHING, _polish, state)
            return when(state.run.phase == _OVER, lambda state: self._conclude(task, state), state)

        return jax.lax.while_loop(active, stretch, state)

    def _evolve(self, task: Task, state: _State) -> _State:
        here, run, votes, varied, tally, reel = state
        key, budget = subkey(split(task.key)[1], tally.steps), self._budget_left(task, tally)
        members, (found, worst, cost, scene) = self._generation(task, key, run.members, budget)
        reel = reel and reel.noted(tally.steps, scene)
        population = self._population(task, members)
        course = run.course.after(
            task, found, worst, population, votes.best.value, self._polishes(task)
        )
        here, run = here.or_better(found), run._replace(members=members, course=course)
        tally = select(tally.steps == 0, tally.noted(*here), tally)
        tally = tally._replace(evaluations=tally.evaluations + cost, steps=tally.steps + 1)

        goes_on = ~self._settled(task, run) & self._affords(task, run, tally) & ~_lost(task, here)
        polishes = jnp.isfinite(course.best.value) & (tally.evaluations < task.budget.evaluations)
        after = jnp.where(polishes, _POLISHING, _OVER) if self._polishes(task) else _OVER
        run = run._replace(phase=jnp.where(goes_on, _EVOLVING, after))
        return _State(here, run, votes, varied | (worst != here.value), tally.noted(*here), reel)

    def _conclude(self, task: Task, state: _State) -> _State:
        """Record a finished run, and begin another if one is needed and the budget allows it."""
        here, run, votes, varied, tally, reel = state
        settled = self._settled(task, run)
        votes = votes.after(task, run.course, settled)
        enough = votes.agree() if self.restarts is None else votes.runs > self.restarts
        following = self._new_run(task, votes, tally)
        status = first_of(
            (_lost(task, here), Status.UNBOUNDED),
            (settled & ~enough & self._affords(task, following, tally), RUNNING),
            (here.value == jnp.inf, Status.NOT_FINITE),
            (~varied & (votes.hits > 0), Status.FLAT),
            (enough, Status.SETTLED),
            (votes.hits > 0, Status.SETTLED_THEN_SPENT),
            (tally.steps >= task.budget.steps, Status.MAX_STEPS),
            otherwise=Status.MAX_EVALUATIONS,
        )
        run = select(status == RUNNING, following, run._replace(phase=jnp.array(_EVOLVING)))
        return _State(here, run, votes, varied, tally._replace(status=status), reel)

    def _findings(self, task: Task, state: _State) -> dict[str, AnyArray]:
        layout, members = task.objective.layout, self._population(task, state.run.members)
        found = {"runs": state.votes.runs, "hits": state.votes.hits}
        found |= {"history": state.reel} if state.reel else {}
        return found | {"population": layout.unravel(members)}


def _lost(task: Task, best: Found) -> jax.Array:
    """Whether the function is unbounded: the best value is −∞, or its point about to overflow."""
    return (best.value == -jnp.inf) | task.escaped(best.position)


def _polish(task: Task, state: Any) -> _State:
    here, (members, course, polish, _), votes, varied, tally, reel = state
    polish, found = polish.advanced(task, course.best)
    here, course = here.or_better(found), course._replace(best=course.best.or_better(found))
    tally = tally._replace(evaluations=tally.evaluations + 1)
    goes_on = polish.goes_on() & (tally.evaluations < task.budget.evaluations)
    run = _Run(members, course, polish, jnp.where(goes_on, _POLISHING, _OVER))
    return _State(here, run, votes, varied, tally.noted(*here), reel)


def evaluate(task: Task, positions: jax.Array) -> tuple[jax.Array, Found]:
    """The values at these positions, with NaN as the worst of all, and the best of them."""
    values = jax.vmap(task.objective.value)(positions)
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    return values, Found(positions[values.argmin()], values.min())


def fitted_size(name: str, given: int | None, usual: int, most: int) -> int:
    """``given``, or else ``usual``. The budget pays for one generation of ``most`` members."""
    size = given or usual
    if size > most:
        remedy = f"Raise it, or lower {name}." if given else "Raise it."
        raise ValueError(f"max_evaluations is too small for {name}={size:,}. {remedy}")
    return size
