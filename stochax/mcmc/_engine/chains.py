"""A set of chains, driven in chunks on all cores or devices."""

import functools
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from typing import Any

import jax
import numpy as np

from stochax._core.reporting.notices import Notice, issue
from stochax._core.running.machine import Threads
from stochax._core.running.progress import Pace
from stochax._core.trees.arrays import PyTree, concatenate, stack, take
from stochax._core.trees.records import replace
from stochax._geometry.bijection import Composed
from stochax.mcmc._engine.programs import Chunk, Compiler, Model, Start, Trace
from stochax.mcmc._kernel import Kernel, point_of
from stochax.mcmc._kernels.langevin import MALA
from stochax.mcmc._kernels.own_code import jittered
from stochax.mcmc._warmup.adaptive import Adaptive
from stochax.mcmc._warmup.tuned import Tuned

_ROUND_SIZE = 2**22
"""Numbers that one round of chunks may hold for all chains together."""
_PATIENCE = 30.0
_SLOW = Notice(
    "slow_density",
    f"One evaluation of the log-density near the start has run for {_PATIENCE:.0f} seconds. If it "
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
        state: The chains' states, on the host, with a leading chain axis.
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
        self.execution = compiler.execution
        self.count = len(keys)
        self.state: Any = None
        self.steps = 0
        self.num_gradients = 0
        self._compiler, self._keys = compiler, keys
        self._thins = max(thin, kernel._traits(self.space).stride) > 1
        self._pace = Pace(fixed=self.execution.spans_processes)
        self._plain = kernel, compiler.start(kernel, model)
        self._ready: Any = None
        self._programs()

    @property
    def refine(self) -> bool:
        """Whether the kernel splits steps that are too long."""
        return any(getattr(leaf, "refine", False) for leaf in self.kernel._leaves())

    @property
    def is_hard(self) -> bool:
        """Whether the target has needed a second program, which can then always thin."""
        return self.refine or bool(self.coordinates.parts)

    def _programs(self) -> tuple[Start, Chunk, Model]:
        """For the kernel and the coordinates as they are now, with the model on the devices."""
        ready, refine = self._ready, self.refine
        if ready is None or ready[0] is not self.coordinates or ready[1] != refine:
            model, start = self._learned_model(), self._plain[1]
            if self.coordinates.parts:
                start = self._compiler.start(self.kernel, model)
            thins = self._thins or self.is_hard
            chunk = self._compiler.chunk(self.kernel, model, start, thins)
            self._ready = self.coordinates, refine, start, chunk, self.execution.share(model)
        return self._ready[2:]

    def _learned_model(self) -> Model:
        learned = jax.device_put(self.coordinates)
        return self.model._replace(space=replace(self.model.space, learned=learned))

    @functools.cached_property
    def scattered(self) -> bool:
        """Whether all coordinates are real numbers that the kernel moves by the density alone."""
        return bool(jittered(self.method, self.space).all())

    def gradient(self, states: Any) -> np.ndarray | None:
        return self.kernel._gradient(states, self.space)

    def states_at(self, positions: np.ndarray) -> Any:
        """The states of new chains at these positions, in the plain coordinates of ``space``."""
        return self._started(*self._plain, self.model, positions)

    def learned_states_at(self, positions: np.ndarray) -> Any:
        """The same for the present kernel, and positions in the learned coordinates."""
        return self._started(self.kernel, self._programs()[0], self._learned_model(), positions)

    def evaluate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log-densities and gradients in the plain coordinates, whatever the kernel.

        Raises ``TypeError`` if the density has no gradient.
        """
        kernel, start = self._plain
        if type(kernel) is not Tuned or start.state.point.gradient is None:
            start = self._compiler.start(kernel := Adaptive(MALA(1.0)), self.model)
        points = self._started(kernel, start, self.model, positions, point_of)
        return points.logdensity, points.gradient

    def _started(
        self,
        kernel: Adaptive,
        start: Start,
        model: Model,
        positions: np.ndarray,
        part: Callable[[Any], Any] = lambda state: state,
    ) -> Any:
        init, leaves = start.program.result(), jax.device_put(jax.tree.leaves(kernel))
        positions, found, wanted = positions.astype(self.space.free.dtype), [], True

        def work() -> None:
            for position in itertools.takewhile(lambda _: wanted, positions):
                found.append(jax.tree.map(np.array, part(init(leaves, model, position))))

        with Threads(1) as threads:  # so that Ctrl-C works even if the function never returns
            job, seen, warned = threads.submit(work), 0, False
            try:
                while not wait([job], _PATIENCE).done:
                    if len(found) == seen and not warned:
                        issue([_SLOW])
                    seen, warned = len(found), warned or len(found) == seen
            finally:
                wanted = False
            job.result()
        self.num_gradients += len(positions) * (
            kernel._gradient(states := stack(found), self.space) is not None
        )
        return states

    def wait(self) -> None:
        """Return once the chunk is compiled, and all processes have come as far."""
        self._programs()[1].program.result()
        if self.execution.spans_processes:
            self.trial_step()

    def trial_step(self) -> Any:
        """The states after one step, which is then undone."""
        before = self.state, self.steps, self.num_gradients
        (trace,) = self.run(1, 1)
        self.state, self.steps, self.num_gradients = before
        return take(trace.states, np.s_[:, 0])

    def run(self, draws: int, thin: int) -> Iterator[Trace]:
        """Take ``draws × thin`` steps, and yield them in pieces with axes (chain, draw)."""
        _, chunk, _ = self._programs()
        if thin > 1 and not chunk.thins:  # a long window of warm-up, which needs only states
            first = self.steps
            for trace in self.run(draws * thin, 1):
                taken = np.arange(self.steps - trace.info.acceptance.shape[1], self.steps) + 1
                yield take(trace, np.s_[:, (taken - first) % thin == 0])
            return
        kernel = self.execution.share(jax.tree.leaves(self.kernel))
        chunk.program.result()
        most = min(chunk.capacity, _ROUND_SIZE // (self.count * chunk.row.size))
        with Threads(self.execution.threads) as threads:
            while draws:
                count = max(1, min(draws, most, int(self._pace.work / thin)))
                self._pace.start()
                trace = self._round(threads, kernel, count, thin)
                self._pace.stop(count * thin)
                draws -= count
                yield trace

    def _round(self, threads: Threads, kernel: PyTree, count: int, thin: int) -> Trace:
        _, (program, layout, *_), model = self._programs()
        chunk, execution = program.result(), self.execution
        order = execution.share([*np.array([self.steps, count, thin]).astype(np.int32)])
        rows = np.empty((self.count, count, layout.size), layout.dtype)
        inputs = (self.state, self._keys)

        def run_batch(first: int) -> Any:
            size = min(execution.batch, self.count - first)
            # A batch that is not full repeats its last chain, and the copies are dropped.
            members = first + np.minimum(np.arange(execution.batch), size - 1)
            own = execution.deal(take(inputs, members))
            state, buffer = chunk((kernel, model, order), own)
            rows[first : first + size] = np.asarray(buffer)[:size, :count]
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:size], state)

        self.state = concatenate(
            list(threads.map(run_batch, range(0, self.count, execution.batch)))
        )
        self.steps += count * thin
        trace = layout.unravel(rows)
        self.num_gradients += int(trace.info.num_gradients.sum())
        return trace
