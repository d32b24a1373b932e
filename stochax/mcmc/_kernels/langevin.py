"""Kernels that follow the Langevin diffusion."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from stochax._core.arrays import Key, PyTree
from stochax._core.checks import check_positive
from stochax._core.keys import normal_like, split
from stochax._core.records import method
from stochax.mcmc._adaptation.tuned import tune
from stochax.mcmc._kernel import Kernel, StepInfo, metropolis
from stochax.mcmc._space import Space
from stochax.mcmc._target import Point, Target


@method
class MALA(Kernel):
    """Metropolis-adjusted Langevin: propose y = x + γ∇log π(x) + √(2γ)·ξ, then accept or not.

    Args:
        step_size: γ: one number, or a pytree like the start. ``None`` tunes it, and a metric.
    """

    step_size: PyTree = None

    uses_gradient: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_positive("step_size", self.step_size)

    def step(self, key: Key, here: Point, target: Target) -> tuple[Point, StepInfo]:
        gamma = target._spread("step_size", self.step_size)

        def log_proposal(to: Point, start: Point) -> jax.Array:
            noise = to.position - start.position - gamma * start.gradient
            return -jnp.sum(noise**2 / (4 * gamma), dtype=here.logdensity.dtype)

        move_key, accept_key = split(key)
        there = target.at(_diffuse(move_key, here, gamma), gradient=True)
        log_ratio = there.logdensity - here.logdensity
        log_ratio += log_proposal(here, there) - log_proposal(there, here)
        return metropolis(accept_key, here, there, log_ratio)

    def _prepare(self, space: Space) -> Kernel:
        return tune(self, "step_size", space, guess=1.36 * space.free.size ** (-1 / 3), goal=0.574)

    def _stride(self, space: Space) -> int:
        return round(3 * space.free.size ** (1 / 3))


def _diffuse(key: Key, here: Point, gamma: jax.Array) -> jax.Array:
    """One Euler step of the diffusion: x + γ∇log π(x) + √(2γ)·ξ."""
    noise = normal_like(key, here.position)
    return here.position + gamma * here.gradient + jnp.sqrt(2 * gamma) * noise
