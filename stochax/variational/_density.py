"""The target as variational methods evaluate it: gradients at a few points, values at many."""

import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from stochax._core.compiling.batching import batch_size, in_batches
from stochax._core.compiling.cache import compile_once
from stochax._core.compiling.executables import compile_soon, is_light
from stochax._core.compiling.jaxprs import largest_array
from stochax._core.compiling.tracing import Frozen
from stochax._core.running.execution import Execution
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import AnyArray
from stochax.mcmc import MALA
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._engine.programs import Compiler, Model
from stochax.mcmc._warmup.adaptive import Adaptive

_LONG, _MANY = 2**17, 2**12
"""A model is costly if it has an array of ``_LONG`` numbers, or over ``_MANY`` parameters."""
_MOST_AT_ONCE = 256


class Density(Evaluator):
    """An `Evaluator` with a second program, for batches of values. The two compile in parallel.

    Attributes:
        costly: Whether evaluations are expensive, because of large data or very many parameters.
        trial_length: How many importance draws make a first check of an approximation.
        batch_size: The rows of a minibatch, if the user asked for those.
    """

    def __init__(
        self, logdensity: Frozen, model: Model, progress: Progress, batch_size: int | None
    ) -> None:
        kernel = MALA(1.0)  # whose state is a value and a gradient
        compiler = Compiler(logdensity, None, lambda _: Execution((), 1, 1))
        super().__init__(compiler, kernel, Adaptive(kernel), model)
        self._values = compile_once(_values, logdensity, None, model)
        largest = largest_array(logdensity.jaxpr.jaxpr) if logdensity.jaxpr else 0
        self.costly = largest >= _LONG or model.space.free.size > _MANY
        self.trial_length = 256 if self.costly else 2048
        self.progress, self.batch_size = progress, batch_size

    def count_gradients(self, count: int) -> None:
        """Record gradients that another program has evaluated."""
        self.num_gradients += count
        self.progress.advance(count)

    def evaluate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.progress.advance(len(positions))
        return super().evaluate(positions)

    def values(self, positions: np.ndarray) -> np.ndarray:
        """The log-densities at rows of positions."""
        program, batch = self._values
        at = functools.partial(program.result(), self.model)
        return in_batches(at, positions.astype(self.space.free.dtype), batch).astype(float)


def _values(logdensity: Callable[..., Any], _: None, model: Model) -> tuple[Future[Any], int]:
    @jax.jit
    def value(model: Model, position: AnyArray) -> jax.Array:
        return model.target(logdensity).at(position).logdensity

    position = np.zeros(model.space.free.size, model.space.free.dtype)
    batch = batch_size(value, model, position, most=_MOST_AT_ONCE)
    light = is_light(value.trace(model, position).jaxpr)
    inputs = model, jax.ShapeDtypeStruct((batch, *position.shape), position.dtype)
    return compile_soon(jax.jit(jax.vmap(value, (None, 0))), inputs, light), batch
