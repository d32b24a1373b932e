"""Tell which high points are joined by a path that has no valley, however it bends."""

import numpy as np

from stochax._core.trees.arrays import concatenate, take
from stochax._geometry.climbing import Peak, climbs
from stochax._geometry.linear import Metric
from stochax._geometry.probing import Evaluate

_DEPTH, _HALVINGS, _STEPS = 0.5, 4, 30


def parted(evaluate: Evaluate, first: Peak, second: Peak) -> np.ndarray:
    """For pairs of points, whether the straight line from one to the other crosses a valley."""
    shares = np.array([0.01, 0.05, 0.2, 0.5, 0.8])[:, None, None]
    between = first.position + shares * (second.position - first.position)
    values = evaluate(between.reshape(-1, between.shape[-1]))[0].reshape(between.shape[:2])
    return (values < np.minimum(first.value, second.value) - _DEPTH).any(0)


def linked(evaluate: Evaluate, ends: Peak, guess: Metric) -> np.ndarray:
    """Number the ridges from zero, and say on which one each climb has ended.

    Neighbours are joined by two trees. An edge that crosses a valley is bent at its middle, as far
    uphill as that goes. It is cut if a few such bends leave it in a valley.
    """
    from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
    from scipy.spatial.distance import cdist

    gaps = cdist(*[guess.inverse(ends.position)] * 2) + 1
    first_tree = minimum_spanning_tree(gaps)
    rest = np.where((first_tree + first_tree.T).toarray(), 0, gaps)
    tree = (first_tree + minimum_spanning_tree(rest)).tocoo()
    edges, first, second = np.arange(tree.nnz), take(ends, tree.row), take(ends, tree.col)
    for turn in range(_HALVINGS + 1):
        edges, first, second = take((edges, first, second), parted(evaluate, first, second))
        if not edges.size:
            break
        middle = _bent(evaluate, first.position, second.position, guess)
        joins = (middle.value > np.minimum(first.value, second.value) - _DEPTH) & (turn < _HALVINGS)
        tree.data[edges[~joins]] = 0
        if not joins.any():
            break
        halves = (edges, first, middle), (edges, middle, second)
        edges, first, second = concatenate([take(half, joins) for half in halves])
    tree.eliminate_zeros()
    return connected_components(tree, directed=False)[1]


def _bent(evaluate: Evaluate, first: np.ndarray, second: np.ndarray, guess: Metric) -> Peak:
    """Climb from the middle of each pair, at right angles to the line between them."""
    middles, along = (first + second) / 2, guess.times(second - first, inverse=True)
    lengths = np.linalg.norm(along, axis=1, keepdims=True)

    def placed(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row is a shift in units of a tenth of an edge, and then the number of that edge."""
        own = rows[:, -1].astype(int)
        return middles[own] + guess.times(rows[:, :-1] * lengths[own] / 10), own

    def across(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, own = placed(rows)
        (values, slopes), unit = evaluate(x), along[own] / lengths[own]
        slopes = guess.pull(None, slopes) * lengths[own] / 10
        return values, np.column_stack([slopes - np.vecdot(slopes, unit)[:, None] * unit, 0 * own])

    ends = climbs(across, np.column_stack([0 * middles, range(len(middles))]), None, _STEPS)[0]
    return ends._replace(position=placed(ends.position)[0], gradient=0 * middles)
