"""What all searches share: run until settled, polish, and restart until the runs agree."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.arrays import AnyArray, Key, PyTree, select
from stochax._core.batching import when
from stochax._core.checks import check_count
from stochax._core.keys import split, subkey
from stochax.optim._descent import turn
from stochax.optim._methods.lbfgs import LBFGS
from stochax.optim._optimiser import NO_PAUSE, Effort, Optimiser, Tally, Task
from stochax.optim._status import RUNNING, Status, first_of
from stochax.optim._stopping import Tolerance
from stochax.search._region import spread

_EVOLVING, _POLISHING, _OVER = map(np.int32, range(3))
_AGREEMENT = 3
"""A search ends once this many more runs have found the best value than have missed it."""
_HOPELESS = 1e-4
"""Values that differ by this share of their distance from an earlier run's best count as level."""


class Found(NamedTuple):
    position: AnyArray
    value: AnyArray

    def or_better(self, other: "Found") -> "Found":
        return select(other.value < self.value, other, self)


class Generation(NamedTuple):
    """The best point that a generation evaluated, its survivors' worst value, and its cost."""

    best: Found
    worst: AnyArray
    evaluations: AnyArray


class _Run(NamedTuple):
    """One run: the method's own state, and how long it has been level or without a new best."""

    members: PyTree
    best: Found
    first: AnyArray
    level: AnyArray
    calm: AnyArray
    stale: AnyArray
    phase: AnyArray


class _Votes(NamedTuple):
    """The best of the finished runs, how many have settled, and how many of those on it."""

    best: Found
    runs: AnyArray
    hits: AnyArray
    varied: AnyArray


class _State(NamedTuple):
    here: Found
    run: _Run
    polish: Any
    votes: _Votes
    tally: Tally


