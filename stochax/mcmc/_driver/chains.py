"""A set of chains, driven in chunks on all cores."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from stochax._core.arrays import PyTree
from stochax._core.machine import Threads
from stochax.mcmc._driver.programs import Model, Programs, Trace
from stochax.mcmc._kernel import Kernel

_CHUNK_SECONDS = 0.25
"""Long enough to hide the cost of a call; short enough for a progress bar and for Ctrl-C."""
_ROUND_SIZE = 2**22
"""Numbers that one round of chunks may hold for all chains together."""


class Chains:
    """Runs chains side by side, with one thread for each call of the compiled chunk.

    Step n of a chain always has the same key, so how a run is cut into chunks changes no draw.

    Attributes:
        kernel: The kernel, which warm-up replaces as it learns.
        state: The chains' states, on the host, with a leading chain axis.
        steps: How many steps each chain has taken.
        num_gradients: How many gradients all chains have evaluated.
    """

    def __init__(
        self, programs: Programs, kernel: Kernel, model: Model, keys: np.ndarray, threads: Threads
    ) -> None:
        self.kernel = kernel
        self.space = model.space
        self.count = len(keys)
        self.state: Any = None
        self.steps = 0
        self.num_gradients = 0
        self._programs = programs
        self._model = jax.device_put(model)
        self._keys = keys
        self._threads = threads
        self._steps_per_chunk = 16.0

    def states_at(self, positions: np.ndarray) -> Any:
        """The states of new chains at these positions."""
        init, kernel = self._programs.init.result(), jax.device_put(self.kernel)
        positions = positions.astype(self.space.free.dtype)
        states = stack([init(kernel, self._model, position) for position in positions])
        self.num_gradients += len(positions) * (gradient_of(states) is not None)
        return states

    def run(self, draws: int, thin: int) -> Iterator[Trace]:
        """Take ``draws × thin`` steps, and yield them in pieces with axes (chain, draw)."""
        programs, kernel = self._programs, jax.device_put(self.kernel)
        programs.chunk.result()
        most = min(programs.capacity, _ROUND_SIZE // (self.count * programs.row.size))
        while draws:
            count = max(1, min(draws, most, int(self._steps_per_chunk / thin)))
            began = time.perf_counter()
            trace = self._round(kernel, count, thin)
            self._steps_per_chunk = count * thin * _CHUNK_SECONDS / (time.perf_counter() - began)
            draws -= count
            yield trace

    def _round(self, kernel: Kernel, count: int, thin: int) -> Trace:
        chunk, layout = self._programs.chunk.result(), self._programs.row
        rows = np.empty((self.count, count, layout.size), layout.dtype)

        def run_chain(chain: int) -> Any:
            order = np.array([*self._keys[chain], self.steps % 2**32, count, thin], np.uint32)
            state, buffer = chunk(kernel, self._model, take(self.state, chain), order)
            rows[chain] = np.asarray(buffer)[:count]
            return state

        self.state = stack(list(self._threads.map(run_chain, range(self.count))))
        self.steps += count * thin
        trace = layout.structure.unflatten(layout.split(rows))
        self.num_gradients += int(trace.info.num_gradients.sum())
        return trace


def gradient_of(state: Any) -> np.ndarray | None:
    """The gradient of the log-density in a state, if the kernel keeps one."""
    return getattr(getattr(state, "point", state), "gradient", None)


def stack(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.array([np.asarray(leaf) for leaf in leaves]), *trees)


def take(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)
