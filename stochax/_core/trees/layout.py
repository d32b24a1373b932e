"""The flat view of a pytree: all its numbers in one vector, each with a name."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, PyTree, Shape, namespace, widest_float
from stochax._core.trees.labels import Labels


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree lies in the flat vector. Leaves follow JAX's order.

    The vector has one ``dtype``: the widest among the leaves. Integers and Booleans travel in it
    as floats, the widest that JAX allows.
    """

    structure: Any
    paths: tuple[tuple[Any, ...], ...]
    shapes: tuple[Shape, ...]
    dtypes: tuple[np.dtype, ...]
    dtype: np.dtype
    labels: Labels = dataclasses.field(default=Labels(), compare=False)
    """Names for axes and entries. Equality ignores them, so new labels compile nothing."""

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        """The layout of a pytree of arrays."""
        paths_and_leaves, structure = jax.tree.flatten_with_path(tree)
        paths, leaves = zip(*paths_and_leaves, strict=True)
        shapes = tuple(leaf.shape for leaf in leaves)
        dtypes = tuple(np.dtype(leaf.dtype) for leaf in leaves)
        floats = {dtype if dtype.kind == "f" else widest_float() for dtype in dtypes}
        return cls(structure, paths, shapes, dtypes, np.result_type(*floats))

    @functools.cached_property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @functools.cached_property
    def offsets(self) -> np.ndarray:
        """Where each leaf starts, and where the last one ends."""
        return np.cumsum([0, *self.sizes])

    @property
    def size(self) -> int:
        return int(self.offsets[-1])

    @property
    def continuous(self) -> bool:
        return all(dtype.kind == "f" for dtype in self.dtypes)

    @property
    def narrowest(self) -> np.dtype:
        """The float that limits the precision."""
        return min([self.dtype, *(dtype for dtype in self.dtypes if dtype.kind == "f")])

    @functools.cached_property
    def names(self) -> list[str]:
        """A short name for each leaf, such as ``sigma`` or ``prior.scale``. A bare array is x."""
        return distinct([short_name(path) for path in self.paths])

    @property
    def shapes_by_name(self) -> dict[str, Shape]:
        return dict(zip(self.names, self.shapes, strict=True))

    def expressions(self, root: str) -> list[str]:
        """Each leaf as a user would write it, such as ``init["sigma"]``."""
        return [describe_path(root, path) for path in self.paths]

    def entries(self, leaves: list[int]) -> np.ndarray:
        """The entries of the vector that belong to these leaves, in their order."""
        return np.concatenate([np.arange(*self.offsets[leaf : leaf + 2]) for leaf in leaves])

    def order_in(self, written: PyTree) -> list[int]:
        """The leaves in the order of the user's own dict, which JAX does not keep."""
        order = list(range(len(self.paths)))
        if type(written) is dict:
            ranks = {name: rank for rank, name in enumerate(written)}
            order.sort(key=lambda leaf: ranks[self.paths[leaf][0].key])
        return order

    def leaf_at(self, index: Any) -> Any:
        """The leaf that holds an entry of the vector, or each of an array of entries."""
        return np.searchsorted(self.offsets, index, side="right") - 1

    def label(self, index: int) -> str:
        """The name of an entry of the vector, such as ``beta[2]``. No two are the same."""
        return self._distinct_labels[index] if self._distinct_labels else self._plain_label(index)

    @functools.cached_property
    def _distinct_labels(self) -> list[str]:
        """All the names, if brackets or commas in the user's words could make two the same."""
        words = [
            text
            for name, shape in self.shapes_by_name.items()
            if len(shape) > 1
            for axis in self.labels.axes(name, shape)
            for text in self.labels.texts.get(axis or "", ())
        ]
        if any("[" in name for name in self.names) or any("," in text for text in words):
            return distinct([self._plain_label(index) for index in range(self.size)])
        return []

    def _plain_label(self, index: int) -> str:
        leaf = self.leaf_at(index)
        if not self.shapes[leaf]:
            return self.names[leaf]
        place = np.unravel_index(index - self.offsets[leaf], self.shapes[leaf])
        return self.labels.entry(self.names[leaf], self.shapes[leaf], place)

    def join(self, leaves: list[AnyArray]) -> AnyArray:
        """The leaves as one vector. Axes before a leaf's own shape are kept."""
        xp = namespace(leaves)
        pieces = [
            leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], size).astype(self.dtype)
            for leaf, shape, size in zip(leaves, self.shapes, self.sizes, strict=True)
        ]
        return xp.concatenate(pieces, axis=-1)

    def flatten(self, name: str, points: PyTree) -> jax.Array:
        """A user's point, or points along leading axes, as vectors."""
        try:
            return self.join([jnp.asarray(leaf) for leaf in self.structure.flatten_up_to(points)])
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must have the structure and shapes "
                f"{self.structure.unflatten(self.shapes)}, after any leading axes."
            ) from None

    def split(self, vector: AnyArray) -> list[AnyArray]:
        """The inverse of `join`. On the host the leaves are views, where the dtype allows."""
        pieces = namespace(vector).split(vector, self.offsets[1:-1], axis=-1)
        return [
            piece.reshape(vector.shape[:-1] + shape).astype(dtype, copy=False)
            for piece, shape, dtype in zip(pieces, self.shapes, self.dtypes, strict=True)
        ]

    def ravel(self, point: PyTree) -> AnyArray:
        """A pytree of arrays as one vector."""
        return self.join(jax.tree.leaves(point))

    def unravel(self, vector: AnyArray) -> PyTree:
        """The inverse of `ravel`."""
        return self.structure.unflatten(self.split(vector))

    def broadcast(self, name: str, setting: PyTree) -> AnyArray:
        """A setting as one number for each entry, from a scalar or a pytree like the point."""
        xp = namespace(setting)
        try:
            values = jax.tree.leaves(jax.tree.broadcast(setting, self.placeholder()))
            pairs = zip(values, self.shapes, strict=True)
            if len(self.shapes) > 1 and hasattr(setting, "shape") and setting.shape:
                raise ValueError("one array cannot stand for several leaves")
            return self.join([xp.broadcast_to(value, shape) for value, shape in pairs])
        except ValueError:
            raise ValueError(
                f"{name} must be one number, or have the structure and shapes of the free "
                f"parameters, {self.structure.unflatten(self.shapes)}; got shapes "
                f"{jax.tree.map(np.shape, setting)}."
            ) from None

    def zeros(self) -> PyTree:
        """A point of this layout, on the host."""
        return self.unravel(np.zeros(self.size, self.dtype))

    def placeholder(self) -> PyTree:
        """A pytree of this structure, in which each leaf is its own index."""
        return self.structure.unflatten(range(len(self.shapes)))


def describe_path(root: str, path: tuple[Any, ...]) -> str:
    """A leaf as a user would write it, such as ``init["sigma"]``."""
    return root + jax.tree_util.keystr(path).replace("'", '"')


def distinct(names: list[str], reserved: Iterable[str] = ()) -> list[str]:
    """The names, with underscores after each that is reserved or has come before."""
    used, given, unique = set(reserved), set(names), []
    for name in names:
        new = name
        while new in used or (new != name and new in given):
            new += "_"
        used.add(new)
        unique.append(new)
    return unique


def short_name(path: tuple[Any, ...]) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    if not path:
        return "x"
    return f"x.{name}" if isinstance(path[0], jax.tree_util.SequenceKey) else name
