"""Measure how slowly chains mix, so that warm-up can choose their thinning."""

import numpy as np

from stochax.diagnostics._blocks import map_blocks
from stochax.diagnostics._series import Series

_WANTED_ESS = 1.2
"""The total ESS wanted for each kept draw of a chain, with four chains or more."""


def slowness(positions: np.ndarray) -> np.ndarray:
    """For each coordinate, the thinning that would give the wanted ESS.

    The axes are (chain, draw, coordinate). Each chain is centred, since thinning would not carry it
    to another mode.
    """
    chains, length, _ = positions.shape

    def sizes(block: np.ndarray) -> np.ndarray:
        series = Series(block - block.mean(2, keepdims=True), centred=True)
        return np.fmin(series.bulk_ess(), series.tail_ess())[:, None]

    with np.errstate(all="ignore"):
        needed = _WANTED_ESS * length * min(1, chains / 4) / map_blocks(sizes, positions)[:, 0]
    return np.nan_to_num(needed, nan=0, posinf=0)
