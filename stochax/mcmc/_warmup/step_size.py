"""Step-size tuning: Robbins-Monro steps on the logarithm, toward a mean acceptance.

The gain falls only when the error changes sign (Kesten's rule). A size that is wrong by orders of
magnitude is thus put right in a few steps, and one that is nearly right settles down.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, namespace
from stochax._geometry.spans import mean_over, median

_LOG_LIMITS = (-30.0, 7.0)
"""Bounds that keep a hopeless or an improper target from driving the size to zero or infinity."""


class StepSize(NamedTuple):
    """One chain's step size, and the state of its tuning."""

    log_size: AnyArray
    error: AnyArray
    reversals: AnyArray

    @classmethod
    def start(cls, log_size: AnyArray, reversals: AnyArray = 0) -> "StepSize":
        """Begin to tune. Starting with some ``reversals`` makes the first changes smaller."""
        zero = 0 * log_size
        return cls(log_size, zero, zero + namespace(reversals).asarray(reversals, zero.dtype))

    def updated(self, acceptance: AnyArray, goal: AnyArray, gain: AnyArray) -> "StepSize":
        """The state after a step. With ``gain`` zero the size stays exactly as it is."""
        error = jnp.asarray(acceptance, goal.dtype) - goal
        reversals = jnp.where(error * self.error < 0, self.reversals + 1, self.reversals)
        log_size = self.log_size + gain * error / (1 + reversals) ** 0.75
        return StepSize(jnp.clip(log_size, *_LOG_LIMITS), error, reversals)


def pooled(log_sizes: AnyArray, length: AnyArray) -> AnyArray:
    """Each chain's final size, from a window's sizes with axes (chain, draw).

    Chains that agree within a factor of two share their mean, which is less noisy. One that does
    not may be in another mode, and keeps its own.
    """
    own = mean_over(log_sizes, length // 4, length)
    agrees = abs(own - median(own)) < np.log(2)
    shared = (own * agrees).sum() / agrees.sum()
    return namespace(own).where(agrees, shared, own).astype(log_sizes.dtype)
