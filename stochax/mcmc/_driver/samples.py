"""The draws of a run and their statistics, in flat arrays on the host."""

import dataclasses
import functools
from typing import Any

import numpy as np

from stochax._core.arrays import PyTree
from stochax._core.machine import check_memory
from stochax.mcmc._driver.programs import Trace
from stochax.mcmc._driver.summary import Summary, summarise
from stochax.mcmc._kernel import Kernel
from stochax.mcmc._space import Space

_STATS_BYTES = 38
_WORKING_COPIES = 12
"""The diagnostics of one parameter hold about this many float64 copies of its draws."""


@dataclasses.dataclass
class Samples:
    """Storage that is allocated once and filled chunk by chunk.

    Attributes:
        space: Gives the entries their names and constraints.
        order: The leaves in the order in which the user wrote them, which JAX does not keep.
        draws: Constrained points, with axes (chain, draw, entry).
        stats: Arrays with axes (chain, draw).
        filled: How many draws of each chain are there so far.
    """

    space: Space
    order: list[int]
    draws: np.ndarray
    stats: dict[str, np.ndarray]
    filled: int = 0

    @classmethod
    def empty(cls, space: Space, written: Any, chains: int, draws: int) -> "Samples":
        """Room for a run, or an error if it cannot fit. ``written`` is the user's own point."""
        layout = space.layout
        each = layout.size * layout.dtype.itemsize + _STATS_BYTES + 8 * _WORKING_COPIES
        check_memory(
            chains * draws * each,
            f"chains={chains:,} with draws={draws:,} of {layout.size:,} numbers each",
            "Keep fewer draws, and take as many steps as before with `thin`.",
        )
        order = list(range(len(layout.paths)))
        if type(written) is dict:
            ranks = {name: rank for rank, name in enumerate(written)}
            order.sort(key=lambda leaf: ranks[layout.paths[leaf][0].key])
        return cls(space, order, np.empty((chains, draws, layout.size), layout.dtype), {})

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """The entries that no constraint holds constant, in the user's order."""
        offsets = self.space.layout.offsets
        entries = np.concatenate([np.arange(*offsets[leaf : leaf + 2]) for leaf in self.order])
        return entries[self.space.varying()[entries]]

    def append(self, trace: Trace, kernel: Kernel) -> None:
        """Store the next draws of all chains."""
        states = trace.states
        span = slice(self.filled, self.filled + states.logdensity.shape[1])
        self.draws[:, span] = self.space.layout.join(self.space.constrain(states.position)[0])
        stats = {"logdensity": states.logdensity, **vars(trace.info), **kernel._statistics(states)}
        for name, values in stats.items():
            if name not in self.stats:
                self.stats[name] = np.empty(self.draws.shape[:2], values.dtype)
            self.stats[name][:, span] = values
        self.filled = span.stop

    def finished(self) -> "Samples":
        """Without the room that was never filled, and without an energy that the kernel lacks."""
        stats = {name: values[:, : self.filled] for name, values in self.stats.items()}
        if np.isnan(stats["energy"]).all():
            del stats["energy"]
        return dataclasses.replace(self, draws=self.draws[:, : self.filled], stats=stats)

    def points(self) -> PyTree:
        """The draws in the structure of the start."""
        layout = self.space.layout
        points = layout.structure.unflatten(layout.split(self.draws))
        if type(points) is dict:
            names = [layout.paths[leaf][0].key for leaf in self.order]
            return {name: points[name] for name in [*names, *points]}
        return points

    def positions(self, chains: Any, draws: Any) -> np.ndarray:
        """Some of the draws, back in unconstrained coordinates."""
        return self.space.position(self.space.layout.split(self.draws[chains, draws]))

    def summary(self, level: float = 0.9) -> Summary:
        names = [self.space.layout.label(index) for index in self.rows]
        return summarise(self.draws, self.rows, names, level)
