"""Storage for a run with ``keep``: the kept values at every draw, and a few whole draws."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._keep import Keep

_NUMBERS = 2**23
"""What a reservoir may hold, unless the checks would then have too few draws."""
_FEWEST_IN_ALL, _FEWEST, _MOST = 256, 8, 2**14


class Reservoir(NamedTuple):
    """The whole draws whose numbers are multiples of ``every``, a power of two.

    When it is full it drops every other draw. So what it holds does not depend on the chunks.

    Attributes:
        size: The length of a flat point.
        draws: Each has axes (chain, entry).
    """

    size: int
    draws: tuple[np.ndarray, ...] = ()
    every: int = 1

    def capacity(self, chains: int) -> int:
        return max(min(_NUMBERS // (chains * self.size), _MOST), _FEWEST_IN_ALL // chains, _FEWEST)

    def added(self, first: int, stop: int, draws: np.ndarray, spacing: int = 1) -> "Reservoir":
        """With the ``draws`` from ``first`` to ``stop``, whose numbers ``spacing`` divides."""
        every = max(self.every, spacing)
        while -(-stop // every) > self.capacity(len(draws)):
            every *= 2
        old = self.draws[:: every // self.every][: -(-first // every)]
        new = draws[:, -first % every // spacing :: every // spacing]
        return Reservoir(self.size, (*old, *(each.copy() for each in new.swapaxes(0, 1))), every)

    def between(self, first: int, stop: int) -> np.ndarray:
        """Those from ``first`` to ``stop``, with axes (chain, draw, entry)."""
        some = self.draws[-(-first // self.every) : -(-stop // self.every)]
        return np.stack(some, axis=1) if some else self.draws[0][:, None][:, :0]


@dataclasses.dataclass
class Kept(Samples):
    """`Samples` whose layout is that of the kept values. ``space`` is still that of a point.

    Attributes:
        keep: How those values are found. A loaded run has lost it.
        blank: Empty storage for whole points. A loaded run has lost that too.
    """

    reservoir: Reservoir = dataclasses.field(kw_only=True)
    keep: Any = dataclasses.field(default=None, kw_only=True)
    blank: Any = dataclasses.field(default=None, kw_only=True)

    @classmethod
    def instead_of(cls, blank: Samples, keep: Keep | None) -> Samples:
        """Storage with no room yet, for what ``keep`` selects of the points of ``blank``."""
        if keep is None:
            return blank
        layout, space = keep.layout, blank.space
        derived = tuple(k for k, source in enumerate(keep.sources) if source is None)
        if derived and not layout.continuous:  # float32 would round large counts
            layout = dataclasses.replace(layout, dtype=np.dtype(float))
        return cls(
            layout,
            keep.order,
            np.append(blank.varying, True)[keep.entries],
            np.empty((len(blank.draws), 0, layout.size), layout.dtype),
            space,
            angles=tuple(k for k, source in enumerate(keep.sources) if source in blank.angles),
            superchains=blank.superchains,
            derived=derived,
            abridged=len(keep.sources) - len(derived) < len(space.layout.shapes),
            reservoir=Reservoir(space.layout.size),
            keep=keep,
            blank=blank,
        )

    def bytes_beside(self, draws: int) -> int:
        """The reservoir's, twice over since the checks read a copy."""
        if self.blank is None:
            return 0
        chains, each = len(self.draws), self.reservoir.size * self.blank.draws.itemsize
        return 2 * chains * min(draws, self.reservoir.capacity(chains)) * each

    def numbers(self) -> int:
        return super().numbers() + sum(each.size for each in self.reservoir.draws)

    def store(self, points: np.ndarray, stats: dict[str, np.ndarray]) -> None:
        self.reservoir = self.reservoir.added(self.filled, self.filled + points.shape[1], points)
        super().store(self.keep.of_draws(points), stats)

    def whole(self) -> Samples:
        if not self.filled:
            return self.blank
        draws, every = self.reservoir.between(0, self.filled), self.reservoir.every
        stats = {name: values[:, : self.filled : every] for name, values in self.stats.items()}
        changes: Any = {"filled": draws.shape[1], "every": every, "unthinned": self.stats}
        return dataclasses.replace(self.blank, draws=draws, stats=stats, **changes)

    def continued(self, saved: Any) -> "Kept":
        return dataclasses.replace(super().continued(saved), reservoir=saved.reservoir)

    def agrees_with(self, saved: Any) -> bool:
        """Whether this ``keep`` gives the saved values, at the first and the last whole draw."""
        if not saved.filled:
            return True
        reservoir = saved.reservoir
        numbers = np.array([0, (saved.filled - 1) // reservoir.every])
        found = self.keep.of_draws(np.stack([reservoir.draws[k] for k in numbers], axis=1))
        stored = saved.draws[:, numbers * reservoir.every]
        slack = 1e-3 * np.nan_to_num(np.ptp(stored, axis=(0, 1)), posinf=0)
        return bool(np.isclose(found, stored, rtol=1e-4, atol=slack, equal_nan=True).all())
