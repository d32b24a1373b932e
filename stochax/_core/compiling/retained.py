"""What is kept between calls, by us and by JAX on our behalf, and when it is all dropped."""

import gc
import threading
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from stochax._core.compiling.jaxprs import constants

MOST_BYTES = 2**27
"""The most that cached functions may hold, besides the one that holds most."""
_COPIES = 4
"""A captured array is in the trace, in its lowered form and in each compiled program."""
_MOST_OBJECTS = 2000
_SCOPES = ("__globals__", "__builtins__")

lock = threading.RLock()
programs: dict[Any, Any] = {}
"""The cache of `compile_once`, with the most recently used entry last."""
_bytes: dict[str, int] = {}
_counted: set[int] = set()
_precisions: set[bool] = set()


def retain(digest: str, function: Any, jaxpr: Any) -> None:
    """Count the memory of a function that is about to be cached, and make room for it.

    A cache keeps the function itself alive, and so all that it refers to.
    """
    if jaxpr is None or digest in _bytes:
        return
    held = {id(array): array.nbytes for array in _arrays_behind(function)}
    copied = _COPIES * sum(getattr(array, "nbytes", 0) for array in constants(jaxpr))
    with lock:
        sizes = [*_bytes.values(), copied + sum(held[each] for each in held.keys() - _counted)]
        if sum(sizes) - max(sizes) > MOST_BYTES:
            forget_all()
        _bytes[digest] = copied + sum(held[each] for each in held.keys() - _counted)
        _counted.update(held)


def _arrays_behind(function: Any) -> Iterator[Any]:
    """The arrays nearest to a function, in its closure or its attributes but not its globals."""
    found, seen = [function], {id(function)}
    for each in found:
        if isinstance(each, np.ndarray | jax.Array):
            yield base if isinstance(base := getattr(each, "base", None), np.ndarray) else each
        elif not isinstance(each, type | types.ModuleType | types.CodeType):
            seen |= {
                id(getattr(each, name)) for name in _SCOPES if type(each) is types.FunctionType
            }
            new = {id(x): x for x in gc.get_referents(each)[:_MOST_OBJECTS] if id(x) not in seen}
            found += [*new.values()][: _MOST_OBJECTS - len(found)]
            seen.update(new)


def forget_other_precision() -> None:
    """Drop all traces if the x64 setting has changed, as it does when a user heeds a warning.

    While a trace exists, JAX keeps the NumPy arrays that it captured at the precision of that time.
    Tracing the same arrays at the other precision would fail.
    """
    x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    if _precisions - {x64}:
        _precisions.clear()
        forget_all()
    _precisions.add(x64)


def forget_all() -> None:
    """Drop every trace and program. JAX has no public way to drop only some."""
    with lock:
        for each in (programs, _bytes, _counted):
            each.clear()
    jax.clear_caches()
    gc.collect()
