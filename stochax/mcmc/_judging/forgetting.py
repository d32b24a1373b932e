"""Judge chains that are too short for R-hat, by whether they have forgotten their past.

R-hat asks that each chain cross the whole target many times. Many chains need not: it is enough
that each is a sample of it. They then fail R-hat just as chains in separate modes do. But those in
separate modes also differed in warm-up, and in the same way.
"""

import statistics
from typing import NamedTuple

import numpy as np

from stochax.diagnostics._blocks import chain_means, map_blocks
from stochax.diagnostics._ranks import Sorted
from stochax.mcmc._engine.samples import Samples

_CHANCE = 0.003
"""How often each test fails chains that have mixed, whatever the number of parameters."""
_FAR_OUT = 4.0
"""In interquartile ranges from the median. For a normal variable it is 5.4 standard deviations."""


class Past(NamedTuple):
    """What the chains' past shows of each row of the summary, and then of the log-density.

    Attributes:
        known: Whether the chains differed in warm-up, so that there is something to forget.
        remembered: Whether their draws still differ in the same way.
        drifting: Whether the chains move on together, from one half of their draws to the other.
    """

    known: np.ndarray
    remembered: np.ndarray
    drifting: np.ndarray

    @classmethod
    def of(cls, samples: Samples, earlier: np.ndarray) -> "Past":
        """``earlier`` is that of warm-up's `Adaptation`."""
        rows, half = np.append(samples.rows, -1), samples.filled // 2
        if not earlier.size:
            return cls(*np.zeros((3, len(rows)), bool))

        def means(span: slice) -> np.ndarray:
            both = samples.draws[:, span], samples.stats["logdensity"][:, span, None]
            return np.hstack([chain_means(each) for each in both])[:, rows]

        late = means(slice(half, None))
        early = means(slice(half)) if half else late
        pairs = np.stack([earlier[:, rows], early + late], 1)
        correlation, apart = (map_blocks(test, pairs) for test in (_rank_correlation, _stay_apart))
        # In equilibrium both scores are standard normal, or have lighter tails.
        memory = correlation * np.sqrt(len(earlier) - 1)
        drift = np.abs(np.sum(late - early, 0)) / np.linalg.norm(late - early, axis=0)
        limit = -statistics.NormalDist().inv_cdf(_CHANCE / 2 / len(rows))
        return cls(~np.isnan(correlation), (memory > limit) | apart, drift > limit)

    @property
    def forgotten(self) -> np.ndarray:
        """For each row, whether its chains are shown to be at equilibrium, however short."""
        return self.known[:-1] & ~(self.remembered | self.drifting).any()


def _rank_correlation(block: np.ndarray) -> np.ndarray:
    """Between the two values of each chain, in a block with axes (quantity, chain, 2)."""
    first, second = (Sorted(block[..., k]).scores() for k in range(2))
    first, second = (x - x.mean(1, keepdims=True) for x in (first, second))
    varies = (np.ptp(block, axis=1) > 0).all(1)
    sizes = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    return np.where(varies, np.vecdot(first, second) / sizes, np.nan)


def _stay_apart(block: np.ndarray) -> np.ndarray:
    """Whether the chains that are far out now were so before. A few hardly move a correlation."""
    first, middle, third = np.quantile(block, [0.25, 0.5, 0.75], axis=1, keepdims=True)
    far = np.abs(block - middle) > _FAR_OUT * (third - first)
    (before, now), both = far.sum(1).T, far.all(2).sum(1)
    # In a heavy tail, other chains are far out each time.
    return (2 * both > now) & ((before / block.shape[1]) ** both < 0.05)
