"""Choose the few products with vectors that show every entry of a sparse symmetric matrix.

Columns that share no row get one colour, and are multiplied together (Curtis, Powell and Reid,
1974). A dense row would forbid that. So the densest columns, the *hubs*, each get a colour of their
own, and their rows are read from those by symmetry.
"""

import dataclasses
import itertools
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Colouring:
    """The colour of each column, and whether it is a hub."""

    colours: np.ndarray
    hubs: np.ndarray

    @classmethod
    def of(cls, pattern: Any) -> "Colouring":
        hubs = _hubs(pattern)
        colours = np.cumsum(hubs) - 1
        colours[~hubs] = hubs.sum() + _greedy(pattern[~hubs][:, ~hubs])
        return cls(colours, hubs)

    @property
    def count(self) -> int:
        return int(self.colours.max()) + 1

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these entries lie in the flattened products, whose axes are (colour, row)."""
        rows, columns = np.where(self.hubs[rows], (columns, rows), (rows, columns))
        return self.colours[columns] * len(self.colours) + rows


def _hubs(pattern: Any) -> np.ndarray:
    """The longest rows: as many as make their count plus the longest remaining row smallest."""
    lengths = np.diff(pattern.indptr)
    best, chosen = lengths.max(), np.zeros(len(lengths), bool)
    for count, column in enumerate(np.argsort(-lengths, kind="stable")[:-1], start=1):
        if count >= best:
            break
        lengths[pattern.indices[pattern.indptr[column] : pattern.indptr[column + 1]]] -= 1
        lengths[column] = -1
        if count + lengths.max() < best:
            best, chosen = count + lengths.max(), lengths < 0
    return chosen


def _greedy(pattern: Any) -> np.ndarray:
    """Give each column in turn the first colour that none of its rows has yet."""
    rows, starts = pattern.indices.tolist(), pattern.indptr.tolist()
    used, colours = [0] * pattern.shape[0], []  # a bit for each colour
    for first, last in itertools.pairwise(starts):
        taken = 0
        for row in rows[first:last]:
            taken |= used[row]
        free = ~taken & (taken + 1)
        for row in rows[first:last]:
            used[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours, int)
