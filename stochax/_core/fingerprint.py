"""A hashable summary of a function and of everything that it reads besides its arguments.

Tracing freezes the globals and closure variables of a function into the compiled program. To reuse
that program after one of them has changed, as happens daily in a notebook, would answer the old
question without a word. Two functions with equal fingerprints trace to the same program.
"""

import functools
import hashlib
import numbers
import sys
import sysconfig
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

_MAX_DEPTH = 48
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def fingerprint(function: Any) -> Hashable:
    """Follow a callable into the user's code and data. Installed code is taken to be constant."""
    seen: dict[Hashable, tuple[int, Any]] = {}

    def visit(value: Any, names: frozenset[str], depth: int) -> Any:
        if value is None or isinstance(value, numbers.Number | str | bytes | np.generic):
            return type(value), repr(value)
        if isinstance(value, tuple) and depth <= _MAX_DEPTH:  # equal ones need not be one object
            return type(value), tuple(visit(part, names, depth + 1) for part in value)
        visited = (id(value), names if isinstance(value, types.ModuleType) else None)
        if visited in seen:
            return seen[visited][0]
        seen[visited] = (len(seen), value)
        if depth > _MAX_DEPTH or isinstance(value, jax.Array):
            return _Identity(value)
        if isinstance(value, np.ndarray):
            return _digest(value)
        if isinstance(value, types.FunctionType):
            names = frozenset(_names_in(value.__code__))
        kind, parts = _open(value, names)
        return kind, tuple(visit(part, names, depth + 1) for part in parts)

    return visit(function, frozenset(), 0)


def _open(value: Any, names: frozenset[str]) -> tuple[Any, list[Any]]:
    """What a value is, and the values inside it. ``names`` are those that the code mentions."""
    if isinstance(value, list | set | frozenset):
        return type(value), list(value)
    if isinstance(value, dict):
        return type(value), [part for item in value.items() for part in item]
    if isinstance(value, functools.partial):
        return functools.partial, [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return types.MethodType, [value.__func__, value.__self__]
    if isinstance(value, property):
        return property, [value.fget]
    if isinstance(value, staticmethod | classmethod):
        return type(value), [value.__func__]
    if isinstance(value, types.FunctionType):
        cells = [_contents(cell) for cell in value.__closure__ or ()]
        if _is_installed(value.__module__):
            return _Identity(value), cells
        used = _entries(value.__globals__, names)
        return value.__code__, [cells, used, value.__defaults__, value.__kwdefaults__]
    if isinstance(value, types.ModuleType):
        return _Identity(value), [] if _is_installed(value.__name__) else [
            _entries(vars(value), names)
        ]
    if isinstance(value, type):
        own = [base for base in value.__mro__ if not _is_installed(base.__module__)]
        return _Identity(value), [dict(vars(base)) for base in own]
    if isinstance(value, types.SimpleNamespace) or not _is_installed(type(value).__module__):
        slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
        return _Identity(value), [type(value), getattr(value, "__dict__", None), slots]
    if hasattr(value, "to_numpy"):  # a data frame or series, which can be edited in place
        return _Identity(value), [np.asarray(value)]
    return _Identity(value), []


def _digest(array: np.ndarray) -> Hashable:
    data = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return array.shape, array.dtype, hashlib.sha1(data, usedforsecurity=False).digest()


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _entries(scope: dict[str, Any], names: frozenset[str]) -> dict[str, Any]:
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
