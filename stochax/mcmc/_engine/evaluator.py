"""Evaluate a target from the host, through the compiled program that starts chains."""

import functools
from concurrent.futures import wait
from typing import Any

import jax
import numpy as np

from stochax._core.reporting.notices import Notice, issue
from stochax._core.running.machine import Threads, core_count
from stochax._geometry.bijection import Composed
from stochax._geometry.probing import Probe
from stochax._model.target import Target
from stochax.mcmc._engine.programs import Compiler, Model, Start
from stochax.mcmc._kernel import Kernel, point_of
from stochax.mcmc._kernels.langevin import MALA
from stochax.mcmc._kernels.own_code import jittered
from stochax.mcmc._warmup.adaptive import Adaptive

_PATIENCE = 30.0
_SLOW = Notice(
    "slow_density",
    f"A few evaluations of the log-density have run for {_PATIENCE:.0f} seconds. If it "
    "has a loop, such as an ODE solver, bound its steps and keep its parameters in a sound range.",
)


class Evaluator:
    """Gives the state that a kernel would have at any position.

    Attributes:
        method: The kernel as the user gave it.
        kernel: The wrapped kernel that actually runs, which warm-up replaces as it learns.
        space: The user's space, with no learned coordinates.
        num_gradients: How many gradients have been evaluated.
    """

    def __init__(self, compiler: Compiler, method: Kernel, kernel: Adaptive, model: Model) -> None:
        self.method, self.kernel = method, kernel
        self.model = jax.device_put(model)
        self.space, self.logdensity = model.space, compiler.logdensity
        self.num_gradients = 0
        self._compiler = compiler
        self._plain = kernel, compiler.start(kernel, model)

    @property
    def target(self) -> Target:
        """The target, with no learned coordinates."""
        return Target._on(self.space, self.logdensity, self.model.args)

    @property
    def _threads(self) -> int:
        return core_count()

    @functools.cached_property
    def scattered(self) -> bool:
        """Whether all coordinates are real numbers that the kernel moves by the density alone."""
        return bool(jittered(self.method, self.space).all())

    @functools.cached_property
    def holds_gradient(self) -> bool:
        """Whether a state holds the whole gradient at its point. A state of `Gibbs` does not."""
        return point_of(self._plain[1].row.zeros()).gradient is not None

    def gradient(self, states: Any) -> np.ndarray | None:
        return self.kernel._gradient(states, self.space)

    def states_at(self, positions: np.ndarray) -> Any:
        """The states of new chains at these positions, in the plain coordinates of ``space``."""
        return self._started(*self._plain, positions)

    def evaluate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log-densities and gradients in the plain coordinates, whatever the kernel.

        Raises ``TypeError`` if the density has no gradient.
        """
        kernel, start = self._plain
        if not self.holds_gradient:
            start = self._compiler.start(kernel := Adaptive(MALA(1.0)), self.model)
        points = point_of(self._started(kernel, start, positions))
        return points.logdensity, points.gradient

    def probe(self, coordinates: Composed) -> Probe:
        """`evaluate`, as a function of positions in these coordinates."""
        return Probe(self.evaluate, coordinates, float(np.finfo(self.space.free.dtype).eps))

    def _started(self, kernel: Adaptive, start: Start, positions: np.ndarray) -> Any:
        program, leaves = start.program.result(), jax.tree.leaves(kernel)

        def rows_at(some: np.ndarray) -> np.ndarray:
            padded = np.zeros((start.capacity, some.shape[1]), self.space.free.dtype)
            padded[: len(some)] = some
            return np.asarray(program(leaves, self.model, padded, np.int32(len(some))))[: len(some)]

        batches = np.split(positions, range(start.capacity, len(positions), start.capacity))
        # In threads, so that Ctrl-C works even if a call never returns.
        with Threads(self._threads) as threads:
            jobs = [threads.submit(rows_at, batch) for batch in batches]
            if any(not wait([job], _PATIENCE).done for job in jobs):
                issue([_SLOW])
            states = start.row.unravel(np.concatenate([job.result() for job in jobs]))
        self.num_gradients += len(positions) * (kernel._gradient(states, self.space) is not None)
        return states
