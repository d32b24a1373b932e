"""Independent draws: by inversion, rejection, a change of variables, or resampling."""

from stochax.exact._box_muller import box_muller
from stochax.exact._density import from_density
from stochax.exact._discrete import from_pmf, from_weights
from stochax.exact._envelope import Family
from stochax.exact._inversion import from_cdf, from_quantile
from stochax.exact._rejection import Accepted, accept_reject, uniform_on
from stochax.exact._resampling import Resampled, importance_resample, normalize_weights, resample
from stochax.exact._transform import transform

__all__ = [
    "Accepted",
    "Family",
    "Resampled",
    "accept_reject",
    "box_muller",
    "from_cdf",
    "from_density",
    "from_pmf",
    "from_quantile",
    "from_weights",
    "importance_resample",
    "normalize_weights",
    "resample",
    "transform",
    "uniform_on",
]
