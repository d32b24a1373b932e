"""Diagnostics of Markov chains, on arrays of shape (chain, draw, ...) or pytrees of them.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and the values
equal ArviZ's. One thing differs: where a chain never moves, the effective sample size is zero.

They run on the host, in NumPy and in float64.
"""

from stochax.diagnostics._public import autocorrelation, bfmi, ess, mcse, nested_rhat, rhat

__all__ = ["autocorrelation", "bfmi", "ess", "mcse", "nested_rhat", "rhat"]
