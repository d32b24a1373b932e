"""Find the `Structure` of the effects' precision, from products with the Hessian, on the host."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stochax._conditional.basis import Basis, find_basis
from stochax._conditional.precision import Structure
from stochax._core.trees.records import replace
from stochax._sparse.cholesky import Sparsity
from stochax._sparse.colouring import Colouring
from stochax._sparse.elimination import eliminate
from stochax._sparse.pattern import pattern_of

Bends = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From a position and rows of vectors to their ``bend`` and ``sparse_bend``, in float64."""

_MOST_RANK, FEW_EFFECTS = 12, 48
"""A dense term of higher rank is not split off, nor is any among so few effects."""


class Found(NamedTuple):
    """A structure, its pattern, and the work of one factorisation in scattered updates."""

    structure: Structure
    pattern: Any
    work: float


def find_structure(
    bends: Bends,
    effects: np.ndarray,
    points: np.ndarray,
    most_colours: int,
    most_work: float,
    known: Any = None,
) -> Found | None:
    """The structure that holds at all these points, or ``None`` if it would be too costly.

    Args:
        known: A pattern to add to. If the points add nothing, the result is ``None``.
    """
    size, rng = len(effects), np.random.default_rng(0)
    rank = _rank(bends, effects, points[0], rng) if effects.sum() > FEW_EFFECTS else 0
    matrices = [functools.partial(_products, bends, effects, rank, point) for point in points]
    if (pattern := pattern_of(matrices, size, 200 + 8 * most_colours)) is None:
        return None
    if known is not None and (pattern := pattern + known).nnz == known.nnz:
        return None
    colouring = Colouring.of(pattern)
    if colouring.count > most_colours or not (elimination := eliminate(pattern, most_work)):
        return None
    probes = rng.normal(size=(rank, size)).astype(np.float32)
    sparsity = Sparsity.of(pattern, colouring, elimination)
    return Found(Structure(effects, sparsity, probes, Basis.none()), pattern, elimination.work)


def with_basis(bends: Bends, old: Structure, reach: np.ndarray, modes: np.ndarray) -> Structure:
    """The structure with a basis from `find_basis`, or else as it was."""
    products = functools.partial(_products, bends, old.effects, len(old.probes))
    return replace(old, basis=find_basis(products, old.sparsity, reach, modes) or old.basis)


def _products(
    bends: Bends, effects: np.ndarray, rank: int, point: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """Those of the sparse part of the matrix."""
    return np.where(effects, bends(point, vectors * effects)[rank > 0], vectors)


@np.errstate(all="ignore")
def _rank(bends: Bends, effects: np.ndarray, point: np.ndarray, rng: np.random.Generator) -> int:
    """The rank of the term that acts through long sums, or zero if it is too high to split off."""
    whole, sparse = bends(point, effects * rng.normal(size=(_MOST_RANK + 2, len(effects))))
    dense = np.nan_to_num((whole - sparse) / np.linalg.norm(whole, axis=0))[:, effects]
    rank = int(np.sum(np.linalg.svd(dense.clip(-1e6, 1e6), compute_uv=False) > 1e-8))
    return rank if rank <= _MOST_RANK else 0
