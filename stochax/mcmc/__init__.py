"""Markov kernels, and the pure layer that runs them under your own ``jit`` and ``vmap``."""

from stochax._core.trees.records import method
from stochax._model.target import Point, Target
from stochax._results.comparison import Comparison
from stochax._results.drawn import Derived
from stochax._results.evidence import MarginalLikelihood
from stochax._results.loo import Loo
from stochax._results.modes import Mode
from stochax._results.observables import Observable
from stochax._results.summary import Summary
from stochax.mcmc._driver.fits import Fits
from stochax.mcmc._driver.result import Fit
from stochax.mcmc._invariance import KernelCheck, check_invariance
from stochax.mcmc._kernel import Kernel, State, StepInfo, Traits, metropolis
from stochax.mcmc._kernels.gibbs import Gibbs
from stochax.mcmc._kernels.hastings import Independence, MetropolisHastings
from stochax.mcmc._kernels.hmc import HMC
from stochax.mcmc._kernels.langevin import MALA, ULA
from stochax.mcmc._kernels.microcanonical import Microcanonical
from stochax.mcmc._kernels.nuts import NUTS
from stochax.mcmc._kernels.random_walk import RandomWalk
from stochax.mcmc._kernels.slice import Slice
from stochax.mcmc._kernels.tempering import ParallelTempering
from stochax.mcmc._scan import scan

__all__ = [
    "HMC",
    "MALA",
    "NUTS",
    "ULA",
    "Comparison",
    "Derived",
    "Fit",
    "Fits",
    "Gibbs",
    "Independence",
    "Kernel",
    "KernelCheck",
    "Loo",
    "MarginalLikelihood",
    "MetropolisHastings",
    "Microcanonical",
    "Mode",
    "Observable",
    "ParallelTempering",
    "Point",
    "RandomWalk",
    "Slice",
    "State",
    "StepInfo",
    "Summary",
    "Target",
    "Traits",
    "check_invariance",
    "method",
    "metropolis",
    "scan",
]
