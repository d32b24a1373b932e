"""Propose from a normal law that is close to the target, a batch at a time."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.batching import batch_size, when
from stochax._core.running.noise import normals, split
from stochax._core.trees.arrays import AnyArray, Key, dot, namespace
from stochax._core.trees.records import method, replace
from stochax._geometry.linear import Dense
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import Kernel, State, StepInfo, Traits, metropolis
from stochax.mcmc._kernels.hamiltonian import Particle, leapfrog, usual_step_size

_BATCH = 32


class Queue(NamedTuple):
    """Independent proposals, their log-densities, and how many are ``left`` to be made."""

    positions: AnyArray
    logdensities: AnyArray
    left: AnyArray


@method
class BatchedLaplace(Kernel):
    """The independence sampler for a target whose density is costly and nearly normal.

    Proposals do not depend on the chain. So a batch of them is evaluated at once, which reads the
    data once for all and needs no gradient, and each step then takes one. With each batch comes one
    trajectory of HMC, which carries a chain out of a tail that ``law`` neglects.

    Only warm-up makes this kernel.
    """

    law: Dense
    step_size: AnyArray = None

    def __repr__(self) -> str:
        return "BatchedLaplace()"

    def init(self, position: AnyArray, target: Target) -> State:
        return State(point := target.at(position), self.memory_at(point))

    def memory_at(self, points: Point) -> Queue:
        xp, logs = namespace(points), points.logdensity
        positions = xp.repeat(points.position[..., None, :], _BATCH, -2)
        return Queue(
            positions, xp.repeat(logs[..., None], _BATCH, -1), xp.zeros(logs.shape, np.int32)
        )

    def step(self, key: Key, here: State, target: Target) -> tuple[State, StepInfo]:
        batch_key, local_key, accept_key = split(key, 3)
        steps, empty = _steps(len(here.position)), here.memory.left == 0

        def refilled(old: tuple[State, AnyArray]) -> tuple[State, AnyArray]:
            point, info = self._travelled(local_key, old[0].point, target)
            return State(point, self._queue(batch_key, point, target)), info.diverging

        (point, queue), broke = when(empty, refilled, (here, jnp.bool_(False)))
        left = queue.left - 1
        proposal = Point(queue.positions[left], queue.logdensities[left])
        point, info = metropolis(
            accept_key, point, proposal, self._weight(proposal) - self._weight(point)
        )
        info = replace(
            info,
            diverging=info.diverging | broke,
            num_gradients=empty * (steps + 1),
            energy=-here.logdensity,
            _evaluations=1 + empty * (steps + 1),
        )
        return State(point, queue._replace(left=left)), info

    def _weight(self, point: Point) -> jax.Array:
        z = self.law.inverse(point.position)
        return point.logdensity + dot(z, z) / 2

    def _queue(self, key: Key, like: Point, target: Target) -> Queue:
        noise = normals(key, (_BATCH, len(like.position)), like.position.dtype)
        positions = self.law.centre + noise @ self.law.matrix.T
        width = batch_size(target._density, like.position, most=_BATCH)
        logs = jax.lax.map(lambda x: target.at(x).logdensity, positions, batch_size=width)
        return Queue(positions, logs, jnp.int32(_BATCH))

    def _travelled(self, key: Key, here: Point, target: Target) -> tuple[Point, StepInfo]:
        """HMC in the law's units, about the chain's own position."""
        move_key, accept_key = split(key)
        view = target._view(lambda z: target._density(here.position + self.law.times(z)))
        momentum = normals(move_key, here.position.shape, here.position.dtype)
        start = Particle(view.at(0 * here.position, gradient=True), momentum)
        steps = _steps(len(momentum))
        end = jax.lax.fori_loop(0, steps, lambda _, at: leapfrog(at, view, self.step_size), start)
        there = Point(here.position + self.law.times(end.point.position), end.point.logdensity)
        return metropolis(accept_key, here, there, start.energy() - end.energy())

    def traits_for(self, size: int) -> Traits:
        usual, most = usual_step_size(size), _BATCH + _steps(size) + 1
        guesses, bound = {"step_size": usual}, (usual, np.inf)
        return Traits(
            guesses=guesses,
            acceptance=0.5,
            avoid=bound,
            stride=1,
            max_evaluations=most,
            lockstep=False,
        )


def _steps(size: int) -> int:
    """Those of a quarter turn."""
    return math.ceil(math.pi / 2 / usual_step_size(size))
