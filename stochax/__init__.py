"""Sample a density written as a pure JAX function."""

from stochax import constraints, diagnostics, mcmc
from stochax._core.notices import StochaxWarning
from stochax.mcmc._driver.result import load
from stochax.mcmc._driver.run import Until
from stochax.mcmc._driver.sample import sample
from stochax.mcmc._driver.starts import PerChain

__version__ = "0.1.0"

__all__ = [
    "PerChain",
    "StochaxWarning",
    "Until",
    "constraints",
    "diagnostics",
    "load",
    "mcmc",
    "sample",
]
