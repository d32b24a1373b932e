"""Audit what a function captures, which JAX freezes and cuts to 32 bits as it traces."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from stochax._core.auditing.following import Finding, Value, on_host
from stochax._core.auditing.forgiving import forgiving
from stochax._core.auditing.widening import widened
from stochax._core.compiling.jaxprs import constants
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.frames import is_frame
from stochax._core.inputs.values import blur_of, fits_integers
from stochax._core.reporting.words import X64
from stochax._core.trees.arrays import PyTree, widest_float

_steady: set[str] = set()
"""The digests of functions that were seen to trace alike twice."""


def changing(function: Frozen, point: PyTree, args: PyTree) -> Iterator[Finding]:
    """Find a function that captures different numbers each time that it runs."""

    def differs(jaxpr: Any) -> bool:
        first, second = ([x.tobytes() for x in _arrays_in(j)] for j in (function.jaxpr, jaxpr))
        return first != second

    if function.digest in _steady:
        return
    unsteady = False
    with jax.numpy_rank_promotion("allow"), forgiving():
        quick = jax.make_jaxpr(lambda *given: function.original(*given))(point, *args)
        unsteady = differs(quick) and differs(function.retraced(point, *args))
    if not unsteady:
        _steady.add(function.digest)
        return
    yield Finding(
        "frozen_value",
        "uses different numbers each time that it runs, as from numpy.random. JAX traces it "
        "once, and reuses the numbers of that run for every point. Draw them outside the "
        "function, or make them a part of the point.",
    )


def in_place_of_args(function: Frozen, args: PyTree, results: list[Value]) -> Iterator[Finding]:
    """Find an unused array in ``args``, where the function captures another of its shape."""
    used = {name for result in results for name in result.data}
    for index, given in enumerate(args):
        given = given._matrix if is_frame(given) and not given._arrays else given
        array = on_host(given) if hasattr(given, "dtype") else None
        if f"args[{index}]" in used or array is None or array.size < 5:
            continue
        alike = [x for x in _arrays_in(function.jaxpr) if x.shape == array.shape]
        if alike and not any(np.array_equal(x, narrowed(array), equal_nan=True) for x in alike):
            yield Finding(
                "unused_data",
                f"makes no use of args[{index}], and captures another array of its shape. If that "
                "is a global variable, use the argument in its place. If not, drop the argument.",
            )


def cut_short(function: Frozen, point: PyTree, args: PyTree) -> Iterator[Finding]:
    """Find captured arrays that lost digits or overflowed when JAX cut them to 32 bits.

    The cut happens before any operation sees the array, so the jaxpr does not show it. If an array
    looks suspect, the function is traced again in 64 bits.
    """
    if widest_float() == np.float64:
        return
    cut = {array.tobytes() for array in _arrays_in(function.jaxpr) if _may_be_cut(array)}
    if not cut:
        return
    arrays: list[Any] = []
    with widened((point, *args)) as wide, forgiving():
        arrays = [*map(np.array, _arrays_in(function.retraced(*wide)))]
    for array in (array for array in arrays if narrowed(array).tobytes() in cut):
        if array.dtype == np.int64 and not fits_integers(array):
            yield Finding(
                "integer_overflow",
                f"has an integer overflow: it captures integers up to {np.abs(array).max():.3g}, "
                "which JAX wraps round to fit int32. Convert the data to floats, with "
                ".astype(float).",
            )
        elif blur := blur_of(array):
            message = f"captures an array that float32 rounds {blur}. Subtract an offset, or {X64}."
            yield Finding("low_precision", message)


def _arrays_in(jaxpr: Any) -> list[np.ndarray]:
    return [array for array in map(on_host, constants(jaxpr)) if array is not None]


def narrowed(array: np.ndarray) -> np.ndarray:
    """The array in the dtype that JAX will give it."""
    with np.errstate(all="ignore"):
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _may_be_cut(array: np.ndarray) -> bool:
    if not array.size or array.dtype not in (np.int32, np.float32):
        return False
    low, high = float(array.min()), float(array.max())
    largest = max(-low, high)
    if array.dtype == np.int32:  # what wraps round lands anywhere, and so most likely far from 0
        return 2**22 < largest < 2**31 - 1
    return array.size > 1 and high - low < 3e-5 * largest and (high > low or largest > 2**16)
