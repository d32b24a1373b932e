"""A set of chains, driven in chunks on all cores or devices."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from stochax._core.running.execution import Execution
from stochax._core.running.machine import core_count
from stochax._core.trees.arrays import concatenate, take
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import replace
from stochax._geometry.bijection import Composed
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._engine.programs import Compiler, Model
from stochax.mcmc._engine.rounds import Held, Rounds
from stochax.mcmc._engine.rows import Trace
from stochax.mcmc._kernel import Kernel, StepInfo
from stochax.mcmc._scan import merged
from stochax.mcmc._warmup.adaptive import Adaptive


class Chains(Evaluator):
    """Runs chains side by side, in batches that each take one call of the compiled chunk.

    Step n of a chain always has the same key, so how a run is cut into chunks changes no draw.

    Attributes:
        coordinates: The reparameterisation that warm-up has learned. The states are in these
            coordinates.
        held: The chains' states, on the host or on the devices.
        steps: How many steps each chain has taken.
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
        super().__init__(compiler, method, kernel, model)
        self.coordinates = Composed()
        self.count = len(keys)
        self.held = Held([], self.count)
        self.steps = 0
        self._keys = keys
        self._thins = max(thin, kernel._traits(self.space).stride) > 1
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

    @property
    def _threads(self) -> int:
        return min(self.execution.threads, core_count())

    def _rounds(self) -> Rounds:
        """The runner for the current kernel and coordinates. It is rebuilt when those change."""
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

    def wait(self) -> None:
        """Return once the chunk is compiled, and all processes have come as far."""
        self._rounds().chunk.program.result()
        if self.execution.spans_processes:
            self.trial_step()

    def trial_step(self, states: Any = None) -> Any:
        """The states after one step from ``states`` or the chains' own. The step is then undone."""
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
        if thin > 1 and not self._thins:  # warm-up chose to thin: cheaper here than recompiling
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
