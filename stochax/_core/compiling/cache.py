"""Compile once: keep the programs built round a user's function."""

import collections
import gc
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from stochax._core.compiling.tracing import fingerprint
from stochax._core.trees.arrays import PyTree, is_traced

T = TypeVar("T")

_CAPACITY = 32
_cache: collections.OrderedDict[tuple[Any, Any], tuple[Any, Any]] = collections.OrderedDict()
_lock = threading.Lock()


def compile_once(
    build: Callable[..., T],
    function: Callable[..., Any],
    method: PyTree,
    data: PyTree,
    **options: Hashable,
) -> T:
    """``build(function, method, data, **options)``, reused until more than numbers change.

    ``build`` gets a new jitted copy of the function. All its programs thus share one trace, and
    none finds an outdated trace in JAX's own cache. A method may hold functions too, and an equal
    one need not have an equal pytree structure, so programs must take it as a list of leaves.
    """
    forget_other_precision()
    leaves = jax.tree.leaves((method, data))
    types = tuple((jax.typeof(leaf), _placement(leaf)) for leaf in leaves)
    context = (build, jax.tree.structure(data), type(method), types, *options.items(), _settings())
    classes = [node[0] for node in _nodes(jax.tree.structure(data))]
    code = (function, _nodes(jax.tree.structure(method)), classes)
    key = (fingerprint(code), context)
    if key[0] is None:  # it captures a traced value, which no later call can share
        return build(_jitted(function), method, data, **options)
    with _lock:
        if key in _cache:
            _cache.move_to_end(key)
            return _cache[key][0]
        edited = any(old is function and was == context for (_, was), (_, old) in _cache.items())
    if edited:  # JAX itself may hold outdated traces of its parts: a jitted helper, a scan's body
        jax.clear_caches()
    built = build(_jitted(function), method, data, **options)
    key = (fingerprint(code), context)  # again, in case running it changed what it holds
    with _lock:
        _cache[key] = (built, function)
        while len(_cache) > _CAPACITY:
            _cache.popitem(last=False)
    return built


def forget_other_precision() -> None:
    """Drop all traces if the x64 setting has changed, as it does when a user heeds a warning.

    While a trace lives, JAX keeps the NumPy arrays that it captured at that precision, and a trace
    of the same arrays at the other fails.
    """
    with _lock:
        if all(context[-1][0] == _settings()[0] for _, context in _cache):
            return
        _cache.clear()
    jax.clear_caches()
    gc.collect()


def _jitted(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(lambda *arguments: function(*arguments))


def _nodes(structure: Any) -> list[Any]:
    """The class and the static data of each node of a pytree, with its count of children."""
    below = [node for child in structure.children() for node in _nodes(child)]
    return [(*(structure.node_data() or (None,)), len(structure.children())), *below]


def _placement(leaf: Any) -> Hashable:
    placed = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
    return leaf.sharding if placed else None


def _settings() -> tuple[Hashable, ...]:
    names = ["jax_enable_x64", "jax_default_device", "jax_default_matmul_precision"]
    return tuple(getattr(jax.config, name) for name in names)
