"""What is recorded for each draw, and how it lies in the buffer that goes to the host."""

import dataclasses
from typing import Any, NamedTuple

import jax

from stochax._core.trees.arrays import AnyArray
from stochax._core.trees.layout import Layout
from stochax.mcmc._kernel import StepInfo

_FOR_WARMUP = ("gradient", "jump")
"""The fields of built-in states that are as long as a position, and that only warm-up reads."""


class Trace(NamedTuple):
    """What is recorded for each draw."""

    states: Any
    info: StepInfo


@dataclasses.dataclass(frozen=True, eq=False)
class Row:
    """A `Trace` as one vector, with the fields that only warm-up needs at its end.

    Rows are written into the buffer one after another. After warm-up they overlap, so that each
    overwrites those last fields of the row before. One program thus serves both phases, and only
    what is kept goes to the host.

    Attributes:
        order: The leaves of the trace, in their order in the row.
        whole: The layout of all the leaves.
        brief: The layout of the leading leaves, which are still needed after warm-up.
        info: The layout of the `StepInfo`, with which a brief row ends.
    """

    structure: Any
    order: list[int]
    whole: Layout
    brief: Layout
    info: Layout

    @classmethod
    def of(cls, trace: Trace, built_in: bool) -> "Row":
        """A kernel that is not ``built_in`` may read any part of its states."""
        paths_and_leaves, structure = jax.tree.flatten_with_path(trace)
        paths, leaves = zip(*paths_and_leaves, strict=True)
        spare = [built_in and getattr(path[-1], "name", "") in _FOR_WARMUP for path in paths]
        order = sorted(range(len(leaves)), key=spare.__getitem__)
        ordered = [leaves[index] for index in order]
        layouts = map(Layout.of, (ordered, ordered[: spare.count(False)], trace.info))
        return cls(structure, order, *layouts)

    def size(self, brief: bool) -> int:
        return (self.brief if brief else self.whole).size

    def ravel(self, trace: Trace) -> jax.Array:
        leaves = jax.tree.leaves(trace)
        return self.whole.join([leaves[index] for index in self.order])

    def unravel(self, rows: AnyArray, brief: bool) -> Trace:
        """What a brief row lacks is ``None``."""
        found = dict(
            zip(self.order, (self.brief if brief else self.whole).split(rows), strict=False)
        )
        return self.structure.unflatten(map(found.get, range(len(self.order))))
