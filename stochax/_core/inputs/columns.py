"""Read the columns of pandas, Polars and Arrow as NumPy arrays. Narwhals tells their types."""

import numbers
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from stochax._core.reporting.words import counted, listing

_LIBRARIES = ("pandas", "polars", "pyarrow")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_WITH_COMMA = re.compile(r"[-+]?[\d. ]*,[\d,.]+(e[-+]?\d+)?", re.IGNORECASE)
_DATES = "holds dates or times. Convert them to numbers, such as days since the first."


class Column(NamedTuple):
    """One column, as JAX would take it.

    Attributes:
        values: Its numbers, or a categorical's codes. A missing number is NaN.
        fault: Why a function may not read it by name. The message lacks its subject.
        categories: The label of each code, as text.
        numeric: Whether the column held numbers, as a categorical may.
    """

    values: np.ndarray | None
    fault: Exception | None = None
    categories: tuple[str, ...] | None = None
    numeric: bool = False


def library_of(value: Any) -> str:
    """The data-frame library that a value belongs to, or "". None of them is imported for this."""
    homes = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((home for home in homes if home in _LIBRARIES), "")


def split(where: str, table: Any) -> tuple[list[tuple[Any, Any]], bool] | None:
    """The name and series of each column, and whether the table is itself one series."""
    if not (library := library_of(table)):
        return None
    import narwhals.stable.v2 as nw

    if library == "pandas" and getattr(table, "ndim", 0) == 2:  # whose names may repeat
        return [*table.items()], False
    if library == "pandas" and getattr(table, "ndim", 0) == 1:  # an Index or a Categorical too
        return [(getattr(table, "name", None), nw.dependencies.get_pandas().Series(table))], True
    if library == "pyarrow" and isinstance(table, (arrow := nw.dependencies.get_pyarrow()).Array):
        table = arrow.chunked_array([table])
    table = nw.from_native(table, allow_series=True, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        raise TypeError(f"{where} is a lazy frame. Call its .collect() first.")
    if isinstance(table, nw.DataFrame):
        return [(series.name, series.to_native()) for series in table.iter_columns()], False
    return ([(table.name, table.to_native())], True) if isinstance(table, nw.Series) else None


def read_column(native: Any) -> Column:
    if isinstance(getattr(native, "dtype", None), np.dtype) and native.dtype.kind in "biufc":
        return Column(np.asarray(native), numeric=True)
    import narwhals.stable.v2 as nw

    series = nw.from_native(native, series_only=True)
    kind, missing = series.dtype, np.asarray(series.is_null().to_numpy(), bool)
    gaps = _gaps(missing)
    if kind in (nw.Categorical, nw.Enum):
        codes, categories = _coded(series)
        numeric = bool(categories) and all(isinstance(x, numbers.Real) for x in categories)
        return Column(None if gaps else codes, gaps, as_labels(categories), numeric)
    if kind.is_temporal():
        return Column(None, TypeError(_DATES))
    if kind == nw.Int128:
        series = series.cast(nw.Int64)
    present = np.asarray((series.drop_nulls() if gaps else series).to_numpy())
    if present.dtype == object and all(isinstance(x, numbers.Number | np.bool_) for x in present):
        exact = all(isinstance(x, numbers.Integral | np.bool_) for x in present)
        present = np.array(present.tolist()) if exact else present.astype(float)
    if present.dtype.kind not in "biufc" or present.ndim != 1:
        return Column(None, TypeError(_not_numbers(present, library_of(native))))
    if not gaps:
        return Column(present, numeric=True)
    values = np.full(len(missing), np.nan, present.dtype if present.dtype.kind == "f" else float)
    values[~missing] = present
    return Column(values, None if present.dtype.kind == "f" else gaps, numeric=True)


def recoded(native: Any, column: Column, known: list[str] | None) -> Column:
    """A column with the meaning that it had in a fit: these categories, or else plain numbers."""
    values, categories = column.values, column.categories
    if known is None:
        if categories is None or values is None or not column.numeric:
            return column
        return Column(np.array(list(categories_of(native)))[values], numeric=True)
    if categories is None:
        import narwhals.stable.v2 as nw

        series = nw.from_native(native, series_only=True)
        if gaps := _gaps(np.asarray(series.is_null().to_numpy(), bool)):
            return Column(None, gaps)
        labels, values = np.unique(np.array(as_labels(series.to_list()), str), return_inverse=True)
        categories = tuple(labels.tolist())
        if not set(categories) <= set(known) and set(categories) <= {*map(str, range(len(known)))}:
            return column  # which holds the codes themselves
    elif values is None or list(categories[: len(known)]) == known:
        return column  # further categories are for a function that adds entries for them
    places = {label: code for code, label in enumerate(known)}
    codes = np.array([places.get(label, -1) for label in categories], np.int32)[values]
    if unseen := [repr(categories[code]) for code in np.unique(values[codes < 0])]:
        fault = f"has {listing(unseen)}, which the fit never saw. It knows {listing(known, 8)}."
        return Column(None, ValueError(f"{fault} Drop those rows, or fit again with them."))
    return Column(codes, None, tuple(known), column.numeric)


def categories_of(values: Any) -> Any:
    """The categories of a categorical series, in the order of their codes, or else the values."""
    columns, alone = split("coords", values) or ([], False)
    if not alone or isinstance(getattr(columns[0][1], "dtype", None), np.dtype):
        return values
    import narwhals.stable.v2 as nw

    series = nw.from_native(columns[0][1], series_only=True)
    if series.dtype not in (nw.Categorical, nw.Enum):
        return values if library_of(values) != "pyarrow" else series.to_list()
    return getattr(values.dtype, "categories", ()) if _has_codes(values) else _coded(series)[1]


def as_labels(values: Iterable[Any]) -> tuple[str, ...]:
    """Categories as text, in which 3 and 3.0 are the same."""
    whole = lambda x: isinstance(x, float | np.floating) and float(x).is_integer()  # noqa: E731
    return tuple(str(int(x) if whole(x) else x) for x in values)


def _has_codes(native: Any) -> bool:
    return hasattr(getattr(native, "array", native), "codes")


def _coded(series: Any) -> tuple[np.ndarray, list[Any]]:
    """A categorical's codes and categories, as its own library has them.

    Narwhals would give every category as text, and leave out those that no row has.
    """
    native = series.to_native()
    if _has_codes(native):
        return native.array.codes.astype(np.int32), list(native.dtype.categories)
    if library_of(native) == "polars":
        labels = native.dtype.categories  # those of a Categorical are shared in the process
        labels = labels.to_series() if hasattr(labels, "to_series") else labels
        return native.to_physical().fill_null(0).to_numpy().astype(np.int32), labels.to_list()
    array = series.to_arrow()
    return array.indices.fill_null(0).to_numpy().astype(np.int32), array.dictionary.to_pylist()


def _gaps(missing: np.ndarray) -> Exception | None:
    if not (rows := np.flatnonzero(missing)).size:
        return None
    return ValueError(
        f"has {counted(rows.size, 'missing value')}, in row {listing(rows)}. Drop those rows, or "
        "fill them in."
    )


def _not_numbers(values: np.ndarray, library: str) -> str:
    """Why a column holds no numbers. Text that is nearly numbers comes from a misread file."""
    if len(values) and hasattr(values[0], "year"):
        return _DATES
    texts = [str(value).strip() for value in values[:10_000]]
    odd = [text for text in texts if not _NUMBER.fullmatch(text)]
    if 2 * len(others := [x for x in odd if not _WITH_COMMA.fullmatch(x)]) < len(texts):
        if commas := [text for text in odd if _WITH_COMMA.fullmatch(text)]:
            option = "decimal_comma=True" if library == "polars" else 'decimal="," or thousands=","'
            return (
                f"holds text such as {commas[0]!r}: numbers with a decimal comma, or with commas "
                f"between thousands. Read the file again with {option}."
            )
        stray = f" but for {listing(map(repr, dict.fromkeys(others)))}" * bool(others)
        return (
            f"holds text that is all numbers{stray}. Convert it to numbers or, if it labels "
            "groups, to a categorical."
        )
    cast = {"pandas": '.astype("category")', "polars": ".cast(pl.Enum(its_values))"}
    return (
        "holds text or other objects. For groups, make it a categorical with "
        f"{cast.get(library, '.dictionary_encode()')}."
    )
