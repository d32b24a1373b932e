"""The structure of a pytree as JSON, so that it can be stored without pickle."""

import collections
import functools
from typing import Any

import jax

from stochax._core.trees.arrays import PyTree


def describe(tree: PyTree) -> Any:
    """A JSON value for a pytree whose leaves are integers."""
    if tree is None or isinstance(tree, int):
        return tree
    entries = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    names = [jax.tree_util.keystr(path, simple=True) for path, _ in entries]
    children = [describe(child) for _, child in entries]
    if type(tree) in (list, tuple):
        return {"type": type(tree).__name__, "children": children}
    if type(tree) is dict and all(type(key) in (str, int) for key in tree):
        return {"type": "dict", "keys": sorted(tree), "children": children}
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return {
            "type": "namedtuple",
            "name": type(tree).__name__,
            "keys": names,
            "children": children,
        }
    return {"type": "object", "keys": names, "children": children}


def rebuild(description: Any) -> PyTree:
    """The inverse of `describe`. An object of any other class comes back as `Fields`."""
    if not isinstance(description, dict):
        return description
    kind, children = description["type"], [rebuild(child) for child in description["children"]]
    if kind in ("list", "tuple"):
        return children if kind == "list" else tuple(children)
    if kind == "namedtuple":
        return _named_tuple(description["name"], tuple(description["keys"]), tuple(children))
    pairs = zip(description["keys"], children, strict=True)
    return dict(pairs) if kind == "dict" else Fields(pairs)


@jax.tree_util.register_pytree_with_keys_class
class Fields(collections.OrderedDict):
    """Stands in for an object whose class is not at hand. Its fields are attributes, and keys."""

    def __getattribute__(self, name: str) -> Any:
        return self[name] if name in self else super().__getattribute__(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fields, ([(name, self[name]) for name in self],)

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(name), self[name]) for name in self], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> "Fields":
        return cls(zip(names, values, strict=True))


def _named_tuple(name: str, fields: tuple[str, ...], values: tuple[Any, ...]) -> Any:
    return _tuple_class(name, fields)(*values)


@functools.cache
def _tuple_class(name: str, fields: tuple[str, ...]) -> Any:
    """No module has it under its name, so pickle is told how to make it again."""

    def reduced(values: Any) -> tuple[Any, ...]:
        return _named_tuple, (name, fields, tuple(values))

    base = collections.namedtuple(name, fields)  # type: ignore[misc]
    return type(name, (base,), {"__slots__": (), "__reduce__": reduced})
