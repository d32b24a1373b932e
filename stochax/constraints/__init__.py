"""Where a parameter may lie.

Name a constraint for a parameter, and write the log-density on the constrained values. The sampler
moves in unconstrained coordinates u, adds log |det ∂x/∂u| for you, and returns constrained draws.

Constraints on vectors and matrices act on the last axes. Any axes before those hold independent
copies.
"""

from stochax.constraints._base import Constraint
from stochax.constraints._bounds import greater_than, interval, less_than, positive
from stochax.constraints._custom import custom
from stochax.constraints._discrete import one_of
from stochax.constraints._matrices import (
    cholesky_correlation,
    cholesky_covariance,
    correlation,
    covariance,
)
from stochax.constraints._round import circular, unit_vector
from stochax.constraints._structured import ordered, positive_ordered, simplex, sum_to_zero

__all__ = [
    "Constraint",
    "cholesky_correlation",
    "cholesky_covariance",
    "circular",
    "correlation",
    "covariance",
    "custom",
    "greater_than",
    "interval",
    "less_than",
    "one_of",
    "ordered",
    "positive",
    "positive_ordered",
    "simplex",
    "sum_to_zero",
    "unit_vector",
]
