"""Sample, integrate or optimise a pure JAX function."""

from stochax import constraints, diagnostics, distributions, exact, integration, mcmc, optim, search
from stochax._core.notices import StochaxWarning
from stochax.integration._verbs import expectation, integrate
from stochax.mcmc._driver.result import load
from stochax.mcmc._driver.run import Until
from stochax.mcmc._driver.sample import sample
from stochax.mcmc._driver.starts import PerChain
from stochax.optim._verbs import least_squares, maximize, minimize

__version__ = "0.1.0"

__all__ = [
    "PerChain",
    "StochaxWarning",
    "Until",
    "constraints",
    "diagnostics",
    "distributions",
    "exact",
    "expectation",
    "integrate",
    "integration",
    "least_squares",
    "load",
    "maximize",
    "mcmc",
    "minimize",
    "optim",
    "sample",
    "search",
]
