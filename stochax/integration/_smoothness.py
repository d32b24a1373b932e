"""Raise an error where a derivative would silently be zero.

The mean of x < θ changes with θ, but each term of its estimate has the derivative zero.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from stochax._core.compiling.jaxprs import hoisted
from stochax._core.trees.arrays import PyTree

_STEPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "atan2"}
_STEPS |= {"argmax", "argmin", "sort", "top_k", "eq", "ne", "lt_to", "le_to"}
_TRUSTED = ("custom_jvp_call", "custom_vjp_call")
_FIXED, _MOVING, _JUMPING = range(3)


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
    moving = moving_leaves(tangents)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in primals]
    _refuse_jumps(name, function, shapes, moving)

    def slope(*leaves: Any) -> PyTree:
        return partial_jvp(function, leaves, moving, [jnp.ones_like(leaves[k]) for k in moving])[1]

    def second_order(primals: Any, tangents: Any) -> tuple[Any, Any]:
        _refuse_jumps(f"the slope of {name}", slope, shapes, moving_leaves(tangents))
        return primals, tangents

    watched = jax.custom_jvp(lambda *leaves: leaves)  # a kink is a jump of the slope
    watched.defjvp(second_order, symbolic_zeros=True)
    return partial_jvp(function, watched(*primals), moving, [tangents[k] for k in moving])


def moving_leaves(tangents: Any) -> list[int]:
    """The indices of the inputs that are being differentiated."""
    return [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]


def partial_jvp(
    function: Any, leaves: Any, moving: list[int], direction: Any
) -> tuple[PyTree, PyTree]:
    """``jax.jvp`` of ``function(*leaves)``, with respect to the ``moving`` leaves only."""

    def of_moving(*changed: Any) -> PyTree:
        given = dict(zip(moving, changed, strict=True))
        return function(*(given.get(k, leaf) for k, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, [leaves[k] for k in moving], list(direction))


def _refuse_jumps(name: str, function: Any, shapes: list[Any], moving: list[int]) -> None:
    """Raise if an output depends on a moving input, and its derivative does not."""

    def slope(*both: Any) -> PyTree:
        return partial_jvp(function, both[: len(shapes)], moving, both[len(shapes) :])[1]

    values, slopes = _used(function, shapes), _used(slope, shapes + [shapes[k] for k in moving])
    if np.any(values[:, moving] & ~slopes[:, len(shapes) :]):
        raise TypeError(
            f"This estimate cannot be differentiated: {name} depends on the parameter only through "
            "jumps, as a Boolean or an integer does, so its derivative would be a false zero. "
            "Smooth the jump with jax.nn.sigmoid, or put the parameter in a distribution of fixed "
            "support and pass a fixed proposal."
        )


def _used(function: Callable[..., PyTree], arguments: list[Any]) -> np.ndarray:
    """For each output, which arguments it depends on."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    outputs = np.eye(len(jaxpr.outvars), dtype=bool).tolist()
    return np.array([dce_jaxpr(jaxpr, output)[1][-len(arguments) :] for output in outputs])


def may_jump(jaxpr: Any, moving: list[bool]) -> bool:
    """Whether a result depends on a comparison or a rounding of what the ``moving`` inputs sway."""
    return _JUMPING in _followed(jaxpr, [_MOVING if each else _FIXED for each in moving])


def _followed(jaxpr: Any, given: list[int]) -> list[int]:
    """For each result, whether it is fixed, moves with the parameter, or may jump as it does."""
    known = dict(zip(jaxpr.invars, given, strict=True))

    def read(atoms: Any) -> list[int]:
        return [_FIXED if isinstance(x, Literal) else known.get(x, _FIXED) for x in atoms]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, read(equation.invars)
        inner, state = list(jaxprs_in_params(equation.params)), max(inputs, default=_FIXED)
        results = [state] * len(equation.outvars)
        if name == "stop_gradient" or state == _FIXED:
            continue
        if name in _TRUSTED:  # whoever wrote the rule has said what the derivative is
            pass
        elif name in ("jit", "remat2") or (name == "scan" and not any(_looped(equation, inner[0]))):
            results = _followed(inner[0], inputs)
        elif inner:
            parts = [_followed(part, [state] * len(part.invars)) for part in inner]
            results = [max(state, *(x for part in parts for x in part))] * len(results)
        elif name in _STEPS or (name == "convert_element_type" and _is_whole(equation.outvars[0])):
            results = [_JUMPING] * len(results)
        known |= zip(equation.outvars, results, strict=True)
    return read(jaxpr.outvars)


def _looped(equation: Any, body: Any) -> list[bool]:
    """Which results of a scan are carried from turn to turn. The others gain an axis."""
    pairs = zip(equation.outvars, body.outvars, strict=True)
    return [outer.aval.ndim == inner.aval.ndim for outer, inner in pairs]


def _is_whole(variable: Any) -> bool:
    return not jnp.issubdtype(variable.aval.dtype, np.inexact)
