"""Where one cause explains several symptoms, say it once."""

import numpy as np

from stochax._core.reporting.notices import Notice, extended
from stochax._core.reporting.words import listing
from stochax.mcmc._engine.samples import Samples

_SYMPTOMS = ("divergences", "depth_limit", "low_bfmi", "high_rhat", "low_ess")
_EXPLAINS = {
    "not_a_logarithm": (
        *_SYMPTOMS,
        "stuck_chain",
        "low_precision",
        "unsettled_warmup",
        "not_finite",
    ),
    "unsettled_warmup": ("low_precision", "divergences", "low_bfmi", "low_ess"),
    "low_precision": (*_SYMPTOMS, "unsettled_warmup"),
}
"""Each cause, with the warnings that it explains. The first cause that is found replaces them."""


def by_cause(notices: list[Notice], samples: Samples) -> list[Notice]:
    """The cause first, with the codes of its symptoms in place of their messages."""
    found = {notice.code: notice for notice in notices}
    if "unsettled_warmup" in found and not _runs_off(samples):
        del found["unsettled_warmup"]
    for code in (code for code in _EXPLAINS if code in found):
        cause = found[code]
        symptoms = [notice.code for notice in notices if notice.code in _EXPLAINS[code]]
        rest = [notice for notice in notices if notice.code not in (code, *symptoms)]
        if symptoms:
            cause = extended(cause, f"This also explains {listing(symptoms, limit=9)}.")
        return [cause, *rest]
    return notices


def _runs_off(samples: Samples) -> bool:
    """Whether the draws are huge, or their log-density ranges wider than at equilibrium."""
    logs = samples.stats["logdensity"]
    usual = samples.layout.size + np.spacing(np.abs(logs).max())
    return bool(np.ptp(logs) > 100 * usual or np.abs(samples.draws[:, -1]).max() > 1e12)
