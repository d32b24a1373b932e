"""The built-in genes of the genetic algorithm: how each kind is drawn, crossed and mutated.

Each operator works on one individual. ``mutate`` also gets the difference of two other members.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.running.noise import split, uniforms
from stochax._core.trees.arrays import Key
from stochax.optim._optimiser import Task
from stochax.search._region import index_below, leap, scattered


class Genes(NamedTuple):
    draw: Callable[[Task, Key], jax.Array]
    cross: Callable[[Task, Key, jax.Array, jax.Array], jax.Array]
    mutate: Callable[[Task, Key, jax.Array, jax.Array], jax.Array]


def _blend(task: Task, key: Key, a: jax.Array, b: jax.Array) -> jax.Array:
    """A point on the line through the parents (invariant to rotation), or a mix of genes."""
    u = uniforms(key, 2 + len(a)).astype(a.dtype)
    return jnp.where(u[0] < 0.7, a + (1.5 * u[1] - 0.25) * (b - a), jnp.where(u[2:] < 0.2, b, a))


def _perturb(task: Task, key: Key, x: jax.Array, difference: jax.Array) -> jax.Array:
    """A step along the difference of two members, or now and then a long jump in one gene."""
    u, (leap_key,) = uniforms(key, 2).astype(x.dtype), split(key, 1)
    return x + jnp.where(u[0] < 0.1, leap(task, leap_key), (0.45 + 0.5 * u[1]) * difference)


def _coins(task: Task, key: Key) -> jax.Array:
    return (uniforms(key, len(task.start)) < 0.5).astype(task.start.dtype)


def _mix(task: Task, key: Key, a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(uniforms(key, len(a)) < 0.5, a, b)


def _flip(task: Task, key: Key, x: jax.Array, difference: Any) -> jax.Array:
    return jnp.where(uniforms(key, len(x)) < 1 / (1 + len(x)), 1 - x, x)


def _shuffle(task: Task, key: Key) -> jax.Array:
    return task.start[jnp.argsort(uniforms(key, len(task.start)))]


def _segment(key: Key, size: int) -> tuple[jax.Array, jax.Array]:
    ends = index_below(size, uniforms(key, 2))
    return ends.min(), ends.max()


def _order_crossover(task: Task, key: Key, a: jax.Array, b: jax.Array) -> jax.Array:
    """Keep ``a``, but put the entries of one segment in the order that they have in ``b``."""
    first, last = _segment(key, len(a))
    places = jnp.arange(len(a), dtype=jnp.int32)
    place_in_a = jnp.zeros_like(places).at[a.astype(jnp.int32)].set(places)[b.astype(jnp.int32)]
    moved = (first <= place_in_a) & (place_in_a <= last)
    return a.at[jnp.where(moved, first + jnp.cumsum(moved, dtype=jnp.int32) - 1, len(a))].set(
        b, mode="drop"
    )


def _invert(task: Task, key: Key, x: jax.Array, difference: Any) -> jax.Array:
    """Reverse a segment, swap its two ends, or move one end to the other side of it."""
    (first, last), kind = _segment(key, len(x)), uniforms(key, 3)[2]
    places = jnp.arange(len(x), dtype=jnp.int32)
    inside, ends = (first <= places) & (places <= last), (places == first) | (places == last)
    mirrored = jnp.where(jnp.where(kind < 0.6, inside, ends), first + last - places, places)
    turned = first + (places - first + jnp.where(kind < 0.9, 1, -1)) % (last - first + 1)
    return x[jnp.where((kind >= 0.8) & inside, turned, mirrored)]


GENES = {
    "real": Genes(lambda task, key: scattered(task, key, 1)[0], _blend, _perturb),
    "binary": Genes(_coins, _mix, _flip),
    "permutation": Genes(_shuffle, _order_crossover, _invert),
}
