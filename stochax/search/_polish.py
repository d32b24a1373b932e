"""Polishing: refine the best point of a run with L-BFGS, one evaluation at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.trees.arrays import AnyArray
from stochax.optim._descent import State, iterate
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
        """The state after one iteration, and the point that was evaluated."""
        here, begins = self.descent.here, self.descent.tally.evaluations == 0
        origin = jnp.where(begins, best.position, self.origin)
        here = here._replace(position=jnp.where(begins, origin, here.position))
        descent, there = iterate(LBFGS(), _from(task, origin), self.descent._replace(here=here))
        return Polish(origin, descent), Found(there.position, there.value)

    def goes_on(self) -> jax.Array:
        """Whether to continue. The cap on evaluations is for a gradient that is no help."""
        tally = self.descent.tally
        return (tally.status == RUNNING) & (tally.evaluations < 200 + 100 * len(self.origin))


def _from(task: Task, origin: jax.Array) -> Task:
    tolerance = Tolerance(step=LBFGS()._default_tolerance(task.objective.eps))
    return task._replace(start=origin, tolerance=tolerance, room=0)
