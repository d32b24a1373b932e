"""L-BFGS from the best point of a run, one evaluation at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.trees.arrays import AnyArray
from stochax.optim._descent import State, turn
from stochax.optim._methods.lbfgs import LBFGS
from stochax.optim._optimiser import Task
from stochax.optim._status import RUNNING
from stochax.optim._stopping import Tolerance
from stochax.search._settling import Found


class Polish(NamedTuple):
    origin: AnyArray
    descent: State

    @classmethod
    def start(cls, task: Task) -> "Polish":
        return cls(task.start, LBFGS()._start(_from(task, task.start)))

    def advanced(self, task: Task, best: Found) -> tuple["Polish", Found]:
        """The polish after one turn, and the point that it evaluated."""
        here, begins = self.descent.here, self.descent.tally.evaluations == 0
        origin = jnp.where(begins, best.position, self.origin)
        here = here._replace(position=jnp.where(begins, origin, here.position))
        descent, there = turn(LBFGS(), _from(task, origin), self.descent._replace(here=here))
        return Polish(origin, descent), Found(there.position, there.value)

    def goes_on(self) -> jax.Array:
        """Where the gradient is no help, it soon ends."""
        tally = self.descent.tally
        return (tally.status == RUNNING) & (tally.evaluations < 200 + 100 * len(self.origin))


def _from(task: Task, origin: jax.Array) -> Task:
    tolerance = Tolerance(step=LBFGS()._default_tolerance(task.objective.eps))
    return task._replace(start=origin, tolerance=tolerance, room=0)
