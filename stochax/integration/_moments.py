"""A running weighted mean and standard deviation, which neither stall nor overflow in float32."""

from typing import NamedTuple

import numpy as np

from stochax._core.trees.arrays import AnyArray, namespace, no_gradient


class Moments(NamedTuple):
    """The moments of several series with the same weights. Only the mean has a derivative.

    Attributes:
        shift, total: The weights sum to total·exp(shift).
        carry: What rounding has dropped from the mean, as in Kahan's summation.
        spread: The standard deviation. It is kept in place of the variance, which might overflow.
    """

    shift: AnyArray
    total: AnyArray
    mean: AnyArray
    carry: AnyArray
    spread: AnyArray

    @classmethod
    def of(cls, values: AnyArray, log_weights: AnyArray) -> "Moments":
        """The moments along the last axis. ``shift`` and ``total`` keep that axis, at length 1."""
        xp = namespace(values, log_weights)
        largest = no_gradient(log_weights.max(-1, keepdims=True))
        shift = xp.maximum(largest, np.finfo(values.dtype).min)
        weights = xp.exp(log_weights - shift)
        total = weights.sum(-1, keepdims=True)
        shares = weights / xp.maximum(total, 1)
        mean = (shares * values).sum(-1)
        offsets, shares = no_gradient((values - mean[..., None], shares))
        return cls(
            shift, total, mean, (shares * offsets).sum(-1), root_mean_square(offsets, shares)
        )

    def merged(self, other: "Moments") -> "Moments":
        xp = namespace(self, other)
        shift = xp.maximum(self.shift, other.shift)
        totals = [part.total * xp.exp(part.shift - shift) for part in (self, other)]
        total = totals[0] + totals[1]
        share = totals[1] / xp.maximum(total, 1)
        gap = (other.mean - self.mean) + (other.carry - self.carry)
        step = share * gap + self.carry
        mean = self.mean + step
        parts = xp.sqrt(1 - share) * self.spread, xp.sqrt(share) * other.spread
        spread = xp.hypot(xp.hypot(*parts), xp.sqrt(share * (1 - share)) * gap)
        return Moments(shift, total, mean, *no_gradient((step - (mean - self.mean), spread)))

    def pooled(self) -> "Moments":
        """Merge the moments that lie along a leading axis."""
        xp = namespace(self)
        shift = self.shift.max(0)
        totals = self.total * xp.exp(self.shift - shift)
        total, means = totals.sum(0), self.mean + self.carry
        shares = totals / xp.maximum(total, 1)
        mean = means[0] + (shares * (means - means[0])).sum(0)
        spreads, shares = (
            xp.moveaxis(x, 0, -1) for x in (xp.hypot(self.spread, means - mean), shares)
        )
        spread = root_mean_square(*no_gradient((spreads, shares)))
        return Moments(shift, total, mean, 0 * mean, spread)

    @property
    def log_total(self) -> AnyArray:
        return self.shift + namespace(self).log(self.total)


def root_mean_square(values: AnyArray, shares: AnyArray) -> AnyArray:
    xp = namespace(values, shares)
    size = xp.maximum(xp.abs(values).max(-1, keepdims=True), np.finfo(values.dtype).tiny)
    return size[..., 0] * xp.sqrt((shares * (values / size) ** 2).sum(-1))
