"""Audit rules for any function: bad indices, integer overflow, unmeant broadcasts and bad data.

Each is a `Rule`, which looks at one operation and its operands.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from stochax._core.auditing.categories import too_many
from stochax._core.auditing.following import POINT, Finding, Value
from stochax._core.auditing.operations import ENTRYWISE, evaluate, per_lookup
from stochax._core.compiling.fingerprint import JAX_FOLDER
from stochax._core.reporting.words import listing

Found = Iterator[tuple[Finding, Any]]

_GROWING = ("add", "sub", "mul", "neg", "square", "integer_pow", "convert_element_type")
_TOTALS = ("reduce_sum", "reduce_prod", "cumsum", "dot_general")


def _origin(*values: Value) -> str:
    names = sorted({name for value in values for name in value.data})
    return f", from {listing(names)}," if names else ""


def index_out_of_range(equation: Any, given: list[Value]) -> Found:
    """Find an index out of range, which JAX silently clamps in the value and drops in gradients."""
    kind, settings = equation.primitive.name, equation.params
    if kind == "gather" and given[1].array is not None and not _guards_itself(settings):
        numbers = settings["dimension_numbers"]
        for column, axis in enumerate(numbers.start_index_map):
            if settings["slice_sizes"][axis] == 1:
                lenient = settings["mode"] is GatherScatterMode.FILL_OR_DROP
                for fault, mask in _outside(
                    given[0], given[1], column, given[0].shape[axis], lenient
                ):
                    yield fault, per_lookup(mask, numbers)
    elif kind == "dynamic_slice":
        for axis, start in enumerate(given[1:]):
            if start.array is not None and settings["slice_sizes"][axis] == 1:
                yield from _outside(given[0], start, None, given[0].shape[axis], False)
    elif kind.startswith("scatter") and given[1].array is not None:
        # Dropping out-of-range updates is the usual way to pad. So a scatter is at fault only if
        # its labels seem to count from 1.
        for column, axis in enumerate(settings["dimension_numbers"].scatter_dims_to_operand_dims):
            found = _outside(given[0], given[1], column, given[0].shape[axis], True)
            yield from ((fault, True) for fault, mask in found if fault.fatal and not mask.all())
    elif settings.get("name") == "_one_hot" and given[0].array is not None:
        shape = equation.outvars[0].aval.shape
        if shape[:-1] == given[0].shape:
            found = _outside(given[0], given[0], None, shape[-1], True)
            yield from ((fault, mask[..., None]) for fault, mask in found if fault.fatal)


def _guards_itself(gather: dict[str, Any]) -> bool:
    """Whether the user chose what an out-of-range index gives, by clipping or a fill value.

    ``vmap`` also makes gathers that clip, but those collapse no axis.
    """
    if gather["mode"] is GatherScatterMode.CLIP:
        return bool(gather["dimension_numbers"].collapsed_slice_dims)
    fill = gather["fill_value"]
    by_default = fill is None or fill != fill or 2**31 - 1 <= abs(fill) < np.inf
    return gather["mode"] is GatherScatterMode.FILL_OR_DROP and not by_default


def _outside(table: Value, index: Value, column: int | None, size: int, lenient: bool) -> Found:
    places = index.array if column is None else index.array[..., column]
    if not (mask := (places < 0) | (places >= size)).any():
        return
    low, high = int(places.min()), int(places.max())
    of_point = POINT in table.sources
    from_one = low >= 1 and high == size and bool(index.data) and (of_point or places.size > size)
    are_labels = any(source.is_integer_argument for source in index.sources)
    may_be_meant = lenient or not (are_labels or (of_point and high > size))
    cure = (
        "Indices count from 0: if your labels count from 1, subtract 1. If it is padding, write "
        'array.at[index].get(mode="fill", fill_value=0).'
    )
    for source in index.sources:
        if size <= high < len(source.categories):
            cure = too_many(source.categories, places, size)
    message = (
        f"looks up index {high if high >= size else low - size}{_origin(index)} along an axis of "
        f"length {size}. {cure}"
    )
    yield Finding("index_out_of_range", message, from_one or not may_be_meant), mask


def missing_label(equation: Any, given: list[Value]) -> Found:
    """Find an index of −1 that probably marks a missing label, but that selects the last entry.

    The sign of it is that other labels name the last entry in the usual way. The operation matched
    here is the one in which JAX adds the length to negative indices.
    """
    if equation.primitive.name != "select_n" or len(given) != 3:
        return
    negative, labels, wrapped = (value.array for value in given)
    if any(x is None for x in (negative, labels, wrapped)) or labels.dtype.kind != "i":
        return
    if not given[1].data or given[1].made_by == "rem" or labels.min(initial=0) != -1:
        return
    size = int(wrapped.flat[0]) - int(labels.flat[0])
    if labels.max() == size - 1 and np.all((negative == (labels < 0)) & (wrapped == labels + size)):
        uses = np.unique(labels % size, return_counts=True)[1]
        if len(uses) < size or np.ptp(uses):  # the neighbours on a ring use every entry alike
            message = (
                f"looks up index -1{_origin(given[1])} which takes the last entry, as {size - 1} "
                "does. If -1 marks a missing label, as it does in pandas, drop those rows or mask "
                f"them with jnp.where. If you mean the last entry, write {size - 1}."
            )
            yield Finding("negative_index", message), negative


def integer_overflow(equation: Any, given: list[Value]) -> Found:
    """Find integers that overflow.

    Hashes wrap wide unsigned ones on purpose, so those count only in a difference of data.
    """
    kind = equation.primitive.name
    if kind not in _GROWING + _TOTALS or any(value.array is None for value in given):
        return
    dtype = equation.outvars[0].aval.dtype
    types = [dtype, *(value.array.dtype for value in given)]
    wide = any(each.kind == "u" and each.itemsize >= 4 for each in types)
    of_data = kind in ("sub", "neg") and any(value.data for value in given)
    if dtype.kind not in "iu" or (wide and not of_data):
        return
    for exact in evaluate(equation, [value.array.astype(float) for value in given]) or ():
        limits = np.iinfo(dtype)
        if (mask := (exact <= limits.min - 1) | (exact >= limits.max + 1)).any():
            worst = exact[mask][np.abs(exact[mask]).argmax()]
            message = (
                f"has an integer overflow: a result of {worst:.3g}{_origin(*given)} does not fit "
                f"in {dtype}, and wraps round. Convert the data to floats, with .astype(float)."
            )
            yield Finding("integer_overflow", message), mask


def column_meets_vector(equation: Any, given: list[Value]) -> Found:
    """Find shapes (n, 1) and (n,) that broadcast to (n, n).

    This is taken as meant if the function itself made the column or the row, or pairs an array with
    itself. JAX makes the row in the very call that combines the two.
    """
    if len(given) != 2 or equation.primitive.name not in ENTRYWISE:
        return
    row, column = sorted(given, key=lambda value: value.shape)
    count = column.shape[0] if column.shape else 0
    if count < 3 or (row.shape, column.shape) != ((1, count), (count, 1)) or column.expanded:
        return
    if not row.expanded or _callers(row.expanded) != _callers(equation.source_info):
        return
    if row.array is not None and column.array is not None:
        alike = np.array_equal(row.array.T, column.array)
    else:
        alike = row.sources == column.sources and len(row.sources - {POINT}) == 1
    if (row.data or column.data) and not alike:
        message = (
            f"combines a column of shape ({count}, 1){_origin(column)} with a vector of shape "
            f"({count},), so {count} rows became {count} × {count}. Flatten the column with "
            ".ravel(). If you do want all pairs, write the vector as v[None, :]."
        )
        yield Finding("outer_broadcast", message, side=count), True


def _callers(source: Any) -> list[tuple[Any, int]]:
    """The instructions outside JAX that were running when an operation was traced."""
    frames = zip(*source.traceback.raw_frames(), strict=True) if source.traceback else ()
    return [(code, at) for code, at in frames if not code.co_filename.startswith(JAX_FOLDER)]


def undefined_on_data(equation: Any, given: list[Value]) -> Found:
    """Find data that make a result infinite or NaN, whatever the point."""
    kind = equation.primitive.name
    if kind == "select_n" and given[0].array is not None and given[0].data:
        barred = [value.array is not None and value.array == -np.inf for value in given[1:]]
        if (mask := np.choose(given[0].array.astype(int), barred)).any():
            where = f"entry {np.argwhere(mask)[0].tolist()}{_origin(given[0])}"
            cure = "Check its coding: counts are whole numbers, and outcomes are 0 and 1."
            yield Finding("not_finite", f"finds {where} outside the support. {cure}"), mask
    for place, value in enumerate(given if kind in ENTRYWISE and kind != "select_n" else ()):
        if value.array is None or not value.data or value.array.dtype.kind != "f":
            continue
        cases = [
            (np.isnan(value.array), "meets NaN", "Drop those rows, or fill them in"),
            (
                (value.array == 0) & (kind == "div" and place == 1),
                "divides by zero",
                "If that is an error bar, give it a size or drop the row",
            ),
            (
                (value.array <= 0) & (kind == "log"),
                "takes the logarithm of zero or less",
                "Correct the data, or drop those rows",
            ),
        ]
        for mask, what, cure in (case for case in cases if case[0].any()):
            where = f" in entry {np.argwhere(mask)[0].tolist()}" * bool(mask.ndim)
            yield Finding("not_finite", f"{what}{where}{_origin(value)[:-1]}. {cure}."), mask
