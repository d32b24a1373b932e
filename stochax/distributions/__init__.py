"""Distributions for proposals: each has ``sample(key, shape)`` and ``log_prob(x)``."""

from stochax.distributions._multivariate import MultivariateNormal
from stochax.distributions._truncated import TruncatedNormal
from stochax.distributions._univariate import Exponential, Laplace, Normal, StudentT, Uniform

__all__ = [
    "Exponential",
    "Laplace",
    "MultivariateNormal",
    "Normal",
    "StudentT",
    "TruncatedNormal",
    "Uniform",
]
