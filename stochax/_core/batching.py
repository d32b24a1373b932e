"""``vmap`` over loops whose members finish at different times."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from stochax._core.arrays import PyTree, select

_GROUP = 64


def when(condition: jax.Array, change: Callable[[PyTree], PyTree], state: PyTree) -> PyTree:
    """``change(state)`` if the condition holds, and else ``state``.

    Under ``vmap``, ``lax.cond`` would always do the work. This skips it if no member needs it.
    """
    return jax.lax.cond(
        _anywhere(condition), lambda: select(condition, change(state), state), lambda: state
    )


@jax.custom_batching.custom_vmap
def _anywhere(condition: jax.Array) -> jax.Array:
    return condition


@_anywhere.def_vmap
def _(size: int, batched: list[bool], conditions: jax.Array) -> tuple[jax.Array, bool]:
    return _anywhere(conditions.any()), False


def in_groups(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The function, but on a CPU a large ``vmap`` of it runs as one small group after another.

    A vectorised loop turns until its slowest member is done, and a group's slowest is far quicker
    than that of thousands. A group also fits the cache. Other devices want all members at once.
    """
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return function
    grouped: Any = jax.custom_batching.custom_vmap(function)

    @grouped.def_vmap
    def _(size: int, batched: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(batched)
        groups = -(-size // _GROUP)
        width = -(-size // max(groups, 1))

        def one(index: jax.Array) -> PyTree:
            own = [x[index] if flag else x for x, flag in zip(leaves, flags, strict=True)]
            return function(*jax.tree.unflatten(structure, own))

        # The last group is filled up with copies of the last member.
        members = jnp.minimum(jnp.arange(groups * width), size - 1).reshape(groups, width)
        results = jax.lax.map(jax.vmap(one), members)
        results = jax.tree.map(lambda x: x.reshape(groups * width, *x.shape[2:])[:size], results)
        return results, jax.tree.map(lambda _: True, results)

    return grouped
