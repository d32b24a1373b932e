"""JAX's simpler operations in NumPy, so that data can be followed without compiling anything."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.core import eval_context

Operation = Callable[..., np.ndarray]


def _broadcast(x: np.ndarray, *_: Any, shape: Any, broadcast_dimensions: Any, **__: Any) -> Any:
    added = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _reshape(x: np.ndarray, *, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _iota(*, shape: Any, dimension: int, **_: Any) -> Any:
    return _broadcast(np.arange(shape[dimension]), shape=shape, broadcast_dimensions=[dimension])


def _dynamic_slice(x: np.ndarray, *starts: np.ndarray, slice_sizes: Any, **_: Any) -> Any:
    first = np.clip(starts, 0, np.subtract(x.shape, slice_sizes))
    return x[tuple(map(slice, first, first + slice_sizes))]


def per_lookup(facts: np.ndarray, dimension_numbers: Any) -> np.ndarray:
    """Reshape an array with one entry for each index of a gather, to broadcast with its result."""
    return np.expand_dims(facts, dimension_numbers.offset_dims)


def _gather(
    x: np.ndarray, indices: np.ndarray, *, dimension_numbers: Any, slice_sizes: Any, **_: Any
) -> Any:
    """XLA's gather. Indices out of range are clamped, whatever the mode."""
    numbers, places = dimension_numbers, [np.zeros((), int)] * x.ndim
    for column, axis in enumerate(numbers.start_index_map):
        start = np.clip(indices[..., column].astype(int), 0, x.shape[axis] - slice_sizes[axis])
        places[axis] = per_lookup(start, numbers)
    batched, rows = numbers.operand_batching_dims, np.indices(indices.shape[:-1], sparse=True)
    for axis, along in zip(batched, numbers.start_indices_batching_dims, strict=True):
        places[axis] = per_lookup(rows[along], numbers)
    windows = [k for k in range(x.ndim) if k not in (*numbers.collapsed_slice_dims, *batched)]
    rank = indices.ndim - 1 + len(windows)
    for axis, along in zip(windows, numbers.offset_dims, strict=True):
        offsets = np.arange(slice_sizes[axis]).reshape(-1, *[1] * (rank - 1 - along))
        places[axis] = places[axis] + offsets
    return x[tuple(places)]


def _dot(x: np.ndarray, y: np.ndarray, *, dimension_numbers: Any, **_: Any) -> Any:
    (summed, summed_too), (batched, batched_too) = dimension_numbers
    shared = dict(zip([*summed_too, *batched_too], [*summed, *batched], strict=True))
    left, right = [*range(x.ndim)], [shared.get(k, x.ndim + k) for k in range(y.ndim)]
    kept = [*batched, *(k for k in left + right if k not in shared.values())]
    return np.einsum(x, left, y, right, kept)


def _plain(function: Operation) -> Operation:
    return lambda *arrays, **_: function(*arrays)


MOVES: dict[str, Operation] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "reshape": _reshape,
    "rev": lambda x, *, dimensions, **_: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, *, sizes, axis, **_: np.split(x, np.cumsum(sizes)[:-1], axis),  # type: ignore[dict-item,return-value]
    "squeeze": lambda x, *, dimensions, **_: x.squeeze(tuple(dimensions)),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "transpose": lambda x, *, permutation, **_: x.transpose(permutation),
    "unstack": lambda x, *, axis, **_: [*np.moveaxis(x, axis, 0)],  # type: ignore[dict-item,return-value]
}
"""Operations that only move entries about."""

LOOKUPS: dict[str, Operation] = {"gather": _gather, "dynamic_slice": _dynamic_slice}
"""Operations that take entries of their first operand, at indices that the others give."""

_UFUNCS: dict[str, Any] = {
    **dict.fromkeys(["convert_element_type", "copy", "device_put", "stop_gradient"], lambda x: x),
    **{name: getattr(np, name) for name in ["abs", "add", "ceil", "floor", "sign", "square"]},
    **{name: getattr(np, f"bitwise_{name}") for name in ["and", "not", "or"]},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "max": np.maximum, "min": np.minimum},
    **{"sub": np.subtract, "mul": np.multiply, "div": np.divide, "rem": np.fmod},
    **{"neg": np.negative, "round": np.round, "is_finite": np.isfinite, "sqrt": np.sqrt},
    "clamp": lambda low, x, high: np.clip(x, low, high),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}
_NOT_FOLLOWED = (
    "acos acosh asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt cos cosh digamma erf "
    "erf_inv erfc exp exp2 expm1 igamma igammac lgamma log log1p logistic pow rsqrt sin sinh tan "
    "tanh"
)
ENTRYWISE = {*_UFUNCS, "integer_pow", *_NOT_FOLLOWED.split()}

_ALL: dict[str, Operation] = {
    **MOVES,
    **LOOKUPS,
    **{name: _plain(function) for name, function in _UFUNCS.items()},
    **{
        f"reduce_{name}": functools.partial(lambda f, x, *, axes, **_: f(x, tuple(axes)), function)
        for name, function in {"sum": np.sum, "prod": np.prod, "max": np.max, "min": np.min}.items()
    },
    "cumsum": lambda x, *, axis, reverse, **_: (
        np.flip(np.flip(x, axis).cumsum(axis), axis) if reverse else x.cumsum(axis)
    ),
    "dot_general": _dot,
    "integer_pow": lambda x, *, y, **_: x**y,
    "iota": _iota,
}


def evaluate(equation: Any, arrays: list[Any]) -> list[np.ndarray] | None:
    """The results of an equation for these operands, if it is one of the operations here."""
    operation = _ALL.get(equation.primitive.name)
    if operation is None or any(array is None or not array.size for array in arrays):
        return None
    with np.errstate(all="ignore"):
        results = operation(*arrays, **equation.params)
    pairs = zip(results if isinstance(results, list) else [results], equation.outvars, strict=False)
    return [np.broadcast_to(result, variable.aval.shape) for result, variable in pairs]


def by_jax(equation: Any, arrays: list[Any]) -> list[np.ndarray | None]:
    """The results of any equation, by JAX itself. Each is ``None`` if it cannot be known."""
    kind, types = equation.primitive.name, [atom.aval for atom in equation.invars]
    numeric = all(isinstance(getattr(x.aval, "dtype", None), np.dtype) for x in equation.outvars)
    pure = not (equation.effects or kind.startswith(("custom_", "ffi")) or "callback" in kind)
    if not (numeric and pure and kind != "while") or any(array is None for array in arrays):
        return [None] * len(equation.outvars)
    with eval_context():
        given = [np.asarray(array, aval.dtype) for array, aval in zip(arrays, types, strict=True)]
        results = equation.primitive.bind(*given, **equation.params)
    return [*map(np.asarray, results if equation.primitive.multiple_results else [results])]


def reached(equation: Any, arrays: list[Any], masks: list[np.ndarray]) -> list[np.ndarray] | None:
    """The entries of each result that the marked entries affect, found by putting NaN in those."""
    probes = []
    for atom, array, mask in zip(equation.invars, arrays, masks, strict=True):
        if getattr(atom.aval.dtype, "kind", "") == "f":
            array = np.where(mask, np.nan, 1 if array is None else array)
        probes.append(None if mask.any() and np.asarray(array).dtype.kind != "f" else array)
    results = by_jax(equation, probes)
    if any(x is None or x.dtype.kind != "f" for x in results):
        return None
    return [np.isnan(x) for x in results]  # type: ignore[arg-type]
