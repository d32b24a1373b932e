"""What each result of a function is computed from, by its trace."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal, subjaxprs
from jax.interpreters.partial_eval import dce_jaxpr

from stochax._core.trees.arrays import PyTree


class Dependence(NamedTuple):
    """``entries`` is the size of the point's leaves that are read. Data are captured arrays."""

    entries: int
    has_data: bool


def dependence(function: Callable[..., dict[str, Any]], point: PyTree) -> dict[str, Dependence]:
    """The dependence of each array in the dict ``function(point)``."""
    closed, results = jax.make_jaxpr(function, return_shape=True)(point)
    found = {}
    for name in results:
        jaxpr, _ = dce_jaxpr(closed.jaxpr, [other == name for other in sorted(results)])
        entries = sum(x.aval.size for x in jaxpr.invars)  # type: ignore[attr-defined]
        found[name] = Dependence(entries, _has_data(jaxpr))
    return found


def _has_data(jaxpr: Any) -> bool:
    captured = set(jaxpr.constvars)
    used = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    own = any((isinstance(x, Literal) or x in captured) and x.aval.size > 1 for x in used)
    return own or any(map(_has_data, subjaxprs(jaxpr)))
