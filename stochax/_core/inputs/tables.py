"""Turn a table of another library into a `Frame`, by the columns of an earlier one if given."""

import collections
from collections.abc import Callable
from typing import Any

import numpy as np

from stochax._core.inputs.columns import Column, library_of, read_column, recoded, split
from stochax._core.inputs.frames import Frame, Header, name_as_text
from stochax._core.reporting.words import listing
from stochax._core.trees.labels import Schema

Misfit = Callable[[str, np.ndarray], str]
"""Given a name and an array, says why JAX's precision would spoil it, if it would."""


def read_table(where: str, table: Any, misfit: Misfit, known: dict[str, Schema]) -> Any:
    """A data frame or a series as a `Frame`, and anything else as it is.

    It takes the order of columns and the categories from the nearest of the ``known`` schemas.
    """
    pairs, is_series = split(where, table) or ([], False)
    if not pairs:
        return table
    texts = [name_as_text(name) for name, _ in pairs]
    schema = _nearest(where, texts, is_series, known)
    if sorted(texts) == sorted(schema):
        pairs = [pairs[texts.index(text)] for text in schema]
    names = tuple(name for name, _ in pairs)
    subjects = [where if is_series else f"the column {name!r}" for name in names]
    read = [_read(native, name_as_text(name), schema) for name, native in pairs]

    matrix, no_matrix = _matrix(subjects, read, is_series, misfit)
    if is_series and no_matrix:
        raise no_matrix
    if no_matrix := no_matrix or _other_columns(where, texts, schema):
        matrix = None

    counts, columns = collections.Counter(names), {}
    for name, subject, column in zip(names, subjects, read, strict=True):
        twice = ValueError("occurs twice. Rename one.") if counts[name] > 1 else None
        if fault := _about(subject, twice or column.fault) or _spoilt(
            misfit, subject, column.values
        ):
            column = column._replace(fault=fault)
        columns[name] = column
    # Numbered columns can be thousands, so those are read from the matrix.
    apart = matrix is None or (not is_series and any(isinstance(name, str) for name in names))
    held = {name: x.values for name, x in columns.items() if apart and not x.fault}
    bare = {name: column._replace(values=None) for name, column in columns.items()}
    header = Header(
        () if is_series else names, tuple(held), is_series, bare, no_matrix, library_of(table)
    )
    return Frame(header, held.values(), matrix)


def _read(native: Any, name: str, schema: Schema) -> Column:
    column = read_column(native)
    return recoded(native, column, schema[name]) if name in schema else column


def _matrix(
    subjects: list[str], columns: list[Column], is_series: bool, misfit: Misfit
) -> tuple[Any, Exception | None]:
    """All columns as one array, or else why they cannot be."""
    for subject, column in zip(subjects, columns, strict=True):
        if column.values is None:
            return None, _about(subject, column.fault)
        if not (column.numeric or is_series):
            cure = "Select columns by name, or make dummies."
            return None, _about(
                subject, TypeError(f"holds categories, so the frame is no matrix. {cure}")
            )
    arrays: list[Any] = [column.values for column in columns]
    matrix = np.stack(arrays, axis=1)
    for subject, values in zip(subjects, matrix.T, strict=True):
        if fault := _spoilt(misfit, subject, values):
            return None, fault
    return arrays[0] if is_series else matrix, None


def _about(subject: str, fault: Exception | None) -> Exception | None:
    return fault and type(fault)(f"{subject.replace('the column', 'The column', 1)} {fault}")


def _spoilt(misfit: Misfit, subject: str, values: Any) -> Exception | None:
    return ValueError(message) if (message := misfit(subject, values)) else None


def _nearest(where: str, names: list[str], is_series: bool, known: dict[str, Schema]) -> Schema:
    """The known schema that shares most columns, and among those the one from the same place.

    A series stands for the series in its place if either has no name.
    """

    def likeness(place: str) -> tuple[int, bool]:
        return len(known[place].keys() & set(names) - {""}), place == where

    if known and likeness(best := max(known, key=likeness))[0]:
        return known[best]
    former = [*known.get(where, {}).items()]
    unnamed = is_series and len(former) == 1 and "" in (names[0], former[0][0])
    return {names[0]: former[0][1]} if unnamed else {}


def _other_columns(where: str, names: list[str], schema: Schema) -> Exception | None:
    """An error for a matrix of the schema's width, whose other columns no shape would reveal."""
    new, lost = set(names) - schema.keys(), schema.keys() - set(names)
    if len(names) != len(schema) or not new:
        return None
    return ValueError(
        f"{where} has {listing(map(repr, sorted(new)))} where the fit had "
        f"{listing(map(repr, sorted(lost)))}, so as a matrix it would mean something else. Give it "
        "the fit's columns, or pass it as an array."
    )
