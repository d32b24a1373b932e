"""What a result says about its run, besides the draws."""

import dataclasses
import re
from typing import Any

from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import counted
from stochax.mcmc._kernel import Kernel


def describe(method: Kernel) -> str:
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

    def headline(self, chains: int) -> str:
        kernel = self.method.partition("(")[0].rpartition(".")[2]
        size = f"{counted(chains, 'chain')} of {counted(self.draws, 'draw')}"
        warmup = counted(self.num_warmup, "warm-up step")
        text = f"{kernel}, {self.execution}: {size} after {warmup}"
        if self.num_gradients:
            text += f"; {counted(self.num_gradients, 'gradient')}"
        return "\n".join([f"{text}.", *self.remarks])
