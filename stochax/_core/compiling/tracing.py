"""A hashable summary of a function and of everything that it reads besides its arguments.

Tracing freezes the globals and closure variables of a function into the compiled program. To reuse
that program after one of them has changed, as happens daily in a notebook, would answer the old
question without a word. Two functions with equal fingerprints trace to the same program.
"""

import collections
import functools
import hashlib
import numbers
import sys
import sysconfig
import types
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from stochax._core.trees.arrays import is_transforming

_MAX_DEPTH, _MAX_OBJECTS = 48, 100_000
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def fingerprint(function: Any) -> Hashable:
    """Follow a callable into all the data and user's code that it can reach.

    It errs toward seeing too much, which costs only a compilation. Installed modules and classes
    are taken to be constant. What reaches a live tracer has no fingerprint, and gets ``None``.
    """
    seen: dict[int, tuple[int, Any]] = {}

    def visit(value: Any, depth: int) -> Any:
        if value is None or isinstance(value, numbers.Number | str | bytes | np.generic):
            return type(value), repr(value)
        if id(value) in seen:
            return seen[id(value)][0]
        if not isinstance(value, tuple):  # equal tuples need not be one object
            seen[id(value)] = (len(seen), value)
        if isinstance(value, np.ndarray):
            return _digest(value)
        if depth > _MAX_DEPTH or len(seen) > _MAX_OBJECTS or isinstance(value, jax.Array):
            return _Identity(value)
        kind, parts = _open(value)
        return kind, tuple(visit(part, depth + 1) for part in parts)

    summary = visit(function, 0)
    live = is_transforming() and any(isinstance(value, Tracer) for _, value in seen.values())
    return None if live else summary


def _open(value: Any) -> tuple[Any, list[Any]]:
    """What a value is, and the values inside it."""
    if isinstance(value, list | tuple | set | frozenset | collections.deque):
        return None, [type(value), *value]
    if isinstance(value, dict):
        return None, [type(value), *(part for item in list(value.items()) for part in item)]
    if isinstance(value, functools.partial):
        return functools.partial, [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return types.MethodType, [value.__func__, value.__self__]
    if isinstance(value, property):
        return property, [value.fget]
    if isinstance(value, staticmethod | classmethod):
        return type(value), [value.__func__]
    if isinstance(value, types.FunctionType):
        return _open_function(value)
    if isinstance(value, types.ModuleType):
        names = [] if _is_installed(value.__name__) else [n for n in vars(value) if n[:2] != "__"]
        return _Identity(value), [_entries(vars(value), names)]
    if isinstance(value, type):
        own = [base for base in value.__mro__ if not _is_installed(base.__module__)]
        return _Identity(value), [dict(vars(base)) for base in own]
    if hasattr(type(value), "to_numpy"):  # a data frame or series, which can be edited in place
        return _Identity(value), [np.asarray(value)]
    slots = [getattr(value, name, None) for name in getattr(type(value), "__slots__", ())]
    return _Identity(value), [type(value), dict(getattr(value, "__dict__", {})), slots]


def _open_function(function: types.FunctionType) -> tuple[Any, list[Any]]:
    cells = [_contents(cell) for cell in function.__closure__ or ()]
    if _is_installed(function.__module__):
        return _Identity(function), cells
    names = set(_names_in(function.__code__))
    imports = [name for name in names if name in sys.modules and not _is_installed(name)]
    scopes = [_entries(function.__globals__, names), _entries(sys.modules, imports), vars(function)]
    return function.__code__, [cells, *scopes, function.__defaults__, function.__kwdefaults__]


def _digest(array: np.ndarray) -> Hashable:
    data = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return array.shape, array.dtype, hashlib.sha1(data, usedforsecurity=False).digest()


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _entries(scope: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: scope[name] for name in sorted(names) if name in scope}


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the variable is not assigned yet
        return None


def _is_installed(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    if package == "stochax" or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(package), "__file__", None)
    return package != "__main__" and file is not None and file.startswith(_INSTALLED)


class _Identity:
    """Compares by identity, and keeps the object alive so that no other takes its ``id``."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
