"""The verdict on a run's draws: arrays that compiled code can make, and that are worded later."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.trees.arrays import AnyArray
from stochax._core.trees.records import record
from stochax._results.summary import Summary
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._judging.advice import Advice
from stochax.mcmc._judging.causes import ALSO_EXPLAINS
from stochax.mcmc._judging.coarseness import Coarseness, are_unmixed
from stochax.mcmc._judging.complaints import complaints
from stochax.mcmc._judging.mixing import Mixing

_BESIDE_THE_POINT = {
    *("index_out_of_range", "negative_index", "integer_overflow", "outer_broadcast"),
    *("repeated_prior", "codes_as_numbers", "unused_data", "frozen_value", "partial_likelihood"),
    *("not_a_logarithm", "biased_method", "checkpoint_failed"),
}
"""The codes that say nothing of whether the chains have converged."""


@record
class Findings:
    """What the draws and their statistics show. Under ``vmap`` each array has leading axes."""

    mixing: Mixing
    coarseness: Coarseness

    @property
    def passed(self) -> AnyArray:
        return ~(self.mixing.failed | self.coarseness.found)


def examine(
    samples: Samples, summary: Summary, warmup: Any, wanted: float, certain: AnyArray
) -> Findings:
    """Run the checks that need no evaluation of the density. All arrays may be traced.

    Args:
        warmup: The record of warm-up, of which only ``earlier`` and ``converged`` are read.
        wanted: The ESS that the user asked for.
        certain: The rows that are right never to change.
    """
    with np.errstate(all="ignore"):
        mixing = Mixing.of(samples, summary, warmup, wanted, certain)
        return Findings(mixing, Coarseness.of(samples, summary))


def worded(findings: Findings, samples: Samples, summary: Summary, advice: Advice) -> list[Notice]:
    """The warnings for one run's findings, on the host. There are none if it has passed."""
    findings = jax.tree.map(np.asarray, findings)
    if findings.passed:
        return []
    with np.errstate(all="ignore"):
        notices = list(complaints(findings.mixing, samples, summary, advice))
        if (coarse := findings.coarseness).found:
            signs, error = coarse.signs(samples, summary), coarse.error(samples)
            notices.insert(0, coarse.notice(samples, signs, error, are_unmixed(summary), advice))
    return notices


def judge(
    samples: Samples,
    summary: Summary,
    warmup: Any,
    wanted: float,
    certain: np.ndarray,
    advice: Advice,
) -> list[Notice]:
    """`examine` and `worded` in one, for a caller that leaves precision to `check_precision`."""
    with np.errstate(all="ignore"):
        mixing = Mixing.of(samples, summary, warmup, wanted, certain)
        return list(complaints(mixing, samples, summary, advice))


def passes(notices: Iterable[Notice]) -> bool:
    """Whether no warning casts doubt on convergence, or says that the run was cut short."""

    def is_harmless(notice: Notice) -> bool:
        in_the_data = notice.code == "low_precision" and "captures an array" in notice.message
        stands_for_others = ALSO_EXPLAINS in notice.message
        return (notice.code in _BESIDE_THE_POINT or in_the_data) and not stands_for_others

    return all(map(is_harmless, notices))
