"""Arguments that hold many data sets."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from stochax._core.inputs.frames import is_frame, schemas_of
from stochax._core.inputs.values import as_args, as_arrays, check_depth, with_tables
from stochax._core.trees.arrays import PyTree, is_key, snapshot_of, stack, take
from stochax._core.trees.labels import Schema
from stochax._core.trees.layout import describe_path


@dataclasses.dataclass(frozen=True, eq=False)
class Each:
    """Mark an entry of `sample`'s ``args`` as many data sets, each of which gets its own fit.

    Args:
        data: An array with one data set for each entry of its leading axis, or a dict or tuple of
            such arrays. A list of data sets will do too.

    >>> def logdensity(mean, y):
    ...     return -0.5 * jnp.sum((y - mean) ** 2)
    >>> ys = np.arange(3.0)[:, None] + np.zeros(100)
    >>> fits = sx.sample(logdensity, 0.0, args=(sx.Each(ys),), key=0)
    >>> fits.draws.shape, round(float(fits[2].draws.mean()), 1)
    ((3, 4, 1000), 2.0)
    """

    data: PyTree

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError(
            "sx.Each belongs in the args of sx.sample, and cannot be nested. For the other verbs, "
            "use jax.vmap or a loop."
        )


def holds_each(args: Any) -> bool:
    check_depth("args", args)
    return isinstance(args, Each) or any(isinstance(x, Each) for x in jax.tree.leaves(args))


class DataSets:
    """The ``args`` for each data set. The arguments that they share are put on the device once."""

    def __init__(self, args: Any) -> None:
        shared = jax.tree.map(lambda leaf: None if isinstance(leaf, Each) else leaf, args)
        self._shared = snapshot_of(as_args(args if shared is None else shared))
        stacks = {
            describe_path("args", path): _stacked(describe_path("args", path), leaf.data)
            for path, leaf in jax.tree.leaves_with_path(args)
            if isinstance(leaf, Each)
        }
        lengths = {name: {x.shape[:1] for x in jax.tree.leaves(v)} for name, v in stacks.items()}
        first, *others = set().union(*lengths.values()) or {()}
        if others or first in [(), (0,)]:
            shapes = {name: jax.tree.map(np.shape, value) for name, value in stacks.items()}
            raise ValueError(
                "All arrays in sx.Each need a leading axis of one length, the number of data sets; "
                f"got shapes {shapes}. Leave what the data sets share outside sx.Each."
            )
        self._stacks, (self.count,) = stacks, first

    def at(self, index: int, checked: bool = True) -> tuple[PyTree, ...]:
        args = self.some(np.s_[index, ...])
        return snapshot_of(as_args(args) if checked else args)

    def some(self, index: Any) -> tuple[PyTree, ...]:
        """The unchecked ``args``, with this index into each array that `varies`."""
        return self._filled(lambda own: take(own, index), lambda shared: shared)

    @property
    def varies(self) -> tuple[bool, ...]:
        """For each leaf of the ``args``, whether it differs between the data sets."""
        flags = self._filled(lambda own: jax.tree.map(lambda _: True, own), lambda _: False)
        return tuple(jax.tree.leaves(flags))

    def _filled(self, of_own: Callable[[PyTree], Any], of_shared: Callable[[Any], Any]) -> PyTree:
        def filled(path: tuple[Any, ...], shared: Any) -> Any:
            own = self._stacks.get(describe_path("args", path))
            return jax.tree.map(of_shared, shared) if own is None else of_own(own)

        return jax.tree.map_with_path(filled, self._shared, is_leaf=lambda leaf: leaf is None)


def _stacked(where: str, data: PyTree) -> PyTree:
    """On the host, with the data sets along a leading axis."""
    if not isinstance(data, list):
        return jax.tree.map(lambda x: x if is_key(x) else np.asarray(x), as_arrays(where, data))
    sets = [with_tables(f"{where}[{index}]", each) for index, each in enumerate(data)]
    schemas = [schemas_of("", each) for each in sets]
    if not all(schemas):  # series among arrays
        sets = [each._whole() if is_frame(each) else each for each in sets]
    elif any(repr(each) != repr(schemas[0]) for each in schemas):
        common = {place: _common([each.get(place, {}) for each in schemas]) for place in schemas[0]}
        for index, each in enumerate(data):
            name = f"{where}[{index}]"
            sets[index] = with_tables(name, each, {name + k: x for k, x in common.items()})
    try:
        return stack(sets) if sets else None
    except ValueError:
        raise ValueError(
            f"The data sets in {where} differ in shape or in their columns. Pad them to one shape, "
            "and pass a mask for each in another sx.Each."
        ) from None


def _common(schemas: list[Schema]) -> Schema:
    """The first schema's columns, each with every category that it has in any data set."""

    def union(name: str) -> list[str]:
        each = [schema.get(name) or [] for schema in schemas]
        labels = [*dict.fromkeys(label for own in each for label in own)]
        for order in (float, str):
            with contextlib.suppress(ValueError):
                if all(own == sorted(own, key=order) for own in each):
                    return sorted(labels, key=order)
        return labels

    return {name: union(name) or None for name in schemas[0]}
