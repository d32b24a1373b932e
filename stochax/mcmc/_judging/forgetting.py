"""Judge chains that are too short for R-hat, by whether they have forgotten their past.

R-hat asks that each chain cross the whole target many times. Many chains need not: it is enough
that each is a sample of it. They then fail R-hat just as chains in separate modes do. But those in
separate modes also differed in warm-up, and in the same way.
"""

import math
import statistics
from typing import NamedTuple

import numpy as np

from stochax._core.trees.arrays import AnyArray, namespace
from stochax._results.summary import Summary
from stochax.diagnostics._blocks import half_sums, map_blocks, map_chains, standardised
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

    known: AnyArray
    remembered: AnyArray
    drifting: AnyArray

    @classmethod
    def of(cls, samples: Samples, summary: Summary, earlier: AnyArray) -> "Past":
        """``earlier`` is each chain's mean point and log-density, from well back in warm-up."""
        rows, half = np.append(samples.rows, -1), samples.filled // 2
        if not earlier.size:
            return cls(*np.zeros((3, len(rows)), bool))
        xp, logs = namespace(samples.draws, earlier), samples.stats["logdensity"][..., None]

        def sums(values: AnyArray) -> AnyArray:
            return map_chains(half_sums, standardised(values, (0, 1))[0])

        known = None if samples.angles else summary._half_sums  # the summary unwraps angles
        points = sums(samples.draws)[..., samples.rows] if known is None else known
        halves = xp.concatenate([points, sums(logs)], axis=2)
        late = halves[:, 1] / (samples.filled - half)
        early = halves[:, 0] / half if half else late
        correlation, apart = map_blocks(_memory, xp.stack([earlier[:, rows], early + late])).T
        # In equilibrium both scores are standard normal, or have lighter tails.
        memory = correlation * math.sqrt(len(earlier) - 1)
        drift = abs((late - early).sum(0)) / xp.linalg.norm(late - early, axis=0)
        limit = -statistics.NormalDist().inv_cdf(_CHANCE / 2 / len(rows))
        return cls(~xp.isnan(correlation), (memory > limit) | (apart > 0), drift > limit)

    def widened(self, count: int) -> "Past":
        """For ``count`` rows, of which the last are derived, and forget if the parameters do."""
        if not (more := count + 1 - len(self.known)):
            return self
        xp, values = namespace(self), (self.known.any(), False, False)
        pairs = zip(self, values, strict=True)
        return Past(*(xp.concatenate([x[:-1], xp.full(more, new), x[-1:]]) for x, new in pairs))

    @property
    def forgotten(self) -> AnyArray:
        """For each row, whether its chains are shown to be at equilibrium, however short."""
        return self.known[:-1] & ~(self.remembered | self.drifting).any()


def _memory(block: AnyArray) -> AnyArray:
    """Both tests, on the two values of each chain. The block has axes (quantity, 2, chain)."""
    xp, ordered = namespace(block), Sorted(block.reshape(-1, block.shape[2]))
    quartiles = ordered.quantiles([0.25, 0.5, 0.75]).reshape(3, -1, 2, 1)
    correlation = _correlation(ordered.scores().reshape(block.shape))
    varies = (xp.ptp(block, axis=2) > 0).all(1)
    return xp.stack([xp.where(varies, correlation, np.nan), _stay_apart(block, *quartiles)], axis=1)


def _correlation(block: AnyArray) -> AnyArray:
    centred = block - block.mean(2, keepdims=True)
    return centred.prod(1).sum(1) / namespace(block).linalg.norm(centred, axis=2).prod(1)


def _stay_apart(block: AnyArray, first: AnyArray, middle: AnyArray, third: AnyArray) -> AnyArray:
    """Whether the chains that are far out now were so before. A few hardly move a correlation."""
    far = abs(block - middle) > _FAR_OUT * (third - first)
    (before, now), both = far.sum(2).T, far.all(1).sum(1)
    # In a heavy tail, other chains are far out each time.
    return (2 * both > now) & ((before / block.shape[2]) ** both < 0.05)
