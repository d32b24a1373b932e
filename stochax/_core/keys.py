"""Random keys: reading the user's, and drawing from them at little cost inside a kernel.

On a CPU every call into ``jax.random`` is a loop of its own, which takes long to compile and to
run. A kernel's few numbers come from a keyed hash instead, which is a dozen integer operations
that fuse with their surroundings.
"""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from stochax._core.arrays import AnyArray, Key, Shape, is_traced, widest_float

_KEYS, _NORMALS = np.uint32(2**30), np.uint32(2**31)
"""Where, in a key's table, the bits for new keys and for normal draws begin."""
_ABOVE = (3.43843791e-5, 9.10599998e-4, 0.0109821217, 0.0842712112, 0.433512253, 1.25331415)
_BELOW = (1.29090617e-6, 1.7953675e-4, 0.0018769985, 0.0321893358, 0.0840937159, 1.0)
"""A minimax fit of √2·erf⁻¹(x)/x by two polynomials in w = −log(1 − x²), to 2e-8 for w ≤ 16."""


def as_key(key: Any) -> Key:
    """A typed JAX key, from an integer or a key of either style. It may be traced."""
    words = _words(key)
    return key if _is_typed(key) else jax.random.wrap_key_data(words)


def seed_from(key: Any) -> np.random.SeedSequence:
    """A seed for the host's randomness. ``0``, ``key(0)`` and ``PRNGKey(0)`` give the same."""
    return np.random.SeedSequence(np.asarray(_words(key)).tolist())


def key_words(key: Any) -> AnyArray:
    """Any key as two words, which `from_words` turns into a JAX key. It may be traced."""
    words = _words(key)
    words = words if is_traced(words) else np.asarray(words)
    return words if len(words) == 2 else words[:2] + np.uint32(0x9E3779B9) * words[2:]


def _words(key: Any) -> AnyArray:
    """The 32-bit words of a key, found without compiling anything."""
    if _is_typed(key):
        key = jax.random.key_data(key)
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape in [(2,), (4,)]:
            return key
        if key.ndim > 0:
            raise TypeError(
                "key must be one integer or one JAX key, not an array of them. Pass a single "
                "key: it is split for you."
            )
        if is_traced(key):
            return jax.random.key_data(jax.random.key(key))
        key = key.item()
    if isinstance(key, bool) or not isinstance(key, numbers.Integral):
        raise TypeError(f"key must be an integer or a JAX key, such as key=0; got {key!r}.")
    return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)


def _is_typed(key: Any) -> bool:
    return isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)


def draw_key_words(rng: np.random.Generator, count: int) -> np.ndarray:
    """Keys made on the host, as rows of two words. `from_words` turns a row into a JAX key."""
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


def from_words(words: AnyArray) -> Key:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def nth_key(key: Key, index: jax.Array) -> Key:
    """Number ``index`` in the sequence of keys that starts at ``key``.

    JAX's generators are ciphers, so neighbouring keys give unrelated numbers. ``key`` itself must
    be random, as it is after a split, or the sequences of ``key(0)`` and ``key(1)`` would overlap.
    """
    words = jax.random.key_data(key) + jnp.asarray(index, jnp.uint32)
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def subkey(key: Key, index: jax.Array) -> Key:
    """As `nth_key`, for a key that is to start a sequence of its own, which must not overlap."""
    return split(nth_key(key, index), 1)[0]


def split(key: Key, count: int = 2) -> list[Key]:
    """New keys, unrelated to each other and to the numbers drawn from ``key`` itself."""
    words = Uniforms.of(key).bits(_KEYS + np.arange(2 * count, dtype=np.uint32))
    return [from_words(pair) for pair in words.reshape(-1, 2)]


def normal_like(key: Key, array: jax.Array) -> jax.Array:
    """Standard normal draws with a vector's length and dtype, at the resolution of float32."""
    bits = Uniforms.of(key).bits(_NORMALS + lax.iota(np.uint32, len(array)))
    odd = lax.bitcast_convert_type(bits, np.int32) >> 7 | 1  # symmetric, and exact as a float32
    return _normal_quantile(lax.convert_element_type(odd, np.float32) * 2.0**-24).astype(
        array.dtype
    )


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
    """Two words for each entry, by the Threefry cipher of ``jax.random`` (Salmon and others, 2011).

    On a CPU, JAX runs its rounds as a loop over whole arrays. Written out, they fuse into one pass.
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
    # XLA would repeat all of this for each use of a word. No fusion reaches across a branch.
    return lax.cond(first == second, lambda: (y, x), lambda: (x, y))


class Uniforms(NamedTuple):
    """An endless table of uniform numbers, for loops that need one on each turn."""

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
        """True with probability exp(``log_chance``): whether entry ``index`` is at most that.

        XLA repeats a hash for each use of its result, but keeps a logarithm.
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
