"""Functions of several means, with their Monte Carlo errors.

The function is linearised at the means, by autodiff. That turns each draw into one number for each
output, whose series is judged like any other (the Γ-method: Wolff, arXiv hep-lat/0306017).
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from stochax._core.auditing.widening import widened
from stochax._core.inputs.calls import call_traced, check_signature
from stochax._core.reporting.display import Shown, first_rows, table_for_pandas
from stochax._core.reporting.notices import Notice, issue
from stochax._core.reporting.table import Rows, to_precision
from stochax._core.reporting.words import counted, listing
from stochax._core.running.machine import check_memory
from stochax._core.trees.arrays import PyTree
from stochax._core.trees.layout import Layout
from stochax._core.trees.settings import usual_settings
from stochax._results.draws import Draws
from stochax._results.summarising import summarise
from stochax.diagnostics import autocorrelation_time

_BATCHES, _ENOUGH_ESS = 32, 100
_CURVED = 0.3
"""A function is not linear if, within the error of the means, it departs from its tangent by this
share of its own error."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Observable(Shown):
    """A function of the means of a fit's draws, as `Fit.observable` returns it. Print it.

    Attributes:
        value: The function at the means, in the structure that it returns.
        stderr: The Monte Carlo standard error of each number.
        autocorrelation_time: That of each number, as `stochax.diagnostics` defines it.
        warnings: The fit's warnings, and any about the function.
    """

    value: PyTree
    stderr: PyTree
    autocorrelation_time: PyTree
    _order: list[int]
    _draws: int
    _notices: tuple[Notice, ...]

    def to_pandas(self) -> Any:
        """The printed table as a ``DataFrame``."""
        layout, columns = self._columns()
        return table_for_pandas(layout.entries(self._order), layout.label, columns)

    def _columns(self) -> tuple[Layout, dict[str, np.ndarray]]:
        layout, names = Layout.of(self.value), ("value", "stderr", "autocorrelation_time")
        return layout, {name: layout.ravel(getattr(self, name)) for name in names}

    def _headline(self) -> str:
        return f"A function of the means of {counted(self._draws, 'draw')}."

    def _rows(self) -> Rows:
        layout, columns = self._columns()

        def cells(entries: np.ndarray) -> dict[str, list[str]]:
            values, errors, times = (x[entries].tolist() for x in columns.values())
            texts = (
                map(to_precision, values, errors),
                map(to_precision, errors, errors),
                ("–" if np.isnan(time) else f"{time:.1f}" for time in times),
            )
            return dict(zip(columns, map(list, texts), strict=True))

        return first_rows(layout.entries(self._order), layout.label, cells)


@usual_settings()
def observe(
    table: Draws, function: Callable[..., PyTree], inherited: Sequence[Notice]
) -> Observable:
    check_signature("function", function, "means")
    draws = table.unwrapped()
    (chains, length, _), rows = draws.shape, draws.reshape(-1, draws.shape[2])
    if len(rows) < 2:
        raise ValueError("An observable needs two draws or more. Finish the run with fit.extend().")
    batches = np.array_split(rows, min(_BATCHES, len(rows)))
    parts = np.array([batch.mean(0, dtype=float) for batch in batches])
    means = np.average(parts, 0, list(map(len, batches)))
    shifts = (parts - means) / np.sqrt(
        len(parts) - 1
    )  # which scatter as the means themselves would

    layout, order, values, jacobian = _expanded(function, table.layout, means, shifts, len(rows))
    with np.errstate(all="ignore"):
        series = np.vstack([(batch - means) @ jacobian.T for batch in batches])
        series = series.reshape(chains, length, layout.size)
        summary = summarise(series, np.arange(layout.size), [], 0.9, table.superchains)
        errors = np.where(np.ptp(series, axis=(0, 1)) == 0, 0, summary["mcse"])
        departures = np.sqrt(np.mean((values[1:] - values[0] - shifts @ jacobian.T) ** 2, 0))
        issue(own := list(_doubts(layout, values[0], errors, departures, summary["sd"])))
    flat = values[0], errors, autocorrelation_time(series)
    found = (jax.tree.map(lambda leaf: leaf[()], layout.unravel(x)) for x in flat)
    return Observable(next(found), next(found), next(found), order, len(rows), (*inherited, *own))


def _expanded(
    function: Callable[..., PyTree],
    given: Layout,
    means: np.ndarray,
    shifts: np.ndarray,
    count: int,
) -> tuple[Layout, list[int], np.ndarray, np.ndarray]:
    """The result's layout and order, its values at the means and shifted, and its Jacobian.

    They are in float64, since a function of moments often takes small differences.
    """
    real = np.dtype(float)
    given = dataclasses.replace(given, dtype=real, dtypes=(real,) * len(given.dtypes))
    written: list[Any] = []

    def flat(row: jax.Array) -> jax.Array:
        result = call_traced("function", function, given.unravel(row), ())
        result, written[:] = jax.tree.map(jax.numpy.asarray, result), [result]
        leaves = jax.tree.leaves(result)
        if not any(x.size for x in leaves) or any(x.dtype.kind != "f" for x in leaves):
            raise TypeError("function must return real numbers, or a pytree of them.")
        layout = Layout.of(jax.tree.map(lambda x: np.empty(x.shape), result))
        written[:] = layout, layout.order_in(written[0])
        needed = 16 * layout.size * (count + given.size)
        check_memory(needed, f"The errors of {layout.size:,} numbers", "Ask for fewer at a time.")
        return layout.ravel(result)

    with widened(np.vstack([means, means + shifts])) as points:
        found = jax.jit(lambda x: (jax.vmap(flat)(x), jax.jacrev(flat)(x[0])))(points)
        values, jacobian = map(np.asarray, found)
    return written[0], written[1], values, jacobian


def _doubts(
    layout: Layout, values: np.ndarray, errors: np.ndarray, departures: np.ndarray, sds: np.ndarray
) -> Iterator[Notice]:
    def named(flags: np.ndarray) -> str:
        return listing(map(layout.label, np.flatnonzero(flags).tolist()))

    sound = np.isfinite(values) & np.isfinite(sds)
    if not sound.all():
        yield Notice(
            "not_finite",
            f"The function or its derivative is NaN or infinite at the means, for {named(~sound)}. "
            "Look for a logarithm or a root of a negative number, or a division by zero.",
        )
    allowed = _CURVED * errors + 1e-12 * np.abs(values)
    if (
        curved := sound & (errors < np.inf) & ~(departures <= np.nan_to_num(allowed, nan=np.inf))
    ).any():
        yield Notice(
            "not_linear",
            f"The function is far from linear within the error of the means, for {named(curved)}. "
            "So its value is biased, and its error is wrong. That happens near a zero of a "
            "denominator or of the slope. Take more draws, or report the means themselves.",
        )
    if (few := sound & (errors != 0) & ~(sds**2 >= _ENOUGH_ESS * errors**2)).any():
        yield Notice(
            "low_ess",
            f"The effective sample size is below {_ENOUGH_ESS} for {named(few)}, so the error "
            "itself is uncertain. Raise `draws` or `thin`.",
        )
