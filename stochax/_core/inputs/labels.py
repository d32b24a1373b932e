"""Check the ``dims`` and ``coords`` that a user gives."""

import collections
import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stochax._core.inputs.columns import categories_of
from stochax._core.reporting.words import counted, listing, suggest
from stochax._core.trees.arrays import Shape
from stochax._core.trees.labels import Labels, as_texts


def read_labels(dims: Any, coords: Any, shapes: dict[str, Shape], known: Labels) -> Labels:
    """The ``known`` labels, updated with those given for arrays of these names and shapes."""
    if isinstance(dims, str | list | tuple) and "x" in shapes:
        dims = {"x": dims}
    dims = _mapping("dims", dims, '{"effect": "county"}')
    coords = _mapping("coords", coords, '{"county": names}')
    labels = Labels(
        known.dims | {name: _axes(name, axes, shapes) for name, axes in dims.items()},
        known.coords | {axis: as_coordinate(axis, values) for axis, values in coords.items()},
    )
    if coords and not any(axis in coords for axes in labels.dims.values() for axis in axes):
        raise ValueError(
            f"coords labels {listing(map(repr, coords))}, but nothing has such an axis. Name it in "
            f'dims, as in dims={{"effect": {next(iter(coords))!r}}}.'
        )
    lengths = {axis: (len(values), f"coords[{axis!r}]") for axis, values in labels.coords.items()}
    for name, shape in shapes.items():
        for axis, size in zip(labels.axes(name, shape), shape, strict=True):
            length, source = lengths.setdefault(axis, (size, name)) if axis else (size, name)
            if length != size:
                raise ValueError(
                    f"The axis {axis!r} has length {size:,} in {name}, and {length:,} in {source}. "
                    "Give one label for each entry, and another name to an axis of another length. "
                    "A categorical keeps its unused categories after a filter, until you drop them."
                )
    return labels


def _mapping(name: str, given: Any, example: str) -> Mapping[str, Any]:
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(isinstance(key, str) for key in given)):
        raise TypeError(f"{name} must be a dict such as {example}; got {given!r:.60}.")
    return given


def _axes(name: str, axes: Any, shapes: dict[str, Shape]) -> tuple[str | None, ...]:
    if name not in shapes:
        raise ValueError(f"dims names {name!r}, which matches nothing. {suggest(name, shapes)}")
    axes = [axes] if isinstance(axes, str) else axes
    if not (isinstance(axes, Sequence) and all(isinstance(axis, str | None) for axis in axes)):
        raise TypeError(
            f"dims[{name!r}] must be the name of an axis, or a list of them; got {axes!r:.60}. The "
            "labels of the entries go in `coords`."
        )
    if len(axes) > len(shapes[name]):
        raise ValueError(
            f"dims[{name!r}] has {counted(len(axes), 'name')}, but {name} has shape {shapes[name]}."
            " Give one name for each axis. The labels of the entries go in `coords`."
        )
    if reserved := {"chain", "draw"} & set(axes):
        raise ValueError(
            f"dims[{name!r}] has {listing(reserved)}, which is reserved. Use another name."
        )
    return tuple(axes)


def as_coordinate(axis: str, given: Any) -> np.ndarray:
    """The labels of an axis. Numbers and dates keep their type for ArviZ; others become text."""
    given = categories_of(given)
    if isinstance(given, str | set) or not hasattr(given, "__len__"):
        raise TypeError(f"coords[{axis!r}] must be a list of labels, in order; got {given!r:.60}.")
    values = np.array(given) if hasattr(given, "dtype") else np.array(list(given), object)
    if values.dtype == object and values.ndim == 1 and all(np.isscalar(x) for x in values):
        values = np.array(values.tolist())
    elif values.dtype == object and values.ndim == 1 and all(map(_is_date, values)):
        values = np.array([np.datetime64(getattr(x, "asm8", x)) for x in values])
    if values.ndim != 1 or values.dtype.kind not in "iufM":
        values = np.array([str(each) for each in given], str)
    if twice := [text for text, n in collections.Counter(as_texts(values)).items() if n > 1]:
        raise ValueError(
            f"coords[{axis!r}] repeats {listing(twice)}. Give one label for each entry, such as "
            "the categories of a column."
        )
    return values


def _is_date(label: Any) -> bool:
    """Whether NumPy can hold a label as a date, which it cannot with a time zone."""
    return isinstance(label, datetime.date) and getattr(label, "tzinfo", None) is None
