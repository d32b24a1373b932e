"""Array types, and the choice between NumPy on the host and JAX under a trace.

An eager ``jax.numpy`` call compiles a small program, so host code uses NumPy.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state

Key: TypeAlias = jax.Array
PyTree: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]
AnyArray: TypeAlias = Any
"""A NumPy array on the host, or a JAX array under a trace."""


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is abstract, as it is under ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_numeric(tree: PyTree) -> bool:
    """Whether every leaf is a real number or an array, traced or not."""
    kinds = (int, float, np.ndarray, np.generic, jax.Array)
    return all(isinstance(leaf, kinds) for leaf in jax.tree.leaves(tree))


def is_key(value: Any) -> bool:
    """Whether a value is an array of JAX's typed random keys."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def plain_data(value: Any) -> Any:
    """The integers behind typed keys, which NumPy cannot hold. Any other value stays as it is."""
    if not is_key(value):
        return value
    with eval_context():
        return jax.random.key_data(value)


def no_gradient(tree: PyTree) -> PyTree:
    """``stop_gradient``, which leaves NumPy arrays on the host as they are."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def namespace(*trees: PyTree) -> Any:
    """``jax.numpy`` if any leaf is traced, and NumPy otherwise."""
    return jnp if is_traced(trees) else np


def is_transforming() -> bool:
    """Whether this call is inside ``jit``, ``vmap``, ``grad`` or a compiled loop."""
    current = get_opaque_trace_state()
    with eval_context():
        return current != get_opaque_trace_state()


def widest_float() -> np.dtype:
    """float64 where JAX's x64 setting allows it, and float32 elsewhere."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def dot(left: AnyArray, right: AnyArray) -> AnyArray:
    """A matrix product in full precision, which accelerators do not give by default."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def positive_or_one(x: jax.Array) -> jax.Array:
    """``x`` with one in place of each entry that is not positive, so that it is a safe divisor."""
    return jnp.where(x > 0, x, 1)


def select(condition: jax.Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """One of two pytrees of the same structure."""
    return jax.tree.map(lambda yes, no: jax.lax.select(condition, yes, no), if_true, if_false)


def map_nodes(kind: type, change: Callable[..., Any], tree: PyTree, *others: PyTree) -> PyTree:
    """The pytree with each node of a kind changed. ``change`` also gets its match in the others."""

    def changed(node: Any, *matches: Any) -> Any:
        return change(node, *matches) if isinstance(node, kind) else node

    return jax.tree.map(changed, tree, *others, is_leaf=lambda node: isinstance(node, kind))


def stack(trees: list[PyTree]) -> PyTree:
    """Pytrees of one structure as one on the host, with a new leading axis."""

    def stacked(*leaves: Any) -> AnyArray:
        return jnp.stack(leaves) if is_key(leaves[0]) else np.array([*map(np.asarray, leaves)])

    return jax.tree.map(stacked, *trees)


def concatenate(trees: list[PyTree], axis: int = 0) -> PyTree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *trees)


def take(tree: PyTree, index: Any) -> PyTree:
    """Index every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def cast_like(like: Any, value: Any) -> Any:
    """A number or an array in the type of another, so that a compiled program takes it."""
    if is_traced((like, value)):
        return jnp.asarray(value, jnp.result_type(like))
    return type(like)(value) if type(like) in (bool, int, float) else np.asarray(value, like.dtype)


def narrowed(tree: PyTree, dtype: np.dtype) -> PyTree:
    """The tree with this type for its floats."""
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, tree)


def copy_of(tree: PyTree) -> PyTree:
    """The tree with its own NumPy arrays, safe from later edits."""
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, tree)


def snapshot_of(tree: PyTree) -> PyTree:
    """A `copy_of` on the device. Without a copy, JAX may share NumPy's buffer."""
    return jax.device_put(copy_of(tree))


def value_and_slope(function: Callable[..., Any], x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A function that acts on each entry alone, and its derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))
