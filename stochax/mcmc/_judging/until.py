"""Drawing until an effective sample size: the goal, and the warning where it is missed."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from stochax._core.inputs.checks import check_count, check_positive
from stochax._core.reporting.notices import Notice
from stochax._results.summary import Summary
from stochax.mcmc._judging.mixing import smallest_ess


@dataclasses.dataclass(frozen=True)
class Until:
    """Pass as ``draws`` to sample until every parameter reaches an effective sample size (ESS).

    Both the bulk and the tail ESS must reach it. The run stops soon after they do.

    Args:
        ess: The effective sample size to reach, over all chains.
        max_draws: The most draws that each chain may keep. Stopping there gives a warning.

    >>> fit = sx.sample(lambda x: -0.5 * x**2, 0.0, key=0, draws=sx.Until(ess=3000))
    >>> bool(3000 <= fit.summary()["ess_bulk"][0] < 4500)
    True
    """

    ess: float
    max_draws: int = 100_000

    def __post_init__(self) -> None:
        if np.ndim(self.ess) or self.ess is None:
            raise TypeError(f"ess must be one positive number; got {self.ess!r}.")
        check_positive("ess", self.ess)
        max_draws = check_count("max_draws", self.max_draws, minimum=4, maximum=2**62)
        vars(self).update(ess=np.asarray(self.ess).item(), max_draws=max_draws)


def check_draws(draws: Any) -> int | Until:
    return draws if isinstance(draws, Until) else check_count("draws", draws, maximum=2**62)


def short_of(goal: Until, length: int, summary: Summary, certain: np.ndarray) -> Iterator[Notice]:
    ess = smallest_ess(summary, certain)
    if ess.min() >= goal.ess:
        return
    cause, cure = "the limit of memory", "`thin`"
    if length >= goal.max_draws:
        cause, cure = "max_draws", "max_draws or `thin`"
    yield Notice(
        "ess_not_reached",
        f"The run stopped at {cause}, {length:,} draws a chain, with an ESS of {ess.min():.0f} for "
        f"{summary.names[ess.argmin()]} where {goal.ess:,} was asked. Raise {cure}, or "
        "reparameterise.",
    )
