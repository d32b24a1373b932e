"""Helpers for ``vmap``: batches that bound its memory, and less waiting for its slowest member."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.guards import guarded
from stochax._core.compiling.jaxprs import largest_array
from stochax._core.trees.arrays import AnyArray, PyTree, concatenate, select, take

_BATCH_SIZE, _ACCELERATED_BATCH_SIZE = 2**21, 2**24
"""Numbers in the largest array of a batch."""

_GROUP = 64


def when(condition: jax.Array, change: Callable[[PyTree], PyTree], state: PyTree) -> PyTree:
    """``change(state)`` if the condition holds, and else ``state``.

    Under ``vmap``, ``lax.cond`` would always do the work. This skips it if no member needs it.
    """
    return jax.lax.cond(
        largest(condition), lambda: select(condition, change(state), state), lambda: state
    )


@jax.custom_batching.custom_vmap
def largest(value: jax.Array) -> jax.Array:
    """``value``, or under ``vmap`` its maximum over all members. For a flag, that is "any".

    A loop or a branch that depends only on this stays a true loop or branch under ``vmap``.
    """
    return value


@largest.def_vmap
def _(size: int, batched: list[bool], values: jax.Array) -> tuple[jax.Array, bool]:
    return largest(values.max(0)), False


@jax.custom_batching.custom_vmap
def presumed(flag: jax.Array) -> jax.Array:
    """A flag that is known to hold for some member of a ``vmap``.

    Unless it can differ between members it is the constant ``True``, so a choice that is made by it
    costs nothing.
    """
    return jnp.ones_like(flag)


@presumed.def_vmap
def _(size: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return flags, True


def factorised(factorise: Callable[..., PyTree], matrix: AnyArray, **options: Any) -> PyTree:
    """Call a function of ``linalg``, which under a trace is `guarded` against a deadlock."""
    return guarded(functools.partial(factorise, **options))(matrix)


def in_groups(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Wrap a function so that, on a CPU, a large ``vmap`` of it runs in small groups, one by one.

    A vectorised loop runs until its slowest member is done, and the slowest of a small group is far
    quicker than the slowest of thousands. A group also fits the cache. Other devices are faster
    with all members at once.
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


def batch_size(function: Callable[..., Any], *example: PyTree, most: int) -> int:
    """How many points a ``vmap`` of a function may take in modest memory: a power of two."""
    return vector_width(jax.make_jaxpr(function)(*example).jaxpr, most)


def vector_width(jaxpr: Any, most: int, accelerated: bool = False) -> int:
    """`batch_size` for a function that is traced already. An accelerator needs wider batches."""
    room = _ACCELERATED_BATCH_SIZE if accelerated else _BATCH_SIZE
    size = max(largest_array(jaxpr, inputs=False), 1)
    return 2 ** int(np.log2(np.clip(room // size, 1, most)))


def in_batches(function: Callable[[PyTree], PyTree], points: PyTree, batch: int) -> PyTree:
    """Apply a compiled function to any number of points from the host, ``batch`` at a time.

    The last batch is padded, so that the function always sees the same shape.
    """
    total = len(jax.tree.leaves(points)[0])
    rows = np.minimum(np.arange(total + -total % batch), total - 1).reshape(-1, batch)
    return take(concatenate([function(take(points, own)) for own in rows]), slice(total))
