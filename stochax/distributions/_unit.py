"""Uniform numbers that are as precise near one as near zero.

A float32 from ``jax.random.uniform`` is a multiple of 2⁻²³. Inversion would then give a tail of
probability below 1e-7 either no draws or far too many. Here u and 1 − u are stored separately, and
are made from 64 random bits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from stochax._core.running.noise import random_words
from stochax._core.trees.arrays import AnyArray, Key, Shape


class Unit(NamedTuple):
    """A probability u (``below``) and 1 − u (``above``). The smaller one has full precision."""

    below: AnyArray
    above: AnyArray

    @classmethod
    def draw(cls, key: Key, shape: Shape, dtype: np.dtype) -> "Unit":
        return cls.of_words(*random_words(key, shape), dtype)

    @classmethod
    def of_words(cls, high: jax.Array, low: jax.Array, dtype: np.dtype) -> "Unit":
        """From two 32-bit words, the first 64 binary digits of u. Neither part is ever 0 or 1."""

        def fraction(high: jax.Array, low: jax.Array) -> jax.Array:
            return (high.astype(dtype) + (low.astype(dtype) + 0.5) * 2.0**-32) * 2.0**-32

        return cls(fraction(high, low), fraction(~high, ~low)).interior()

    @classmethod
    def of_normal(cls, z: jax.Array) -> "Unit":
        tail = ndtr(-jnp.abs(z))
        return cls(tail, 1 - tail).mirrored(z > 0).interior()

    @property
    def lower(self) -> jax.Array:
        """Whether u lies in the lower half."""
        return self.below <= self.above

    @property
    def tail(self) -> jax.Array:
        return jnp.where(self.lower, self.below, self.above)

    def normal(self) -> jax.Array:
        """The standard normal quantile, by JAX's rational approximation."""
        return jnp.where(self.lower, 1, -1).astype(self.below.dtype) * ndtri(self.tail)

    def between(self, low: AnyArray, high: AnyArray) -> jax.Array:
        width = high - low
        return jnp.where(self.lower, low + width * self.below, high - width * self.above)

    def mirrored(self, where: AnyArray) -> "Unit":
        return Unit(jnp.where(where, self.above, self.below), jnp.where(where, *self))

    def interior(self) -> "Unit":
        """Clip both parts, so that rounding has made neither of them 0 or 1."""
        info = np.finfo(self.below.dtype)
        return Unit(*(jnp.clip(part, info.tiny, 1 - info.epsneg) for part in self))

    def shaped(self, shape: Shape, dtype: np.dtype) -> "Unit":
        return Unit(*(part.reshape(shape).astype(dtype) for part in self)).interior()


def strictly_inside(x: jax.Array, low: AnyArray, high: AnyArray) -> jax.Array:
    """Move ``x`` off a limit onto which it was rounded, since a function may have a pole there."""
    value, low, high = jax.lax.stop_gradient((x, low, high))
    inner = jnp.nextafter(low, high), jnp.nextafter(high, low)
    return x + (jnp.clip(value, jnp.minimum(*inner), jnp.maximum(*inner)) - value)
