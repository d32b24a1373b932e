"""Take in the points that a user's own proposals and Gibbs updates return."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from stochax._core.arrays import PyTree
from stochax.mcmc._space import Space


def position_of(source: str, value: PyTree, space: Space) -> tuple[PyTree, jax.Array, jax.Array]:
    """A returned value as a point in the space's dtypes, its position, and whether it is inside."""
    layout = space.layout
    try:
        leaves = [jnp.asarray(leaf) for leaf in layout.structure.flatten_up_to(value)]
    except (TypeError, ValueError):
        leaves = []
    if tuple(leaf.shape for leaf in leaves) != layout.shapes:
        raise ValueError(
            f"{source} must have the structure and shapes "
            f"{layout.structure.unflatten(layout.shapes)}; got {jax.tree.map(jnp.shape, value)}. "
            "Return a whole new value, shaped as the old."
        )
    for leaf, dtype in zip(leaves, layout.dtypes, strict=True):
        if dtype.kind != "f" and not jnp.can_cast(leaf.dtype, int, "same_kind"):
            raise TypeError(
                f"{source} holds {leaf.dtype} where the state holds {dtype}. Start from floats, or "
                "return integers."
            )
    leaves = [leaf.astype(dtype) for leaf, dtype in zip(leaves, layout.dtypes, strict=True)]
    position = space.position(leaves)
    inside = jnp.isfinite(position).all()
    for rule, leaf in zip(space.constraints, leaves, strict=True):
        inside &= True if rule is None else rule._meets_equalities(leaf)
    return layout.structure.unflatten(leaves), position, inside


def stay_integers(function: Callable[..., PyTree], *inputs: Any, count: int) -> list[bool]:
    """For each of the ``count`` leaves that ``function(key, *inputs)`` returns: is it no float?"""
    try:
        returned = jax.eval_shape(lambda *given: function(jax.random.key(0), *given), *inputs)
    except (TypeError, ValueError):  # it needs floats; or it is at fault, which its trace will say
        return [False] * count
    kinds = [leaf.dtype.kind != "f" for leaf in jax.tree.leaves(returned)]
    return kinds if len(kinds) == count else [True] * count
