"""A set of chains, driven in chunks on all cores or devices."""

import functools
from collections.abc import Iterator
from concurrent.futures import wait
from typing import Any

import jax
import numpy as np

from stochax._core.reporting.notices import Notice, issue
from stochax._core.running.machine import Threads, core_count
from stochax._core.running.progress import Pace
from stochax._core.trees.arrays import PyTree, concatenate, take
from stochax._core.trees.records import replace
from stochax._geometry.bijection import Composed
from stochax.mcmc._engine.programs import Chunk, Compiler, Model, Start, Trace
from stochax.mcmc._kernel import Kernel, StepInfo, point_of
from stochax.mcmc._kernels.langevin import MALA
from stochax.mcmc._kernels.own_code import jittered
from stochax.mcmc._scan import merged
from stochax.mcmc._warmup.adaptive import Adaptive

_ROUND_SIZE = 2**22
"""Numbers that one round of chunks may hold for all chains together."""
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
        self.logdensity, self.execution = compiler.logdensity, compiler.execution
        self.count = len(keys)
        self.state: Any = None
        self.steps = 0
        self.num_gradients = 0
        self._compiler, self._keys = compiler, keys
        self._thins = max(thin, kernel._traits(self.space).stride) > 1
        self._pace = Pace(fixed=self.execution.spans_processes)
        self._plain = kernel, compiler.start(kernel, model)
        self._ready: Any = None
        self._program()

    def _program(self) -> tuple[Chunk, Model]:
        """For the kernel and the coordinates as they are now, with the model on the devices."""
        refines = [getattr(leaf, "refine", False) for leaf in self.kernel._leaves()]
        wanted = id(self.coordinates), refines
        if self._ready is None or self._ready[0] != wanted:
            space = replace(self.model.space, learned=jax.device_put(self.coordinates))
            model = self.model._replace(space=space)
            chunk = self._compiler.chunk(self.kernel, model, self._plain[1], self._thins)
            self._ready = wanted, self.coordinates, chunk, self.execution.share(model)
        return self._ready[2:]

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
        with Threads(
            min(self.execution.threads, core_count())
        ) as threads:  # so that Ctrl-C works even if a call never returns
            jobs = [threads.submit(rows_at, batch) for batch in batches]
            if any(not wait([job], _PATIENCE).done for job in jobs):
                issue([_SLOW])
            states = start.row.unravel(np.concatenate([job.result() for job in jobs]))
        self.num_gradients += len(positions) * (kernel._gradient(states, self.space) is not None)
        return states

    def wait(self) -> None:
        """Return once the chunk is compiled, and all processes have come as far."""
        self._program()[0].program.result()
        if self.execution.spans_processes:
            self.trial_step()

    def trial_step(self, states: Any = None) -> Any:
        """The states after one step, from these or from the chains' own. It is then undone."""
        before = self.state, self.steps, self.num_gradients
        self.state = self.state if states is None else states
        (trace,) = self.run(1, 1)
        self.state, self.steps, self.num_gradients = before
        return take(trace.states, np.s_[:, 0])

    def run(self, draws: int, thin: int) -> Iterator[Trace]:
        """Take ``draws × thin`` steps, and yield them in pieces with axes (chain, draw)."""
        chunk, _ = self._program()
        if thin > 1 and not self._thins:  # warm-up has chosen to, and a new program would cost more
            yield from _thinned(self.run(draws * thin, 1), thin)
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
        (program, layout, *_), model = self._program()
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
