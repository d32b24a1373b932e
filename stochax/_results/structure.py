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
    """The inverse of `describe`. An object of any other class comes back as an ordered dict."""
    if not isinstance(description, dict):
        return description
    kind, children = description["type"], [rebuild(child) for child in description["children"]]
    if kind in ("list", "tuple"):
        return children if kind == "list" else tuple(children)
    if kind == "namedtuple":
        return _named_tuple(description["name"], tuple(description["keys"]))(*children)
    pairs = zip(description["keys"], children, strict=True)
    return dict(pairs) if kind == "dict" else collections.OrderedDict(pairs)


@functools.cache
def _named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    return collections.namedtuple(name, fields)
