"""Choose the children of one layer: the lowest level of the hierarchy, with no child a parent."""

import numpy as np

from stochax._core.trees.arrays import take
from stochax._geometry.children import Children
from stochax._geometry.conditionals import Conditionals

_NOTABLE = 0.08
"""An entry is a candidate if one of its parents is made this much steeper by all its children."""
_NEARLY_NORMAL = 0.3
DOUBTFUL = 0.4
"""An entry whose fit has this much ``doubt`` is better left as it is."""


def steepening(fitted: Children, size: int) -> np.ndarray:
    """For each entry, the sum of ``by_scale`` over all that it is a parent of."""
    return np.bincount(fitted.table.ravel() + 1, fitted.by_scale.ravel(), size + 1)[1:]


def choose(fitted: Children, laws: Conditionals, scales: np.ndarray) -> np.ndarray:
    """Flags for the fitted entries that are children in this layer.

    The conditionals of an effect and of its prior mean both narrow as their scale shrinks, so both
    look like children. The true child is the one that few other entries need as a parent.

    An entry needs the parents that set its scale, and those that set its mean through its prior or
    through a curve. A dependence through the data alone is left to the mass matrix. ``scales``
    marks the entries that rescale others in earlier layers. One of those may be a child only if its
    own conditional is nearly normal.
    """
    table, rows, size = fitted.table, np.arange(len(fitted.table)), len(scales)
    strain = laws.strain.mean(1)
    usable = (laws.valid.mean(1) > 0.7) & (fitted.doubt < DOUBTFUL)
    usable &= ~scales[fitted.entries] | (strain < _NEARLY_NORMAL)
    steep = steepening(take(fitted, usable), size)
    counted = np.where(steep[table] > _NOTABLE, fitted.by_scale, 0)
    mean = (laws.log_precision * laws.valid).sum(1) / np.maximum(laws.valid.sum(1), 1)
    spread = (((laws.log_precision - mean[:, None]) * laws.valid) ** 2).mean(1) / 2
    rescaled = counted.any(1) & (fitted.by_scale.sum(1) > 0.3 * spread)
    curved = fitted.by_curve > np.maximum(4 * fitted.misfit, _NOTABLE)
    candidate = (rescaled | curved) & usable
    # On a curved ridge, a parent's conditional also narrows with its child. Straightening the ridge
    # cures that, so the curve goes first.
    if (candidate & ~rescaled & (strain < 0.01)).any():
        candidate &= ~rescaled | (fitted.by_scale.sum(1) < steep[table].max(1) / 2)
    leader = np.where(candidate & rescaled, table[rows, counted.argmax(1)], -1)

    by_data, by_prior = fitted.by_mean[:, 0], fitted.by_mean[:, 1]
    tied = by_prior > np.maximum(0.1 * by_data, 0.01 * by_prior.max(1, keepdims=True) + 1e-12)
    # A regression's noise scale links all its coefficients. Those links must not delay the children
    # of a far steeper scale.
    tied &= steep[leader][:, None] > min(1.5, 0.1 * steep.max())
    needs = (counted > 0) | (tied & rescaled[:, None])
    needs |= (fitted.bent_by() | (by_prior > 0.1)) & curved[:, None]
    needs &= candidate[:, None] & (table >= 0)
    faint = _faint(counted.max(1), leader) & ~curved
    needed_by = np.bincount(table[needs & ~faint[:, None]], minlength=size)[fitted.entries]

    # Of two entries that need each other, as on a ridge, the more nearly normal is the child.
    order = np.lexsort(((1 + needed_by) * (0.2 + strain), faint))
    is_child, is_parent = np.zeros(size, bool), np.zeros(size, bool)
    for row in order[candidate[order]]:
        entry, parents = fitted.entries[row], table[row, needs[row]]
        if not (is_parent[entry] or is_child[parents].any()):
            is_child[entry], is_parent[parents] = True, True
    return is_child[fitted.entries]


def _faint(by_scale: np.ndarray, leader: np.ndarray) -> np.ndarray:
    """Which entries are rescaled by their leader far less than its typical child is.

    An example is a regression coefficient, which the scale affects only through the data. If it
    were chosen first, it would keep the true effects from being children.
    """
    led = leader >= 0
    logs = np.log(by_scale, out=np.zeros(len(leader)), where=led)
    typical = np.bincount(leader + 1, logs) / np.maximum(np.bincount(leader + 1), 1)
    return led & (logs < typical[leader + 1] - np.log(10))
