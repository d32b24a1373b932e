"""Markov kernels, and the pure layer that runs them under your own ``jit`` and ``vmap``."""

from stochax._core.records import method
from stochax.mcmc._driver.result import Fit
from stochax.mcmc._driver.summary import Summary
from stochax.mcmc._kernel import Kernel, StepInfo, metropolis
from stochax.mcmc._kernels.langevin import MALA
from stochax.mcmc._kernels.nuts import NUTS
from stochax.mcmc._kernels.random_walk import RandomWalk
from stochax.mcmc._scan import scan
from stochax.mcmc._target import Point, Target

__all__ = [
    "MALA",
    "NUTS",
    "Fit",
    "Kernel",
    "Point",
    "RandomWalk",
    "StepInfo",
    "Summary",
    "Target",
    "method",
    "metropolis",
    "scan",
]