class Search(Optimiser):
    """A global method. A subclass makes generations, with twice the effort after each restart."""

    restarts: int | None
    polish: bool
    _needs_key: ClassVar[bool] = True

    @abc.abstractmethod
    def _fresh(self, task: Task, key: Key, restart: jax.Array, funds: jax.Array) -> PyTree:
        """The members of a new run, not yet evaluated. ``funds`` is what is left of the budget."""

    @abc.abstractmethod
    def _generation(
        self, task: Task, key: Key, members: Any, funds: jax.Array
    ) -> tuple[PyTree, Generation]: ...

    @abc.abstractmethod
    def _cost(self, task: Task, members: Any) -> AnyArray:
        """The most evaluations that the next generation can take."""

    @abc.abstractmethod
    def _population(self, task: Task, members: Any) -> jax.Array: ...

    def _calm(self, task: Task, members: Any) -> AnyArray:
        """How many generations with level values show that a run has settled."""
        return 10

    def _patience(self, task: Task, members: Any) -> AnyArray:
        """How many generations without a new best show the same."""
        return NO_PAUSE.steps

    def __post_init__(self) -> None:
        if self.restarts is not None:
            vars(self)["restarts"] = check_count("restarts", self.restarts, minimum=0)
        if not isinstance(self.polish, bool):
            raise TypeError(f"polish must be True or False; got {self.polish!r:.60}.")

    def _default_budget(self, size: int) -> int:
        return min(20_000 * size, 10**9)

    def _default_tolerance(self, eps: float) -> float:
        return 1e-8

    def _polishes(self, task: Task) -> bool:
        return self.polish and task.objective.has_gradient

    def _start(self, task: Task) -> _State:
        if task.tolerance.step is None or len(jax.tree.leaves(task.tolerance)) > 1:
            raise TypeError("A search takes one number as its tolerance, and no other test.")
        nothing = Found(task.start, jnp.full((), jnp.inf, task.start.dtype))
        votes = _Votes(nothing, jnp.int32(0), jnp.int32(0), jnp.array(False))
        tally, polish = (
            Tally.start(task),
            _polish_from(task, task.start) if self._polishes(task) else None,
        )
        return _State(nothing, self._new_run(task, votes, tally), polish, votes, tally)

    def _new_run(self, task: Task, votes: _Votes, tally: Tally) -> _Run:
        key = subkey(split(task.key)[0], tally.steps)
        members = self._fresh(task, key, votes.runs, self._funds(task, tally))
        infinite, zero = jnp.full((), jnp.inf, task.start.dtype), jnp.int32(0)
        return _Run(
            members,
            Found(task.start, infinite),
            infinite,
            infinite,
            zero,
            zero,
            jnp.array(_EVOLVING),
        )

    def _funds(self, task: Task, tally: Tally) -> jax.Array:
        """What generations may spend. A little is kept back, to polish a run that is cut short."""
        budget = task.budget.evaluations
        reserve = jnp.minimum(budget // 10, 50 + 20 * len(task.start)) * self._polishes(task)
        return budget - tally.evaluations - jnp.where(tally.steps > 0, reserve, 0)

    def _affords(self, task: Task, run: _Run, tally: Tally) -> jax.Array:
        funded = self._cost(task, run.members) <= self._funds(task, tally)
        return funded & (tally.steps < jnp.maximum(task.budget.steps, 1))

    def _settled(self, task: Task, run: _Run) -> jax.Array:
        return (run.calm >= self._calm(task, run.members)) | (
            run.stale >= self._patience(task, run.members)
        )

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
        here, run, polish, votes, tally = state
        key = subkey(split(task.key)[1], tally.steps)
        members, (found, worst, cost) = self._generation(
            task, key, run.members, self._funds(task, tally)
        )
        best, here = run.best.or_better(found), here.or_better(found)
        first = jnp.where(run.first < jnp.inf, run.first, found.value)

        # Only differences of values count, so adding a constant to f changes nothing.
        band = jnp.maximum(worst, run.level) - jnp.minimum(found.value, run.level)
        slack = 4 * task.objective.eps * jnp.abs(worst) + task.tolerance.step**2 * (
            first - best.value
        )
        level = band <= jnp.maximum(slack, _HOPELESS * (best.value - votes.best.value))
        level &= worst < jnp.inf
        calm, stale = (
            jnp.where(level, run.calm + 1, 0),
            jnp.where(found.value < run.best.value, 0, run.stale + 1),
        )
        run = _Run(
            members, best, first, jnp.where(level, run.level, found.value), calm, stale, run.phase
        )

        tally = select(tally.steps == 0, tally.noted(*here), tally)
        tally = tally._replace(evaluations=tally.evaluations + cost, steps=tally.steps + 1)
        lost = (best.value == -jnp.inf) | task.escaped(best.position)
        ends = self._settled(task, run) | ~self._affords(task, run, tally) | lost
        polishes = (
            self._polishes(task)
            & jnp.isfinite(best.value)
            & (tally.evaluations < task.budget.evaluations)
        )
        run = run._replace(phase=jnp.where(ends, jnp.where(polishes, _POLISHING, _OVER), _EVOLVING))
        votes = votes._replace(varied=votes.varied | (worst != here.value))
        return _State(here, run, polish, votes, tally.noted(*here))

    def _conclude(self, task: Task, state: _State) -> _State:
        """Count the vote of a finished run, and begin the next if there is cause and budget."""
        here, run, polish, votes, tally = state
        new, old = run.best, votes.best
        slack = 16 * task.objective.eps * jnp.abs(new.value) + task.tolerance.step * (
            run.first - new.value
        )
        beside = jnp.all(
            jnp.abs(new.position - old.position)
            <= 1e-4
            * jnp.minimum(spread(task), jnp.abs(old.position - task.start) + jnp.abs(old.position))
        )
        agrees = ((jnp.abs(new.value - old.value) <= slack) | beside) & (old.value < jnp.inf)
        counts = (self._settled(task, run) & (new.value < jnp.inf)).astype(jnp.int32)
        hits = jnp.where(
            agrees, votes.hits + counts, jnp.where(new.value < old.value, counts, votes.hits)
        )
        votes = _Votes(old.or_better(new), votes.runs + counts, hits, votes.varied)

        enough = (
            2 * hits - votes.runs >= _AGREEMENT
            if self.restarts is None
            else votes.runs > self.restarts
        )
        following = self._new_run(task, votes, tally)
        ends = enough | ~self._affords(task, following, tally) | ~self._settled(task, run)
        status = first_of(
            ((here.value == -jnp.inf) | task.escaped(here.position), Status.UNBOUNDED),
            (~ends, RUNNING),
            (here.value == jnp.inf, Status.NOT_FINITE),
            (~votes.varied & (hits > 0), Status.FLAT),
            (enough, Status.SETTLED),
            (hits > 0, Status.SETTLED_THEN_SPENT),
            (tally.steps >= task.budget.steps, Status.MAX_STEPS),
            otherwise=Status.MAX_EVALUATIONS,
        )
        if polish is not None:
            polish = _polish_from(task, task.start)
        run = select(status == RUNNING, following, run._replace(phase=jnp.array(_EVOLVING)))
        return _State(here, run, polish, votes, tally._replace(status=status))

    def _findings(self, task: Task, state: _State) -> dict[str, AnyArray]:
        layout, members = task.objective.layout, self._population(task, state.run.members)
        population = layout.structure.unflatten(layout.split(members))
        return {"runs": state.votes.runs, "hits": state.votes.hits, "population": population}


def _polish_task(task: Task, origin: jax.Array) -> Task:
    tolerance = Tolerance(step=LBFGS()._default_tolerance(task.objective.eps))
    return task._replace(start=origin, tolerance=tolerance, room=0)


def _polish_from(task: Task, origin: jax.Array) -> tuple[jax.Array, Any]:
    return origin, LBFGS()._start(_polish_task(task, origin))


def _polish(task: Task, state: _State) -> _State:
    """One turn of L-BFGS from the run's best point. It soon ends if the gradient is no help."""
    here, run, (origin, descent), votes, tally = state
    begins = descent.tally.evaluations == 0
    origin = jnp.where(begins, run.best.position, origin)
    at = descent.here._replace(position=jnp.where(begins, origin, descent.here.position))
    descent, there = turn(LBFGS(), _polish_task(task, origin), descent._replace(here=at))

    found, tally = (
        Found(there.position, there.value),
        tally._replace(evaluations=tally.evaluations + 1),
    )
    goes_on = (descent.tally.status == RUNNING) & (tally.evaluations < task.budget.evaluations)
    goes_on &= descent.tally.evaluations < 200 + 100 * len(origin)
    run = run._replace(best=run.best.or_better(found), phase=jnp.where(goes_on, _POLISHING, _OVER))
    here = here.or_better(found)
    return _State(here, run, (origin, descent), votes, tally.noted(*here))


def evaluate(task: Task, positions: jax.Array) -> tuple[jax.Array, Found]:
    """The values at these positions, with NaN as the worst of all, and the best of them."""
    values = jax.vmap(task.objective.value)(positions)
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    return values, Found(positions[values.argmin()], values.min())


def fitted_size(name: str, given: int | None, usual: int, most: int) -> int:
    """The size of a population, if the budget has room for one generation of ``most`` members."""
    size = given or usual
    if size > most:
        remedy = f"Raise it, or lower {name}." if given else "Raise it."
        raise ValueError(f"max_evaluations is too small for {name}={size:,}. {remedy}")
    return size
