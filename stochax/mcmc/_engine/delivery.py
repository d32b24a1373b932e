"""What part of a chunk's buffer goes to the host, and how the host reads it."""

import dataclasses
from typing import Any

import jax
import numpy as np

from stochax._core.running.execution import Execution
from stochax._model.space import Space
from stochax.mcmc._engine.placing import Placing
from stochax.mcmc._engine.programs import Chunk
from stochax.mcmc._engine.rows import Trace


@dataclasses.dataclass(frozen=True)
class Delivery:
    """The way from the buffers of ``chains`` chains to their `Trace`.

    Attributes:
        brief: Whether to leave out what only warm-up reads.
        every: Only every such chain sends its states. All send what happened in their steps.
    """

    chunk: Chunk
    execution: Execution
    chains: int
    brief: bool
    every: int
    placing: Placing | None

    @property
    def width(self) -> int:
        """The distance between two rows in the chunk's buffer."""
        return self.chunk.row.size(self.brief)

    @property
    def _sent(self) -> int:
        return self.placing.layout.size if self.placing else self.width

    def sent(self, space: Space, buffer: jax.Array, count: int) -> list[jax.Array]:
        """The arrays for ``count`` draws, on their way to the host."""
        home, row = self.execution.send_home, self.chunk.row
        if self.placing:
            buffer = self.placing.program(space, buffer)
        if self.every == 1:
            return [home(buffer, count * self._sent)]
        ends = np.arange(self.chunk.capacity(self.width)) * self.width + row.brief.size
        infos = buffer[:, (ends[:, None] + np.arange(-row.info.size, 0)).ravel()]
        return [home(buffer[:: self.every], count * self._sent), home(infos, count * row.info.size)]

    def read(self, batches: list[Any], count: int) -> Trace:
        """The draws, from what each batch of chains has `sent`."""
        row = self.chunk.row

        def rows(index: int, width: int, chains: int) -> np.ndarray:
            parts = [np.asarray(each[index])[:, : count * width] for each in batches]
            whole = parts[0] if self.brief and len(parts) == 1 else np.concatenate(parts)
            return whole[:chains].reshape(-1, count, width)

        found = rows(0, self._sent, -(-self.chains // self.every))
        trace = (
            self.placing.layout.unravel(found) if self.placing else row.unravel(found, self.brief)
        )
        if self.every == 1:
            return trace
        return Trace(trace.states, row.info.unravel(rows(1, row.info.size, self.chains)))
