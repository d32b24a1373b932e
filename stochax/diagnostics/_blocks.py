"""Apply estimators to many draws, a block at a time.

On the host the blocks are in float64, and shared among the cores. Under a trace they are the steps
of a compiled loop.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.running.execution import on_accelerator
from stochax._core.running.machine import Threads, core_count
from stochax._core.trees.arrays import AnyArray, is_traced, namespace, widest_float

Estimator = Callable[[AnyArray], AnyArray]

_BLOCK_SIZES = 2**15, 2**17
"""Numbers in a block: enough to be worth a thread, and few enough to stay in cache."""
_ACCELERATED_BLOCK_SIZE = 2**22


def map_blocks(estimator: Estimator, draws: AnyArray) -> AnyArray:
    """Estimate from draws with axes (chain, draw, quantity), a few quantities at a time.

    A block has the widest floats, and axes (quantity, chain, draw). The result has the quantity
    first.
    """
    if is_traced(draws):
        return _looped(estimator, draws)
    count = draws.shape[2]
    width = _width(draws.size, count)

    def estimate(first: int) -> np.ndarray:
        block = draws[:, :, first : first + width].transpose(2, 0, 1)
        return estimator(np.ascontiguousarray(block, np.float64))

    # An estimator makes a dozen copies of a series. If series are long, fewer threads save memory.
    long = draws.size > count * _BLOCK_SIZES[1]
    workers = min(max(count // 24, 1), core_count()) if long else core_count()
    return _joined(estimate, range(0, count, width), workers)


def even_blocks(draws: AnyArray, numbers: int) -> tuple[np.ndarray, int]:
    """Where the blocks of quantities begin, and their width, for about so many numbers in each.

    The last may overlap the one before, so that all have one shape and share a compiled program.
    """
    count = draws.shape[2]
    width = -(-count // -(-draws.size // numbers))
    return np.minimum(np.arange(0, count, width), count - width), width


def _looped(estimator: Estimator, draws: jax.Array) -> jax.Array:
    count = draws.shape[2]
    numbers = _ACCELERATED_BLOCK_SIZE if on_accelerator() else _BLOCK_SIZES[1]
    firsts, width = even_blocks(draws, numbers)

    def estimate(first: AnyArray) -> jax.Array:
        block = jax.lax.dynamic_slice_in_dim(draws, first, width, axis=2)
        return estimator(block.transpose(2, 0, 1).astype(widest_float()))

    if len(firsts) == 1:
        return estimate(0)
    found = jax.lax.map(estimate, firsts)
    return jnp.concatenate([jax.lax.collapse(found[:-1], 0, 2), found[-1, -count % width :]])


def map_chains(estimator: Estimator, draws: AnyArray) -> AnyArray:
    """Estimate a few chains at a time. That is far faster, since the draws are not transposed."""
    if is_traced(draws):
        return estimator(draws)
    width = _width(draws.size, len(draws))
    firsts = range(0, len(draws), width)
    return _joined(lambda first: estimator(draws[first : first + width]), firsts, core_count())


def half_sums(draws: AnyArray) -> AnyArray:
    """The sums over each half of each chain, with axes (chain, 2, quantity).

    The second half has any odd draw.
    """
    xp, half = namespace(draws), draws.shape[1] // 2

    def total(some: AnyArray) -> AnyArray:
        return np.einsum("ctq->cq", some, dtype=float) if xp is np else some.sum(1, dtype=float)

    return xp.stack([total(draws[:, :half]), total(draws[:, half:])], axis=1)


def standardised(values: AnyArray, axes: tuple[int, ...]) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Values whose sums and squares are safe in float32, with the origin and the unit they have.

    On the host, where sums are in float64, the values stay as they are.
    """
    if not is_traced(values):
        return values, 0.0, 1.0
    first = values[tuple(slice(1 if k in axes else None) for k in range(values.ndim))]
    unit = jnp.abs(values - first).max(axes, keepdims=True)
    unit = jnp.where(unit > 0, unit, 1)
    return (values - first) / unit, first.squeeze(axes), unit.squeeze(axes)


def _width(size: int, count: int) -> int:
    """How many of ``count`` equal parts go in a block."""
    numbers = min(max(size // core_count(), _BLOCK_SIZES[0]), _BLOCK_SIZES[1])
    return max(1, -(-count * numbers // max(size, 1)))


def _joined(estimate: Callable[[int], np.ndarray], firsts: range, workers: int) -> np.ndarray:
    def quietly(first: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return estimate(first)

    if len(firsts) <= 1:
        return quietly(0)
    with Threads(workers) as threads:
        return np.concatenate(list(threads.map(quietly, firsts)))
