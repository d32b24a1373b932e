"""Rank models by leave-one-out cross-validation, or by their evidence."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from stochax._core.reporting.display import Shown
from stochax._core.reporting.notices import Notice, issue, silenced
from stochax._core.reporting.table import Rows, as_pandas, to_precision
from stochax._core.reporting.words import counted, listing
from stochax._core.running.weights import normalized
from stochax._results.evidence import MarginalLikelihood
from stochax._results.loo import Loo, stderr_of_sum

_CLEAR_GAP = 4
"""Below this difference in elpd, two models predict about equally well (Sivula and others, arXiv
2008.10296)."""


class Comparison(Shown):
    """Models ranked from best to worst. Print it, or read a column, as in ``result["weight"]``.

    The columns ``elpd``, ``stderr`` and ``effective_parameters`` are as in `Loo`. ``difference`` is
    how far a model's elpd is below the best, and ``difference_stderr`` is its standard error.
    ``weight`` is the stacking weight: the model's share in the mixture that predicts best.

    A ranking by the evidence has ``log_evidence`` in place of ``elpd``, and no parameters. Its
    ``difference`` is a log Bayes factor, and ``weight`` is the model's probability if all were
    equally likely before.

    Attributes:
        names: The models' names, best first.
        warnings: The warnings of all the models, each with the model's name.
    """

    def __init__(self, loos: dict[str, Loo]) -> None:
        self.names = sorted(loos, key=lambda name: -loos[name].elpd)
        ranked = [loos[name] for name in self.names]
        terms = _paired(ranked)
        own = ("elpd", "stderr", "effective_parameters")
        self._columns = {name: np.array([getattr(loo, name) for loo in ranked]) for name in own}
        self._columns["difference"] = (terms[0] - terms).sum(1)
        self._columns["difference_stderr"] = np.array(list(map(stderr_of_sum, terms[0] - terms)))
        self._columns["weight"] = _stacking(terms)
        self._size = counted(terms.shape[1], ranked[0]._unit)
        self._notices = [*_of_all(self.names, loos), *_different_data(loos)]

    def __getitem__(self, column: str) -> np.ndarray:
        if column not in self._columns:
            raise KeyError(f"{column!r} is not among the columns {list(self._columns)}")
        return self._columns[column]

    def to_pandas(self) -> Any:
        """The table as a ``DataFrame``, indexed by the models' names."""
        return as_pandas(self.names, self._columns)

    def _headline(self) -> str:
        gaps = zip(self.names, self["difference"], self["difference_stderr"], strict=True)
        close = [name for name, gap, error in gaps if gap < max(2 * error, _CLEAR_GAP)][1:]
        verdict = f"but not clearly better than {listing(close)}" if close else "by a clear margin"
        return (
            f"Leave-one-out cross-validation of {self._size}: {self.names[0]} predicts best, "
            f"{verdict}."
        )

    def _rows(self) -> Rows:
        def cells(row: int) -> Iterator[str]:
            elpd, error, parameters, gap, gap_error, weight = (
                x[row] for x in self._columns.values()
            )
            yield from (self.names[row], to_precision(elpd, error), to_precision(error, error))
            yield f"{parameters:.1f}"
            yield from (to_precision(x, gap_error) if row else "–" for x in (gap, gap_error))
            yield f"{weight:.2f}"

        header = ["", "elpd", "stderr", "parameters", "difference", "its stderr", "weight"]
        return [header, *(list(cells(row)) for row in range(len(self.names)))]


class _ByEvidence(Comparison):
    def __init__(self, results: dict[str, Any]) -> None:
        self.names = sorted(results, key=lambda name: -results[name].log_evidence)
        logs, errors = np.array(
            [(results[k].log_evidence, results[k].stderr) for k in self.names]
        ).T
        self._columns = {
            "log_evidence": logs,
            "stderr": errors,
            "difference": logs[0] - logs,
            "difference_stderr": np.append(0, np.hypot(errors[0], errors[1:])),
            "weight": normalized(logs),
        }
        self._notices = list(_of_all(self.names, results))

    def _headline(self) -> str:
        gap = to_precision(self["difference"][1], self["difference_stderr"][1])
        return f"{self.names[0]} has the most evidence, by a log Bayes factor of {gap}."

    def _rows(self) -> Rows:
        def cells(row: int) -> Iterator[str]:
            value, error, gap, gap_error, weight = (x[row] for x in self._columns.values())
            yield from (self.names[row], to_precision(value, error), to_precision(error, error))
            yield from (to_precision(x, gap_error) if row else "–" for x in (gap, gap_error))
            yield f"{weight:.2f}"

        header = ["", "log evidence", "stderr", "difference", "its stderr", "weight"]
        return [header, *(list(cells(row)) for row in range(len(self.names)))]


def _of_all(names: list[str], results: dict[str, Any]) -> Iterator[Notice]:
    for name in names:
        yield from (Notice(x.code, f"In {name}: {x.message}") for x in results[name].warnings)


