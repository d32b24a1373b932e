"""Detect chains that agree only because they all began at one point.

Discrete starts are not jittered, so R-hat has no disagreement to see.
"""

from collections.abc import Iterator

import numpy as np

from stochax._core.reporting.notices import Notice
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._engine.rounding import spread_positions
from stochax.mcmc._engine.samples import Samples

_FEWEST_ENTRIES, _SAME, _DRAWS = 16, 0.85, 200


def check_one_start(target: Evaluator, samples: Samples, start: np.ndarray) -> Iterator[Notice]:
    """Warn if every draw keeps most of its entries from the ``start``.

    That is right for a target with one sharp mode. So where there is a density to ask, the warning
    needs a proof: that the draws' mirror images, which no chain came near, are as probable.
    """
    if np.count_nonzero(~target.movable) < _FEWEST_ENTRIES or not samples.filled:
        return
    draws = spread_positions(samples, _DRAWS)
    varies = (np.ptp(draws, axis=0) > 0) & ~target.movable
    if not varies.any():
        return
    same = (draws == start)[:, ~target.movable].mean(1)
    if same.mean() < _SAME or same.min() < 0.5:
        return
    if target.knows_density:
        low, high = draws[:, varies].min(), draws[:, varies].max()
        mirrored = np.where(target.movable, draws, low + high - draws)
        own, other = (target.states_at(x).logdensity for x in (draws, mirrored))
        if not np.median(other - own) > -4:
            return
    yield Notice(
        "multiple_modes",
        f"All chains began at one point and never left its neighbourhood: {same.mean():.0%} of the "
        "entries of a draw are as they began. So their agreement says nothing of other modes. Give "
        "them different starts with sx.PerChain.",
    )
