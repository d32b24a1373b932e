"""Random-walk Metropolis."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp

from stochax._core.inputs.checks import check_positive
from stochax._core.running.noise import Uniforms, normal_like, split
from stochax._core.trees.arrays import AnyArray, Key, PyTree
from stochax._core.trees.records import method, static
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import Kernel, StepInfo, Traits, metropolis, walk_traits


@method
class RandomWalk(Kernel):
    """Metropolis with symmetric steps: propose y = x + scale·ξ, accept with min(1, π(y)/π(x)).

    It needs no gradient. In d dimensions it takes about 3d steps to make an independent draw, so
    ask for many draws, or thin them.

    Args:
        scale: One number, or a pytree like the start. ``None`` tunes it, and shapes the steps to
            the target's covariance.
        noise: The distribution of ξ: ``"normal"``, ``"uniform"`` on [−1, 1], or a function
            ``noise(key, shape)`` such as ``jax.random.cauchy``. A function's draws get a random
            sign, so the steps are symmetric whatever it returns.
    """

    scale: PyTree = None
    noise: str | Callable[..., jax.Array] = static(default="normal")

    _walks: ClassVar[bool] = True

    def __post_init__(self) -> None:
        vars(self)["scale"] = check_positive("scale", self.scale)
        if self.noise not in ("normal", "uniform") and not callable(self.noise):
            raise ValueError(
                f'noise must be "normal", "uniform" or noise(key, shape); got {self.noise!r}.'
            )

    def step(self, key: Key, here: Point, target: Target) -> tuple[Point, StepInfo]:
        scale = target._spread("scale", self.scale)
        move_key, accept_key = split(key)
        there = target.at(here.position + scale * self._draw(move_key, here.position))
        return metropolis(accept_key, here, there, log_ratio=there.logdensity - here.logdensity)

    def _draw(self, key: Key, like: jax.Array) -> jax.Array:
        if self.noise == "normal":
            return normal_like(key, like)
        noise = jax.random.uniform if isinstance(self.noise, str) else self.noise
        steps = jnp.asarray(noise(key, like.shape), like.dtype)
        if steps.shape != like.shape:
            raise ValueError(
                f"noise(key, shape) must return shape {like.shape}; got {steps.shape}."
            )
        if self.noise == "uniform":
            steps = 2 * steps - 1
        return jnp.where(Uniforms.of(key).at(0) <= 0.5, steps, -steps)

    def _own_code(self, key: Key, position: AnyArray, target: Target) -> PyTree:
        return self.noise(key, position.shape) if callable(self.noise) else None

    def traits_for(self, size: int) -> Traits:
        return walk_traits(size, step="scale")
