"""Which derivatives a function has, and finite differences for one that has none."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from stochax._core.compiling.jaxprs import primitives
from stochax._core.compiling.tracing import Frozen
from stochax._core.trees.arrays import PyTree, dot

Map = Callable[[jax.Array], jax.Array]


def failure(derivative: Callable[..., Any], *example: Any) -> Exception | None:
    """The error that JAX raises on tracing a derivative, or ``None``."""
    try:
        jaxpr = jax.make_jaxpr(derivative)(*example)
    except (ValueError, TypeError, NotImplementedError) as error:
        return error
    if "custom_lin" in primitives(jaxpr.jaxpr):  # JAX objects only once it compiles this
        return TypeError("forward mode does not apply to a custom_vjp.")
    return None


def is_black_box(function: Frozen, point: PyTree, args: tuple[Any, ...]) -> bool:
    """Whether it calls code that JAX cannot differentiate, in either mode."""
    used = () if function.jaxpr is None else primitives(function.jaxpr.jaxpr)
    if not any(name in ("pure_callback", "io_callback", "ffi_call") for name in used):
        return False
    leaves, structure = jax.tree.flatten(point)

    def total(shift: jax.Array) -> jax.Array:
        moved = [x + shift.astype(x.dtype) if x.dtype.kind == "f" else x for x in leaves]
        results = function(jax.tree.unflatten(structure, moved), *args)
        return sum(map(jnp.sum, jax.tree.leaves(results)), start=0 * shift)

    return all(failure(mode(total), 0.0) for mode in (jax.grad, jax.jacfwd))


def quotients(function: Map, x: jax.Array, ends: jax.Array, value: Any = None) -> jax.Array:
    """A row of difference quotients for each entry of x, between that entry's two ``ends``.

    If the ``value`` at x is given, the first of the ends must be x.
    """

    def row(entry: jax.Array) -> jax.Array:
        def at(end: jax.Array) -> jax.Array:
            return function(x.at[entry].set(end))

        first, second = (
            jax.lax.map(at, ends[:, entry]) if value is None else (value, at(ends[1, entry]))
        )
        gap = ends[1, entry] - ends[0, entry]
        return jnp.where(gap == 0, 0, (second - first) / gap)

    return jax.lax.map(row, jnp.arange(len(x)))


def differenced(function: Map, typical: jax.Array, box: Any, eps: float, central: bool) -> Map:
    """The function with a first derivative, by differences that stay inside a box.

    A step is relative to its entry, or to the entry's ``typical`` size if that is larger.
    """

    @jax.custom_jvp
    def wrapped(x: jax.Array) -> jax.Array:
        return function(x)

    @wrapped.defjvp
    def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        value, x = function(*primals), primals[0]
        step = eps ** (1 / 3 if central else 1 / 2) * jnp.maximum(jnp.abs(x), typical)
        step = jnp.where(central | (box.high - x >= jnp.minimum(step, x - box.low)), step, -step)
        ends = jnp.stack([box.clip(x - central * step), box.clip(x + step)]).astype(x.dtype)
        rows = quotients(function, x, ends, None if central else value).astype(value.dtype)
        return value, dot(tangents[0].astype(value.dtype), rows)

    return wrapped
