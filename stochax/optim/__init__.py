"""Local methods for `stochax.minimize`, `stochax.maximize` and `stochax.least_squares`."""

from stochax.optim._conditions import NonNegative, Zero
from stochax.optim._laplace import LaplaceApproximation, laplace_approximation
from stochax.optim._methods.gauss_newton import GaussNewton, LevenbergMarquardt
from stochax.optim._methods.gradient import GradientDescent
from stochax.optim._methods.lbfgs import LBFGS
from stochax.optim._methods.newton import Newton
from stochax.optim._methods.optax import Optax
from stochax.optim._propagation import Propagated
from stochax.optim._result import LeastSquaresSolution, Solution
from stochax.optim._status import Status
from stochax.optim._steps import Armijo, Exact, Fixed, Lipschitz, Wolfe
from stochax.optim._stopping import Tolerance

__all__ = [
    "LBFGS",
    "Armijo",
    "Exact",
    "Fixed",
    "GaussNewton",
    "GradientDescent",
    "LaplaceApproximation",
    "LeastSquaresSolution",
    "LevenbergMarquardt",
    "Lipschitz",
    "Newton",
    "NonNegative",
    "Optax",
    "Propagated",
    "Solution",
    "Status",
    "Tolerance",
    "Wolfe",
    "Zero",
    "laplace_approximation",
]
