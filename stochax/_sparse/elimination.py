"""The order in which to eliminate the entries of a sparse symmetric matrix. This runs on the host.

Each *level* eliminates, all at once, entries that have few neighbours and are not neighbours of
each other: multiple minimum degree (Liu, 1985). Independent blocks take as many levels as a block
has entries, and a chain takes a logarithm of its length. Dense rows are never chosen. They end in
the *core*, with whatever else has filled in, which is factorised as a dense matrix.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

_DENSE_SPEED = 15
"""About how many multiplications a dense routine makes in the time of one scattered update."""
_LEVEL_COST = 500
"""The overhead of a level, in updates."""
_SLACK = 1.5
"""How many times the fewest neighbours an entry of a level may have."""


class Level(NamedTuple):
    """Some pivots, and the entries below them: in ``rows``, and in the column of a pivot."""

    pivots: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of entries in one column, as two indices. It updates one later entry."""
        own = np.arange(len(self.rows))
        new = np.r_[True, self.columns[1:] != self.columns[:-1]][: len(own)]
        start = np.maximum.accumulate(np.where(new, own, 0))
        counts = own - start + 1
        first = np.repeat(own, counts)
        return first, np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts - start, counts)


class Elimination(NamedTuple):
    """The levels, the core, and the work of factorising, counted in scattered updates."""

    levels: list[Level]
    core: np.ndarray
    work: float


def eliminate(pattern: Any, most: float) -> Elimination | None:
    """Order a pattern with a full diagonal. Returns ``None`` if the work exceeds ``most``."""
    rng, levels, work = np.random.default_rng(0), [], 0.0
    left, graph = np.arange(pattern.shape[0]), sparse.csr_array(pattern, dtype=bool)
    while len(left) > 1 and work <= most:
        degrees = np.diff(graph.indptr) - 1
        chosen = _independent(graph, degrees, rng)
        cost = _LEVEL_COST + np.sum(degrees[chosen] * (degrees[chosen] + 9.0) / 2)
        if cost >= _dense_work(len(left)) - _dense_work(len(left) - chosen.sum()):
            break
        chosen[-1] &= not chosen.all()  # so that the core is never empty
        below = graph[chosen][:, ~chosen]
        columns = np.repeat(left[chosen], np.diff(below.indptr))
        levels.append(Level(left[chosen], left[~chosen][below.indices], columns))
        graph = (graph[~chosen][:, ~chosen] + below.T @ below).tocsr()
        left, work = left[~chosen], work + cost
    work += _dense_work(len(left))
    return Elimination(levels, left, work) if work <= most else None


def _dense_work(size: int) -> float:
    """That of a factorisation, with the copies and the few solves that go with it."""
    return float(size) ** 3 / 6 / _DENSE_SPEED + float(size) ** 2


def _independent(graph: Any, degrees: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Flags for entries of low degree, no two of which are neighbours (Luby, 1986)."""
    # A few entries at the ends of a band have fewer neighbours than the rest, and must not bar it.
    free = degrees <= _SLACK * np.quantile(degrees, 0.05)
    ranks, chosen = degrees + rng.random(len(degrees)), np.zeros(len(degrees), bool)
    while free.any():
        offered = np.where(free, ranks, np.inf)
        chosen |= free & (np.minimum.reduceat(offered[graph.indices], graph.indptr[:-1]) == offered)
        free &= ~(graph @ chosen)
    return chosen
