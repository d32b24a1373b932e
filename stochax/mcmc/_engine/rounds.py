"""Call the compiled chunk round after round, so that neither the host nor the device waits.

States stay on the device from one round to the next. Each round is started before the previous
round's draws are fetched and stored. On an accelerator it is queued before that round has ended.
"""

import contextlib
import functools
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from stochax._core.running.budget import Budget, current_budget
from stochax._core.running.execution import Execution
from stochax._core.running.machine import Threads, finished, sharing_blas, workers
from stochax._core.running.progress import Pace
from stochax._core.trees.arrays import PyTree, concatenate, take
from stochax.mcmc._engine.delivery import Delivery
from stochax.mcmc._engine.placing import Placing
from stochax.mcmc._engine.programs import Chunk, Model
from stochax.mcmc._engine.rows import Trace
from stochax.mcmc._kernel import Kernel

_ROUND_SIZE = 2**22
"""Numbers that one round may hold for all batches together, if it has several."""


class Held:
    """The states of ``count`` chains, in batches that stay on their devices until they are read."""

    def __init__(self, batches: list[PyTree], count: int) -> None:
        self._batches, self.count = batches, count

    @classmethod
    def of(cls, states: PyTree) -> "Held":
        held = cls([], len(states.logdensity))
        held.on_host = states
        return held

    @functools.cached_property
    def on_host(self) -> Any:
        return take(concatenate(jax.tree.map(np.asarray, self._batches)), slice(self.count))

    def batches(self, size: int) -> list[PyTree]:
        return self._batches or _in_batches(self.on_host, self.count, size)


def _in_batches(tree: PyTree, count: int, size: int) -> list[PyTree]:
    """Split the chains into batches. The last is padded with copies of the last chain."""
    members = np.minimum(np.arange(count + -count % size), count - 1)
    return [take(tree, own) for own in members.reshape(-1, size)]


class Rounds:
    """Runs a chunk for the chains that have these keys. The model goes to the devices once."""

    def __init__(
        self,
        chunk: Chunk,
        model: Model,
        execution: Execution,
        keys: np.ndarray,
        placing: Placing | None,
    ) -> None:
        self.chunk, self.execution, self._placing = chunk, execution, placing
        self._model, self._chains = execution.share(model), len(keys)
        self._keys = list(map(execution.deal, _in_batches(keys, len(keys), execution.batch)))
        self._pace = Pace(fixed=execution.spans_processes, calls=len(self._keys))

    def delivery(self, brief: bool, every: int) -> Delivery:
        placing = self._placing if brief and every == 1 else None
        return Delivery(self.chunk, self.execution, self._chains, brief, every, placing)

    def run(
        self,
        kernel: Kernel,
        held: Held,
        step: int,
        draws: int,
        thin: int,
        delivery: Delivery,
        unit: int,
    ) -> Iterator[tuple[Held, Trace]]:
        """From step number ``step``, yield the states after each round, and its draws.

        A round that passes a multiple of ``unit`` draws ends on one, so that a run can stop there.
        """
        execution, budget = self.execution, current_budget()
        # No process may leave the others waiting, so several stop only between calls of this.
        clock = Budget() if execution.spans_processes else budget
        program = clock.result(self.chunk.program)
        shared = execution.share(jax.tree.leaves(kernel)), self._model
        most = self.chunk.capacity(delivery.width)
        if len(self._keys) > 1:
            most = min(most, _ROUND_SIZE // (self._chains * delivery.width))

        def advance(done: int, count: int, before: Future[Any], keys: Any) -> tuple[PyTree, Any]:
            order = np.array([step + done * thin, count, thin, delivery.width]).astype(np.int32)
            own = execution.deal(before.result()[0]), keys
            states, buffer = program((*shared, execution.share(order)), own)
            if execution.accelerated and not delivery.brief and done + count == draws:
                jax.copy_to_host_async(states)  # warm-up reads them next
            return states, delivery.sent(self._model.space, buffer, count)

        def start(before: list[Future[Any]], done: int) -> tuple[int, list[Future[Any]]]:
            count = min(draws - done, max(1, min(most, int(self._pace.work / thin))))
            count -= (done + count) % unit if (done + count) // unit > done // unit else 0
            pairs = zip(before, self._keys, strict=True) if count else ()
            return count, [threads.submit(advance, done, count, *pair) for pair in pairs]

        queued = len(self._keys) > execution.threads
        pool = Threads(execution.threads) if queued else contextlib.nullcontext(workers())
        with sharing_blas(execution.threads), pool as threads:
            self._pace.start()
            first = [finished((states,)) for states in held.batches(execution.batch)]
            done, (count, jobs) = 0, start(first, 0)
            while count:
                done, length = done + count, count
                ahead = start(jobs, done) if execution.accelerated else None
                batches, sent = map(list, zip(*map(clock.result, jobs), strict=True))
                if execution.accelerated:
                    clock.result(threads.submit(jax.block_until_ready, sent))
                seconds = self._pace.stop(length * thin)
                self._pace.start()
                count, jobs = ahead or start(jobs, done)
                trace = delivery.read(sent, length)
                budget.charge(int(trace.info._evaluations.sum()), seconds)
                yield Held(batches, self._chains), trace
