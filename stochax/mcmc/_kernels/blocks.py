"""Blocks of a point: which leaves a name stands for, and the target that a block's kernel sees."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.reporting.words import listing, suggest
from stochax._core.trees.arrays import PyTree, select
from stochax._core.trees.layout import Layout
from stochax._model.target import Target

WHOLE = ()
"""The name of the block that is the whole point."""


def names_in(name: Hashable) -> tuple[Hashable, ...]:
    return name if isinstance(name, tuple) else (name,)


def leaves_of(names: tuple[Hashable, ...], layout: Layout) -> list[PyTree]:
    """Each block as a pytree of the indices of its leaves. Together they must hold all leaves."""
    whole = layout.placeholder()
    fields = jax.tree.leaves_with_path(whole, is_leaf=lambda node: node is not whole)
    attributes = {path[0].name: x for path, x in fields if path and hasattr(path[0], "name")}
    named = whole if isinstance(whole, Mapping) else attributes
    used = [each for name in names for each in names_in(name)]
    if used and not named:
        raise TypeError('Gibbs needs a start with names, such as {"mu": 0.0, "z": [0, 1]}.')
    for name in used:
        if name not in named:
            advice = suggest(str(name), map(str, named))
            raise ValueError(f"blocks names {name!r}, which is not in the start. {advice}")

    def block_of(name: Hashable) -> PyTree:
        if not isinstance(name, tuple):
            return named[name]
        return whole if name == WHOLE else tuple(named[each] for each in name)

    blocks = list(map(block_of, names))
    for name, block in zip(names, blocks, strict=True):
        if not any(layout.sizes[leaf] for leaf in jax.tree.leaves(block)):
            raise ValueError(f"The block {name!r} is empty. Leave it out of blocks and the start.")
    held = set(jax.tree.leaves(blocks))
    if missing := [repr(name) for name in named if set(jax.tree.leaves(named[name])) - held]:
        raise ValueError(
            f"No block holds {listing(missing)}, which would never move. Give it a block, or "
            "pass it in args."
        )
    return blocks


class View(NamedTuple):
    """A position and a target as one move sees them, and the map back to the chain's position."""

    position: jax.Array
    target: Target
    back: Callable[[jax.Array], jax.Array] = lambda position: position

    def plain(self) -> "View":
        """The same, without the coordinates that warm-up has learned."""
        space, learned = self.target._space, self.target._space.learned
        if not learned.parts:
            return self
        start = learned.forward(self.position)[0]

        def density(x: jax.Array) -> jax.Array:
            z = learned.inverse(x)
            again, log_det = learned.forward(z)  # they overflow only far outside the mass
            return jnp.where(jnp.isfinite(again).all(), self.target._density(z) - log_det, -jnp.inf)

        def back(x: jax.Array) -> jax.Array:
            z = learned.inverse(x)
            return self.back(select(jnp.any(x != start) & jnp.isfinite(z).all(), z, self.position))

        return View(start, self.target._view(density, space._plain()), back)

    def block(self, leaves: PyTree) -> "View":
        """Some leaves, and their conditional distribution while all else stays as it is."""
        free, part = self.target._space.free, self.target._space.part(leaves)
        pieces, indices = free.split(self.position), jax.tree.leaves(leaves)

        def inserted(own: jax.Array) -> jax.Array:
            new = dict(zip(indices, part.free.split(own), strict=True))
            return free.join([new.get(index, piece) for index, piece in enumerate(pieces)])

        conditional = self.target._view(lambda own: self.target._density(inserted(own)), part)
        start = part.free.join([pieces[index] for index in indices])
        return View(start, conditional, lambda own: self.back(inserted(own)))
