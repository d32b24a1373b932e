"""In a user-defined kernel state, tell what is computed from the point from what persists."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from stochax._core.trees.arrays import AnyArray, PyTree
from stochax._model.target import Target


def derived_leaves(init: Callable[..., Any], position: AnyArray, target: Target) -> PyTree:
    """For each leaf of the state, whether ``init`` computes it from the position or the density."""

    def traced(position: jax.Array, power: jax.Array) -> Any:
        return init(position, target._view(lambda at: power * target._density(at)))

    closed, shapes = jax.make_jaxpr(traced, return_shape=True)(position, 1.0)
    return jax.tree.unflatten(jax.tree.structure(shapes), _reached(closed.jaxpr, [True, True]))


def _reached(jaxpr: Any, inputs: list[bool]) -> list[bool]:
    """Which results depend on the flagged inputs. ``0 * x`` does not: it is a way to write 0."""
    flags = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Any) -> list[bool]:
        return [not isinstance(atom, Literal) and flags.get(atom, False) for atom in atoms]

    for equation in jaxpr.eqns:
        kind, given = equation.primitive.name, read(equation.invars)
        zero = any(isinstance(x, Literal) and not np.any(x.val) for x in equation.invars)
        results = [any(given) and not (kind == "mul" and zero)] * len(equation.outvars)
        if kind == "jit":
            results = _reached(equation.params["jaxpr"].jaxpr, given)
        flags.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)
