"""Part a trace from the NumPy arrays that it captured, which the user may later edit in place."""

from typing import Any
from weakref import getweakrefs

import jax
import numpy as np
from jax.core import eval_context
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from stochax._core.compiling.fingerprint import is_from_jax, runs_users_code
from stochax._core.compiling.jaxprs import constants
from stochax._core.compiling.retained import lock


def forget_conversions(closed: Any) -> bool:
    """Make JAX convert these captured arrays anew. Returns whether it had any on record.

    JAX makes one 32-bit copy of a float64 array, and uses it for as long as any trace holds it,
    whatever the array has become. It drops the record when a weak reference says that the copy has
    died, so this tells it just that.
    """
    copies = {id(x): x for x in constants(closed) if _is_jaxs_copy(x)}.values()
    with lock:
        return bool([r.__callback__(r) for x in copies for r in getweakrefs(x) if r.__callback__])


def _is_jaxs_copy(value: Any) -> bool:
    return isinstance(value, np.ndarray) and type(value).__module__.startswith("jax")


def detached(closed: Any) -> Any:
    """The jaxpr with its own copy of each array, at any depth."""
    done: dict[int, Any] = {}

    bodies: set[int] = set()  # JAX may have written these, but around the user's code

    def once(part: Any) -> Any:  # so that what was one array or one function stays one
        if id(part) not in done:
            done[id(part)] = copied(part)
        return done[id(part)]

    def atoms(given: Any) -> list[Any]:
        return [Literal(once(x.val), x.aval) if isinstance(x, Literal) else x for x in given]

    def copied(part: Any) -> Any:
        if type(part) is tuple:
            return tuple(map(once, part))
        if _is_shared(part):
            return part.copy() if isinstance(part, np.ndarray) else np.array(part)
        if not isinstance(part, ClosedJaxpr | Jaxpr) or not _may_share(part, id(part) in bodies):
            return part
        jaxpr: Any = getattr(part, "jaxpr", part)
        loops = (each for each in jaxpr.eqns if each.primitive.name in ("scan", "while", "cond"))
        bodies.update(map(id, jax.tree.leaves([each.params for each in loops])))
        equations = [
            each.replace(
                invars=atoms(each.invars), params={k: once(x) for k, x in each.params.items()}
            )
            for each in jaxpr.eqns
        ]
        jaxpr = jaxpr.replace(eqns=equations, outvars=atoms(jaxpr.outvars))
        return ClosedJaxpr(jaxpr, [*map(once, part.consts)]) if hasattr(part, "consts") else jaxpr

    with eval_context():
        return once(closed)


def _may_share(part: Any, is_body: bool) -> bool:
    """JAX's own functions are left as they are, since JAX has cached its work on them."""
    own = is_from_jax(part) and not any(map(runs_users_code, getattr(part, "jaxpr", part).eqns))
    return (is_body or not own or bool(getattr(part, "consts", ()))) and any(
        map(_is_shared, constants(part))
    )


def _is_shared(value: Any) -> bool:
    """On a CPU, even a JAX array may lie in the memory of the NumPy array that it was made from."""
    if isinstance(value, jax.Array):
        plain = isinstance(value.dtype, np.dtype) and not (value.committed or value.weak_type)
        return plain and jax.default_backend() == "cpu"
    return isinstance(value, np.ndarray)
