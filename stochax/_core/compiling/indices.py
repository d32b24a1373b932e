"""Catch an index in the user's data that is out of range, as labels counted from 1 are.

JAX says nothing of one: it clamps the index in the value, and drops it in the gradient.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from stochax._core.compiling.tracing import Frozen
from stochax._core.trees.arrays import PyTree, is_transforming


def _broadcast(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, added), shape)


_ON_HOST: dict[str, Callable[..., np.ndarray]] = {
    "add": lambda x, y, **_: x + y,
    "sub": lambda x, y, **_: x - y,
    "lt": lambda x, y, **_: x < y,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "convert_element_type": lambda x, *, new_dtype, **_: x.astype(new_dtype),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "broadcast_in_dim": _broadcast,
}
"""What JAX does to an index on its way to a lookup. An index that meets anything else is let be."""


def check_indices(name: str, function: Frozen, point: PyTree, args: PyTree) -> None:
    """Refuse integer arrays in ``args`` with which the function reads past the end of an array."""
    leaves = jax.tree.leaves((point, args))
    data = range(len(jax.tree.leaves(point)), len(leaves))
    labels = {k for k in data if np.ndim(leaves[k]) and leaves[k].dtype.kind in "iu"}
    if labels and function.jaxpr is not None and not is_transforming():
        known = [np.asarray(leaf) if k in labels else None for k, leaf in enumerate(leaves)]
        _follow(name, function.jaxpr.jaxpr, known)


def _follow(name: str, jaxpr: Any, inputs: list[Any]) -> list[Any]:
    """Evaluate what depends on the known inputs alone. All else is ``None``."""
    values = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Any:
        return np.asarray(atom.val) if isinstance(atom, Literal) else values.get(atom)

    for equation in jaxpr.eqns:
        kind, settings = equation.primitive.name, equation.params
        given = [*map(read, equation.invars)]
        if kind == "jit":
            results = _follow(name, settings["jaxpr"].jaxpr, given)
            values.update(zip(equation.outvars, results, strict=True))
        elif kind == "gather" and given[1] is not None:
            _check_lookup(name, equation.invars[0].aval.shape, given[1], settings)
        elif kind in _ON_HOST and all(x is not None and x.dtype.kind in "iub" for x in given):
            values[equation.outvars[0]] = _ON_HOST[kind](*given, **settings)
    return [*map(read, jaxpr.outvars)]


def _check_lookup(name: str, shape: Any, indices: np.ndarray, settings: dict[str, Any]) -> None:
    if settings["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS or not indices.size:
        return
    for place, axis in enumerate(settings["dimension_numbers"].start_index_map):
        low, high, size = indices[..., place].min(), indices[..., place].max(), shape[axis]
        if low < 0 or high >= size:
            raise ValueError(
                f"{name} looks up index {high if high >= size else low - size}, from args, along "
                f"an axis of length {size}. If your labels count from 1, subtract 1. If it is "
                'padding, write array.at[index].get(mode="fill", fill_value=0).'
            )
