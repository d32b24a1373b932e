"""Random numbers at little cost inside a kernel.

On a CPU every call into ``jax.random`` is a loop of its own, which takes long to compile and to
run. A kernel's few numbers come from a keyed hash instead, which is a dozen integer operations
that fuse with their surroundings.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from stochax._core.inputs.keys import from_words, key_words, nth_key
from stochax._core.trees.arrays import AnyArray, Key, Shape, widest_float

_KEYS, _NORMALS = np.uint32(2**30), np.uint32(2**31)
"""The indices in a key's `Uniforms` at which the bits for new keys and for normal draws begin."""
_ABOVE = (3.43843791e-5, 9.10599998e-4, 0.0109821217, 0.0842712112, 0.433512253, 1.25331415)
_BELOW = (1.29090617e-6, 1.7953675e-4, 0.0018769985, 0.0321893358, 0.0840937159, 1.0)
"""A minimax fit of √2·erf⁻¹(x)/x by two polynomials in w = −log(1 − x²), to 2e-8 for w ≤ 16."""


def subkey(key: Key, index: jax.Array) -> Key:
    """As `nth_key`, but hashed, so that the new key can start a sequence of its own."""
    return split(nth_key(key, index), 1)[0]


def split(key: Key, count: int = 2) -> list[Key]:
    """New keys, unrelated to each other and to the numbers drawn from ``key`` itself."""
    words = Uniforms.of(key).bits(_KEYS + np.arange(2 * count, dtype=np.uint32))
    return [from_words(pair) for pair in words.reshape(-1, 2)]


def normals(key: Key, shape: Shape, dtype: np.dtype) -> jax.Array:
    """Standard normal draws, at the resolution of float32 whatever the ``dtype``."""
    bits = Uniforms.of(key).bits(_NORMALS + lax.iota(np.uint32, math.prod(shape)))
    odd = lax.bitcast_convert_type(bits, np.int32) >> 7 | 1  # symmetric, and exact as a float32
    draws = _normal_quantile(lax.convert_element_type(odd, np.float32) * 2.0**-24)
    return draws.astype(dtype).reshape(shape)


def normal_like(key: Key, array: jax.Array) -> jax.Array:
    """`normals` with the length and dtype of a vector."""
    return normals(key, (len(array),), array.dtype)


def _normal_quantile(x: jax.Array) -> jax.Array:
    """Φ⁻¹((1 + x)/2), in a quarter of the operations of ``erf_inv``."""
    w = -lax.log((1 - x) * (1 + x))

    def polynomial(coefficients: tuple[float, ...]) -> jax.Array:
        total: AnyArray = np.float32(coefficients[0])
        for coefficient in coefficients[1:]:
            total = lax.add(lax.mul(total, w), np.float32(coefficient))
        return total

    return x * polynomial(_ABOVE) / polynomial(_BELOW)


def random_words(key: Key, shape: Shape) -> tuple[jax.Array, jax.Array]:
    """Two random 32-bit words for each entry, by the Threefry cipher (Salmon and others, 2011).

    This is the generator of ``jax.random``. On a CPU, JAX runs its rounds as a loop over whole
    arrays. Written out as here, they fuse into one pass.
    """
    first, second = key_words(key)
    schedule = [first, second, first ^ second ^ np.uint32(0x1BD11BDA)]
    y = lax.iota(np.uint32, math.prod(shape)).reshape(shape) + second
    x = jnp.broadcast_to(first, shape)
    for turn in range(1, 6):
        for bits in (13, 15, 26, 6) if turn % 2 else (17, 29, 16, 24):
            x += y
            y = (y << bits | y >> (32 - bits)) ^ x
        x, y = x + schedule[turn % 3], y + (schedule[(turn + 1) % 3] + np.uint32(turn))
    # XLA would fuse the cipher into each use of a word, and so repeat it. It does not fuse across a
    # branch, which is the only purpose of this one.
    return lax.cond(first == second, lambda: (y, x), lambda: (x, y))


class Uniforms(NamedTuple):
    """A counter-based generator: uniform numbers by index, for loops that need one at a time."""

    offset: jax.Array
    mask: jax.Array

    @classmethod
    def of(cls, key: Key) -> "Uniforms":
        """The table of a key, which is unrelated to what ``jax.random`` draws from that key."""
        offset: AnyArray = np.uint32(0x9E3779B9)
        mask = offset
        for word in jax.random.key_data(key):
            offset, mask = _scramble(word ^ mask), offset
        return cls(offset, _scramble(mask + offset))

    def bits(self, index: AnyArray) -> jax.Array:
        return _scramble(_scramble(self.offset + index) ^ self.mask)

    def at(self, index: AnyArray) -> jax.Array:
        """Entry ``index``, in (0, 1]. Indices below 2³⁰ are free for any use."""
        bits = self.bits(lax.convert_element_type(index, np.uint32))
        return (bits.astype(widest_float()) + 0.5) * 2.0**-32

    def below(self, index: AnyArray, log_chance: AnyArray) -> jax.Array:
        """True with probability exp(``log_chance``), decided by entry ``index``.

        It compares logarithms, since XLA would recompute a bare hash for each use of the result,
        but computes a logarithm only once.
        """
        uniform = self.at(index)
        return lax.log(uniform) <= jnp.asarray(log_chance, uniform.dtype)


def _scramble(word: jax.Array) -> jax.Array:
    """A bijection of 32-bit words in which each bit sways all others: MurmurHash3's finaliser."""

    def folded(word: jax.Array, shift: int) -> jax.Array:
        return lax.bitwise_xor(word, lax.shift_right_logical(word, np.uint32(shift)))

    word = lax.mul(folded(word, 16), np.uint32(0x85EBCA6B))
    word = lax.mul(folded(word, 13), np.uint32(0xC2B2AE35))
    return folded(word, 16)


def uniforms(key: Key, *shape: int) -> jax.Array:
    """Numbers in [0, 1), exact in float32."""
    bits = Uniforms.of(key).bits(lax.iota(np.uint32, math.prod(shape))).reshape(shape)
    return (bits >> 8).astype(np.float32) * 2.0**-24
