"""Arithmetic on logarithms, which also follows one random term of every sum.

A product of sums is itself a sum, of all the products of their terms. Each of those is equally
likely to be followed, however the sums are nested.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.running.noise import Uniforms
from stochax._core.trees.arrays import AnyArray

LEAST = -1e30
"""Stands for the logarithm of zero, whose derivatives would be NaN."""


class Log(NamedTuple):
    """An array that may be too small for floats. All fields have its shape.

    Attributes:
        whole: The log of its absolute value.
        term: The same for the term that is followed.
        log_count: The log of the number of its terms that are not zero.
        label: A number that tells that term from the others.
    """

    sign: AnyArray
    whole: AnyArray
    term: AnyArray
    log_count: AnyArray
    label: AnyArray

    @classmethod
    def of(cls, x: AnyArray) -> "Log":
        zero = jnp.where(x == 0, LEAST, jnp.zeros_like(x))
        size = jnp.log(jnp.abs(jnp.where(x == 0, 1, x))) + zero
        return cls(jnp.sign(x), size, size, zero, jnp.zeros_like(x))

    @classmethod
    def of_exp(cls, x: AnyArray) -> "Log":
        return cls(jnp.ones_like(x), x, x, jnp.zeros_like(x), jnp.zeros_like(x))

    def times(self, other: "Log") -> "Log":
        return Log(self.sign * other.sign, *map(jnp.add, self[1:], other[1:]))

    def product(self, axes: tuple[int, ...]) -> "Log":
        return Log(self.sign.prod(axes), *(part.sum(axes) for part in self[1:]))

    def power(self, exponent: AnyArray) -> "Log":
        """A term of a denominator is no part of the quotient, so a negative power is one term."""
        term = exponent * jnp.where(exponent > 0, self.term, self.whole)
        rest = (jnp.where(exponent > 0, part, 0) for part in (self.log_count, self.label))
        sign = jnp.where(exponent % 2 == 1, self.sign, jnp.abs(self.sign))
        return Log(*jnp.broadcast_arrays(sign, exponent * self.whole, term, *rest))

    def sum(self, axes: tuple[int, ...], choice: jax.Array, first: AnyArray) -> "Log":
        """``choice`` seeds the term to follow. The entries are numbered from ``first``."""
        shape, dtype = self.whole.shape, self.whole.dtype
        place = first + np.arange(self.whole.size, dtype=np.uint32).reshape(shape)
        luck, name = (
            Uniforms(seed * np.uint32(0x9E3779B9), jnp.uint32(1)).at(place).astype(dtype)
            for seed in (choice, jnp.uint32(0))
        )
        marks = self.log_count - jnp.log(1e-7 - jnp.log(luck))  # Gumbel's trick
        followed = marks == marks.max(axes, keepdims=True)
        term, label = (
            jnp.where(followed, part, 0).sum(axes) / followed.sum(axes, dtype)
            for part in (self.term, self.label + name)
        )
        top = jax.lax.stop_gradient(self.whole.max(axes, keepdims=True))
        total = Log.of((self.sign * jnp.exp(self.whole - top)).sum(axes))
        log_count = jax.nn.logsumexp(self.log_count, axes)
        return Log(total.sign, total.whole + top.squeeze(axes), term, log_count, label)
