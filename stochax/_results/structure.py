"""The structure of a pytree as JSON, so that it can be stored without pickle."""

import collections
import contextlib
import datetime
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from stochax._core.trees.arrays import PyTree
from stochax._core.trees.layout import distinct

_JSON = (str, int, float, bool, type(None))
_KEYS: dict[str, Callable[..., Any]] = {
    "tuple": lambda items: tuple(map(_rebuild_key, items)),
    "numpy": lambda dtype, digits: np.frombuffer(bytes.fromhex(digits), dtype)[0],
    "bytes": bytes.fromhex,
    "date": datetime.date.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
}
"""How to rebuild each kind of key that JSON has no value for."""


def describe(tree: PyTree) -> Any:
    """A JSON value for a pytree whose leaves are integers."""
    if tree is None or isinstance(tree, int):
        return tree
    entries = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    names = [jax.tree_util.keystr(path, simple=True) for path, _ in entries]
    children = [describe(child) for _, child in entries]
    if type(tree) in (list, tuple):
        return {"type": type(tree).__name__, "children": children}
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return {
            "type": "namedtuple",
            "name": type(tree).__name__,
            "keys": names,
            "children": children,
        }
    if isinstance(tree, dict):
        with contextlib.suppress(TypeError, ValueError):
            keys = [_describe_key(_plain(getattr(path[0], "key", path[0]))) for path, _ in entries]
            kind = "dict" if type(tree) in (dict, collections.defaultdict) else "object"
            return {"type": kind, "keys": keys, "children": children}
    return {"type": "object", "keys": distinct(names), "children": children}


def rebuild(description: Any) -> PyTree:
    """The inverse of `describe`. An object of any other class comes back as `Fields`."""
    if not isinstance(description, dict):
        return description
    kind, children = description["type"], [rebuild(child) for child in description["children"]]
    if kind in ("list", "tuple"):
        return children if kind == "list" else tuple(children)
    if kind == "namedtuple":
        return _named_tuple(description["name"], tuple(description["keys"]), tuple(children))
    pairs = zip(map(_rebuild_key, description["keys"]), children, strict=True)
    return {"dict": dict, "object": Fields}[kind](pairs)


def _plain(key: Any) -> Any:
    """Python's own number or string in place of a key, if that is equal and prints the same."""
    for kind in (str, bool, int, float) if type(key) not in _JSON else ():
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            if (plain := kind(key)) in {key} and str(plain) == str(key):
                return plain
    return key


def _describe_key(key: Any) -> Any:
    """A JSON value for a key of a dict, or a TypeError if that would not bring the key back."""
    if type(key) in _JSON:
        return key
    if isinstance(key, tuple):
        described = ["tuple", [_describe_key(item) for item in key]]
    elif isinstance(key, np.generic):
        described = ["numpy", key.dtype.str, key.tobytes().hex()]
    elif isinstance(key, bytes):
        described = ["bytes", key.hex()]
    elif isinstance(key, datetime.date):
        described = ["datetime" if isinstance(key, datetime.datetime) else "date", key.isoformat()]
    else:
        raise TypeError(key)
    if (again := _rebuild_key(described)) not in {key} or str(again) != str(key):
        raise TypeError(key)
    return described


def _rebuild_key(described: Any) -> Any:
    return _KEYS[described[0]](*described[1:]) if isinstance(described, list) else described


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

    base = collections.namedtuple(name, fields, rename=True)  # type: ignore[misc]
    return type(name, (base,), {"__slots__": (), "__reduce__": reduced})
