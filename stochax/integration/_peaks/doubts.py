"""What a search for peaks may have left out. It warns only if it matters beside the error."""

from typing import NamedTuple

import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import counted, or_float64
from stochax._core.trees.arrays import AnyArray
from stochax.integration._budget import power_below
from stochax.integration._estimate import Estimate
from stochax.integration._peaks.search import Search

_MOST_PEAKS, _POINTS_A_PEAK = 256, 512
_SEEN = 10
"""A peak shows in the error of an estimate if this many points land on it."""
_REMEDY = "Raise n, split the integral into parts, or pass a proposal that covers all peaks."


class Doubt(NamedTuple):
    """A warning, and how much of the integral it concerns."""

    mass: float
    notice: Notice


def most_peaks(n: int) -> int:
    """How many peaks a budget of ``n`` evaluations can attend to."""
    return min(_MOST_PEAKS, power_below(max(n // _POINTS_A_PEAK, 1)))


@np.errstate(all="ignore")
def doubts(search: Search | None, kept: int, hits: AnyArray, dtype: np.dtype) -> tuple[Doubt, ...]:
    """The doubts about a method that attends to the ``kept`` heaviest peaks, or with 0 to none.

    ``hits`` says how many points would land on each peak without that attention.
    """
    from scipy.special import gammaincc

    if search is None:
        return ()
    found = []
    if search.lost:
        message = (
            f"The search could not find the top of {counted(search.lost, 'term')} of the "
            "integrand, so the estimate may leave out a peak. "
        )
        found.append(Doubt(np.inf, Notice("uncovered", message + _REMEDY)))
    if (peaks := search.peaks) is None:
        return tuple(found)
    masses, unseen = np.exp(peaks.log_masses), hits < _SEEN

    # By Good and Turing's rule, the peaks that were found once weigh as much as those never found.
    message = (
        "The search found one of the integrand's peaks from a single start, so it may have missed "
        "others. Raise n, narrow the limits, or pass a proposal that covers all peaks."
    )
    found.append(Doubt(masses[unseen & (peaks.hits == 1)].sum(), Notice("found_once", message)))
    if kept and not search.lost:
        dropped = unseen & (np.arange(len(masses)) >= kept)
        message = (
            f"The integrand has {len(masses):,} peaks or more, and the estimate leaves out "
            f"{dropped.sum():,} of them. "
        )
        found.append(Doubt(masses[dropped].sum(), Notice("uncovered", message + _REMEDY)))

    room = np.maximum(peaks.tops - np.log(np.finfo(dtype).tiny), 0)
    message = (
        f"The integrand is too small for {dtype} on part of a peak, and counts as zero there. "
        f"Multiply it by a constant{or_float64()}."
    )
    lost = masses @ gammaincc(peaks.centres.shape[1] / 2, room)
    return (*found, Doubt(lost, Notice("low_precision", message)))


def with_doubts(estimate: Estimate, doubts: tuple[Doubt, ...]) -> Estimate:
    """The estimate, with a warning for each doubt that is large beside its standard error."""
    if not doubts:
        return estimate
    error, known = estimate._flat(estimate.stderr)[0], {each.code for each in estimate.warnings}
    return estimate._noting(
        *(notice for mass, notice in doubts if mass > error / 2 and notice.code not in known)
    )
