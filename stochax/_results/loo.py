"""Leave-one-out cross-validation from one fit (Vehtari, Gelman and Gabry, arXiv 1507.04544).

Importance weights of 1/p(yᵢ | θ) turn the posterior into the one without observation i. The largest
weights are smoothed by a generalised Pareto distribution, whose shape k says whether the estimate
can be trusted.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from stochax._core.reporting.display import Shown
from stochax._core.reporting.notices import Notice, issue
from stochax._core.reporting.table import Rows, as_pandas, to_precision
from stochax._core.reporting.words import counted, listing
from stochax._model.model import Subject
from stochax._results.draws import Draws
from stochax._results.pointwise import pointwise
from stochax._results.summary import Summary
from stochax._results.unscored import data_in_potentials, padding
from stochax.diagnostics._blocks import map_blocks
from stochax.diagnostics._pareto import smoothed_tails

_FEWEST_DRAWS = 100
_EVEN = 0.1
"""If the tail's log-weights span less than this, no shape of theirs can move the estimate."""
_TOLERATED = 0.1
"""The Monte Carlo error of one observation's elpd above which tied weights count as unreliable."""


class Loo(Shown):
    """How well a model predicts observations that it has not seen. Print it.

    Attributes:
        elpd: The expected log predictive density, summed over the observations. Higher is better.
        stderr: Its standard error.
        effective_parameters: The effective number of parameters, which ArviZ calls ``p_loo``. It is
            the log predictive density of the fitted observations, minus ``elpd``.
        pointwise: Each observation's contribution to ``elpd``, as one vector. A row that is
            masked, padded or imputed is no observation.
        pareto_k: For each observation, the Pareto shape of its importance weights. Above 0.7, its
            contribution is unreliable.
        warnings: The fit's warnings, and more if any ``pareto_k`` is high or data are left out.
    """

    def __init__(
        self,
        columns: np.ndarray,
        scored: np.ndarray,
        draws: int,
        observed: np.ndarray,
        inherited: Sequence[Notice],
        caveats: Sequence[Notice],
    ) -> None:
        """``scored`` says which of the likelihood's terms, in ``columns``, are observations."""
        self._observed, self._scored, self._places = observed, scored, np.flatnonzero(scored)
        self.pointwise, self.pareto_k, seen = columns[:, scored]
        self.elpd = float(self.pointwise.sum())
        self.stderr = stderr_of_sum(self.pointwise)
        self.effective_parameters = float(seen.sum()) - self.elpd
        self._draws, self._limit = draws, min(1 - 1 / math.log10(draws), 0.7)
        self._own = [*caveats, *self._judged()]
        self._notices = [*inherited, *self._own]

    def to_pandas(self) -> Any:
        """A ``DataFrame`` with the ``elpd`` and the ``pareto_k`` of each observation."""
        index = None if self._scored.all() else self._places
        return as_pandas(index, {"elpd": self.pointwise, "pareto_k": self.pareto_k})

    def _judged(self) -> Iterator[Notice]:
        count = len(self.pointwise)
        if (rows := self._places[~np.isfinite(self.pointwise)]).size:
            yield Notice(
                "not_finite",
                f"The log-likelihood of observation {listing(rows)} is NaN or infinite at some "
                "draws. Drop or mask the rows with missing values.",
            )
        if (rows := np.flatnonzero(self.pareto_k > self._limit)).size:
            worst = rows[np.argsort(-self.pareto_k[rows])]
            values = listing(
                f"{self.pareto_k[row]:.2f} for observation {self._places[row]}" for row in worst
            )
            yield Notice(
                "high_pareto_k",
                f"Pareto k is above {self._limit:.2g} for {len(rows):,} of "
                f"{counted(count, 'observation')}: {values}. These observations strongly "
                "influence the fit, and the elpd may be too high. Check them for errors, use a "
                "likelihood with heavier tails, or fit again without each of them.",
            )

    def _headline(self) -> str:
        size = counted(len(self.pointwise), "observation")
        return f"Leave-one-out cross-validation of {size}, from {counted(self._draws, 'draw')}."

    def _rows(self) -> Rows:
        return [
            ["", "estimate", "stderr"],
            ["elpd", *(to_precision(x, self.stderr) for x in (self.elpd, self.stderr))],
            ["effective parameters", f"{self.effective_parameters:.1f}", ""],
            ["largest Pareto k", f"{self.pareto_k.max():.2f}", ""],
        ]


