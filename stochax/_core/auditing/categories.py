"""Audit the use of a categorical column, which a function gets as integer codes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stochax._core.auditing.following import Finding, Value
from stochax._core.auditing.operations import ENTRYWISE, MOVES
from stochax._core.inputs.columns import Column
from stochax._core.inputs.frames import ColumnKey, frames_in
from stochax._core.reporting.words import listing
from stochax._core.trees.arrays import PyTree
from stochax._core.trees.layout import describe_path

_KEEPING = frozenset([*MOVES, "convert_element_type", "copy"])
_EXACT = _KEEPING | {"add", "sub", "mul", "neg", "integer_pow", "square", "reduce_sum"}
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")


def categoricals(args: PyTree) -> Iterator[tuple[str, str, int | None, Column]]:
    """Each array of ``args`` with codes: its place, the column's, and its index in a matrix."""
    for where, header in frames_in("args", args):
        for index, (name, column) in enumerate(header.columns.items()):
            if column.categories is not None and header.is_series:
                yield where, where, None, column
            elif column.categories is not None:
                own = describe_path(where, (ColumnKey(name),))
                yield from [(own, own, None, column), (where, own, index, column)]


def marks(
    place: str, index: int | None, column: Column, shape: tuple[int, ...]
) -> dict[Finding, Any]:
    """A mark on codes that stand for other numbers. `codes_as_numbers` judges its use."""
    labels = column.categories or ()
    if (
        not column.numeric
        or labels == tuple(map(str, range(len(labels))))
        or labels == ("False", "True")
    ):
        return {}
    message = (
        f"computes with the codes of the categorical {place}, which are 0, 1, … in place of "
        f"{listing(labels)}. Codes are for indexing. To use the numbers, convert it with "
        ".astype(float) before the call."
    )
    mask = np.broadcast_to(index is None or np.arange(shape[-1]) == index, shape)
    return {Finding("", message, only_through=_EXACT): mask}


def codes_as_numbers(equation: Any, given: list[Value]) -> Iterator[tuple[Finding, Any]]:
    """Find marked codes in arithmetic on floats, or compared with a number that is no code."""
    kind = equation.primitive.name
    if kind in _KEEPING or not (kind in ENTRYWISE or kind in ("dot_general", "reduce_sum")):
        return
    if kind in _COMPARISONS and len({x.array is None for x in given}) == 1:
        low, high = sorted(given, key=lambda value: bool(value.faults))
        beyond = (
            low.array is not None and not low.shape and low.array > high.array.max(initial=0) + 1
        )
    else:
        beyond = False
    if beyond or getattr(equation.outvars[0].aval.dtype, "kind", "") == "f":
        for mark, mask in (pair for value in given for pair in value.faults.items()):
            if not mark.code:
                yield Finding("codes_as_numbers", mark.message), mask if kind in ENTRYWISE else True


def too_many(categories: tuple[str, ...], codes: np.ndarray, size: int) -> str:
    """Why a categorical has codes beyond an axis of this size."""
    used = set(np.unique(codes).tolist())
    absent = [repr(label) for code, label in enumerate(categories) if code not in used]
    beyond = [repr(label) for code, label in enumerate(categories) if code in used and code >= size]
    unused = (
        f" No row has {listing(absent)}: after a filter, drop the unused categories, as with "
        ".cat.remove_unused_categories()."
    )
    return (
        f"That is {listing(beyond)}, of a categorical with {len(categories):,} categories. The "
        f"axis needs an entry for each, and a fit has none for a category that it never saw."
        f"{unused * bool(absent)}"
    )
