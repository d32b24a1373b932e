"""The table of posterior statistics."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from stochax._core.reporting.table import Rows, as_html, as_pandas, as_text, to_precision
from stochax._core.reporting.words import suggest
from stochax._core.trees.arrays import namespace

_MAX_ROWS = 30


class Summary(Mapping[str, np.ndarray]):
    """Statistics of each scalar parameter: a mapping from column name to array.

    The columns are ``mean``, ``sd``, ``low``, ``high``, ``mcse`` (the Monte Carlo standard error of
    the mean), ``ess_bulk``, ``ess_tail`` and ``rhat``. A run of many chains also has
    ``nested_rhat``, and shows it in place of ``rhat``.

    A deterministic value that is the same at every draw has an ``mcse`` of 0, and prints as
    constant.

    For a single chain, ``rhat`` compares its two halves, whereas `stochax.diagnostics.rhat` gives
    NaN. The ``repr`` of a long table is abridged, and ``print`` shows every row.

    Attributes:
        names: The name of each row, such as ``"beta[2]"``.
        level: The probability of the central interval from ``low`` to ``high``.
        probabilities: For the row of each discrete parameter, a dict from each value that was
            drawn to its share of the draws. The table shows the three largest.
    """

    _shortest = False

    def __init__(
        self,
        names: list[str],
        columns: dict[str, np.ndarray | Callable[[], np.ndarray]],
        level: float,
        thinning_variance: float = 0.0,
        half_sums: Any = None,
    ) -> None:
        """A column may be a function, to be called when it is read.

        If R-hat was computed from thinned draws, ``thinning_variance`` is the variance that
        thinning adds to a mean of standardised draws. The rows' ``half_sums``, in any units, spare
        the checks a pass over the draws.
        """
        self.names = names
        self.level = level
        self.probabilities: dict[str, dict[Any, float]] = {}
        self._thinning_variance = thinning_variance
        self._half_sums = half_sums
        self._columns = columns
        usual = [name for name in columns if name != "median"]
        self._shown = [*usual[:7], usual[-1]]

    def row(self, name: str) -> dict[str, float]:
        """The statistics of one parameter."""
        if name not in self.names:
            raise ValueError(f"No parameter is called {name!r}. {suggest(str(name), self.names)}")
        index = self.names.index(name)
        return {column: float(values[index]) for column, values in self.items()}

    def to_pandas(self) -> Any:
        """The table as a ``DataFrame``, indexed by the parameters' names."""
        return as_pandas(self.names, self)

    def _with_constants(self, constant: np.ndarray, values: np.ndarray, draws: int) -> "Summary":
        """The table in which the ``constant`` rows are known exactly, and not stuck."""
        exact = {"sd": 0, "mcse": 0, "ess_bulk": draws, "ess_tail": draws}
        exact |= {"rhat": 1, "nested_rhat": 1}
        xp = namespace(values)
        columns: Any = {k: xp.where(constant, exact.get(k, values), x) for k, x in self.items()}
        return Summary(self.names, columns, self.level, self._thinning_variance)

    def _with(self, draws: np.ndarray, median: bool, shortest: bool) -> "Summary":
        """The table with the medians or the shortest intervals of draws with axes (draw, row)."""
        columns, ranked = dict(self._columns), np.sort(draws, axis=0).astype(float)
        if shortest:
            span = min(int(self.level * len(ranked)), len(ranked) - 1)
            first = np.argmin(ranked[span:] - ranked[: len(ranked) - span], axis=0)[None]
            columns["low"], columns["high"] = (
                np.take_along_axis(ranked, first + k, 0)[0] for k in (0, span)
            )
        if median:
            columns = {"mean": columns["mean"], "median": np.median(ranked, axis=0)} | columns
        new = Summary(self.names, columns, self.level, self._thinning_variance)
        new.probabilities, new._shortest = self.probabilities, shortest
        return new

    def __getitem__(self, column: str) -> np.ndarray:
        if column not in self._columns:
            raise KeyError(f"{column!r} is not among the columns {list(self)}; see .row(name)")
        values = self._columns[column]
        return values() if callable(values) else values

    def __contains__(self, column: object) -> bool:
        return column in self._columns

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Summary) or (self.names, [*self]) != (other.names, [*other]):
            return False
        return all(np.array_equal(self[name], other[name], equal_nan=True) for name in self)

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __reduce__(self) -> tuple[Any, ...]:
        given = self.names, dict(self), self.level, self._thinning_variance
        return Summary, given, {"probabilities": self.probabilities, "_shortest": self._shortest}

    def __str__(self) -> str:
        return as_text([self._header(), *map(self._cells, range(len(self.names)))])

    def __repr__(self) -> str:
        return "\n".join(filter(None, [as_text(self._digest()), self._omitted()]))

    def _repr_html_(self) -> str:
        return as_html(self._digest()) + (f"<p>{self._omitted()}</p>" if self._omitted() else "")

    def _header(self) -> list[str]:
        tail = 50 * (1 - self.level)
        shares = ["probabilities"] * bool(self.probabilities)
        ends = [f"{tail:.4g}%", f"{100 - tail:.4g}%"]
        ends = [f"{100 * self.level:.4g}% HDI from", "to"] if self._shortest else ends
        return [
            "",
            "mean",
            *["median"] * ("median" in self),
            "sd",
            *ends,
            *self._shown[4:],
            *shares,
        ]

    def _cells(self, index: int) -> list[str]:
        mean, sd, low, high, mcse, bulk, tail, rhat = (self[name][index] for name in self._shown)
        median = [self["median"][index]] if "median" in self else []
        located = [to_precision(value, sd) for value in (mean, *median, sd, low, high)]
        judged = [to_precision(mcse, mcse), f"{bulk:.0f}", f"{tail:.0f}", f"{rhat:.3f}"]
        if sd == 0:
            judged = ["constant" if mcse == 0 else "–", *"–––"]
        shares = self.probabilities.get(self.names[index], {})
        likeliest = sorted(sorted(shares, key=shares.__getitem__)[-3:])
        listed = ", ".join(f"{value:.7g}: {shares[value]:.2f}" for value in likeliest)
        return [self.names[index], *located, *judged, *[listed] * bool(self.probabilities)]

    def _digest(self) -> Rows:
        """The rows to show: all, or in a long table each array's first and the worst mixing."""
        count = len(self.names)
        shown = set(range(count))
        if count > _MAX_ROWS:
            arrays = [name.partition("[")[0] for name in self.names]
            _, first, array = np.unique(arrays, return_index=True, return_inverse=True)
            place = np.arange(count) - first[array]
            early = np.argsort(place, kind="stable")[: min(np.sum(place < 4), _MAX_ROWS - 9)]
            keys = (self["ess_bulk"], self["ess_tail"], -self[self._shown[-1]])
            ranks = (np.argsort(np.where(self["mcse"] == 0, np.nan, key)) for key in keys)
            shown = {*early, *(index for rank in ranks for index in rank[:2])}
        rows, gap = [self._header()], ["…", *[""] * (len(self._header()) - 1)]
        for index in range(count):
            if index in shown:
                rows.append(self._cells(index))
            elif rows[-1] is not gap:
                rows.append(gap)
        return rows

    def _omitted(self) -> str:
        if len(self.names) <= _MAX_ROWS:
            return ""
        return (
            f"Of {len(self.names):,} parameters, these are the first and those that mix worst. "
            "print(fit.summary()) shows all."
        )


def matching(labels: list[str], names: str | Sequence[str] | None) -> list[int]:
    """The labels that are named, in the order given. ``beta`` stands for all of ``beta[...]``."""
    if names is None:
        return list(range(len(labels)))
    names = [names] if isinstance(names, str) else names
    if not (isinstance(names, Sequence) and names and all(isinstance(n, str) for n in names)):
        raise TypeError(f"names must be a name or a list of names; got {names!r:.60}.")
    chosen = []
    bare = [label.replace(" ", "") for label in labels]
    for name in names:
        starts = tuple(name.replace(" ", "") + mark for mark in "[.")
        found = [k for k, label in enumerate(bare) if f"{label}.".startswith(starts)]
        if not found:
            raise ValueError(f"names has {name!r}, which matches nothing. {suggest(name, labels)}")
        chosen += found
    return list(dict.fromkeys(chosen))
