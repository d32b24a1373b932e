"""A set of chains, driven in chunks on all cores or devices."""

import functools
from collections.abc import Iterator
from concurrent.futures import wait
from typing import Any

import jax
import numpy as np

from stochax._core.reporting.notices import Notice, issue
from stochax._core.running.execution import Execution
from stochax._core.running.machine import Threads, core_count
from stochax._core.trees.arrays import concatenate, take
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import replace
from stochax._geometry.bijection import Composed
from stochax.mcmc._engine.programs import Compiler, Model, Start
from stochax.mcmc._engine.rounds import Held, Rounds
from stochax.mcmc._engine.rows import Trace
from stochax.mcmc._kernel import Kernel, StepInfo, point_of
from stochax.mcmc._kernels.langevin import MALA
from stochax.mcmc._kernels.own_code import jittered
from stochax.mcmc._scan import merged
from stochax.mcmc._warmup.adaptive import Adaptive

_PATIENCE = 30.0
_SLOW = Notice(
    "slow_density",
    f"A few evaluations of the log-density have run for {_PATIENCE:.0f} seconds. If it "
    "has a loop, such as an ODE solver, bound its steps and declare the parameters' `constraints`.",
)


class Chains:
    """Runs chains side by side, in batches that each take one call of the compiled chunk.

    Step n of a chain always has the same key, so how a run is cut into chunks changes no draw.

    Attributes:
        method: The kernel as the user gave it.
        kernel: The one that runs, which warm-up replaces as it learns.
        space: The user's, with no learned coordinates.
        coordinates: What warm-up has learned on top of it. The states are in these.
        held: The chains' states, wherever they are.
        steps: How many steps each chain has taken.
        num_gradients: How many gradients all chains have evaluated.
    """

    def __init__(
        self,
        compiler: Compiler,
        method: Kernel,
        kernel: Adaptive,
        model: Model,
        keys: np.ndarray,
        thin: int,
    ) -> None:
        self.method, self.kernel = method, kernel
        self.model = jax.device_put(model)
        self.space, self.coordinates = model.space, Composed()
        self.logdensity = compiler.logdensity
        self.count = len(keys)
        self.held = Held([], self.count)
        self.steps = 0
        self.num_gradients = 0
        self._compiler, self._keys = compiler, keys
        self._thins = max(thin, kernel._traits(self.space).stride) > 1
        self._plain = kernel, compiler.start(kernel, model)
        self._ready: Any = None
        self._rounds()

    @property
    def state(self) -> Any:
        """The states on the host, with a leading chain axis."""
        return self.held.on_host

    @state.setter
    def state(self, states: Any) -> None:
        self.held = Held.of(states)

    @property
    def execution(self) -> Execution:
        return self._rounds().execution

    def _rounds(self) -> Rounds:
        """For the kernel and the coordinates as they are now."""
        refines = [getattr(leaf, "refine", False) for leaf in self.kernel._leaves()]
        wanted = id(self.coordinates), type(self.method), refines
        if self._ready is None or self._ready[0] != wanted:
            space = replace(self.model.space, learned=jax.device_put(self.coordinates))
            model, start = self.model._replace(space=space), self._plain[1]
            execution = self._compiler.execution(self.kernel._traits(self.space).lockstep)
            state = start.row if self._ready is None else Layout.of(take(self.state, 0))
            options = {"light": start.light, "execution": execution, "thins": self._thins}
            chunk = self._compiler.chunk(self.kernel, model, state=state, **options)
            self._ready = wanted, self.coordinates, Rounds(chunk, model, execution, self._keys)
        return self._ready[2]

    @functools.cached_property
    def scattered(self) -> bool:
        """Whether all coordinates are real numbers that the kernel moves by the density alone."""
        return bool(jittered(self.method, self.space).all())

    @functools.cached_property
    def holds_gradient(self) -> bool:
        """Whether a state has the whole gradient at its point, which that of `Gibbs` has not."""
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

    def _started(self, kernel: Adaptive, start: Start, positions: np.ndarray) -> Any:
        program, leaves = start.program.result(), jax.tree.leaves(kernel)

        def rows_at(some: np.ndarray) -> np.ndarray:
            padded = np.zeros((start.capacity, some.shape[1]), self.space.free.dtype)
            padded[: len(some)] = some
            return np.asarray(program(leaves, self.model, padded, np.int32(len(some))))[: len(some)]

        batches = np.split(positions, range(start.capacity, len(positions), start.capacity))
        # In threads, so that Ctrl-C works even if a call never returns.
        with Threads(min(self.execution.threads, core_count())) as threads:
            jobs = [threads.submit(rows_at, batch) for batch in batches]
            if any(not wait([job], _PATIENCE).done for job in jobs):
                issue([_SLOW])
            states = start.row.unravel(np.concatenate([job.result() for job in jobs]))
        self.num_gradients += len(positions) * (kernel._gradient(states, self.space) is not None)
        return states

    def wait(self) -> None:
        """Return once the chunk is compiled, and all processes have come as far."""
        self._rounds().chunk.program.result()
        if self.execution.spans_processes:
            self.trial_step()

    def trial_step(self, states: Any = None) -> Any:
        """The states after one step, from these or from the chains' own. It is then undone."""
        before = self.held, self.steps, self.num_gradients
        self.held = self.held if states is None else Held.of(states)
        (trace,) = self.run(1, 1)
        self.held, self.steps, self.num_gradients = before
        return take(trace.states, np.s_[:, 0])

    def run(self, draws: int, thin: int, brief: bool = False) -> Iterator[Trace]:
        """Take ``draws × thin`` steps, and yield them in pieces with axes (chain, draw).

        ``brief`` leaves out what only warm-up reads.
        """
        if not draws:
            return
        if thin > 1 and not self._thins:  # warm-up has chosen to, and a new program would cost more
            yield from _thinned(self.run(draws * thin, 1, brief), thin)
            return
        rounds = self._rounds().run(self.kernel, self.held, self.steps, draws, thin, brief)
        for held, trace in rounds:
            self.held = held
            self.steps += trace.info.acceptance.shape[1] * thin
            self.num_gradients += int(trace.info.num_gradients.sum())
            yield trace


def _thinned(traces: Iterator[Trace], thin: int) -> Iterator[Trace]:
    """Every ``thin``-th state, with what happened on the way there, as compiled thinning gives."""
    pending: list[StepInfo] = []
    for states, info in traces:
        infos = concatenate([*pending, info], axis=1)
        total, new = infos.acceptance.shape[1], info.acceptance.shape[1]
        whole = total - total % thin
        pending = [take(infos, np.s_[:, whole:])]
        if whole:
            steps = jax.tree.map(
                lambda x: x.reshape(len(x), -1, thin), take(infos, np.s_[:, :whole])
            )
            kept = np.arange(thin - 1, whole, thin) - (total - new)
            yield Trace(take(states, np.s_[:, kept]), merged(steps))
