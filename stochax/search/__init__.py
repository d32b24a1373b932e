"""Global, gradient-free methods for `stochax.minimize` and `stochax.maximize`. They need a key."""

from stochax.search._annealing import SimulatedAnnealing
from stochax.search._cmaes import CMAES
from stochax.search._genetic import Genetic
from stochax.search._history import History

__all__ = ["CMAES", "Genetic", "History", "SimulatedAnnealing"]
