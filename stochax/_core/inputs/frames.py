"""A data frame or a series as a pytree of arrays."""

import dataclasses
import re
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.columns import Column
from stochax._core.reporting.words import listing, suggest
from stochax._core.trees.arrays import AnyArray, PyTree
from stochax._core.trees.labels import Schema
from stochax._core.trees.layout import describe_path

_ARRAY_ATTRIBUTES = {*dir(np.ndarray), "at"}


@dataclasses.dataclass(frozen=True)
class ColumnKey:
    """The pytree key of a column of a `Frame`.

    Attributes:
        name: ``None`` for the matrix of all columns.
        alone: Whether that matrix is the frame's only array.
    """

    name: Hashable
    alone: bool = False

    def __str__(self) -> str:
        return "" if self.name is None else f"[{self.name!r}]"


@dataclasses.dataclass(frozen=True)
class Header:
    """What a frame has besides its numbers. Only a change of the compared fields recompiles.

    Attributes:
        held: The columns that are arrays of their own.
        columns: Each column's fault and categories, without its values.
        no_matrix: Why the frame cannot serve as one array, if it cannot.
    """

    names: tuple[Hashable, ...]
    held: tuple[Hashable, ...]
    is_series: bool
    columns: dict[Hashable, Column] = dataclasses.field(compare=False)
    no_matrix: Exception | None = dataclasses.field(compare=False)
    library: str = dataclasses.field(compare=False)


@jax.tree_util.register_pytree_with_keys_class
class Frame:
    """A data frame, which is read as ``data["y"]``, ``data.y`` or ``data[["a", "b"]]``.

    A column that JAX cannot use is an error only when it is read. A frame of numbers also holds
    them as one matrix, and a series holds nothing else. `with_frames` chooses what a function gets.
    """

    def __init__(self, header: Header, arrays: Any, matrix: AnyArray) -> None:
        self._header, self._matrix = header, matrix
        self._arrays = dict(zip(header.held, arrays, strict=True))

    @property
    def columns(self) -> list[Hashable]:
        return list(self._header.names)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    def __len__(self) -> int:
        return len(next(iter(jax.tree.leaves(self)), ()))

    def __contains__(self, name: Any) -> bool:
        return is_name(name) and name in self._header.names

    def __getitem__(self, name: Any) -> AnyArray:
        if isinstance(name, list) and name and all(map(is_name, name)):
            return jnp.stack([self[each] for each in name], axis=-1)
        if name not in self:
            raise self._missing(name)
        if fault := self._header.columns[name].fault:
            raise type(fault)(*fault.args)
        if name in self._arrays:
            return self._arrays[name]
        return self._matrix[..., self._header.names.index(name)]

    def __getattr__(self, name: str) -> AnyArray:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in _ARRAY_ATTRIBUTES or name not in self:
            raise AttributeError(
                f"A data frame in args has no attribute {name!r}. Read a column with data[name]. "
                f"{self._instead_of(name)}"
            )
        return self[name]

    def __repr__(self) -> str:
        return f"a data frame with the columns {listing(self.columns, limit=8)}"

    def _whole(self) -> AnyArray:
        """All of the frame as one array."""
        if fault := self._header.no_matrix:
            raise type(fault)(*fault.args)
        return self._matrix

    def _missing(self, name: Any) -> Exception:
        if isinstance(name, str):
            return ValueError(f"The data frame has no column {name!r}. {self._instead_of(name)}")
        return TypeError(
            'A data frame is read by column, as in data["y"] or data[["a", "b"]]; got '
            f"{name!r:.60}. Select rows before the call, or from a column."
        )

    def _instead_of(self, name: str) -> str:
        """The column that was meant. A misread file may have spoilt its name."""
        for other in (each for each in self.columns if isinstance(each, str) and each != name):
            if re.sub("^(\ufeff|ï»¿)", "", other).strip('"') == name.strip('"'):
                return (
                    f"It has {other!r}, which begins with a byte-order mark. Read the file again "
                    'with encoding="utf-8-sig".'
                )
            if other.strip() == name:
                return f"It has {other!r}, with a space. Strip the names of the columns."
            if name in re.split("[;,\t|]", other):
                return f"It has {other!r} as one. Read the file again with its own separator."
        return suggest(name, map(str, self.columns))

    def tree_flatten_with_keys(self) -> tuple[list[Any], Header]:
        pairs = [(ColumnKey(name), array) for name, array in self._arrays.items()]
        return [*pairs, (ColumnKey(None, alone=not pairs), self._matrix)], self._header

    @classmethod
    def tree_unflatten(cls, header: Header, leaves: Any) -> "Frame":
        *arrays, matrix = leaves
        return cls(header, arrays, matrix)


def is_frame(node: Any) -> bool:
    return isinstance(node, Frame)


def is_name(key: Any) -> bool:
    """Whether an index may be the name of a column, as against a slice or an array."""
    simple = isinstance(key, Hashable) and not isinstance(key, slice | jax.Array)
    return all(map(is_name, key)) if isinstance(key, tuple) else simple


def frames_in(name: str, tree: PyTree) -> Iterator[tuple[str, Header]]:
    """The place of each frame or series, as a user would write it, and its header."""
    for path, node in jax.tree.leaves_with_path(tree, is_frame):
        if is_frame(node):
            yield describe_path(name, path), node._header


def schemas_of(name: str, tree: PyTree) -> dict[str, Schema]:
    """What a result remembers of these data, by their place."""
    return {
        where: {
            name_as_text(k): list(x.categories or ()) or None for k, x in header.columns.items()
        }
        for where, header in frames_in(name, tree)
    }


def name_as_text(name: Any) -> str:
    return "" if name is None else str(name)
