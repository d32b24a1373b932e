"""Random keys: reading the user's, and numbering those of a sequence."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, Key, is_key, is_traced


def as_key(key: Any) -> Key:
    """A typed JAX key, from an integer or a key of either style. It may be traced."""
    words = _words(key)
    if is_key(key):
        return key
    return from_words(words) if len(words) == 2 else jax.random.wrap_key_data(words, impl="rbg")


def seed_from(key: Any) -> np.random.SeedSequence:
    """A seed for the host's randomness. ``0``, ``key(0)`` and ``PRNGKey(0)`` give the same."""
    return np.random.SeedSequence(np.asarray(_words(key)).tolist())


def key_words(key: Any) -> AnyArray:
    """Any key as two 32-bit words, which `from_words` turns into a JAX key. It may be traced."""
    words = _words(key)
    words = words if is_traced(words) else np.asarray(words)
    return words if len(words) == 2 else words[:2] + np.uint32(0x9E3779B9) * words[2:]


def _words(key: Any) -> AnyArray:
    """The 32-bit words of a key, found without compiling anything."""
    if is_key(key):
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
            return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
        key = key.item()
    if isinstance(key, bool) or not isinstance(key, numbers.Integral):
        raise TypeError(f"key must be an integer or a JAX key, such as key=0; got {key!r}.")
    return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)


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
