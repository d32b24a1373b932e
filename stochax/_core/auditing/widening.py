"""Run a function in 64 bits for a moment, to see what 32 have lost."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from stochax._core.auditing.following import on_host
from stochax._core.trees.arrays import PyTree, is_transforming, widest_float


def in_float64(function: Callable[..., PyTree], *arguments: PyTree) -> np.ndarray | None:
    """The function's results in float64, as one vector.

    Returns ``None`` if JAX already works in float64, under a trace, or if the function fails.
    """
    if widest_float() == np.float64 or is_transforming():
        return None
    with widened(arguments) as wide, contextlib.suppress(Exception):
        results = jax.jit(lambda *given: function(*given))(*wide)
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(results)])
    return None


@contextlib.contextmanager
def widened(tree: PyTree) -> Iterator[PyTree]:
    """Turn x64 on for a block, and give it the tree in 64 bits.

    JAX keeps a captured array at one precision for as long as a trace exists, so dead traces are
    collected before and after.
    """

    def widen(leaf: Any) -> Any:
        if getattr(leaf, "dtype", None) not in (np.float32, np.int32):
            return leaf
        dtype, array = np.dtype(f"{leaf.dtype.kind}8"), on_host(leaf)
        return jax.ShapeDtypeStruct(leaf.shape, dtype) if array is None else array.astype(dtype)

    gc.collect(1)
    with jax.enable_x64(True):
        yield jax.tree.map(widen, tree)
    gc.collect(1)
