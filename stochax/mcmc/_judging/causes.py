"""Where one cause explains several symptoms, say it once."""

import numpy as np

from stochax._core.reporting.notices import Notice, extended
from stochax._core.reporting.words import listing
from stochax.mcmc._engine.samples import Samples

ALSO_EXPLAINS = "This also explains"
_SYMPTOMS = ("divergences", "depth_limit", "low_bfmi", "high_rhat", "low_ess")
_EXPLAINS = {
    "not_a_logarithm": (
        *_SYMPTOMS,
        "stuck_chain",
        "low_precision",
        "unsettled_warmup",
        "not_finite",
    ),
    "rough_density": (*_SYMPTOMS, "stuck_chain", "stranded_chain", "unsettled_warmup"),
    "unsettled_warmup": ("low_precision", "divergences", "low_bfmi", "low_ess"),
    "low_precision": (*_SYMPTOMS, "unsettled_warmup"),
}
"""Each cause, with the warnings that it explains. The first cause that is found replaces them."""
_PROVED = (
    *_EXPLAINS["low_precision"],
    *("invalid_density", "stuck_chain", "stranded_chain", "loop_limit"),
    *("missed_neck", "missed_tail", "not_finite", "approximate_only"),
)
"""What too little precision explains, once a comparison with float64 has proved it the cause."""


def by_cause(notices: list[Notice], samples: Samples, proved: bool) -> list[Notice]:
    """The cause first, with the codes of its symptoms in place of their messages."""
    found = {notice.code for notice in notices}
    if proved and "not_a_logarithm" not in found:
        return by_precision(notices)
    if "unsettled_warmup" in found and not _runs_off(samples):
        found.remove("unsettled_warmup")
    for code in (code for code in _EXPLAINS if code in found):
        return _explained(notices, code, _EXPLAINS[code])
    return notices


def by_precision(notices: list[Notice]) -> list[Notice]:
    """`by_cause`, where the cause is proved to be the precision."""
    return _explained(notices, "low_precision", _PROVED)


def _explained(notices: list[Notice], code: str, explains: tuple[str, ...]) -> list[Notice]:
    cause = [notice for notice in notices if notice.code == code][-1]
    if symptoms := [notice.code for notice in notices if notice.code in explains]:
        cause = extended(cause, f"{ALSO_EXPLAINS} {listing(symptoms, limit=12)}.")
    return [cause, *(notice for notice in notices if notice.code not in (code, *symptoms))]


def _runs_off(samples: Samples) -> bool:
    """Whether the draws are huge, or their log-density ranges wider than at equilibrium."""
    logs = samples.stats["logdensity"]
    usual = samples.layout.size + np.spacing(np.abs(logs).max())
    return bool(np.ptp(logs) > 100 * usual or np.abs(samples.draws[:, -1]).max() > 1e12)
