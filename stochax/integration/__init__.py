"""Methods for `stochax.integrate` and `stochax.expectation`; rare events; and evidence."""

from stochax.integration._estimate import Estimate
from stochax.integration._evidence import Evidence
from stochax.integration._methods import (
    HitOrMiss,
    Importance,
    LeaveOneOut,
    MonteCarlo,
    Quadrature,
    SelfNormalized,
    Sobol,
    TwoStage,
    Vegas,
)
from stochax.integration._rare import rare_event
from stochax.integration._smc import tempered_smc

__all__ = [
    "Estimate",
    "Evidence",
    "HitOrMiss",
    "Importance",
    "LeaveOneOut",
    "MonteCarlo",
    "Quadrature",
    "SelfNormalized",
    "Sobol",
    "TwoStage",
    "Vegas",
    "rare_event",
    "tempered_smc",
]
