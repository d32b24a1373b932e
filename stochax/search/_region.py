"""Where a search looks for real parameters."""

import jax
import jax.numpy as jnp

from stochax._core.running.noise import normals, uniforms
from stochax._core.trees.arrays import Key, PyTree
from stochax.optim._box import Box
from stochax.optim._optimiser import Task


def index_below(count: jax.Array | int, uniform: jax.Array) -> jax.Array:
    return (uniform * jnp.asarray(count, uniform.dtype)).astype(jnp.int32)


def spread(task: Task, scale: PyTree = None) -> jax.Array:
    """How far to look: the user's ``scale``, a quarter of the box, or else the start's own size."""
    if scale is not None:
        return jnp.asarray(task.objective.layout.broadcast("scale", scale), task.start.dtype)
    low, high = task.objective.box
    boxed = (high - low < jnp.inf) & (high > low)
    return jnp.where(boxed, (high - low) / 4, jnp.maximum(jnp.abs(task.start), 1))


def scattered(task: Task, key: Key, count: int, scale: PyTree = None) -> jax.Array:
    """Positions that are uniform between two limits, and normal about the start elsewhere."""
    box, shape = task.objective.box, (count, len(task.start))
    near = folded(box, task.start + spread(task, scale) * normals(key, shape, task.start.dtype))
    if scale is not None:
        return near
    width = box.high - box.low
    anywhere = box.clip(box.low + width * uniforms(key, *shape).astype(width.dtype))
    return jnp.where(width < jnp.inf, anywhere, near)


def leap(task: Task, key: Key) -> jax.Array:
    """A symmetric move along one axis, of any size from a sixtieth of the box to half of it."""
    u, size = uniforms(key, 2).astype(task.start.dtype), len(task.start)
    length = 2 * spread(task) * 30 ** -u[0] * normals(key, (1,), u.dtype)
    return jnp.where(jnp.arange(size, dtype=jnp.int32) == index_below(size, u[1]), length, 0)


def folded(box: Box, positions: jax.Array) -> jax.Array:
    """Positions reflected into the box, as often as it takes."""
    below, width = positions < box.low, box.high - box.low
    excess = jnp.where(below, box.low - positions, positions - box.high)
    trips = jnp.round(excess / (2 * width))
    depth = jnp.where(trips > 0, jnp.abs(excess - 2 * width * trips), excess)
    inside = jnp.where(excess > 0, jnp.where(below, box.low + depth, box.high - depth), positions)
    return box.clip(jnp.where(width > 0, inside, box.low))
