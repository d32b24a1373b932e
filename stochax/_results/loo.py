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
from stochax.diagnostics._blocks import map_blocks
from stochax.diagnostics._pareto import smoothed_tails

_FEWEST_DRAWS = 100


class Loo(Shown):
    """How well a model predicts observations that it has not seen. Print it.

    Attributes:
        elpd: The expected log predictive density, summed over the observations. Higher is better.
        stderr: Its standard error.
        effective_parameters: The effective number of parameters, which ArviZ calls ``p_loo``. It is
            the log predictive density of the fitted observations, minus ``elpd``.
        pointwise: Each observation's contribution to ``elpd``, as one vector.
        pareto_k: For each observation, the Pareto shape of its importance weights. Above 0.7, its
            contribution is unreliable.
        warnings: The fit's warnings, and one more if any ``pareto_k`` is high.
    """

    def __init__(
        self, columns: np.ndarray, draws: int, observed: np.ndarray, inherited: Sequence[Notice]
    ) -> None:
        self._observed = observed
        self.pointwise, self.pareto_k, seen = columns
        self.elpd = float(self.pointwise.sum())
        self.stderr = stderr_of_sum(self.pointwise)
        self.effective_parameters = float(seen.sum()) - self.elpd
        self._draws, self._limit = draws, min(1 - 1 / math.log10(draws), 0.7)
        self._own = list(self._judged())
        self._notices = [*inherited, *self._own]

    def to_pandas(self) -> Any:
        """A ``DataFrame`` with the ``elpd`` and the ``pareto_k`` of each observation."""
        return as_pandas(None, {"elpd": self.pointwise, "pareto_k": self.pareto_k})

    def _judged(self) -> Iterator[Notice]:
        count = len(self.pointwise)
        if (rows := np.flatnonzero(~np.isfinite(self.pointwise))).size:
            yield Notice(
                "not_finite",
                f"The log-likelihood of observation {listing(rows)} is NaN or infinite at some "
                "draws. Drop or mask the rows with missing values.",
            )
        if (rows := np.flatnonzero(self.pareto_k > self._limit)).size:
            worst = rows[np.argsort(-self.pareto_k[rows])]
            values = listing(f"{self.pareto_k[row]:.2f} for observation {row}" for row in worst)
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
    if subject.loglikelihood is None:
        raise ValueError(
            "loo needs the likelihood of each observation. Sample sx.Model(logprior, "
            "loglikelihood), or a NumPyro or PyMC model with observed data."
        )
    draws = math.prod(table.by_chain.shape[:2])
    if draws < _FEWEST_DRAWS:
        raise ValueError(f"loo needs {_FEWEST_DRAWS} draws or more; got {draws}. Raise `draws`.")
    with np.errstate(all="ignore"):
        sizes = (summary["sd"] / summary["mcse"]) ** 2
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    efficiency = sizes.mean() / draws if sizes.size else 1
    tail = math.ceil(min(draws / 5, 3 * math.sqrt(draws / efficiency)))
    blocks = pointwise(table, subject.loglikelihood, subject.args)
    columns = [map_blocks(functools.partial(_left_out, tail=tail), block) for block in blocks]
    observed = np.concatenate([[], *map(np.ravel, jax.tree.leaves(subject.observed))])
    loo = Loo(np.concatenate(columns).T, draws, observed, inherited)
    issue(loo._own)
    return loo


def _left_out(block: np.ndarray, tail: int) -> np.ndarray:
    """For each observation: its elpd, its Pareto k, and its in-sample log predictive density."""
    logs = np.partition(block.reshape(len(block), -1), tail, axis=1)
    count, top = logs.shape[1], -np.sort(logs[:, : tail + 1], axis=1)[:, ::-1]
    largest, (smoothed, shape) = top[:, -1:], smoothed_tails(top)
    weights = np.exp(-logs[:, tail:] - largest).sum(1) + np.exp(smoothed - largest).sum(1)
    # Weight times likelihood is 1, except where smoothing has changed the weight.
    gains = smoothed - top[:, 1:]
    most = np.maximum(gains.max(1), 0)
    total = most + np.log((count - tail) * np.exp(-most) + np.exp(gains - most[:, None]).sum(1))
    best = logs.max(1)
    seen = best + np.log(np.exp(logs - best[:, None]).mean(1))
    return np.stack([total - np.log(weights) - largest[:, 0], shape, seen], axis=1)
