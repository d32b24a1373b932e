"""Evaluate a target from the host, for the starts, the probes, the checks and `approximate`."""

import functools
from typing import Any

import jax
import numpy as np

from stochax._core.compiling.batched import Batched
from stochax._geometry.bijection import Composed
from stochax._geometry.probing import Probe
from stochax._model.target import Target, checked_logdensity
from stochax.mcmc._engine.programs import Compiler, Model, point_program
from stochax.mcmc._kernel import Kernel, point_of
from stochax.mcmc._warmup.adaptive import Adaptive


class Evaluator:
    """Gives the state that a kernel would have at any position, within the current budget.

    With no kernel, the state is a `Point` with its gradient. With one, the program that starts its
    chains does all the work that it can, so that nothing else is compiled.

    Attributes:
        method: The kernel as the user gave it, or ``None``.
        kernel: The wrapped kernel that actually runs, which warm-up replaces as it learns.
        space: The user's space, with no learned coordinates.
        num_evaluations: How often the density has been evaluated, with or without its gradient.
        num_gradients: How many gradients have been evaluated.
    """

    def __init__(
        self, compiler: Compiler, method: Kernel | None, kernel: Adaptive | None, model: Model
    ) -> None:
        self.method: Any = method
        self.kernel: Any = kernel
        self.space, self.logdensity = model.space, compiler.logdensity
        self.num_evaluations = self.num_gradients = 0
        self._compiler, self._given = compiler, model

    @functools.cached_property
    def model(self) -> Model:
        return jax.device_put(self._given)

    @functools.cached_property
    def _start(self) -> Batched:
        """The program for `states_at`, which begins to compile when it is first asked for."""
        return (
            self._points if self.kernel is None else self._compiler.start(self.kernel, self._given)
        )

    @property
    def target(self) -> Target:
        """The target, with no learned coordinates."""
        return Target._on(self.space, self.logdensity, self.model.args)

    @functools.cached_property
    def movable(self) -> np.ndarray:
        """Which coordinates are real numbers that are moved by the density alone."""
        every = np.ones(self.space.free.size, bool)
        return every if self.method is None else self.method._scattered(self.space)

    @property
    def scattered(self) -> bool:
        """Whether all coordinates are `movable`."""
        return bool(self.movable.all())

    @property
    def uses_density(self) -> bool:
        """Whether the log-density matters. It does not to `Gibbs` with updates alone."""
        return self.method is None or self.method._needs_density

    @property
    def knows_density(self) -> bool:
        """Whether the user gave a log-density."""
        return self.logdensity.source is not checked_logdensity(None, ())

    @functools.cached_property
    def holds_gradient(self) -> bool:
        """Whether a state holds the whole gradient at its point. A state of `Gibbs` does not."""
        return point_of(self._start.row.zeros()).gradient is not None

    def has_gradient(self, position: np.ndarray) -> bool:
        """Whether the density can be differentiated, whatever the kernel needs."""
        try:
            self.evaluate(position[None])
        except TypeError:
            return False
        return True

    def gradient(self, states: Any) -> np.ndarray | None:
        """The gradient in these states, as far as they hold one."""
        return states.gradient if self.kernel is None else self.kernel._gradient(states, self.space)

    def states_at(self, positions: np.ndarray) -> Any:
        """The states of new chains at these positions, in the plain coordinates of ``space``."""
        kernel, start = self.kernel, self._start
        states = start((jax.tree.leaves(kernel), self.model), positions, self.tally)
        gradient = states.gradient if kernel is None else kernel._gradient(states, self.space)
        self.num_gradients += len(positions) * (gradient is not None)
        return states

    def evaluate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log-densities and gradients in the plain coordinates, whatever the kernel.

        Raises ``TypeError`` if the density has no gradient.
        """
        if self.holds_gradient:
            points = point_of(self.states_at(positions))
        else:
            tally = functools.partial(self.tally, gradients=True)
            points = self._points(([], self.model), positions, tally)
        return points.logdensity, points.gradient

    def probe(self, coordinates: Composed) -> Probe:
        """`evaluate`, as a function of positions in these coordinates."""
        return Probe(self.evaluate, coordinates, float(np.finfo(self.space.free.dtype).eps))

    def tally(self, evaluations: int, gradients: bool = False) -> None:
        """Count evaluations of the density, and say whether they had ``gradients``."""
        self.num_evaluations += evaluations
        self.num_gradients += evaluations * gradients

    @functools.cached_property
    def _points(self) -> Batched:
        return point_program(self.logdensity, self.model, gradient=True)
