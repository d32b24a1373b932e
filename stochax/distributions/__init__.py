"""Distributions for proposals: each has ``sample(key, shape)`` and ``log_prob(x)``."""

from stochax.distributions._multivariate import MultivariateNormal

__all__ = ["MultivariateNormal"]
