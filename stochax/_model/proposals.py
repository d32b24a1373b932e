"""Check and convert the points that a user's own proposals and Gibbs updates return."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.calls import call_users
from stochax._core.trees.arrays import PyTree
from stochax._model.space import Space


def position_of(source: str, value: PyTree, space: Space) -> tuple[PyTree, jax.Array, jax.Array]:
    """Convert a value that the user's code returned. ``source`` names that code in errors.

    Returns the point in the space's dtypes, its position, and whether it meets the constraints.
    """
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
        roomy = dtype.kind == "i" and dtype.itemsize >= 4 and leaf.dtype.kind in "iub"
        if not (dtype.kind == "f" or roomy or np.can_cast(leaf.dtype, dtype)):
            raise TypeError(
                f"{source} holds {leaf.dtype}, which the state's {dtype} cannot represent. Start "
                f"from {leaf.dtype}, or return {dtype}."
            )
    leaves = [leaf.astype(dtype) for leaf, dtype in zip(leaves, layout.dtypes, strict=True)]
    position = space.inverse(leaves)
    inside = jnp.isfinite(position).all()
    for rule, leaf in zip(space.constraints, leaves, strict=True):
        inside &= True if rule is None else rule._meets_equalities(leaf)
    return layout.structure.unflatten(leaves), position, inside


def stay_integers(
    function: Callable[..., PyTree], point: PyTree, *args: Any, count: int
) -> list[bool]:
    """Which of the ``count`` leaves of ``function(key, point, *args)`` are discrete."""
    for given in (point, jax.tree.map(lambda leaf: leaf * 1.0, point)):  # it may need floats
        with contextlib.suppress(TypeError, ValueError):
            returned = jax.eval_shape(
                lambda *rest: call_users(function, jax.random.key(0), *rest), given, *args
            )
            kinds = [leaf.dtype.kind != "f" for leaf in jax.tree.leaves(returned)]
            if len(kinds) == count:
                return kinds
    return [True] * count  # the function is faulty, and a later trace will raise the error
