"""x ← x + s·d: any direction d, combined with any rule for the size s."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, PyTree, positive_or_one
from stochax._core.trees.layout import Layout
from stochax.optim._descent import Attempt, Descent, Plan
from stochax.optim._objective import Objective, Point
from stochax.optim._steps import Exact, Fixed, Probe, Search, StepRule, Trial, Wolfe, as_rule


class Heading(NamedTuple):
    """A search direction, the step size that should reach the minimum, and `Plan`'s ``sure``."""

    direction: AnyArray
    guess: AnyArray = 1.0
    sure: AnyArray = False


class _Line(NamedTuple):
    direction: AnyArray
    search: Search


class LineDescent(Descent):
    """A line-search method, whose subclass gives the direction.

    ``step=None`` is Wolfe's rule, with the safeguard of `Descent._detour`.
    """

    step: Any
    _direction_cost = 0
    """The evaluations that a direction takes."""

    def __post_init__(self) -> None:
        vars(self)["step"] = as_rule(self.step)

    @abc.abstractmethod
    def _direction(self, objective: Objective, here: Point, memory: PyTree) -> Heading: ...

    def _blank(self, objective: Objective, here: Point) -> PyTree:
        """The memory at the start."""
        return None

    def _learn(self, memory: PyTree, attempt: Attempt, accepted: AnyArray) -> PyTree:
        return memory

    @property
    def _rule(self) -> StepRule:
        return self.step or Wolfe()

    def _first(self, objective: Objective, here: Point) -> Plan:
        none, zero = jnp.zeros_like(here.position), jnp.zeros_like(here.value)
        probe, count = Probe(zero, zero, zero), jnp.int32(0)
        search = Search(zero, probe, probe, count, zero, count)
        return Plan(none, none, _Line(none, search), self._blank(objective, here))

    def _judge(self, objective: Objective, plan: Plan, attempt: Attempt) -> tuple[_Line, AnyArray]:
        (direction, search), (here, there, change) = plan.search, attempt
        box = objective.box
        slope = there.along(jnp.where(box.blocks(there.position, direction), 0, direction))
        trial = Trial(
            Probe(search.size, change, slope), here.along(direction), here.along(attempt.move)
        )
        after, accepted = self._rule._judge(search, trial)

        # The projected line has a corner where it first meets a bound. Backtracking stops at that
        # corner once, or the method would never land on the bound.
        room = jnp.where(direction > 0, box.high, box.low) - here.position
        bend = jnp.min(jnp.where(direction == 0, jnp.inf, room / direction))
        bend *= 1 + 4 * objective.eps
        size = jnp.where((after.size < bend) & (bend < 0.99 * search.size), bend, after.size)
        return _Line(direction, after._replace(size=size)), accepted

    def _plan(self, objective: Objective, plan: Plan, attempt: Attempt, accepted: AnyArray) -> Plan:
        memory, here = self._learn(plan.memory, attempt, accepted), attempt.there

        def new_line() -> tuple[Any, ...]:
            direction, guess, sure = self._direction(objective, here, memory)
            blocked = ~here.free | objective.box.blocks(here.position, direction)
            direction = jnp.where(blocked, 0, direction)
            search, cost = self._rule._begin(objective, plan.search.search, here, direction, guess)
            cost = jnp.asarray(cost, jnp.int32) + self._direction_cost
            return _Line(direction, search), guess * direction, jnp.asarray(sure), cost

        line, left, sure, cost = jax.lax.cond(
            accepted, new_line, lambda: (plan.search, plan.left, plan.sure, np.int32(0))
        )
        return Plan(line.search.size * line.direction, left, line, memory, sure, cost)

    def _detour(self, plan: Plan, direction: jax.Array) -> Plan:
        return plan._replace(
            move=direction, search=_Line(direction, plan.search.search.restarted(1))
        )

    def _safeguarded(self) -> bool:
        return self.step is None

    def _patience(self, steps: AnyArray) -> AnyArray:
        if isinstance(self.step, Fixed):  # f need not fall at each step
            return 100 + steps // 2
        return 50 if isinstance(self.step, Exact) else 10

    def _iteration_cost(self, plan: Plan) -> AnyArray:
        return self._first_cost(None)

    def _first_cost(self, layout: Layout | None) -> int:
        return 1 + self._direction_cost + self._rule._cost()


def first_guess(here: Point) -> jax.Array:
    """A size for a step down the gradient while nothing is known of the curvature."""
    largest = jnp.abs(here.position).max()
    steepest = jnp.abs(here.gradient).max()
    return jnp.where(largest > 0, 0.25 * largest, 0.25) / positive_or_one(steepest)


def secant(attempt: Attempt) -> tuple[jax.Array, jax.Array]:
    """The move s and the change in gradient y, among the entries that no bound holds."""
    free = attempt.here.free & attempt.there.free
    change = attempt.there.gradient - attempt.here.gradient
    return jnp.where(free, attempt.move, 0), jnp.where(free, change, 0)
