"""Sample, integrate or optimise a pure JAX function."""

import importlib
from typing import TYPE_CHECKING, Any

from stochax import constraints, diagnostics, mcmc
from stochax._core.inputs.each import Each
from stochax._core.reporting.notices import Notice, StochaxWarning
from stochax._loading import load
from stochax._model.model import Model
from stochax._results.comparison import compare
from stochax.mcmc._driver.sample import sample
from stochax.mcmc._judging.until import Until
from stochax.mcmc._starts import PerChain
from stochax.mcmc._warmup.schedule import Warmup

if TYPE_CHECKING:
    from stochax import distributions, exact, integration, optim, plot, search, variational
    from stochax._model.numpyro import from_numpyro
    from stochax._model.pymc import from_pymc
    from stochax.integration._verbs import expectation, integrate
    from stochax.optim._verbs import least_squares, maximize, minimize
    from stochax.variational._verb import approximate

__version__ = "0.1.0"

__all__ = [
    "Each",
    "Model",
    "Notice",
    "PerChain",
    "StochaxWarning",
    "Until",
    "Warmup",
    "approximate",
    "compare",
    "constraints",
    "diagnostics",
    "distributions",
    "exact",
    "expectation",
    "from_numpyro",
    "from_pymc",
    "integrate",
    "integration",
    "least_squares",
    "load",
    "maximize",
    "mcmc",
    "minimize",
    "optim",
    "plot",
    "sample",
    "search",
    "variational",
]

_VERBS = {
    "approximate": "stochax.variational._verb",
    "from_numpyro": "stochax._model.numpyro",
    "from_pymc": "stochax._model.pymc",
    **dict.fromkeys(["expectation", "integrate"], "stochax.integration._verbs"),
    **dict.fromkeys(["least_squares", "maximize", "minimize"], "stochax.optim._verbs"),
}

if not TYPE_CHECKING:  # so that a type checker still objects to a misspelt name

    def __getattr__(name: str) -> Any:
        """The other families load on first use, which keeps the import short."""
        if name in _VERBS:
            return getattr(importlib.import_module(_VERBS[name]), name)
        if name in __all__:
            return importlib.import_module(f"stochax.{name}")
        raise AttributeError(f"module 'stochax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
