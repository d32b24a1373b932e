"""What a result says about its run, besides the draws."""

import dataclasses
import re
from typing import Any

import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import counted, listing
from stochax._geometry.wording import clauses
from stochax._model.space import Space
from stochax.mcmc._engine.snapshot import Snapshot
from stochax.mcmc._kernel import Kernel


def describe(method: Kernel | None) -> str:
    """A kernel's ``repr``, the same in every process."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(method))


@dataclasses.dataclass(frozen=True)
class Report:
    """Plain facts, which are saved as JSON.

    Attributes:
        draws: How many draws of each chain the result has.
        requested: How many were asked for: a number, or the fields of an `Until`.
        partial: Whether the run stopped short of that.
        method: The kernel's ``repr``.
        execution: How the chains ran, in words.
        remarks: Sentences to print under the headline.
        modes: How many modes warm-up found, or zero if it does not know.
    """

    draws: int
    requested: Any
    partial: bool
    method: str
    execution: str
    num_warmup: int
    num_gradients: int
    remarks: list[str]
    warnings: list[Notice]
    num_evaluations: int = 0
    modes: int = 0

    def headline(self, chains: int) -> str:
        kernel = self.method.partition("(")[0].rpartition(".")[2]
        size = f"{counted(chains, 'chain')} of {counted(self.draws, 'draw')}"
        warmup = counted(self.num_warmup, "warm-up step")
        text = f"{kernel}, {self.execution}: {size} after {warmup}"
        if self.num_gradients:
            text += f"; {counted(self.num_gradients, 'gradient')}"
        elif self.num_evaluations:
            text += f"; {counted(self.num_evaluations, 'evaluation')}"
        return "\n".join([f"{text}.", *self.remarks])


def describe_warmup(snapshot: Snapshot, space: Space) -> list[str]:
    """A sentence for each unusual thing that warm-up did."""
    warmup, done = snapshot.warmup, clauses(snapshot.coordinates, space.free)
    remarks = [f"In warm-up, {'; '.join(done)}."] if done else []
    if warmup.spacing > 1:
        remarks.append(f"The chains mix slowly, so they take {warmup.spacing} steps for each draw.")
    if warmup.moved.any():
        which = listing(np.flatnonzero(warmup.moved))
        remarks.append(f"Warm-up moved chain {which} out of a mode of negligible mass.")
    return remarks
