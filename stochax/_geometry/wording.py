"""Say by name what learned coordinates do, as in "theta was rescaled by tau"."""

from collections.abc import Iterator

import numpy as np

from stochax._core.reporting.words import listing
from stochax._core.trees.layout import Layout
from stochax._geometry.bijection import Composed
from stochax._geometry.coupling import Coupling


def clauses(coordinates: Composed, layout: Layout) -> list[str]:
    """A clause for each leaf that was changed. Leaves with the same parents share a clause."""
    changes: dict[str, list[np.ndarray]] = {}
    for layer in coordinates.parts:
        if not isinstance(layer, Coupling):
            continue
        for verb, children, parents in _links(layer, layout.size):
            leaves = layout.leaf_at(children)
            for leaf in np.unique(leaves):
                by = listing(names(parents[leaves == leaf], layout), limit=4)
                changes.setdefault(f"{verb} {by}", []).append(children[leaves == leaf])
    said = {how: names(np.concatenate(entries), layout) for how, entries in changes.items()}
    return [
        f"{listing(what)} {'was' if len(what) == 1 else 'were'} {how}" for how, what in said.items()
    ]


def nesting(effects: np.ndarray, layout: Layout) -> str:
    """A sentence, with no full stop, on which entries a Laplace approximation takes care of."""
    moved, held = (listing(names(np.flatnonzero(x), layout), limit=8) for x in (effects, ~effects))
    return f"Given {held}, a Laplace approximation proposes {moved}"


def _links(layer: Coupling, size: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Pairs of a child and a parent: one that sets its scale, or else one that curves its mean."""
    slots, scaled = np.nonzero(np.abs(layer.slopes[1]) > 0.2 * np.abs(layer.slopes[1]).max(0))
    yield "rescaled by", scaled, layer.parents[slots, scaled]
    slots, bent = np.nonzero(
        (layer.parents >= size) & layer.slopes.any(0) & ~layer.slopes[1].any(0)
    )
    curves = layer.parents[slots, bent].astype(int) - size
    lines, which = np.nonzero(layer.curves.slopes[:, curves])
    yield "shifted along a curve in", bent[which], layer.curves.entries[lines, curves[which]]


def names(entries: np.ndarray, layout: Layout) -> list[str]:
    """A leaf by its name if these are most of it, and otherwise entry by entry."""
    entries, found = np.unique(entries), []
    leaves = layout.leaf_at(entries)
    for leaf in np.unique(leaves):
        own, size = entries[leaves == leaf], layout.sizes[leaf]
        whole = len(own) == size or (len(layout.sizes) > 1 and len(own) > min(3, size / 2))
        found += [layout.names[leaf]] if whole else list(map(layout.label, own))
    return found
