"""Let plain dataclasses, and modules that hold functions, serve as pytrees of numbers."""

import dataclasses
import functools
from typing import Any

import jax

from stochax._core.trees.arrays import PyTree
from stochax._core.trees.records import as_pytree


def as_pytrees(tree: PyTree) -> PyTree:
    """Make each plain dataclass a pytree node, and each function or string in an object static.

    An Equinox network, for example, has its activation function among its leaves.
    """

    def convert(path: tuple[Any, ...], leaf: Any) -> Any:
        if _is_plain(leaf):
            kind: Any = type(leaf)
            fields = {name: as_pytrees(getattr(leaf, name)) for name in _field_names(kind)}
            return _rebuilt(_registered(kind), fields)
        return as_pytree(leaf) if _is_held(path, leaf) else leaf

    if not any(
        _is_plain(leaf) or _is_held(path, leaf) for path, leaf in jax.tree.leaves_with_path(tree)
    ):
        return tree
    return jax.tree.map_with_path(convert, tree)


def _is_held(path: tuple[Any, ...], leaf: Any) -> bool:
    """Whether a leaf is a function or a string inside an object."""
    inside = any(isinstance(key, jax.tree_util.GetAttrKey) for key in path)
    return inside and (callable(leaf) or isinstance(leaf, str))


def _is_plain(leaf: Any) -> bool:
    """Whether a leaf is a user's dataclass that is not registered as a pytree."""
    ours = type(leaf).__module__.startswith("stochax.")
    return dataclasses.is_dataclass(type(leaf)) and not (ours or hasattr(leaf, "__array__"))


def _field_names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _rebuilt(kind: type, values: dict[str, Any]) -> Any:
    instance: Any = object.__new__(kind)
    for name, value in values.items():
        object.__setattr__(instance, name, value)
    return instance


@functools.cache
def _registered(kind: Any) -> type:
    """A subclass that is a pytree. Registering the class itself would affect the user's code."""
    names = _field_names(kind)
    declared = {field.name for field in dataclasses.fields(kind) if field.metadata.get("static")}

    def flatten(node: Any) -> tuple[list[Any], Any]:
        values = {name: getattr(node, name) for name in names}
        fixed = {
            name: value
            for name, value in values.items()
            if name in declared or isinstance(value, str) or _is_function(value)
        }
        children = [(jax.tree_util.GetAttrKey(k), v) for k, v in values.items() if k not in fixed]
        return children, tuple(fixed.items())

    def unflatten(fixed: Any, children: Any) -> Any:
        others = [name for name in names if name not in dict(fixed)]
        return _rebuilt(subclass, dict(fixed) | dict(zip(others, children, strict=True)))

    def reduced(node: Any) -> tuple[Any, ...]:
        return _rebuilt, (kind, {name: getattr(node, name) for name in names})

    members = {
        "__reduce__": reduced,
        "__qualname__": kind.__qualname__,
        "__module__": kind.__module__,
    }
    subclass = type(kind)(kind.__name__, (kind,), members)
    jax.tree_util.register_pytree_with_keys(subclass, flatten, unflatten)
    return subclass


def _is_function(value: Any) -> bool:
    return callable(value) and jax.tree_util.treedef_is_leaf(jax.tree.structure(value))
