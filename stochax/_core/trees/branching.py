"""Control flow for code that is written once, for NumPy on the host and for JAX under a trace."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from stochax._core.trees.arrays import AnyArray, PyTree, is_traced, namespace, stack, take

T = TypeVar("T")


def choose(condition: AnyArray, if_true: T, if_false: T) -> T:
    """One of two pytrees of the same structure, by a single flag."""
    if not is_traced(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def either(condition: AnyArray, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`choose` between two results. On the host, only the chosen one is computed."""
    if not is_traced(condition):
        return if_true() if condition else if_false()
    return choose(condition, if_true(), if_false())


def not_(flag: AnyArray) -> AnyArray:
    """Logical negation, which ``~`` is not for a Python bool."""
    return namespace(flag).logical_not(flag)


def for_each(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """Apply a function along the leading axis of some pytrees."""
    if is_traced(trees):
        return jax.vmap(function)(*trees)
    return stack([function(*take(trees, k)) for k in range(len(jax.tree.leaves(trees)[0]))])


def repeat(goes_on: Callable[[T], Any], change: Callable[[T], T], state: T) -> T:
    """Change a state for as long as ``goes_on`` holds of it."""
    if is_traced(state):
        return jax.lax.while_loop(goes_on, change, state)
    while goes_on(state):
        state = change(state)
    return state
