"""Methods for `stochax.approximate`, and its result."""

from stochax.variational._methods import ELBO, Laplace, ScoreMatching
from stochax.variational._result import Approximation

__all__ = ["ELBO", "Approximation", "Laplace", "ScoreMatching"]
