"""A set of chains, driven in chunks on all cores or devices."""

import functools
from collections.abc import Iterator
from concurrent.futures import wait
from typing import Any

import jax
import numpy as np

from stochax._core.reporting.notices import Notice, issue
from stochax._core.running.machine import Threads
from stochax._core.running.progress import Pace
from stochax._core.trees.arrays import PyTree, concatenate, stack, take
from stochax.mcmc._engine.programs import Compiler, Model, Trace
from stochax.mcmc._kernel import Kernel
from stochax.mcmc._kernels.own_code import jittered
from stochax.mcmc._warmup.adaptive import Adaptive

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
        state: The chains' states, on the host, with a leading chain axis.
        steps: How many steps each chain has taken.
        num_gradients: How many gradients all chains have evaluated.
    """

    def __init__(
        self, compiler: Compiler, method: Kernel, kernel: Adaptive, model: Model, keys: np.ndarray
    ) -> None:
        self.method, self.kernel = method, kernel
        self.model = jax.device_put(model)
        self.space = model.space
        self.execution = execution = compiler.execution
        self.count = len(keys)
        self.state: Any = None
        self.steps = 0
        self.num_gradients = 0
        self._programs = compiler.programs(kernel, model)
        self._shared_model = execution.share(self.model)
        self._keys = keys
        self._pace = Pace(fixed=execution.spans_processes)

    @functools.cached_property
    def scattered(self) -> bool:
        """Whether all coordinates are real numbers that the kernel moves by the density alone."""
        return bool(jittered(self.method, self.space).all())

    def gradient(self, states: Any) -> np.ndarray | None:
        return self.kernel._gradient(states, self.space)

    def states_at(self, positions: np.ndarray) -> Any:
        """The states of new chains at these positions."""
        init, kernel = self._programs.init.result(), jax.tree.leaves(self.kernel)
        positions = positions.astype(self.space.free.dtype)

        def state_at(position: np.ndarray) -> Any:
            return jax.tree.map(np.asarray, init(kernel, self.model, position))

        with Threads(1) as threads:  # so that Ctrl-C works even if the function never returns
            jobs = [threads.submit(state_at, position) for position in positions]
            for job in jobs:
                if not wait([job], _PATIENCE).done:
                    issue([_SLOW])
            states = stack([job.result() for job in jobs])
        self.num_gradients += len(positions) * (self.gradient(states) is not None)
        return states

    def wait(self) -> None:
        """Return once the chunk is compiled, and all processes have come as far."""
        self._programs.chunk.result()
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
        if thin > 1 and not self._programs.thins:  # a long window of warm-up, which needs states
            first = self.steps
            for trace in self.run(draws * thin, 1):
                taken = np.arange(self.steps - trace.info.acceptance.shape[1], self.steps) + 1
                yield take(trace, np.s_[:, (taken - first) % thin == 0])
            return
        programs, kernel = self._programs, self.execution.share(jax.tree.leaves(self.kernel))
        programs.chunk.result()
        most = min(programs.capacity, _ROUND_SIZE // (self.count * programs.row.size))
        with Threads(self.execution.threads) as threads:
            while draws:
                count = max(1, min(draws, most, int(self._pace.work / thin)))
                self._pace.start()
                trace = self._round(threads, kernel, count, thin)
                self._pace.stop(count * thin)
                draws -= count
                yield trace

    def _round(self, threads: Threads, kernel: PyTree, count: int, thin: int) -> Trace:
        chunk, layout, execution = self._programs.chunk.result(), self._programs.row, self.execution
        order = execution.share([*np.array([self.steps, count, thin]).astype(np.int32)])
        rows = np.empty((self.count, count, layout.size), layout.dtype)
        inputs = (self.state, self._keys)

        def run_batch(first: int) -> Any:
            size = min(execution.batch, self.count - first)
            # A batch that is not full repeats its last chain, and the copies are dropped.
            members = first + np.minimum(np.arange(execution.batch), size - 1)
            own = execution.deal(take(inputs, members))
            state, buffer = chunk((kernel, self._shared_model, order), own)
            rows[first : first + size] = np.asarray(buffer)[:size, :count]
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:size], state)

        self.state = concatenate(
            list(threads.map(run_batch, range(0, self.count, execution.batch)))
        )
        self.steps += count * thin
        trace = layout.unravel(rows)
        self.num_gradients += int(trace.info.num_gradients.sum())
        return trace
