"""The generalised inverse inf{x : F(x) ≥ u} of a rising function, and its derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, select, value_and_slope

Scalar = Callable[[jax.Array], jax.Array]
_NEWTON_TURNS = 24


class _Bracket(NamedTuple):
    """A bracket with F(low) < u ≤ F(high).

    Attributes:
        at_low, at_high: F at the two ends.
        trial: The next point to try.
        enough: The width at which to stop.
    """

    low: jax.Array
    high: jax.Array
    at_low: jax.Array
    at_high: jax.Array
    trial: jax.Array
    enough: jax.Array
    turn: jax.Array


def infimum(
    function: Scalar, u: jax.Array, lower: AnyArray, upper: AnyArray, *, newton: bool
) -> tuple[jax.Array, jax.Array]:
    """The least x in [lower, upper] with function(x) ≥ u, and the function's jump at that x.

    If there is no such x, it returns ``upper``. Bisection halves the number of floats in the
    bracket, so it ends within 64 steps on any range. A Newton step is taken instead where that
    stays inside the bracket. It aims just past the root, so that both ends close in.
    """
    eps = np.finfo(u.dtype).eps

    def is_open(b: _Bracket) -> jax.Array:
        close = (b.high - b.low <= b.enough) & (b.at_high - b.at_low <= 64 * eps * u)
        return ~close & (_rank(b.low) + 1 < _rank(b.high))

    def narrow(b: _Bracket) -> _Bracket:
        x = b.trial
        value, slope = value_and_slope(function, x) if newton else (function(x), jnp.zeros_like(x))
        value = jnp.where(jnp.isnan(value), (x > 0).astype(u.dtype), value)  # an overflow, far out
        ends = select(value >= u, (b.low, x, b.at_low, value), (x, b.high, value, b.at_high))
        margin = jnp.where(slope > 0, eps * (jnp.abs(x) + u / slope), 0)
        step = x - (value - u) / slope + jnp.where(value >= u, -margin, margin)
        safe = (ends[0] < step) & (step < ends[1]) & (b.turn < _NEWTON_TURNS)
        safe &= jnp.abs(step - x) < 4 * (1 + jnp.abs(x))
        trial = jnp.where(safe, step, _middle(*ends[:2]))
        return _Bracket._make([*ends, trial, 4 * margin, b.turn + 1])

    lower, upper, zero = jnp.asarray(lower, u.dtype), jnp.asarray(upper, u.dtype), jnp.zeros_like(u)
    first = jnp.where(jnp.isfinite(lower), jnp.nan_to_num(function(lower)), 0)
    high = jnp.where(first >= u, lower, upper)
    start = _Bracket(lower, high, zero, zero + 1, _middle(lower, high), zero, jnp.int32(0))
    end = jax.lax.while_loop(is_open, narrow, start)
    return end.high, end.at_high - end.at_low


def _rank(x: jax.Array) -> jax.Array:
    """A float's place among all floats, as an integer."""
    bits = jax.lax.bitcast_convert_type(jnp.abs(x), np.dtype(f"i{x.dtype.itemsize}"))
    # XLA takes the subnormal floats for zero, so they get no places of their own.
    bits = jnp.maximum(bits - _subnormals(x.dtype), 0)
    return jnp.where(x < 0, -bits, bits)


def _subnormals(dtype: np.dtype) -> int:
    return 2 ** np.finfo(dtype).nmant - 1


def _middle(low: jax.Array, high: jax.Array) -> jax.Array:
    a, b = _rank(low), _rank(high)
    rank = (a >> 1) + (b >> 1) + ((a | b) & 1)
    bits = jnp.where(rank == 0, 0, jnp.abs(rank) + _subnormals(low.dtype))
    size = jax.lax.bitcast_convert_type(bits, low.dtype)
    return jnp.where(rank < 0, -size, size)


def as_root_of(residual: Scalar, x: jax.Array) -> jax.Array:
    """``x``, with the implicit derivatives that keep residual(x) = 0: dx = −∂θF / f."""

    def divide(linear: Scalar, change: jax.Array) -> Any:
        slope = linear(jnp.ones_like(change))
        return change * jnp.where(slope > 0, 1 / slope, 0)

    return jax.lax.custom_root(residual, jax.lax.stop_gradient(x), lambda _, x: x, divide)


def each(function: Callable[..., Any], *arrays: jax.Array) -> jax.Array:
    """A function of scalars at every entry of arrays of one shape."""
    return jax.vmap(function)(*(array.ravel() for array in arrays)).reshape(arrays[0].shape)
