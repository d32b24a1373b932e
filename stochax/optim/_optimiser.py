"""What every method of `minimize` has in common."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.checks import check_instance
from stochax._core.trees.arrays import AnyArray, Key, PyTree
from stochax._core.trees.layout import Layout
from stochax.optim._objective import Objective
from stochax.optim._status import RUNNING


class Effort(NamedTuple):
    """An amount of work: a budget, or the counts at which to pause."""

    evaluations: AnyArray
    steps: AnyArray


class Task(NamedTuple):
    """One problem, inside a trace.

    Attributes:
        room: How many iterates `Tally.trail` can hold.
        most_steps: A bound on the steps that is known when the program is compiled.
    """

    objective: Objective
    start: AnyArray
    key: Key
    budget: Effort
    tolerance: Any
    room: int
    conditions: Any = None
    most_steps: int = 2**31

    def escaped(self, position: jax.Array) -> jax.Array:
        """Whether a position is on its way to infinity, and about to overflow."""
        far = np.finfo(self.objective.layout.narrowest).max ** 0.5
        return jnp.any(jnp.abs(position) > far + 1e6 * jnp.abs(self.start))


class Tally(NamedTuple):
    """The progress of a solve.

    Attributes:
        trail: A ring buffer of iterates. Row ``steps % room`` is a position followed by its value.
    """

    status: AnyArray
    evaluations: AnyArray
    steps: AnyArray
    trail: AnyArray

    @classmethod
    def start(cls, task: Task) -> "Tally":
        trail = jnp.full((task.room, len(task.start) + 1), jnp.nan, task.start.dtype)
        return cls(jnp.int32(RUNNING), jnp.int32(0), jnp.int32(0), trail)

    def noted(self, position: jax.Array, value: jax.Array) -> "Tally":
        """The tally with this position and value recorded as the iterate of the current step."""
        if not len(self.trail):
            return self
        row, place = jnp.append(position, value), self.steps % len(self.trail)
        return self._replace(trail=jax.lax.dynamic_update_index_in_dim(self.trail, row, place, 0))

    def before(self, pause: Effort) -> jax.Array:
        return (self.evaluations < pause.evaluations) & (self.steps < pause.steps)


class Optimiser(abc.ABC):
    """A method for `minimize`. Its state is a record with a ``tally`` and a best point ``here``."""

    _needs_key: ClassVar[bool] = False
    _needs_jacobian: ClassVar[bool] = False

    # These run on the host.

    def _integers(self, point: PyTree, args: tuple[Any, ...]) -> list[bool]:
        """For each leaf of a start, whether it stays an integer or Boolean if it is one."""
        return [False] * len(jax.tree.leaves(point))

    def _default_budget(self, size: int) -> int:
        return 20_000 + 10 * size

    def _default_tolerance(self, eps: float) -> float:
        return max(1e-8, 100 * eps)

    def _prepare(self, layout: Layout, start: AnyArray, budget: int) -> "Optimiser":
        """The method to run, after checking that it suits this problem and budget."""
        return self

    # These run in compiled code.

    @abc.abstractmethod
    def _start(self, task: Task) -> Any:
        """The first state, which has not evaluated anything."""

    @abc.abstractmethod
    def _run(self, task: Task, state: Any, pause: Effort) -> Any:
        """Go on until the solve ends or reaches ``pause``. Pausing must not change the result."""

    def _findings(self, task: Task, state: Any) -> dict[str, AnyArray]:
        """What a result needs to know besides the point and the tally."""
        return {}


NO_PAUSE = Effort(np.int32(2**31 - 1), np.int32(2**31 - 1))


def check_optimiser(method: Any, *, fitting: bool, key: Any) -> None:
    check_instance("method", method)
    if hasattr(method, "init") and hasattr(method, "update"):
        raise TypeError("method is an optax optimiser. Wrap it: sx.optim.Optax(optimiser).")
    if not isinstance(method, Optimiser):
        raise TypeError(
            "method must come from sx.optim or sx.search, as sx.optim.LBFGS() and "
            f"sx.search.CMAES() do; got {method!r:.60}."
        )
    name = type(method).__name__
    if method._needs_jacobian and not fitting:
        raise TypeError(f"{name} needs residuals, not their sum. Call sx.least_squares with them.")
    if method._needs_key and key is None:
        raise TypeError(f"{name} is random, and needs a key. Pass key=0, or any other integer.")
