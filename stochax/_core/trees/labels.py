"""Names for the axes of arrays, and for the entries along them, with ArviZ's meaning."""

import dataclasses
import functools
from typing import Any

import numpy as np

from stochax._core.trees.arrays import Shape

Schema = dict[str, list[str] | None]
"""The columns of a data frame in their order, each with its categories if it has any."""


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The ``dims`` and ``coords`` of a result.

    Attributes:
        dims: For an array's name, the names of its first axes. One without a name is ``None``.
        coords: For an axis's name, a value for each entry.
        schemas: Those of the data frames and series in the fit's ``args``, by their place there.
    """

    dims: dict[str, tuple[str | None, ...]] = dataclasses.field(default_factory=dict)
    coords: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    schemas: dict[str, Schema] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def texts(self) -> dict[str, list[str]]:
        return {axis: as_texts(values) for axis, values in self.coords.items()}

    def axes(self, name: str, shape: Shape) -> list[str | None]:
        return [*self.dims.get(name, ()), *[None] * len(shape)][: len(shape)]

    def entry(self, name: str, shape: Shape, place: tuple[Any, ...]) -> str:
        """The name of one entry, such as ``effect[Aitkin]``.

        An axis whose length differs from that of its labels gets plain indices. That happens where
        a constraint has fewer unconstrained numbers than values.
        """
        words = [
            texts[index] if len(texts := self.texts.get(axis or "", ())) == size else str(index)
            for axis, size, index in zip(self.axes(name, shape), shape, place, strict=True)
        ]
        return f"{name}[{','.join(words)}]"

    def described(self) -> dict[str, Any]:
        """The labels as a JSON value, which `from_description` reads."""
        coords = {
            axis: {"dtype": str(values.dtype), "values": values.astype(str).tolist()}
            for axis, values in self.coords.items()
        }
        dims = {name: list(axes) for name, axes in self.dims.items()}
        return {"dims": dims, "coords": coords, "schemas": self.schemas}

    @classmethod
    def from_description(
        cls, dims: dict[str, Any], coords: dict[str, Any], schemas: dict[str, Schema] | None = None
    ) -> "Labels":
        arrays = {
            axis: np.array(each["values"]).astype(each["dtype"]) for axis, each in coords.items()
        }
        return cls({name: tuple(axes) for name, axes in dims.items()}, arrays, schemas or {})


def as_texts(values: np.ndarray) -> list[str]:
    """Each value as one line of text. Dates have no more digits than they need."""
    words = np.datetime_as_string(values, "auto") if values.dtype.kind == "M" else values
    return [" ".join(str(word).splitlines()) for word in words]
