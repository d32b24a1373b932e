"""Random keys: reading the user's, and deriving many more at little cost.

On a CPU every call into ``jax.random`` is a loop of its own, which takes long to compile and to
run. The derivations here are a few integer operations instead.
"""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.arrays import AnyArray, Key, is_traced, widest_float


def as_key(key: Any) -> Key:
    """A typed JAX key, from an integer or a key of either style. It may be traced."""
    words = _words(key)
    return key if _is_typed(key) else jax.random.wrap_key_data(words)


def seed_from(key: Any) -> np.random.SeedSequence:
    """A seed for the host's randomness. ``0``, ``key(0)`` and ``PRNGKey(0)`` give the same."""
    return np.random.SeedSequence(np.asarray(_words(key)).tolist())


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


def nth_key(key: Key, index: jax.Array) -> Key:
    """Number ``index`` in the sequence of keys that starts at ``key``.

    JAX's generators are ciphers, so neighbouring keys give unrelated numbers. ``key`` itself must
    be random, as it is after a split, or the sequences of ``key(0)`` and ``key(1)`` would overlap.
    """
    words = jax.random.key_data(key) + jnp.asarray(index, jnp.uint32)
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def normal_like(key: Key, array: jax.Array) -> jax.Array:
    """Standard normal draws with an array's shape and dtype."""
    return jax.random.normal(key, array.shape, array.dtype)


class Uniforms(NamedTuple):
    """An endless table of uniform numbers, for loops that need one on each turn."""

    offset: jax.Array
    mask: jax.Array

    @classmethod
    def of(cls, key: Key) -> "Uniforms":
        """The table of a key, which is unrelated to what ``jax.random`` draws from that key."""
        offset = mask = jnp.uint32(0x9E3779B9)
        for word in jax.random.key_data(key):
            offset, mask = _scramble(mask ^ word), offset
        return cls(offset, _scramble(mask + offset))

    def at(self, index: jax.Array) -> jax.Array:
        """Entry ``index``, in (0, 1]."""
        bits = _scramble(_scramble(self.offset + index.astype(jnp.uint32)) ^ self.mask)
        return (bits.astype(widest_float()) + 0.5) * 2.0**-32


def _scramble(word: jax.Array) -> jax.Array:
    """A bijection of 32-bit words in which each bit sways all others: MurmurHash3's finaliser."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
