"""The modes of a posterior, as its draws show them."""

import dataclasses

import numpy as np

from stochax._core.reporting.table import to_precision
from stochax._core.trees.arrays import PyTree
from stochax._results.draws import Draws
from stochax.diagnostics._series import Series


@dataclasses.dataclass(frozen=True, repr=False)
class Mode:
    """One of the ``modes`` of a fit.

    Attributes:
        x: The mean of the draws in this mode, in the structure of one draw.
        weight: Its share of the posterior's mass.
        stderr: The Monte Carlo error of ``weight``.
    """

    x: PyTree
    weight: float
    stderr: float

    def __repr__(self) -> str:
        weight, error = (to_precision(x, self.stderr) for x in (self.weight, self.stderr))
        return f"Mode(weight={weight} ± {error}, x={self.x})"


def modes_of(table: Draws, labels: np.ndarray) -> list[Mode]:
    """Those that the draws' ``labels`` name, the heaviest first."""
    modes = []
    for label in np.unique(labels):
        inside = labels == label
        own = dataclasses.replace(table, draws=table.by_chain[inside][None])
        mean = own.unwrapped()[0].mean(0, dtype=float).astype(table.draws.dtype)
        with np.errstate(all="ignore"):
            error = 0.0 if inside.all() else float(Series(inside[None].astype(float)).mcse()[0])
        point = dataclasses.replace(table, draws=mean).points()
        modes.append(Mode(point, float(inside.mean()), error))
    return sorted(modes, key=lambda mode: -mode.weight)
