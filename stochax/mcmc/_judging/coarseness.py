"""The signs of too little precision that the draws show with no evaluation of the density."""

import math
from typing import NamedTuple

import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import listing
from stochax._core.trees.arrays import AnyArray, namespace, widest_float
from stochax._model.space import exact_integers
from stochax._results.summary import Summary
from stochax.mcmc._engine.rounding import TOLERABLE_ERROR
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._judging.advice import Advice

_MIN_VALUES_PER_SD = 4
_PINNED_SHARE = 0.002


class Coarseness(NamedTuple):
    """The signs as flags, which may be traced.

    Attributes:
        few_values: The rows that have too few representable values across their range.
        pinned: The leaves whose draws are rounded onto a limit.
        rounded: Whether the log-density is so large that its last digit matters.
    """

    few_values: AnyArray
    pinned: AnyArray
    rounded: AnyArray

    @classmethod
    def of(cls, samples: Samples, summary: Summary) -> "Coarseness":
        logs = samples.stats["logdensity"]
        large = 2.0 ** math.ceil(math.log2(2 * TOLERABLE_ERROR / np.finfo(logs.dtype).eps))
        rounded = (abs(logs) >= large).sum() > logs.size // 2
        return cls(_few_values(samples, summary), _pinned(samples), rounded)

    @property
    def found(self) -> AnyArray:
        return self.few_values.any(-1) | self.pinned.any(-1) | self.rounded

    def signs(self, samples: Samples, summary: Summary) -> list[str]:
        """Those of the parameters, in words."""
        signs = []
        if few := [summary.names[row] for row in np.flatnonzero(self.few_values)]:
            signs.append(f"it has too few distinct values for {listing(few)}")
        if pinned := [samples.layout.names[leaf] for leaf in np.flatnonzero(self.pinned)]:
            signs.append(f"draws of {listing(pinned)} are rounded onto a limit")
        return signs

    def error(self, samples: Samples) -> float:
        """The error of rounding a typical log-density, or zero if that is tolerable."""
        if not self.rounded:
            return 0.0
        return float(np.spacing(np.nanmedian(np.abs(samples.stats["logdensity"])))) / 2

    def notice(
        self, samples: Samples, signs: list[str], error: float, drifted: bool, advice: Advice
    ) -> Notice:
        """The warning for these ``signs`` and this ``error`` in the log-density."""
        narrowest = samples.layout.narrowest
        if error > TOLERABLE_ERROR:
            signs = [*signs, f"rounding changes the log-density by about {error:.2g}"]
        remedy = "Centre and rescale the parameters, and drop large constants from the log-density."
        if widest_float() == np.float32:
            remedy = 'Call jax.config.update("jax_enable_x64", True) first, and start from float64.'
        elif narrowest == np.float32:
            remedy = "Start from float64 values."
        if drifted:
            remedy += (
                " But if the draws are implausibly large, the chains have drifted away: "
                f"{advice.improper}."
            )
        elif self.pinned.any():
            remedy += (
                " If that fails, the density may be improper at the limit: check how the data are "
                "coded."
            )
        cause = f"The precision of {narrowest} is too low for this target: {'; '.join(signs)}."
        return Notice("low_precision", f"{cause} {remedy}")


def are_unmixed(summary: Summary) -> bool:
    return not (summary["rhat"] < 1.1).all()


def _few_values(samples: Samples, summary: Summary) -> AnyArray:
    xp, layout = namespace(summary["sd"]), samples.layout
    real = [np.finfo(dtype).eps if dtype.kind == "f" else 0 for dtype in layout.dtypes]
    eps = np.repeat(real, layout.sizes)[samples.rows]
    few = summary["sd"] < _MIN_VALUES_PER_SD * eps * abs(summary["mean"])
    if not eps.all():
        largest = xp.maximum(abs(summary["low"]), abs(summary["high"]))
        few |= (eps == 0) & (largest >= float(exact_integers()))
    if "acceptance" in samples.stats:  # a chain that refuses to move is no sign of rounding
        few &= ~(samples.stats["acceptance"].mean() < 0.05) | (summary["sd"] > 0)
    return few


def _pinned(samples: Samples) -> AnyArray:
    xp, rules = namespace(samples.draws), samples.space.constraints
    if not any(rules):
        return np.zeros(len(rules), bool)
    leaves = samples.layout.split(samples.draws[:, :: -(-samples.filled // 1000)])
    flags = [
        rule is not None and (rule._pinned(leaf).mean((0, 1)) > _PINNED_SHARE).any()
        for rule, leaf in zip(rules, leaves, strict=True)
    ]
    return xp.array(flags)
