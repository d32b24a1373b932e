"""Recover a sparse symmetric matrix from its products with vectors.

The columns are thrown into a few buckets, and each bucket is multiplied twice: with random weights,
and with those weights times each column's place in the bucket. Where a row has one entry in a
bucket, the ratio of the two results is that entry's place. What is known is subtracted in the next
round, which frees more. A dense row is learned from the other rows, by symmetry. So the number of
products grows with the length of a typical row, and hardly with the size of the matrix.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

Products = Callable[[np.ndarray], np.ndarray]
"""The products of one matrix with rows of vectors, in float64."""

_NEGLIGIBLE, _ROUNDING = 1e-9, 1e-13
"""The least entry that counts, and the error of a product, in a matrix whose rows are about 1."""
_FIRST_BUCKETS = 8


def pattern_of(matrices: Sequence[Products], size: int, most: int) -> Any:
    """Where any of these matrices has an entry, as a sparse array that includes the diagonal.

    Returns ``None`` if one of them would take more than about ``most`` products, or is not finite.
    """
    rng, found = np.random.default_rng(0), sparse.eye_array(size, format="csr")
    for products in matrices:
        if (matrix := _recovered(_balanced(products, size, rng), size, most, rng)) is None:
            return None
        found = found + (abs(matrix) > _NEGLIGIBLE)
    return (found + found.T).astype(bool).tocsr()


def _balanced(products: Products, size: int, rng: np.random.Generator) -> Products:
    """The matrix scaled on both sides, so that its entries no longer have units."""
    scale = np.ones(size)
    for _ in range(4):
        norms = np.linalg.norm(scale * products(scale * rng.normal(size=(2, size))), axis=0)
        scale = scale / np.sqrt(np.where(norms > 0, norms, 1))
    return lambda vectors: scale * products(scale * vectors)


def _recovered(products: Products, size: int, most: int, rng: np.random.Generator) -> Any:
    known, buckets = sparse.csr_array((size, size)), _FIRST_BUCKETS

    def rest(vectors: np.ndarray) -> np.ndarray:
        return products(vectors) - vectors @ known

    while True:
        errors = np.abs(rest(rng.normal(size=(2, size)))).max(0)
        unknown = np.flatnonzero(errors > 10 * _NEGLIGIBLE)
        most -= min(len(unknown), 2 * buckets)
        if most < 0 or not np.isfinite(errors).all():
            return None
        if not unknown.size:
            return known
        if len(unknown) <= 4 * buckets:
            ones = np.ones(len(unknown)), (np.arange(len(unknown)), unknown)
            picks = sparse.csr_array(ones, shape=(len(unknown), size))
            block = sparse.csr_array(rest(picks.toarray())[:, unknown])
            return known + picks.T @ block @ picks
        new, share = _decoded(rest, rng.permutation(unknown), size, buckets, rng)
        known, buckets = known + new, buckets * (2 if share < 0.5 else 1)


def _decoded(
    products: Products, columns: np.ndarray, size: int, buckets: int, rng: np.random.Generator
) -> tuple[Any, float]:
    """The entries that are alone in a bucket, and their share of the results that are not zero."""
    place, bucket = np.divmod(np.arange(len(columns)), buckets)
    weights, vectors = rng.uniform(1, 2, len(columns)), np.zeros((2, buckets, size))
    vectors[:, bucket, columns] = weights, weights * (place + 1)
    plain, marked = products(vectors.reshape(-1, size))[:, columns].reshape(2, buckets, -1)
    hit, row = np.nonzero(np.abs(plain) > _NEGLIGIBLE)
    value, ratio = plain[hit, row], marked[hit, row] / plain[hit, row]
    column = (ratio.round() - 1) * buckets + hit
    alone = np.abs(ratio - ratio.round()) < 1e-7 + _ROUNDING * (place[-1] + 1) / np.abs(value)
    alone &= (column >= 0) & (column < len(columns))
    row, column, value = row[alone], column[alone].astype(int), value[alone]
    ends = columns[np.r_[row, column]], columns[np.r_[column, row]]
    keys, first = np.unique(ends[0] * size + ends[1], return_index=True)
    values = np.tile(value / weights[column], 2)[first]
    found = sparse.csr_array((values, np.divmod(keys, size)), shape=(size, size))
    return found, alone.sum() / max(len(alone), 1)
