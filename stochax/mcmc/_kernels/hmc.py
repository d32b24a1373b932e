"""Hamiltonian Monte Carlo with trajectories of one length, which suits many chains at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.running.noise import Uniforms, normal_like, split
from stochax._core.trees.arrays import AnyArray, Key
from stochax._core.trees.records import method, replace
from stochax._model.target import Target
from stochax.mcmc._kernel import Kernel, State, StepInfo, Traits, metropolis
from stochax.mcmc._kernels.hamiltonian import (
    Limits,
    Particle,
    SetLength,
    Step,
    diverged,
    integrate,
    usual_step_size,
)
from stochax.mcmc._kernels.length import MAX_STEPS, next_length


@method
class HMC(SetLength):
    """Draw a momentum, take ``num_steps`` leapfrog steps, and accept with min(1, exp(−ΔH)).

    Every chain takes the same number of steps, so none waits for another under ``vmap``. While
    either setting is tuned, each trajectory's step is shortened by a random factor between 1 and 2,
    so that no length resonates with the target.

    Args:
        step_size: The leapfrog step size. ``None`` tunes it, and the mass matrix.
        num_steps: The leapfrog steps in a trajectory. ``None`` tunes it across the chains, by the
            ChEES criterion of Hoffman, Radul and Sountsov (2021).
        target_acceptance: As for `NUTS`.
    """

    def init(self, position: AnyArray, target: Target) -> State:
        point = super().init(position, target)
        one = jnp.ones((), point.position.dtype)
        return State(point, Move(0 * point.position, one, one))

    def step(self, key: Key, here: State, target: Target) -> tuple[State, StepInfo]:
        move_key, accept_key = split(key)
        limits, step_size = self._limits or Limits(), target._spread("step_size", self.step_size)
        share = jnp.ones((), step_size.dtype)
        if self._length is not None or self._limits is not None:
            share = (0.5 + 0.5 * Uniforms.of(move_key).at(0)).astype(step_size.dtype)
        count = self.num_steps or self._tuned_count(limits)

        start = Particle(here.point, normal_like(move_key, here.position))

        def extend(_: jax.Array, carry: tuple[Step, jax.Array]) -> tuple[Step, jax.Array]:
            (at, cost, reversible), refined = carry
            step = integrate(at, target, share * step_size, limits.refine)
            whole = Step(step.particle, cost + step.cost, reversible & step.reversible)
            return whole, refined + (step.cost > 1)

        first = (Step(start, jnp.int32(0), jnp.bool_(True)), jnp.int32(0))
        (end, cost, reversible), refined = jax.lax.fori_loop(0, count, extend, first)
        error = end.energy() - start.energy()
        log_ratio = jnp.where(reversible, -error, -jnp.inf)
        there, info = metropolis(accept_key, here.point, end.point, log_ratio)

        info = StepInfo(
            acceptance=jnp.where(refined > 0, 0, info.acceptance),  # so that such steps stay few
            diverging=diverged(error, limits.energy_error),
            at_limit=self.num_steps is None and count >= MAX_STEPS,
            num_gradients=cost,
            energy=start.energy(),
        )
        return State(there, Move(there.position - here.position, step_size.mean(), share)), info

    def _tuned_count(self, limits: Limits) -> Any:
        return jnp.minimum(jnp.round(self._tuned_length()).astype(jnp.int32), limits.gradients)

    def traits_for(self, size: int) -> Traits:
        step = usual_step_size(size)
        length = 2.2 / step if self._length is None else float(self._length)  # a quarter orbit
        return Traits(
            guesses={"step_size": 1.3 * step} | ({} if self.num_steps else {"_length": length}),
            acceptance=self.target_acceptance,
            stride=1,
            max_evaluations=self.num_steps or round(length),
        )

    def learn_from(self, states: State) -> Kernel:
        if self._length is None:
            return self
        length = next_length(self._length.round(), states.position, *states.memory)
        return replace(self, _length=length)


class Move(NamedTuple):
    """The last trajectory's displacement, its full step size, and the fraction of that it used."""

    jump: AnyArray
    step_size: AnyArray
    share: AnyArray
