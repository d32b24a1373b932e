"""The Metropolis-adjusted microcanonical sampler (arXiv 2503.01707).

A particle moves at unit speed, and the gradient only turns it. Turning does not preserve volume.
The log of the volume lost takes the place of the kinetic energy in the Metropolis decision.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.running.noise import normals, split
from stochax._core.trees.arrays import AnyArray, Key, PyTree, dot, map_nodes
from stochax._core.trees.records import method, replace
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import Kernel, State, StepInfo, Traits, metropolis
from stochax.mcmc._kernels.hamiltonian import Limits, SetLength, diverged
from stochax.mcmc._kernels.length import MAX_STEPS, USUAL_ANGLE, next_distance

_OUTER = 0.1931833275037836
"""The share of a step in each of its outer turns, which gives the least error (McLachlan, 1995)."""
_GOLDEN = (math.sqrt(5) - 1) / 2
_ACCEPTANCE = 0.9


@method
class Microcanonical(SetLength):
    """The Metropolis-adjusted microcanonical sampler of Robnik, Cohn-Gordon and Seljak (2025).

    It draws a direction, follows it at unit speed while the gradient bends it, and accepts or
    rejects the end point. In many dimensions it needs about half the gradients of `NUTS`, and it
    builds no tree.

    If either setting is tuned, the length of a trajectory varies from step to step. It is the same
    in all chains, so none waits for another under ``vmap``. The ``energy`` that this kernel reports
    is minus the log-density.

    Args:
        step_size: The distance covered in one step, which takes two gradients. About 3·d^¼ suits a
            standard normal in d dimensions. ``None`` tunes it, and the mass matrix.
        num_steps: The steps in a trajectory. ``None`` takes enough to move the slowest parameter.
        target_acceptance: The mean acceptance that tuning aims at. ``None`` is 0.9.

    >>> fit = sx.sample(lambda x: -0.5 * x @ x, jnp.zeros(50), key=0,
    ...                 method=sx.mcmc.Microcanonical())
    >>> round(float(fit.draws.std()), 1)
    1.0
    """

    def init(self, position: AnyArray, target: Target) -> State:
        point = super().init(position, target)
        return State(point, Flight(0 * point.position, jnp.zeros((), point.position.dtype)))

    def step(self, key: Key, here: State, target: Target) -> tuple[State, StepInfo]:
        move_key, accept_key = split(key)
        limits, phase = self._limits or Limits(), (here.memory.phase + _GOLDEN) % 1
        step_size, count, at_limit = self._steps(target._spread("step_size", self.step_size), phase)

        # On a line nothing can turn, so a second, flat dimension is added.
        direction = normals(move_key, (max(len(here.position), 2),), here.position.dtype)
        start = _Ray(here.position, direction / _norm(direction), jnp.zeros_like(here.logdensity))
        end, work = _follow(start, here.point.gradient, target, step_size, count)
        error = work - (end.logdensity - here.logdensity)
        there, info = metropolis(accept_key, here.point, end, -error)

        diverging = diverged(error, limits.energy_error)
        info = StepInfo(info.acceptance, diverging, at_limit, 2 * count, -here.logdensity)
        return State(there, Flight(there.position - here.position, phase)), info

    def _steps(self, longest: jax.Array, phase: jax.Array) -> tuple[jax.Array, AnyArray, AnyArray]:
        """The size and the count of this trajectory's steps, and whether it is cut short."""
        if self.num_steps is not None:
            return longest * (1 if self._limits is None else (1 + phase) / 2), self.num_steps, False
        exact = jnp.maximum(self._tuned_length() / longest.mean(), 1) * (0.5 + phase)
        count = jnp.ceil(exact)
        most = jnp.minimum((self._limits or Limits()).gradients, MAX_STEPS) // 2
        return longest * (exact / count), jnp.minimum(count, most).astype(jnp.int32), count > most

    def traits_for(self, size: int) -> Traits:
        radius = math.sqrt(size)
        guesses = {"step_size": min(3 * math.sqrt(radius), 1.7 * radius)}
        return Traits(
            guesses=guesses | ({} if self.num_steps else {"_length": USUAL_ANGLE * radius}),
            acceptance=_ACCEPTANCE if self.target_acceptance is None else self.target_acceptance,
            stride=1,
            max_evaluations=2 * self.num_steps if self.num_steps else MAX_STEPS,
        )

    def learn_from(self, states: State) -> Kernel:
        if self._length is None:
            return self
        length = next_distance(self._length, states.position, states.memory.jump)
        return replace(self, _length=length)


class Flight(NamedTuple):
    """How the last trajectory moved the chain, and the number in [0, 1) that set its length."""

    jump: AnyArray
    phase: AnyArray


def in_step(states: PyTree) -> PyTree:
    """The states with their sequence of lengths begun again, so that runs under vmap share it."""
    return map_nodes(Flight, lambda flight: flight._replace(phase=0 * flight.phase), states)


class _Ray(NamedTuple):
    """A position, a unit direction, and the log of the volume that turning has lost so far."""

    position: jax.Array
    direction: jax.Array
    work: jax.Array

    def turned(self, force: jax.Array) -> "_Ray":
        """The exact solution of u' = (I − u·uᵀ)·force/(d − 1), after unit time."""
        freedom = len(self.direction) - 1
        force = force if len(force) > 1 else jnp.append(force, 0)
        strength = _norm(force) + jnp.finfo(force.dtype).tiny
        angle, against = strength / freedom, 1 - dot(self.direction, force) / strength
        # The usual cosh and sinh are divided by exp(angle), so as to neither overflow nor cancel.
        fall = -jnp.expm1(-angle)
        added = fall * (1 - 0.5 * fall * against) / strength
        direction = (1 - fall) * self.direction + added * force
        # The length is 1 + shrink. That is more exact in a slight turn, but cancels in a U-turn.
        length, shrink = _norm(direction), -0.5 * against * fall * (2 - fall)
        log_length = jnp.where(shrink > -0.5, jnp.log1p(shrink), jnp.log(length))
        return _Ray(self.position, direction / length, self.work + freedom * (angle + log_length))

    def moved(self, distance: jax.Array) -> "_Ray":
        return self._replace(
            position=self.position + distance * self.direction[: len(self.position)]
        )


def _follow(
    ray: _Ray, gradient: jax.Array, target: Target, step_size: jax.Array, count: AnyArray
) -> tuple[Point, jax.Array]:
    """Where ``count`` steps end, and their work. A step is: turn, move, turn, move, turn.

    The last turn of one step and the first of the next are made as one. The log-density is needed
    only at the end, and a gradient alone can take half as long.
    """

    def stage(ray: _Ray, gradient: jax.Array, share: AnyArray) -> _Ray:
        return ray.turned(share * step_size * gradient).moved(0.5 * step_size)

    def onward(index: jax.Array, ray: _Ray) -> _Ray:
        share = jnp.where(index % 2, 1 - 2 * _OUTER, 2 * _OUTER)
        return stage(ray, target.at(ray.position, gradient=True).gradient, share)

    ray = jax.lax.fori_loop(1, 2 * count, onward, stage(ray, gradient, _OUTER))
    end = target.at(ray.position, gradient=True)
    return end, ray.turned(_OUTER * step_size * end.gradient).work


def _norm(vector: jax.Array) -> jax.Array:
    return jnp.sqrt(dot(vector, vector))