def compare(
    fits: Mapping[Any, Any] | Sequence[Any],
    *,
    of: str | None = None,
    groups: Any = None,
    refit: bool = False,
) -> Comparison:
    """Rank models of the same observations by leave-one-out cross-validation, or by evidence.

    Args:
        fits: A dict from names to fits, or to the results of their ``loo``. A list will do too. To
            rank by the evidence, give the results of their ``evidence``.
        of, groups, refit: As for a fit's ``loo``, which they are passed on to.

    >>> def model(scale):
    ...     return sx.Model(lambda mu: 0.0, lambda mu, y: jax.scipy.stats.norm.logpdf(y, mu, scale))
    >>> y = np.linspace(-1, 1, 20)
    >>> sx.compare({s: sx.sample(model(s), 0.0, args=(y,), key=0) for s in (5, 1)}).names
    ['1', '5']
    """
    if isinstance(fits, list | tuple):
        fits = {f"model {index}": fit for index, fit in enumerate(fits)}
    if not (isinstance(fits, Mapping) and len(set(map(str, fits))) == len(fits) > 1):
        raise TypeError(
            'fits must be a dict of two fits or more, such as {"pooled": first, "by group": '
            f"second}}; got {type(fits).__name__}."
        )
    fits = {str(name): fit for name, fit in fits.items()}
    by_evidence = all(isinstance(x, MarginalLikelihood) for x in fits.values())
    given = {"of": of, "groups": groups, "refit": refit or None}
    options = {name: x for name, x in given.items() if x is not None}
    if options and any(isinstance(x, Loo | MarginalLikelihood) for x in fits.values()):
        raise TypeError(
            f"{listing(options)} cannot change a finished score. Pass the fits themselves."
        )
    comparison = _by_evidence(fits) if by_evidence else _by_loo(fits, options)
    issue(comparison.warnings)
    return comparison


def _by_evidence(results: dict[str, Any]) -> Comparison:
    if broken := [name for name, x in results.items() if not np.isfinite(x.log_evidence)]:
        raise ValueError(f"The evidence of {listing(broken)} is not finite. Print it to see why.")
    return _ByEvidence(results)


def _by_loo(fits: dict[str, Any], options: dict[str, Any]) -> Comparison:
    for name, fit in fits.items():
        if not (isinstance(fit, Loo) or hasattr(fit, "loo")):
            raise TypeError(
                f"fits[{name!r}] must be a fit or its loo(); got {type(fit).__name__}. To rank by "
                "the evidence, pass the evidence() of every fit."
            )
    with silenced():
        loos = {
            name: fit if isinstance(fit, Loo) else fit.loo(**options) for name, fit in fits.items()
        }
    counts = {name: len(loo.pointwise) for name, loo in loos.items()}
    if len(set(counts.values())) > 1 and not _have_same_rows(loos.values()):
        raise ValueError(
            f"The models differ in their number of observations: {counts}. Use the same rows."
        )
    if broken := [name for name, loo in loos.items() if not np.isfinite(loo.elpd)]:
        raise ValueError(
            f"The elpd of {listing(broken)} is not finite. Print its loo() to see why."
        )
    return Comparison(loos)


def _have_same_rows(loos: Iterable[Loo]) -> bool:
    """Whether the likelihoods have as many terms as each other, masked ones included."""
    return len({len(loo._scored) for loo in loos}) == 1


def _paired(loos: list[Loo]) -> np.ndarray:
    """Each model's terms, for the observations that any of them scores."""
    if not _have_same_rows(loos):
        return np.array([loo.pointwise for loo in loos])
    scored = np.array([loo._scored for loo in loos])
    terms = np.zeros(scored.shape)
    terms[scored] = np.concatenate([loo.pointwise for loo in loos])
    return terms[:, scored.any(0)]


def _different_data(loos: dict[str, Loo]) -> Iterator[Notice]:
    """Warn if models observe different rows or values. Only imported models know their values."""
    for (first, one), (second, other) in itertools.pairwise(loos.items()):
        if _have_same_rows([one, other]) and (one._scored != other._scored).any():
            rows = listing(np.flatnonzero(one._scored != other._scored))
            yield Notice(
                "different_data",
                f"Only one of {first} and {second} scores observation {rows}. The other masks "
                "it, or takes it as certain. Give both the same data, with the same mask.",
            )
    known = [(name, loo._observed) for name, loo in loos.items() if loo._observed.size]
    for (first, ours), (second, theirs) in itertools.pairwise(known):
        if ours.shape == theirs.shape and not np.allclose(ours, theirs, equal_nan=True):
            yield Notice(
                "different_data",
                f"{first} and {second} observe different values, so their elpd cannot be compared. "
                "Give both the same data, in the same order and on the same scale.",
            )


def _stacking(terms: np.ndarray) -> np.ndarray:
    """The weights of the mixture with the highest elpd (Yao and others, arXiv 1704.02030)."""
    from scipy.optimize import minimize

    count, densities = len(terms), np.exp(terms - terms.max(0))

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The linear term makes the best weights sum to one, with no constraint."""
        mixture = weights @ densities + 1e-300
        return weights.sum() - np.log(mixture).mean(), 1 - (densities / mixture).mean(1)

    settings = {"bounds": [(1e-12, 2)] * count, "options": {"ftol": 1e-15, "gtol": 1e-10}}
    weights = minimize(loss, np.full(count, 1 / count), jac=True, method="L-BFGS-B", **settings).x
    return weights / weights.sum()
