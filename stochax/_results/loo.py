"""Leave-one-out cross-validation from one fit (Vehtari, Gelman and Gabry, arXiv 1507.04544).

Importance weights of 1/p(yᵢ | θ) turn the posterior into the one without observation i. The largest
weights are smoothed by a generalised Pareto distribution, whose shape k says whether the estimate
can be trusted.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.reporting.display import Shown
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.table import Rows, as_pandas, to_precision
from stochax._core.reporting.words import counted, listing
from stochax._core.trees.arrays import Shape
from stochax._results.likelihood import Likelihood
from stochax._results.summary import Summary
from stochax.diagnostics._blocks import map_blocks
from stochax.diagnostics._pareto import smoothed_tails

_FEWEST_DRAWS = 100
_EVEN = 0.1
"""If the tail's log-weights span less than this, no shape of theirs can move the estimate."""
_TOLERATED = 0.1
"""The Monte Carlo error of one observation's elpd above which tied weights count as unreliable."""


class Scores(NamedTuple):
    """A column for each observation or group: its elpd, its Pareto k and its in-sample score.

    Attributes:
        scored: Which columns are of anything that was observed.
        labels: Those of the groups, if there are any.
    """

    columns: np.ndarray
    scored: np.ndarray
    labels: np.ndarray | None
    draws: int
    observed: np.ndarray
    caveats: Sequence[Notice]


class Loo(Shown):
    """How well a model predicts observations that it has not seen. Print it.

    Attributes:
        elpd: The expected log predictive density, summed over the observations. Higher is better.
        stderr: Its standard error.
        effective_parameters: The effective number of parameters, which ArviZ calls ``p_loo``. It is
            the log predictive density of the fitted observations, minus ``elpd``.
        pointwise: Each observation's contribution to ``elpd``, as one vector. A row that is
            masked, padded or imputed is no observation. With ``groups`` it has an entry for each
            group, in the sorted order of their labels.
        pareto_k: For each of those, the Pareto shape of its importance weights. Above 0.7, its
            contribution is unreliable. It is zero after a refit.
        warnings: The fit's warnings, and more if any ``pareto_k`` is high or data are left out.
    """

    _labels: np.ndarray | None = None

    def __init__(self, scores: Scores, inherited: Sequence[Notice], cure: str) -> None:
        """``cure`` says why reweighting may fail here, and what to do."""
        columns, self._scored, self._labels, self._draws, self._observed, caveats = scores
        self._places, self._limit = np.flatnonzero(self._scored), _limit(self._draws)
        self.pointwise, self.pareto_k, seen = columns[:, self._scored]
        self.elpd = float(self.pointwise.sum())
        self.stderr = stderr_of_sum(self.pointwise)
        self.effective_parameters = float(seen.sum()) - self.elpd
        self._own = [*caveats, *self._judged(cure)]
        self._notices = [*inherited, *self._own]

    @property
    def _unit(self) -> str:
        return "observation" if self._labels is None else "group"

    @property
    def _names(self) -> np.ndarray:
        return self._places if self._labels is None else self._labels[self._places]

    def to_pandas(self) -> Any:
        """A ``DataFrame`` with the ``elpd`` and the ``pareto_k`` of each observation or group."""
        index = None if self._scored.all() and self._labels is None else self._names
        return as_pandas(index, {"elpd": self.pointwise, "pareto_k": self.pareto_k})

    def _judged(self, cure: str) -> Iterator[Notice]:
        count, unit, names = len(self.pointwise), self._unit, self._names
        if (rows := names[~np.isfinite(self.pointwise)]).size:
            yield Notice(
                "not_finite",
                f"The log-likelihood of {unit} {listing(rows)} is NaN or infinite at some "
                "draws. Drop or mask the rows with missing values.",
            )
        if (rows := np.flatnonzero(self.pareto_k > self._limit)).size:
            worst = rows[np.argsort(-self.pareto_k[rows])]
            values = listing(f"{self.pareto_k[row]:.2f} for {unit} {names[row]}" for row in worst)
            yield Notice(
                "high_pareto_k",
                f"Pareto k is above {self._limit:.2g} for {len(rows):,} of "
                f"{counted(count, unit)}: {values}. So the elpd may be too high. {cure}",
            )

    def _headline(self) -> str:
        size = counted(len(self.pointwise), self._unit)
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
    likelihood: Likelihood,
    names: list[str],
    groups: Any,
    summary: Summary,
    draws: int,
    repair: Callable[..., None] | None,
) -> Scores:
    """Score the variables ``names``, from so many ``draws``.

    Args:
        repair: ``repair(columns, units, limit)`` may mend the columns whose k is above the limit.
            ``units`` has the number of the column that each term belongs to.
    """
    if draws < _FEWEST_DRAWS:
        raise ValueError(f"loo needs {_FEWEST_DRAWS} draws or more; got {draws}. Raise `draws`.")
    labels, units = _units([likelihood.shapes[name] for name in names], groups)
    with np.errstate(all="ignore"):
        sizes = (summary["sd"] / summary["mcse"]) ** 2
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    efficiency = sizes.mean() / draws if sizes.size else 1
    tail = math.ceil(min(draws / 5, 3 * math.sqrt(draws / efficiency)))
    left_out = functools.partial(_left_out, tail=tail, efficiency=min(efficiency, 1))
    parts, zero, sums = [np.zeros((0, 3))], np.zeros(0, bool), None
    for block in likelihood.blocks(names):
        own, zero = units[len(zero) :][: block.shape[2]], np.append(zero, ~block.any((0, 1)))
        if labels is None:
            parts.append(map_blocks(left_out, block))
            continue
        sums = np.zeros((len(labels), *block.shape[:2])) if sums is None else sums
        np.add.at(sums, own, np.moveaxis(block, 2, 0))
    parts += [] if sums is None else [map_blocks(left_out, np.moveaxis(sums, 0, 2))]
    scored, caveats = np.bincount(units, ~likelihood.masked(names, zero)) > 0, likelihood.caveats
    if not scored.any():
        raise ValueError(
            " ".join(["loo has no observation to score.", *(each.message for each in caveats)])
            + " Check that the data have rows, and that not all of them are masked or imputed."
        )
    columns = np.concatenate(parts).T
    if repair:
        repair(columns, units, _limit(draws))
    known = {name: x for name, x in likelihood.observed.items() if name in names}
    observed = np.concatenate([[], *map(np.ravel, jax.tree.leaves(known))])
    return Scores(columns, scored, labels, draws, observed, caveats)


def _limit(draws: int) -> float:
    return min(1 - 1 / math.log10(draws), 0.7)


def _units(shapes: list[Shape], groups: Any) -> tuple[np.ndarray | None, np.ndarray]:
    """The groups' labels, if there are any, and the number of what each term is left out with."""
    count = sum(map(math.prod, shapes))
    if groups is None:
        return None, np.arange(count)
    given = np.asarray(groups)
    if len(shapes) == 1 and given.shape == shapes[0][: given.ndim] and given.ndim:
        given = np.repeat(given.ravel(), count // max(given.size, 1))
    if given.shape != (count,):
        raise ValueError(
            f"groups must have a label for each row, of which the likelihood has "
            f"{listing(shapes)}; got shape {given.shape}. Name one variable in `of`."
        )
    if missing := [
        row for row, x in enumerate(given.tolist()) if x is None or (x != x) is not False
    ]:
        raise ValueError(f"groups has no label for row {listing(missing)}. Give each row a group.")
    return np.unique(given.astype(str) if given.dtype == object else given, return_inverse=True)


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
