"""Run a descent from the host, on a function that only the host can evaluate.

An iteration of the descent loop evaluates one point, which the state names in advance. So the host
expands the marginal there, and hands the iteration that quadratic as its objective. The programs
hold none of the user's code, and serve every model with as many parameters.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.derivatives import in_float64
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import dot
from stochax._core.trees.layout import Layout
from stochax.optim._box import Box
from stochax.optim._descent import Descent, State, check_convergence, iterate
from stochax.optim._integrated.expansion import Differences, Expansion, Quadratic
from stochax.optim._integrated.integral import Mass
from stochax.optim._methods.newton import Newton
from stochax.optim._objective import Objective, Point
from stochax.optim._optimiser import Effort, Task
from stochax.optim._status import IN_DOUBT, Status
from stochax.optim._stopping import Tolerance

_NOISE = 1e-8
"""How far a change in the log-likelihood may differ from what its differences predict."""
_NOTABLE = 0.25
"""The share of a curvature that Newton's direction may leave out. The convergence check has all."""


class Ending(NamedTuple):
    """Where a descent ended.

    Attributes:
        trail: The position and the value at the start, and after each step.
        early: Whether a stopping test held though much of the way was left.
    """

    expansion: Expansion
    status: int
    spent: Effort
    trail: list[np.ndarray]
    early: bool = False


class _Setting(NamedTuple):
    start: Any
    box: Box
    budget: Effort
    tolerance: Tolerance


def descend(
    differences: Differences,
    method: Descent,
    first: Mass,
    budget: Effort,
    tolerance: Tolerance,
    bar: Progress,
    sign: int,
) -> Ending:
    """Go downhill from the ``first`` mass. Ctrl-C returns the point that was reached."""
    share, box = _NOTABLE if isinstance(method, Newton) else 1.0, differences.box
    here = differences.expanded(first, share)
    setting, mass = _Setting(here.quadratic.centre, box, budget, tolerance), first
    trail, checked = [np.append(first.mode, first.value)], None

    def run(move: Any, *given: Any) -> State:
        with in_float64():
            return jax.device_get(_moved(move, method, setting, *given))

    state = run(_iterate, here.quadratic, run(_start, here.quadratic, None))
    try:
        while (status := state.tally.status) < 0:
            if status == IN_DOUBT:
                checked = here = here if checked is here else differences.expanded(mass, 0)
                state = run(check_convergence, here.quadratic, state)
                continue
            point = np.clip(state.here.position + state.plan.move, *box)
            (trial,) = differences.masses([point], here)
            there = differences.expanded(trial, share) if trial.value < mass.value + 1 else None
            quadratic = there.quadratic if there else _rejected(here.quadratic, point, trial.value)
            last, state = state, run(_iterate, quadratic, state)
            if state.tally.steps > last.tally.steps:
                if there is None:  # a fixed step is taken even uphill
                    there = differences.expanded(trial, share)
                    state = run(_iterate, there.quadratic, last)
                here, mass = there, trial
                trail.append(np.append(mass.mode, mass.value))
            bar.advance(1, f"value {sign * mass.value:.6g}")
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    spent = Effort(state.tally.evaluations, len(trail) - 1)
    early = state.check.early and state.check.value == state.here.value
    return Ending(here, int(status), spent, trail, bool(early))


def _rejected(here: Quadratic, point: np.ndarray, value: float) -> Quadratic:
    """A point that is far uphill is not worth its differences. A parabola gives its slope."""
    move = point - here.centre
    excess = 2 * (value - here.value - here.gradient @ move) / (move @ move)
    return Quadratic(point, value, np.nan_to_num(here.gradient + excess * move), here.hessian)


@dataclasses.dataclass(frozen=True)
class _Differenced(Objective):
    """An objective whose derivatives have about ten digits."""

    @functools.cached_property
    def eps(self) -> float:
        return 1e-10

    def rounding(self, point: Point) -> jax.Array:
        return _NOISE + 1e-13 * jnp.abs(point.value)


@functools.partial(jax.jit, static_argnums=0)
def _moved(move: Any, method: Descent, setting: _Setting, near: Quadratic, state: Any) -> State:
    def function(position: jax.Array) -> jax.Array:
        offset = position - near.centre
        return near.value + dot(offset, near.gradient + dot(near.hessian, offset) / 2)

    start, box, budget, tolerance = setting
    objective = _Differenced("f", function, jax.ShapeDtypeStruct((), float), Layout.of(start), box)
    task = Task(objective, start, jax.random.key(0), budget, tolerance, 0)
    state = move(method, task, state)
    status, spent = state.tally.status, method._budget_status(task, state)
    in_doubt = (status == IN_DOUBT) & (state.tally.evaluations < budget.evaluations)
    status = jnp.where((status < 0) & ~in_doubt, spent, status)
    return state._replace(tally=state.tally._replace(status=status))


def _start(method: Descent, task: Task, _: None) -> State:
    return method._start(task)


def _iterate(method: Descent, task: Task, state: State) -> State:
    return iterate(method, task, state)[0]
