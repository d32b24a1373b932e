"""Apply NumPy estimators to many draws, a block at a time and on all cores."""

from collections.abc import Callable

import numpy as np

from stochax._core.running.machine import Threads, core_count

Estimator = Callable[[np.ndarray], np.ndarray]

_BLOCK_SIZES = 2**14, 2**17
"""Numbers in a block: enough to be worth a thread, and few enough to stay in cache."""


def map_blocks(estimator: Estimator, draws: np.ndarray) -> np.ndarray:
    """Estimate from draws with axes (chain, draw, quantity), a few quantities at a time.

    A block is in float64, with axes (quantity, chain, draw). The result has the quantity first.
    """
    count = draws.shape[2]
    width = _width(draws.size, count)

    def estimate(first: int) -> np.ndarray:
        block = np.moveaxis(draws[:, :, first : first + width], 2, 0)
        return estimator(np.ascontiguousarray(block, np.float64))

    # An estimator makes a dozen copies of a series. If series are long, fewer threads save memory.
    long = draws.size > count * _BLOCK_SIZES[1]
    workers = int(np.clip(count // 24, 1, core_count())) if long else core_count()
    return _joined(estimate, range(0, count, width), workers)


def map_chains(estimator: Estimator, draws: np.ndarray) -> np.ndarray:
    """Estimate a few chains at a time. That is far faster, since the draws are not transposed."""
    width = _width(draws.size, len(draws))
    firsts = range(0, len(draws), width)
    return _joined(lambda first: estimator(draws[first : first + width]), firsts, core_count())


def chain_means(draws: np.ndarray) -> np.ndarray:
    """The mean of each chain's draws in float64, with axes (chain, quantity)."""
    return map_chains(lambda some: np.einsum("ctq->cq", some, dtype=float), draws) / draws.shape[1]


def _width(size: int, count: int) -> int:
    """How many of ``count`` equal parts go in a block."""
    numbers = np.clip(size / core_count(), *_BLOCK_SIZES)
    return max(1, int(np.ceil(count * numbers / max(size, 1))))


def _joined(estimate: Callable[[int], np.ndarray], firsts: range, workers: int) -> np.ndarray:
    def quietly(first: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return estimate(first)

    if len(firsts) <= 1:
        return quietly(0)
    with Threads(workers) as threads:
        return np.concatenate(list(threads.map(quietly, firsts)))
