"""A cache of the programs that are built from a user's function."""

import numbers
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from stochax._core.compiling.retained import lock, programs
from stochax._core.compiling.tracing import Frozen
from stochax._core.trees.arrays import PyTree, is_traced

T = TypeVar("T")

_CAPACITY = 32


def compile_once(
    build: Callable[..., T],
    function: Frozen,
    method: PyTree,
    data: PyTree,
    code: Frozen | None = None,
    **options: Hashable,
) -> T:
    """Return ``build(function, method, data, **options)``, from the cache if only numbers differ.

    If the method holds code of the user's, ``code`` is its `user_code`. Two methods that trace
    alike can still have unequal pytree structures, so a program must take a method as its leaves.
    """
    types = tuple((jax.typeof(leaf), _placement(leaf)) for leaf in jax.tree.leaves((method, data)))
    shape = (outline(method), jax.tree.structure(data), types)
    key = (build, function, code, shape, *options.items(), _settings())
    if function.jaxpr is None or (code is not None and code.jaxpr is None):
        return build(function, method, data, **options)
    with lock:
        built = programs.get(key)
    if built is None:
        built = build(function, method, data, **options)
    with lock:
        programs.pop(key, None)
        programs[key] = built
        while len(programs) > _CAPACITY:
            del programs[next(iter(programs))]
    return built


def outline(tree: PyTree) -> tuple[Any, ...]:
    """Each node's class and static data, with ``...`` in place of any object of the user's."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return tuple(map(plain, value))
        return value if _is_plain(value) else ...

    return tuple((kind, plain(data), count) for kind, data, count in _nodes(tree))


def user_code(tree: PyTree, use: Callable[..., PyTree], *example: PyTree) -> Frozen | None:
    """Freeze ``use(tree, *example)`` as a function of the tree's leaves, for a cache's key.

    Returns ``None`` if the tree holds no code of the user's.
    """
    if not _holds_user_code(tree):
        return None
    leaves, structure = jax.tree.flatten(tree)

    def call(leaves: list[Any], *example: PyTree) -> list[Any]:
        return jax.tree.leaves(use(jax.tree.unflatten(structure, leaves), *example))

    return Frozen(call, leaves, *example)


def _holds_user_code(tree: PyTree) -> bool:
    """Whether a pytree has a class, a function or another object that stochax did not define."""

    def foreign(value: Any) -> bool:
        return any(map(foreign, value)) if isinstance(value, tuple | list) else not _is_plain(value)

    containers = (None, type(None), tuple, list, dict)
    return any(
        not (kind in containers or is_ours(kind)) or foreign(data) for kind, data, _ in _nodes(tree)
    )


def _nodes(tree: PyTree) -> list[tuple[Any, Any, int]]:
    def below(structure: Any) -> list[Any]:
        children = structure.children()
        own = (*(structure.node_data() or (None, None)), len(children))
        return [own, *(node for child in children for node in below(child))]

    return below(jax.tree.structure(tree))


def _is_plain(value: Any) -> bool:
    simple = value is None or isinstance(value, numbers.Number | str | np.dtype)
    return simple or is_ours(type(value))


def is_ours(kind: type) -> bool:
    """Whether stochax defines a class, and not its user."""
    return kind.__module__.startswith("stochax.")


def _placement(leaf: Any) -> Hashable:
    placed = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
    return leaf.sharding if placed else None


def _settings() -> tuple[Hashable, ...]:
    names = ["jax_enable_x64", "jax_default_device", "jax_default_matmul_precision"]
    return jax.sharding.get_abstract_mesh(), *(getattr(jax.config, name) for name in names)
