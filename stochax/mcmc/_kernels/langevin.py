"""Kernels that follow the Langevin diffusion."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.batching import when
from stochax._core.inputs.checks import check_count, check_positive
from stochax._core.reporting.notices import Notice
from stochax._core.running.noise import normal_like, split
from stochax._core.trees.arrays import AnyArray, Key, PyTree, select
from stochax._core.trees.records import as_pytree, method, static
from stochax._model.minibatch import check_rows, estimated
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import Kernel, State, StepInfo, Traits, diffusion_traits, metropolis


@method
class MALA(Kernel):
    """Metropolis-adjusted Langevin: propose y = x + γ∇log π(x) + √(2γ)·ξ, then accept or not.

    Args:
        step_size: γ: one number, or a pytree like the start. ``None`` tunes it, together with a
            preconditioner for the scales and correlations of the parameters.
    """

    step_size: PyTree = None

    uses_gradient: ClassVar[bool] = True
    _step_power: ClassVar[int] = 2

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
    """Unadjusted Langevin: move to x + γ∇log π(x) + √(2γ)·ξ, with no Metropolis correction.

    Its draws are biased, and a result warns of that. On a standard normal, their variance is 1/(1 −
    γ/2).

    Args:
        step_size: γ: one number, a pytree like the start, or a function of the step's number n,
            such as ``lambda n: 0.5 / (1 + n) ** (1 / 3)``. Warm-up steps count toward n. The bias
            vanishes if the step sizes fall to zero but have an infinite sum, and you weight each
            draw by its ``stats["step_size"]``.
        batch_size: How many rows of the data each step reads, which gives stochastic-gradient
            Langevin dynamics (SGLD). The log-density must be a `stochax.Model`. A control variate
            keeps the gradient's noise small, and is refreshed from the whole data at steps 0, 8,
            16, 32 and so on.
    """

    step_size: PyTree
    batch_size: int | None = static(default=None)

    uses_gradient: ClassVar[bool] = True
    _is_exact: ClassVar[bool] = False
    _remedy: ClassVar[str] = "Try a smaller `step_size`."

    def __post_init__(self) -> None:
        if self.step_size is None:
            raise ValueError("ULA needs a step_size: it accepts every move, so none can be tuned.")
        if callable(self.step_size):
            vars(self)["step_size"] = as_pytree(self.step_size)
        else:
            vars(self)["step_size"] = check_positive("step_size", self.step_size)
        if self.batch_size is not None:
            vars(self)["batch_size"] = check_count("batch_size", self.batch_size)

    def init(self, position: AnyArray, target: Target) -> State:
        point = super().init(position, target)
        anchor = point if self.batch_size else None
        return State(point, Clock(jnp.int32(0), jnp.zeros((), point.position.dtype), anchor))

    def step(self, key: Key, here: State, target: Target) -> tuple[State, StepInfo]:
        count, _, anchor = here.memory
        size = self.step_size(count) if callable(self.step_size) else self.step_size
        gamma = target._spread("step_size", size)
        due = bool(self.batch_size) & (count >= 8) & (count & (count - 1) == 0)
        if self.batch_size:
            key, rows_key = split(key)
            anchor = when(due, lambda _: target.at(here.position, gradient=True), anchor)
            target = estimated(target, rows_key, self.batch_size, anchor)
        there = target.at(_diffuse(key, here.point, gamma), gradient=True)
        sound = jnp.isfinite(there.logdensity) & jnp.isfinite(there.gradient).all()
        info = StepInfo(acceptance=sound, diverging=~sound, num_gradients=1 + due)
        return State(select(sound, there, here.point), Clock(count + 1, gamma.mean(), anchor)), info

    def _own_code(self, key: Key, position: AnyArray, target: Target) -> PyTree:
        size = self.step_size
        return [size(jnp.int32(count)) for count in (0, 1000)] if callable(size) else None

    def _check_target(self, target: Target, position: np.ndarray) -> None:
        if self.batch_size:
            check_rows(target, self.batch_size, position)

    def _exact_points(self, states: State) -> Point:
        """With minibatches, the chain's own log-density is only an estimate."""
        return states.memory.anchor if self.batch_size else states.point

    def stats_of(self, states: State) -> dict[str, np.ndarray]:
        return {"step_size": states.memory.step_size}

    def traits_for(self, size: int) -> Traits:
        message = (
            "ULA has no Metropolis correction, so its draws are biased by an amount that grows "
            "with step_size. MALA makes the same proposal and is exact."
        )
        if self.batch_size:
            message = (
                "SGLD has no Metropolis correction and a noisy gradient, so its draws are biased "
                "by an amount that grows with step_size and falls with batch_size. Halve "
                "step_size to see how large the bias is, or use sx.approximate, which checks its "
                "own accuracy."
            )
        return Traits(caveat=Notice("biased_method", message))


class Clock(NamedTuple):
    """The count of ULA's steps, the size of the last, and the anchor of any minibatches."""

    count: AnyArray
    step_size: AnyArray
    anchor: Point | None = None


def _diffuse(key: Key, here: Point, gamma: jax.Array) -> jax.Array:
    """One Euler step of the diffusion: x + γ∇log π(x) + √(2γ)·ξ."""
    noise = normal_like(key, here.position)
    return here.position + gamma * here.gradient + jnp.sqrt(2 * gamma) * noise
