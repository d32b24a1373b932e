"""The target as variational methods evaluate it: gradients at a few points, values at many."""

import numpy as np

from stochax._core.compiling.jaxprs import largest_array
from stochax._core.compiling.tracing import Frozen
from stochax._core.running.budget import current_budget
from stochax._core.running.progress import Progress
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._engine.programs import Compiler, Model, point_program

_LONG, _MANY = 2**17, 2**12
"""A model is costly if it has an array of ``_LONG`` numbers, or over ``_MANY`` parameters."""


class Density(Evaluator):
    """An `Evaluator` with a second program, for batches of values. The two compile in parallel.

    Attributes:
        costly: Whether evaluations are expensive, because of large data or very many parameters.
        batch_size: The rows of a minibatch, if the user asked for those.
    """

    def __init__(
        self, logdensity: Frozen, model: Model, progress: Progress, batch_size: int | None
    ) -> None:
        super().__init__(Compiler(logdensity), None, None, model)
        self._start = self._points  # so that both programs compile at once
        self._values = point_program(logdensity, model, gradient=False)
        largest = largest_array(logdensity.jaxpr.jaxpr) if logdensity.jaxpr else 0
        self.costly = largest >= _LONG or model.space.free.size > _MANY
        self.progress, self.batch_size = progress, batch_size

    @property
    def trial_length(self) -> int:
        """How many importance draws make a first check of an approximation."""
        return 256 if self.costly else 2048

    def count_as_costly(self, costly: bool) -> None:
        """Say that each proposal is much work, for another reason than the density."""
        self.costly = bool(self.costly or costly)

    def count_gradients(self, count: int, seconds: float) -> None:
        """Record gradients that another program has evaluated."""
        self.tally(count, gradients=True)
        current_budget().charge(count, seconds)
        self.progress.advance(count)

    def evaluate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.progress.advance(len(positions))
        return super().evaluate(positions)

    def values(self, positions: np.ndarray) -> np.ndarray:
        """The log-densities at rows of positions."""
        return self._values(([], self.model), positions, self.tally).astype(float)
