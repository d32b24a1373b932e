"""Kernels that follow the Langevin diffusion."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.checks import check_positive
from stochax._core.reporting.notices import Notice
from stochax._core.running.noise import normal_like, split
from stochax._core.trees.arrays import AnyArray, Key, PyTree, select
from stochax._core.trees.records import as_pytree, method
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import Kernel, State, StepInfo, Traits, diffusion_traits, metropolis


@method
class MALA(Kernel):
    """Metropolis-adjusted Langevin: propose y = x + γ∇log π(x) + √(2γ)·ξ, then accept or not.

    Args:
        step_size: γ: one number, or a pytree like the start. ``None`` tunes it, and a metric.
    """

    step_size: PyTree = None

    uses_gradient: ClassVar[bool] = True

    def __post_init__(self) -> None:
        vars(self)["step_size"] = check_positive("step_size", self.step_size)

    def step(self, key: Key, here: Point, target: Target) -> tuple[Point, StepInfo]:
        gamma = target._spread("step_size", self.step_size)
        move_key, accept_key = split(key)
        there = target.at(_diffuse(move_key, here, gamma), gradient=True)

        # log q(y | x) = −‖y − x − γ∇log π(x)‖² / 4γ. In log q(x | y) − log q(y | x) most cancels.
        slope, bend = (there.gradient + here.gradient) / 2, (there.gradient - here.gradient) / 2
        asymmetry = -slope * (there.position - here.position + gamma * bend)
        log_ratio = there.logdensity - here.logdensity + asymmetry.sum(dtype=here.logdensity.dtype)
        return metropolis(accept_key, here, there, log_ratio)

    def traits_for(self, size: int) -> Traits:
        return diffusion_traits(size)


@method
class ULA(Kernel):
    """Unadjusted Langevin: move to x + γ∇log π(x) + √(2γ)·ξ, always.

    Its draws are biased, and a result says so. On a standard normal, their variance is
    1/(1 − γ/2).

    Args:
        step_size: γ: one number, a pytree like the start, or a function of the step's number n,
            such as ``lambda n: 0.5 / (1 + n) ** (1 / 3)``. Warm-up steps count toward n. Steps that
            fall to zero with an infinite sum remove the bias, if each draw is weighted by its
            ``stats["step_size"]``.
    """

    step_size: PyTree

    uses_gradient: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.step_size is None:
            raise ValueError("ULA needs a step_size: it accepts every move, so none can be tuned.")
        if callable(self.step_size):
            vars(self)["step_size"] = as_pytree(self.step_size)
        else:
            vars(self)["step_size"] = check_positive("step_size", self.step_size)

    def init(self, position: AnyArray, target: Target) -> State:
        point = super().init(position, target)
        return State(point, Clock(jnp.int32(0), jnp.zeros((), point.position.dtype)))

    def step(self, key: Key, here: State, target: Target) -> tuple[State, StepInfo]:
        count = here.memory.count
        size = self.step_size(count) if callable(self.step_size) else self.step_size
        gamma = target._spread("step_size", size)
        there = target.at(_diffuse(key, here.point, gamma), gradient=True)
        sound = jnp.isfinite(there.logdensity) & jnp.isfinite(there.gradient).all()
        info = StepInfo(acceptance=sound, diverging=~sound, num_gradients=1)
        return State(select(sound, there, here.point), Clock(count + 1, gamma.mean())), info

    def stats_of(self, states: State) -> dict[str, np.ndarray]:
        return {"step_size": states.memory.step_size}

    def traits_for(self, size: int) -> Traits:
        message = (
            "ULA has no Metropolis correction, so its draws are biased by an amount that grows "
            "with step_size. MALA makes the same proposal and is exact."
        )
        return Traits(caveat=Notice("biased_method", message))


class Clock(NamedTuple):
    """How many steps a chain of ULA has taken, and the size of the last."""

    count: AnyArray
    step_size: AnyArray


def _diffuse(key: Key, here: Point, gamma: jax.Array) -> jax.Array:
    """One Euler step of the diffusion: x + γ∇log π(x) + √(2γ)·ξ."""
    noise = normal_like(key, here.position)
    return here.position + gamma * here.gradient + jnp.sqrt(2 * gamma) * noise
