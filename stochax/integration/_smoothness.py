"""Refuse a derivative that would be a silent zero.

The mean of x < θ changes with θ, while each of its terms has the derivative zero.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters.partial_eval import dce_jaxpr

from stochax._core.arrays import PyTree
from stochax._core.compiling import hoisted


def smoothly(name: str, function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """``function(*inputs)``, whose derivative raises if some input acts only through jumps."""
    leaves, structure = jax.tree.flatten((hoisted(function, *inputs), inputs))

    def flat(*leaves: Any) -> PyTree:
        closed, inputs = jax.tree.unflatten(structure, leaves)
        return closed(*inputs)

    guarded = jax.custom_jvp(flat)
    guarded.defjvp(functools.partial(_derivative, name, flat), symbolic_zeros=True)
    return guarded(*leaves)


def _derivative(name: str, function: Any, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
    point, direction = [primals[k] for k in moving], [tangents[k] for k in moving]

    def value(*changed: Any) -> PyTree:
        given = dict(zip(moving, changed, strict=True))
        return function(*(given.get(k, primal) for k, primal in enumerate(primals)))

    felt = _used(lambda *direction: jax.jvp(value, point, list(direction))[1], point)
    if any(matters and not seen for matters, seen in zip(_used(value, point), felt, strict=True)):
        raise TypeError(
            f"This estimate cannot be differentiated: {name} depends on the parameter only through "
            "jumps, as a Boolean or an integer does, so its derivative would be a false zero. "
            "Smooth the jump with jax.nn.sigmoid, or put the parameter in the distribution and "
            "pass a fixed proposal."
        )
    return jax.jvp(value, point, direction)


def _used(function: Callable[..., PyTree], arguments: list[Any]) -> list[bool]:
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][-len(arguments) :]
