"""Data frames of pandas and Polars, as pytrees of columns. Neither library is imported."""

import dataclasses
import itertools
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.reporting.words import counted, listing, suggest
from stochax._core.trees.arrays import AnyArray, PyTree

T = TypeVar("T")

_ARRAY_ATTRIBUTES = {*dir(np.ndarray), "at"}


@dataclasses.dataclass(frozen=True)
class ColumnKey:
    """The pytree key of a column of a `Frame`. The name ``None`` is for the matrix of all."""

    name: str | None

    def __str__(self) -> str:
        return "" if self.name is None else f"[{self.name!r}]"


@jax.tree_util.register_pytree_with_keys_class
class Frame:
    """What a function gets in place of a data frame: ``data["y"]``, ``data.y`` or several columns.

    Args:
        faults: For each column that JAX cannot use, an error message. It is raised only if the
            function reads that column.
        matrix: All columns side by side, if all hold numbers. See `with_frames`.
    """

    def __init__(self, arrays: dict[str, AnyArray], faults: dict[str, str], matrix: Any) -> None:
        self._arrays, self._faults, self._matrix = arrays, faults, matrix

    @property
    def columns(self) -> list[str]:
        return [*self._arrays, *self._faults]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    def __len__(self) -> int:
        return len(next(iter(self._arrays.values()), ()))

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: Any) -> AnyArray:
        if isinstance(name, list) and name and all(isinstance(each, str) for each in name):
            return jnp.stack([self[each] for each in name], axis=-1)
        if not isinstance(name, str):
            raise TypeError(
                'A data frame is read by column, as in data["y"] or data[["a", "b"]]; got '
                f"{name!r:.60}. Select rows before the call, or from a column."
            )
        if name in self._faults:
            raise _error(self._faults[name])
        if name not in self._arrays:
            raise ValueError(
                f"The data frame has no column {name!r}. {suggest(name, self.columns)}"
            )
        return self._arrays[name]

    def __getattr__(self, name: str) -> AnyArray:
        if name.startswith("_") or name in _ARRAY_ATTRIBUTES or name not in self:
            raise AttributeError(
                f"A data frame in args has no attribute {name!r}. Read a column with data[name]. "
                f"{suggest(name, vars(self).get('_arrays', ()))}"
            )
        return self[name]

    def __repr__(self) -> str:
        return f"a data frame with the columns {listing(self.columns, limit=8)}"

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        pairs = [*self._arrays.items(), (None, self._matrix)]
        names = tuple(self._arrays), tuple(self._faults.items())
        return [(ColumnKey(name), array) for name, array in pairs], names

    @classmethod
    def tree_unflatten(cls, names: Any, leaves: Any) -> "Frame":
        *arrays, matrix = leaves
        return cls(dict(zip(names[0], arrays, strict=True)), dict(names[1]), matrix)


def is_frame(node: Any) -> bool:
    return isinstance(node, Frame)


def with_frames(function: Callable[..., T], *arguments: PyTree) -> T:
    """Call a function whose arguments may hold data frames.

    The function may read an all-numeric frame by column, or use it as a matrix. One object cannot
    serve both ways, since JAX needs a true array for the matrix. So each combination is tried until
    a call succeeds. If none does, the error raised is that of the way the function seems to mean.
    """
    nodes, structure = jax.tree.flatten(arguments, is_frame)
    either = [k for k, node in enumerate(nodes) if is_frame(node) and node._matrix is not None]
    if not either:
        return function(*arguments)
    errors = []
    for count in range(len(either) + 1):
        for chosen in itertools.combinations(either, count):
            given = [node._matrix if k in chosen else node for k, node in enumerate(nodes)]
            try:
                return function(*jax.tree.unflatten(structure, given))
            except Exception as error:
                errors.append(error)
    by_name = isinstance(errors[-1], AttributeError) or "string" in str(errors[-1])
    raise errors[0 if by_name or "'list'" in str(errors[-1]) else -1]


def read_table(where: str, leaf: Any, misfit: Callable[[str, np.ndarray], str]) -> Any:
    """A data frame as a `Frame`, a series as an array, and anything else as it is.

    ``misfit`` says why JAX's precision would spoil an array, if it would.
    """
    if _library(leaf) not in ("pandas", "polars") or not hasattr(leaf, "shape"):
        return leaf
    if len(leaf.shape) == 1:
        values: Any = np.asarray(leaf)
        values = values if _is_numeric(values) else _column(leaf)
        if isinstance(values, str):
            raise _error(f"{where} {values}")
        return values
    names = [name for name in leaf.columns if isinstance(name, str)]
    if not names:
        return leaf
    arrays, faults = {}, {}
    for name in names:
        values = _column(leaf[name]) if names.count(name) == 1 else "occurs twice. Rename one."
        if isinstance(values, str):
            faults[name] = f"The column {name!r} {values}"
        elif fault := misfit(f"the column {name!r}", values):
            faults[name] = fault
        else:
            arrays[name] = values
    matrix = np.asarray(leaf) if _is_numeric(np.asarray(leaf[:1])) else None
    usable = matrix is not None and _is_numeric(matrix) and not misfit(where, matrix)
    return Frame(arrays, faults, matrix if usable else None)


def categories_of(values: Any) -> Any:
    """The categories of a categorical series, in the order of their codes, or else the values."""
    if _library(values) == "pandas":
        return getattr(getattr(values, "dtype", None), "categories", values)
    if _library(values) == "polars" and _is_categorical(values):
        return values.dtype.categories if _kind(values) == "Enum" else _all_categories(values)
    return values


def _all_categories(series: Any) -> list[str]:
    """The categories of a Polars Categorical, whose codes are shared among all such columns."""
    if hasattr(series.dtype, "categories"):
        return series.dtype.categories.to_series().to_list()
    return series.cat.get_categories().to_list()


def _column(series: Any) -> np.ndarray | str:
    """The numbers of a series, or the end of an error message that says why JAX cannot use it."""
    is_pandas = _library(series) == "pandas"
    missing = np.flatnonzero(np.asarray(series.isna() if is_pandas else series.is_null()))
    kind = _kind(series).lower()
    if kind.startswith("float"):
        return series.to_numpy(na_value=np.nan) if is_pandas else series.to_numpy()
    if (
        not (_is_categorical(series) or kind.startswith(("int", "uint", "bool")))
        or "interval" in kind
    ):
        if kind.startswith(("date", "time", "period", "duration")):
            return "holds dates or times. Convert them to numbers, such as days since the first."
        cast = '.astype("category")' if is_pandas else ".cast(pl.Enum(its_values))"
        return f"holds text or other objects. For groups, make it a categorical with {cast}."
    if missing.size:
        return (
            f"has {counted(missing.size, 'missing value')}, in row {listing(missing)}. Drop those "
            "rows, or fill them in."
        )
    if not _is_categorical(series):
        return np.asarray(series.to_numpy(), getattr(series.dtype, "numpy_dtype", None))
    codes = getattr(series, "array", series).codes if is_pandas else series.to_physical()
    return np.asarray(codes).astype(np.int32)


def _error(fault: str) -> Exception:
    return (TypeError if re.search("holds (text|dates)", fault) else ValueError)(fault)


def _library(value: Any) -> str:
    homes = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((home for home in homes if home in ("pandas", "polars")), "")


def _kind(series: Any) -> str:
    return str(series.dtype).partition("(")[0]


def _is_categorical(series: Any) -> bool:
    return _kind(series) in ("category", "Categorical", "Enum")


def _is_numeric(array: np.ndarray) -> bool:
    return array.dtype.kind in "biufc"
