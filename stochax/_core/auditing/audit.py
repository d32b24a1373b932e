"""Audit a user's function with its data: raise on certain mistakes, and warn of likely ones."""

from collections.abc import Iterator

import jax
import numpy as np

from stochax._core.auditing import captures, categories, meanings, rules
from stochax._core.auditing.following import POINT, Finding, Rule, Source, Value, follow, on_host
from stochax._core.auditing.forgiving import forgiving
from stochax._core.auditing.widening import in_float64
from stochax._core.compiling.outside import OUT_OF_STEPS, has_solver
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.calls import faulty_data
from stochax._core.inputs.columns import as_labels
from stochax._core.reporting.notices import Notice, issue_early
from stochax._core.reporting.words import X64, listing
from stochax._core.trees.arrays import PyTree
from stochax._core.trees.labels import Labels
from stochax._core.trees.layout import Layout, describe_path

_SLIPS: list[Rule] = [
    rules.index_out_of_range,
    rules.missing_label,
    rules.integer_overflow,
    rules.column_meets_vector,
    categories.codes_as_numbers,
]
_OF_LOGARITHMS: list[Rule] = [meanings.density_for_logarithm, meanings.prior_for_each_row]
_BY_NAME: dict[str, list[Rule]] = {
    **dict.fromkeys(["logdensity", "loglikelihood", "logpmf", "distribution"], _OF_LOGARITHMS),
    "residuals": [meanings.squared_residuals],
}
_ONLY_USER = ("logdensity", "loglikelihood", "residuals", "f", "score")
"""The functions that seldom share their ``args`` with another, so an unused one is suspect."""


def audit(name: str, function: Frozen, point: PyTree, args: PyTree) -> tuple[Notice, ...]:
    """Look for mistakes, and issue and return one warning for each kind that is found.

    ``name`` selects the rules that apply. Only the shapes of ``point`` matter.
    """
    if not (results := _follow(function, point, args, _SLIPS + _BY_NAME.get(name, []))):
        return ()
    found = _faults(results)
    found += [*captures.cut_short(function, point, args), *captures.changing(function, point, args)]
    if name in _ONLY_USER:
        found += captures.in_place_of_args(function, args, results)
    for fault in found:
        if fault.fatal:
            raise ValueError(_sentence(name, fault))
    first: dict[str, str] = {}
    for fault in found:
        first.setdefault(fault.code, _sentence(name, fault))
    return issue_early([Notice(code, message) for code, message in first.items()])


def why_not_finite(name: str, function: Frozen, point: PyTree, args: PyTree) -> str:
    """An explanation if the data or float32 make the value non-finite, and otherwise ""."""
    results = _follow(function, point, args, [rules.undefined_on_data])
    data = faulty_data(args, {each for result in results for each in result.data} or None)
    for fault in _faults(results):
        return _sentence(name, fault) + data
    if function.jaxpr is not None and has_solver(function.jaxpr.jaxpr):
        return f"{OUT_OF_STEPS} Or start at milder values.{data}"
    wide = in_float64(function.original, point, *args) if results else None
    if wide is not None and np.isfinite(wide).all():
        return (
            f"The cause is the precision: {name} is finite in float64, and overflows or underflows "
            f"in float32. Add logarithms in place of multiplying, rescale the data, or {X64}."
        )
    return data.strip()


def check_coords(function: Frozen, point: PyTree, args: PyTree, labels: Labels) -> None:
    """Raise if ``coords`` has the labels of a categorical that is in use, but in another order."""
    named = {axis for name in Layout.of(point).names for axis in labels.dims.get(name, ())}
    for axis in (axis for axis in labels.coords if axis in named):
        given = as_labels(labels.coords[axis])
        orders = {
            place: order
            for place, _, index, column in categories.categoricals(args)
            if index is None and set(order := (column.categories or ())[: len(given)]) == set(given)
        }
        if not orders or given in orders.values():
            continue
        used = {name for result in _follow(function, point, args, []) for name in result.data}
        for place in orders.keys() & used:
            raise ValueError(
                f"coords[{axis!r}] has the order {listing(given)}, but the codes of {place} follow "
                f"{listing(orders[place])}, so the entries would be mislabelled. Pass that column "
                "itself in coords."
            )


def _sentence(name: str, fault: Finding) -> str:
    return f"{name}{f' ({fault.line})' * bool(fault.line)} {fault.message}"


def _follow(function: Frozen, point: PyTree, args: PyTree, chosen: list[Rule]) -> list[Value]:
    """The results of `follow`, or an empty list if there is no jaxpr or it cannot be followed."""
    if function.jaxpr is None:
        return []
    inputs = [Value(np.shape(leaf), None, frozenset([POINT])) for leaf in jax.tree.leaves(point)]
    with forgiving():
        inputs += _data(args)
        results = follow(function.jaxpr, inputs, chosen)
        if _faults(results):
            return follow(function.jaxpr, inputs, chosen, thorough=True)
        return results
    return []


def _data(args: PyTree) -> Iterator[Value]:
    coded = list(categories.categoricals(args))
    for path, leaf in jax.tree.leaves_with_path(args):
        where = describe_path("args", path)
        labels: tuple[str, ...] = ()
        marks: dict[Finding, np.ndarray] = {}
        for _, place, index, column in (each for each in coded if each[0] == where):
            labels = (column.categories or ()) if index is None else ()
            marks |= categories.marks(place, index, column, np.shape(leaf))
        array = None if (entries := on_host(leaf)) is None else captures.narrowed(entries)
        source = Source(where, array is not None and array.dtype.kind in "iu", None, labels)
        yield Value(np.shape(leaf), array, frozenset([source]), marks)


def _faults(results: list[Value]) -> list[Finding]:
    """A finding without a code is only a mark, which rules leave for each other."""
    return [fault for result in results for fault in result.faults if fault.code]
