"""Evaluate a program when its discrete inputs are all set to one value, or to two in turn."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.enumerated.program import Program, Values, among
from stochax._conditional.enumerated.reads import ELEMENTWISE
from stochax._core.compiling.jaxprs import applied

_SINGULAR = {
    *("log", "log1p", "lgamma", "exp", "expm1", "sqrt", "rsqrt"),
    *("mul", "div", "pow", "square", "integer_pow"),
}
_RESHAPING = ("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose")


def at_values(
    program: Program, known: Values, given: Values, wanted: list[Any], smooth: set[Any]
) -> list[Any]:
    """Some variables, when the discrete inputs are as ``given``. The others are ``known``.

    A scalar stands for an array full of it, as long as it can. So ``log(sd[z])`` is computed once.

    Args:
        smooth: The variables that depend on the real parameters.
    """

    def apply(equation: Any, inputs: list[Any]) -> list[Any]:
        name, settings = equation.primitive.name, equation.params
        alike = [not np.ndim(x) for x in inputs]
        if all(alike) and name in _RESHAPING:
            return inputs
        if (
            name == "gather"
            and alike[1]
            and not settings["dimension_numbers"].operand_batching_dims
        ):
            *rows, width = equation.invars[1].aval.shape
            index = jnp.broadcast_to(inputs[1], (*[1] * len(rows), width))
            (row,) = applied(equation, [_whole(equation.invars[0], inputs[0]), index])
            return [row.reshape(()) if row.size == 1 else _whole(equation.outvars[0], row)]
        if not (all(alike) and name in ELEMENTWISE):
            inputs = list(map(_whole, equation.invars, inputs))
        return _guarded(equation, inputs, [among(x, smooth) for x in equation.invars])

    return list(map(_whole, wanted, program.run(known | given, wanted, apply)))


def _whole(variable: Any, value: Any) -> Any:
    shape = variable.aval.shape
    return value if np.shape(value) == shape else jnp.broadcast_to(value, shape)


def _guarded(equation: Any, inputs: list[Any], smooth: list[bool]) -> list[Any]:
    """An impossible value has a chance of zero, but zero times its infinite slope would be NaN.

    So no derivative passes a result that is not finite, nor a factor that is fixed at zero.
    """
    name, results = equation.primitive.name, applied(equation, inputs)
    moving = [
        flag and jnp.issubdtype(jnp.result_type(x), np.floating)
        for x, flag in zip(inputs, smooth, strict=True)
    ]
    custom = name == "custom_jvp_call" and len(results) == 1
    custom = custom and all(np.shape(x) == results[0].shape for x in inputs)
    if not (any(moving) and (name in _SINGULAR or custom)):
        return results
    regular = jnp.isfinite(results[0])
    if name == "mul" and not all(moving):
        regular &= inputs[moving.index(False)] != 0
    pairs = zip(inputs, moving, strict=True)
    held = [jnp.where(regular, x, jax.lax.stop_gradient(x)) if flag else x for x, flag in pairs]
    return applied(equation, held)
