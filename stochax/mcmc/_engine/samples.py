"""The draws of a run and their statistics, in flat arrays on the host."""

import dataclasses
from typing import Any, Self

import numpy as np

from stochax._core.running.machine import check_memory
from stochax._core.trees.arrays import AnyArray
from stochax._geometry.bijection import Composed
from stochax._model.space import Space
from stochax._results.draws import Draws
from stochax.mcmc._engine.placing import Placed
from stochax.mcmc._engine.rows import Trace
from stochax.mcmc._kernel import Kernel

_STATS_BYTES = 38
_WORKING_BYTES = 96
"""What the diagnostics need for each draw, while they work on one parameter."""


@dataclasses.dataclass
class Samples(Draws):
    """Storage that is filled chunk by chunk. Filled draws never change, so views stay valid.

    Attributes:
        space: The constraints on the draws.
        stats: Arrays with axes (chain, draw).
        filled: How many draws of each chain are there so far.
        every: How far apart in the run these draws lie.
        unthinned: The statistics of all draws, if these are only some.
    """

    space: Space
    stats: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    filled: int = 0
    every: int = dataclasses.field(default=1, kw_only=True)
    unthinned: dict[str, np.ndarray] | None = dataclasses.field(default=None, kw_only=True)

    @classmethod
    def empty(cls, space: Space, written: Any, chains: int, superchains: int) -> "Samples":
        """Storage with no room yet. ``written`` is the user's own point."""
        layout = space.layout
        draws = np.empty((chains, 0, layout.size), layout.dtype)
        order = layout.order_in(written)
        return cls(
            layout,
            order,
            space.varying(),
            draws,
            space,
            angles=space.angles(),
            superchains=superchains,
        )

    def reserve(self, draws: int) -> None:
        """Make room for this many draws in all, or raise if they cannot fit in memory."""
        chains, room, size = self.draws.shape
        if draws <= room:
            return
        each = size * self.draws.itemsize + _STATS_BYTES
        check_memory(
            chains * ((draws + room) * each + draws * _WORKING_BYTES) + self.bytes_beside(draws),
            f"chains={chains:,} with draws={draws:,} of {size:,} numbers each",
            "Keep fewer draws, and take as many steps as before with `thin`. Or store fewer values "
            "with `keep`.",
        )

        def grown(old: np.ndarray) -> np.ndarray:
            new = np.empty((chains, draws, *old.shape[2:]), old.dtype)
            new[:, : self.filled] = old[:, : self.filled]
            return new

        self.stats = {name: grown(values) for name, values in self.stats.items()}
        self.draws = grown(self.draws)

    def bytes_reserved(self) -> int:
        own = self.draws.nbytes + self.draws[..., 0].size * _STATS_BYTES
        return own + self.bytes_beside(self.draws.shape[1])

    def bytes_beside(self, draws: int) -> int:
        """What a run of this many draws holds apart from them and their statistics."""
        return 0

    def numbers(self) -> int:
        """How many the checks would read."""
        return self.draws.size

    def append(self, trace: Trace, kernel: Kernel, coordinates: Composed) -> None:
        """Store the next draws of all chains."""
        self.store(*points_and_stats(trace, kernel, coordinates, self.space))

    def store(self, points: np.ndarray, stats: dict[str, np.ndarray]) -> None:
        self.put(self.filled, points, stats)

    def put(self, first: int, draws: np.ndarray, stats: dict[str, np.ndarray]) -> None:
        span = slice(first, first + draws.shape[1])
        self.draws[:, span] = draws
        for name, values in stats.items():
            if name not in self.stats:  # the earlier draws of an older file may lack it
                self.stats[name] = np.empty(self.draws.shape[:2], values.dtype)
                self.stats[name][:, :first] = np.nan if values.dtype.kind == "f" else 0
            self.stats[name][:, span] = values
        self.filled = span.stop

    def first(self, length: int) -> "Samples":
        """A read-only view of the first draws. It omits ``energy`` if the kernel has none."""

        def view(array: np.ndarray) -> np.ndarray:
            array = array[:, :length]
            array.flags.writeable = False
            return array

        stats = {name: view(values) for name, values in self.stats.items()}
        if "energy" in stats and np.isnan(stats["energy"][:, :1]).all():
            del stats["energy"]
        return dataclasses.replace(self, draws=view(self.draws), stats=stats, filled=length)

    def continued(self, saved: "Samples") -> Self:
        """This storage, with the draws that were read from a file."""
        return dataclasses.replace(self, draws=saved.draws, stats=saved.stats)

    def whole(self) -> "Samples":
        """The draws of every parameter, for the checks. With ``keep`` they may be thinned."""
        return self

    @property
    def all_stats(self) -> dict[str, np.ndarray]:
        return self.unthinned or self.stats

    def positions(self, chains: Any, draws: Any) -> np.ndarray:
        """Some of the draws, back in unconstrained coordinates."""
        return self.space.inverse(self.space.layout.split(self.draws[chains, draws]))


@np.errstate(all="ignore")
def points_and_stats(
    trace: Trace, kernel: Kernel, coordinates: Composed, space: Space
) -> tuple[AnyArray, dict[str, AnyArray]]:
    """The flat constrained points of some draws, and their statistics."""
    placed = trace.states
    if not isinstance(placed, Placed):
        placed = Placed.of(placed, coordinates, space)
    blocks = zip(kernel._block_names(), trace.info._blocks, strict=True)
    return placed.points, {
        "logdensity": placed.states.logdensity - placed.log_det,
        **{name: values for name, values in vars(trace.info).items() if name[0] != "_"},
        **{f"acceptance_{name}": values for name, values in blocks},
        **kernel.stats_of(placed.states),
    }