def stderr_of_sum(terms: np.ndarray) -> float:
    with np.errstate(invalid="ignore"):
        return float(np.sqrt(len(terms) * terms.var()))


def cross_validate(
    table: Draws, subject: Subject, summary: Summary, inherited: Sequence[Notice]
) -> Loo:
    with jax.enable_x64(subject.x64):
        if isinstance(scorer := subject.scorer(), str):
            raise ValueError(scorer)
    draws = math.prod(table.by_chain.shape[:2])
    if draws < _FEWEST_DRAWS:
        raise ValueError(f"loo needs {_FEWEST_DRAWS} draws or more; got {draws}. Raise `draws`.")
    with np.errstate(all="ignore"):
        sizes = (summary["sd"] / summary["mcse"]) ** 2
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    efficiency = sizes.mean() / draws if sizes.size else 1
    tail = math.ceil(min(draws / 5, 3 * math.sqrt(draws / efficiency)))
    left_out = functools.partial(_left_out, tail=tail, efficiency=min(efficiency, 1))
    columns, zero = [np.zeros((0, 3))], [np.zeros(0, bool)]
    with jax.enable_x64(subject.x64):
        for block in pointwise(table, scorer, subject.args):
            columns.append(map_blocks(left_out, block))
            zero.append(np.count_nonzero(block, axis=(0, 1)) == 0)
        scored = ~padding(table, scorer, subject.args, np.concatenate(zero))
        caveats = [*subject.caveats, *data_in_potentials(table, subject)]
    if not scored.any():
        raise ValueError(
            " ".join(["loo has no observation to score.", *(each.message for each in caveats)])
            + " Check that the data have rows, and that not all of them are masked or imputed."
        )
    observed = np.concatenate([[], *map(np.ravel, jax.tree.leaves(subject.observed))])
    loo = Loo(np.concatenate(columns).T, scored, draws, observed, inherited, caveats)
    issue(loo._own)
    return loo


def _left_out(block: np.ndarray, tail: int, efficiency: float) -> np.ndarray:
    """For each observation: its elpd, its Pareto k, and its in-sample log predictive density."""
    logs = np.partition(block.reshape(len(block), -1), tail, axis=1)
    count, top = logs.shape[1], -np.sort(logs[:, : tail + 1], axis=1)[:, ::-1]
    largest, (smoothed, shape) = top[:, -1:], smoothed_tails(top)
    weights = np.exp(-logs[:, tail:] - largest).sum(1) + np.exp(smoothed - largest).sum(1)
    shape = np.where((shape > 0.5) & (np.ptp(top, axis=1) < _EVEN), 0, shape)
    # Ties leave no tail to fit, so those weights are judged by the error of their mean.
    tied = np.flatnonzero(shape == -np.inf)
    raw = np.exp(-logs[tied] - largest[tied])
    error = raw.std(1) / raw.mean(1) / np.sqrt(count * efficiency)
    shape[tied[error > _TOLERATED]] = np.inf
    # Weight times likelihood is 1, except where smoothing has changed the weight.
    gains = smoothed - top[:, 1:]
    most = np.maximum(gains.max(1), 0)
    total = most + np.log((count - tail) * np.exp(-most) + np.exp(gains - most[:, None]).sum(1))
    best = logs.max(1)
    seen = best + np.log(np.exp(logs - best[:, None]).mean(1))
    return np.stack([total - np.log(weights) - largest[:, 0], shape, seen], axis=1)
