"""Part a trace from the NumPy arrays that it captured, which the user may later edit in place."""

import weakref
from typing import Any

import jax
import numpy as np
from jax.core import eval_context
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from stochax._core.compiling.jaxprs import constants


def forget_conversions(closed: Any) -> bool:
    """Make JAX convert these captured arrays anew. Returns whether it had any on record.

    JAX makes one 32-bit copy of a float64 array, and uses it for as long as any trace holds it,
    whatever the array has become. It drops the record when a weak reference says that the copy has
    died, so this tells it just that.
    """
    copies = [
        x for x in constants(closed) if isinstance(x, np.ndarray) and type(x) is not np.ndarray
    ]
    records = [each for x in copies for each in weakref.getweakrefs(x) if each.__callback__]
    for record in dict(zip(map(id, records), records, strict=True)).values():
        record.__callback__(record)
    return bool(records)


def detached(part: Any) -> Any:
    """A jaxpr, or a parameter of one of its operations, with its own copy of each array."""
    if isinstance(part, tuple | list):
        return _rebuilt(part, [*map(detached, part)])
    if not isinstance(part, ClosedJaxpr | Jaxpr) or not any(map(_is_shared, constants(part))):
        return part
    jaxpr = getattr(part, "jaxpr", part)

    def atoms(given: Any) -> list[Any]:
        return [Literal(_copy(x.val), x.aval) if isinstance(x, Literal) else x for x in given]

    equations = [
        each.replace(
            invars=atoms(each.invars), params={k: detached(x) for k, x in each.params.items()}
        )
        for each in jaxpr.eqns
    ]
    jaxpr = jaxpr.replace(eqns=equations, outvars=atoms(jaxpr.outvars))
    return ClosedJaxpr(jaxpr, [*map(_copy, part.consts)]) if hasattr(part, "consts") else jaxpr


def _rebuilt(old: Any, items: list[Any]) -> Any:
    if all(new is each for new, each in zip(items, old, strict=True)):
        return old
    return getattr(old, "_make", type(old))(items)


def _is_shared(value: Any) -> bool:
    """On a CPU, even a JAX array may lie in the memory of the NumPy array that it was made from."""
    if isinstance(value, jax.Array):
        plain = isinstance(value.dtype, np.dtype) and not (value.committed or value.weak_type)
        return plain and jax.default_backend() == "cpu"
    return isinstance(value, np.ndarray)


def _copy(value: Any) -> Any:
    if not _is_shared(value):
        return value
    with eval_context():
        return value.copy() if isinstance(value, np.ndarray) else np.array(value)
