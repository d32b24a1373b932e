"""The log-likelihood of every observation at every draw, in blocks that bound the memory."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.calls import call_users
from stochax._core.trees.arrays import PyTree
from stochax._model.minibatch import rows_of
from stochax._results.draws import Draws
from stochax._results.mapping import map_draws

_BLOCK_SIZE = 2**24


def pointwise(table: Draws, function: Callable[..., Any], args: PyTree) -> Iterator[np.ndarray]:
    """Blocks with axes (chain, draw, observation), which hold all observations in order."""

    def leaves(p: PyTree, *args: PyTree) -> list[jax.Array]:
        return list(map(jnp.atleast_1d, jax.tree.leaves(call_users(function, p, *args))))

    def evaluate(table: Draws, function: Callable[..., Any], args: PyTree) -> Any:
        return map_draws(table, function, args, None, audited=False)

    chains, length, _ = table.by_chain.shape
    ends = Draws(table.layout, table.order, table.varying, table.by_chain[[0, -1], [0, -1]])
    for leaf, known in enumerate(evaluate(ends, leaves, args)):
        if not known.size:
            continue
        count, each = known.shape[1], math.prod(known.shape[2:])
        width = int(np.clip(_BLOCK_SIZE // max(chains * length * each, 1), 1, max(count, 1)))

        def on_rows(
            p: PyTree, first: jax.Array, *args: PyTree, leaf: int = leaf, width: int = width
        ) -> jax.Array:
            terms = leaves(p, *args)[leaf]
            return jax.lax.dynamic_slice_in_dim(terms, first, width)

        for first in range(0, count, width):
            start = min(first, count - width)  # the last block overlaps, to keep the shape
            rows = slice(start, start + width)
            given = (np.int32(0), *rows_of(args, count, rows))
            # Slicing the data saves the work on all other rows, but is right only if each term
            # reads its own row alone, and the user's function is still the one that was fitted. So
            # the slice must reproduce the whole data's terms at two draws, or the whole are used.
            if width == count or not _agrees(evaluate, ends, on_rows, given, known[:, rows]):
                given = (np.int32(start), *args)
            block = evaluate(table, on_rows, given).reshape(chains, length, width * each)
            yield block[:, :, (first - start) * each :]


def _agrees(evaluate: Any, ends: Draws, function: Any, args: PyTree, known: np.ndarray) -> bool:
    try:
        found = evaluate(ends, function, args)
    except Exception:  # other shapes run the user's code again, as it is by now
        return False
    tolerance = 100 * np.finfo(np.result_type(known.dtype, np.float32)).eps
    return found.shape == known.shape and np.allclose(found, known, tolerance, tolerance)
