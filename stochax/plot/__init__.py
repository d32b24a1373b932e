"""Pictures of results. They need matplotlib, which is the extra ``plot``.

Each function takes a result, draws on ``axes`` if you give them, and returns the figure.
"""

from stochax.plot._chains import autocorrelation, ranks, trace
from stochax.plot._checks import loo, predictive
from stochax.plot._convergence import convergence
from stochax.plot._curve import curve
from stochax.plot._draws import marginals, pairs
from stochax.plot._envelope import envelope
from stochax.plot._forest import forest
from stochax.plot._history import history
from stochax.plot._path import path

__all__ = [
    "autocorrelation",
    "convergence",
    "curve",
    "envelope",
    "forest",
    "history",
    "loo",
    "marginals",
    "pairs",
    "path",
    "predictive",
    "ranks",
    "trace",
]
