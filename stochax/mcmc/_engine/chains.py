"""A set of chains, driven in chunks on all cores or devices."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from stochax._core.running.budget import current_budget
from stochax._core.running.execution import Execution
from stochax._core.running.machine import check_memory
from stochax._core.trees.arrays import concatenate, take
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import replace
from stochax._geometry.bijection import Composed
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._engine.placing import placing_for
from stochax.mcmc._engine.programs import Compiler, Model
from stochax.mcmc._engine.rounds import Held, Rounds
from stochax.mcmc._engine.rows import Trace
from stochax.mcmc._engine.snapshot import Snapshot
from stochax.mcmc._kernel import Kernel, StepInfo
from stochax.mcmc._scan import merged
from stochax.mcmc._warmup.adaptive import Adaptive

_COPIES = 3
"""A device holds the states at least this often: before a chunk, after it, and in its buffer."""
_MOST_REFINED = 48
"""A bound on the gradients of one refined leapfrog step: its attempts, and the checks back."""


class Chains(Evaluator):
    """Runs chains side by side, in batches that each take one call of the compiled chunk.

    It holds no state of theirs: each method takes a `Snapshot`. Step n of a chain always has the
    same key, so how a run is cut into chunks changes no draw.

    Attributes:
        fallback: The kernel that takes the place of ``method``, if the target proves hard.
        is_default: Whether the user left the method to warm-up, which may then choose another.
        num_steps: The steps that it has taken with each chain, as `num_evaluations` counts.
    """

    def __init__(
        self,
        compiler: Compiler,
        method: Kernel,
        fallback: Kernel | None,
        kernel: Adaptive,
        model: Model,
        keys: np.ndarray,
        thin: int,
        is_default: bool = False,
    ) -> None:
        super().__init__(compiler, method, kernel, model)
        self.fallback, self.count = fallback, len(keys)
        self.is_default = is_default
        self._keys = keys
        thinned = max(thin, kernel._traits(self.space).stride) > 1
        self._thins = thinned or self.execution(kernel).accelerated  # else all steps are fetched
        self._ready: Any = None
        self.num_steps, self._dearest = 0, 0.0

    def execution(self, kernel: Adaptive) -> Execution:
        return self._compiler.execution(kernel._traits(self.space).lockstep)

    @property
    def alone(self) -> bool:
        """Whether chains that do not keep in step would each have a call of their own."""
        return self._compiler.execution(False).group == 1

    def rounds(self, at: Snapshot | None = None) -> Rounds:
        """The runner for a kernel and coordinates, or for the first. It may still be compiling."""
        kernel, coordinates = (at.kernel, at.coordinates) if at else (self.kernel, Composed())
        refines = [getattr(leaf, "refine", False) for leaf in kernel._members()]
        shapes = kernel._factorises and jax.tree.flatten(jax.tree.map(np.shape, kernel.kernel))
        wanted = [*map(id, coordinates.parts)], type(kernel.kernel), refines, shapes
        if self._ready is None or self._ready[0] != wanted:
            space = replace(self.model.space, learned=jax.device_put(coordinates))
            model, start = self.model._replace(space=space), self._start
            execution = self.execution(kernel)
            state = Layout.of(take(at.states, 0)) if at else start.row
            needed = _COPIES * execution.group * state.size * state.dtype.itemsize
            what = f"{execution.group:,} chains of {self.space.free.size:,} parameters"
            check_memory(needed, what, "Use fewer `chains`, or more `devices`.", on_device=True)
            options = {"light": start.light, "execution": execution, "thins": self._thins}
            chunk = self._compiler.chunk(kernel, model, state=state, **options)
            placing = placing_for(self._compiler, chunk, space, self.count, execution)
            self._ready = wanted, coordinates, Rounds(chunk, model, execution, self._keys, placing)
        return self._ready[2]

    def wait(self, at: Snapshot) -> None:
        """Return once the chunk is compiled, and all processes have come as far."""
        rounds = self.rounds(at)
        rounds.chunk.program.result()
        if rounds.execution.spans_processes:
            self.trial_step(at)

    def trial_step(self, at: Snapshot, states: Any = None) -> Any:
        """The states after one step, from ``states`` or the chains' own."""
        ((_, trace),) = self.run(at if states is None else at._replace(held=Held.of(states)), 1, 1)
        return take(trace.states, np.s_[:, 0])

    def run(
        self, at: Snapshot, draws: int, thin: int, brief: bool = False, every: int = 1
    ) -> Iterator[tuple[Snapshot, Trace]]:
        """Take ``draws × thin`` steps, and yield them in pieces with axes (chain, draw).

        Each piece comes with the run as it stands after it. ``brief`` leaves out what only warm-up
        reads, and lets an accelerator return states that are `Placed`. The pieces hold the states
        of only ``every`` such chain.
        """
        budget, agreed = current_budget(), self.execution(at.kernel).agreed
        while draws:
            with budget.portion(draws, thin * self._most_evaluations(at), agreed) as count:
                # A budget may end within a draw. And where warm-up chose to thin, it is cheaper to
                # do that here than to compile again.
                if thin > 1 and budget.limited and count == 1:
                    pieces = _thinned(self.run(at, thin, 1, brief, every), thin)
                elif thin > 1 and not self._thins:
                    pieces = _thinned(self._chunks(at, count * thin, 1, brief, every, thin), thin)
                else:
                    pieces = self._chunks(at, count, thin, brief, every)
                for at, trace in pieces:
                    yield at, trace
            draws -= count

    def _chunks(
        self, at: Snapshot, draws: int, thin: int, brief: bool, every: int, unit: int = 1
    ) -> Iterator[tuple[Snapshot, Trace]]:
        rounds = self.rounds(at)
        delivery = rounds.delivery(brief, every)
        for held, trace in rounds.run(at.kernel, at.held, at.steps, draws, thin, delivery, unit):
            costs, steps = trace.info._evaluations, trace.info.acceptance.shape[1] * thin
            self.tally(evaluations := int(costs.sum()))
            self.num_steps += steps
            self._dearest = max(self._dearest, costs.max() / thin)
            gradients = int(trace.info.num_gradients.sum())
            at = at.charged(evaluations, gradients)._replace(held=held, steps=at.steps + steps)
            yield at, trace

    def _most_evaluations(self, at: Snapshot) -> float:
        """A bound on the cost of one step of all chains. A user's kernel may not know its own."""
        most = at.kernel._traits(self.space).max_evaluations
        most *= _MOST_REFINED if at.warmup.refine else 1
        seen = self._dearest or math.inf
        return self.count * (most if seen <= most else 4 * seen)


def _thinned(
    pieces: Iterator[tuple[Snapshot, Trace]], thin: int
) -> Iterator[tuple[Snapshot, Trace]]:
    """Every ``thin``-th state, with what happened on the way there, as compiled thinning gives."""
    pending: list[StepInfo] = []
    for at, (states, info) in pieces:
        infos = concatenate([*pending, info], axis=1)
        total, new = infos.acceptance.shape[1], info.acceptance.shape[1]
        whole = total - total % thin
        pending = [take(infos, np.s_[:, whole:])]
        if whole:
            steps = jax.tree.map(
                lambda x: x.reshape(len(x), -1, thin), take(infos, np.s_[:, :whole])
            )
            kept = np.arange(thin - 1, whole, thin) - (total - new)
            yield at, Trace(take(states, np.s_[:, kept]), merged(steps))
