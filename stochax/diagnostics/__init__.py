"""Diagnostics of Markov chains, on arrays of shape (chain, draw, ...) or pytrees of them.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and the values
equal ArviZ's. Two things differ. For eight or more short chains, the effective sample size comes
from the spread of their means. And where a chain never moves, it is zero.

They run on the host, in NumPy and in float64.
"""

from stochax.diagnostics._public import (
    autocorrelation,
    autocorrelation_time,
    bfmi,
    ess,
    mcse,
    nested_rhat,
    rhat,
)

__all__ = ["autocorrelation", "autocorrelation_time", "bfmi", "ess", "mcse", "nested_rhat", "rhat"]
