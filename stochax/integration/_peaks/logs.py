"""Evaluate log|f| from the jaxpr of f, without ever forming an exponential.

Far from a narrow peak, f underflows to zero and has no gradient. Its logarithm still has one.
Terms of a sum are taken to be positive, which is enough for a search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.scipy.special import logsumexp

from stochax._core.running.noise import Uniforms
from stochax._core.trees.arrays import AnyArray

_MOVES = {"broadcast_in_dim", "concatenate", "convert_element_type", "copy", "reshape", "slice"}
_MOVES |= {"squeeze", "stack", "transpose"}
_LEAST = -1e30
"""Stands for the logarithm of zero, whose derivatives would be NaN."""


class Log(NamedTuple):
    """An array, held as the logarithm of its absolute value."""

    value: AnyArray


class LogEvaluator:
    """An interpreter of jaxprs that returns log |result|.

    If ``choice`` is above zero, it seeds a random choice of one term in each sum, and the other
    terms are dropped. A climb then finds that term's own peak, even where a broader one hides it.
    """

    def __init__(self, choice: jax.Array) -> None:
        self._single = choice > 0
        self._table, self._drawn = Uniforms(choice * np.uint32(0x9E3779B9), jnp.uint32(1)), 0

    def __call__(self, closed: Any, *arguments: AnyArray) -> jax.Array:
        return _log(self._run(closed.jaxpr, closed.consts, arguments)[0])

    def _run(self, jaxpr: Any, constants: Any, arguments: Any) -> list[Any]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atoms: Any) -> list[Any]:
            return [x.val if isinstance(x, Literal) else known[x] for x in atoms]

        for equation in jaxpr.eqns:
            results = self._apply(equation, read(equation.invars))
            known |= zip(equation.outvars, results, strict=True)
        return read(jaxpr.outvars)

    def _apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name, settings = equation.primitive.name, equation.params
        if name in ("jit", "pjit"):
            return self._run(settings["jaxpr"].jaxpr, settings["jaxpr"].consts, inputs)
        if name == "exp":
            return [Log(_plain(inputs[0]))]
        floats = all(x.aval.dtype.kind == "f" for x in equation.outvars)
        if floats and any(isinstance(x, Log) for x in inputs):
            found = self._in_logs(equation, inputs)
            if found is not None:
                return [Log(found)]
        return _bound(equation, list(map(_plain, inputs)))

    def _in_logs(self, equation: Any, inputs: list[Any]) -> Any:
        name, settings = equation.primitive.name, equation.params
        if name == "select_n":
            return _bound(equation, [inputs[0], *map(_log, inputs[1:])])[0]
        logs = list(map(_log, inputs))
        if name in _MOVES:
            return _bound(equation, logs)[0]
        match name:
            case "mul":
                return logs[0] + logs[1]
            case "div":
                return logs[0] - logs[1]
            case "neg" | "abs":
                return logs[0]
            case "integer_pow" | "square" | "sqrt":
                return logs[0] * {"square": 2, "sqrt": 0.5}.get(name, settings.get("y"))
            case "reduce_prod":
                return logs[0].sum(settings["axes"])
            case "reduce_sum":
                return self._sum(logs[0], settings["axes"])
            case "dot_general" if (
                logs[0].ndim == logs[1].ndim == 1 and not equation.outvars[0].aval.ndim
            ):
                return self._sum(logs[0] + logs[1], (0,))
            case "add" | "add_any" | "sub" if all(map(_may_be_term, inputs, equation.invars)):
                return self._sum(jnp.stack(jnp.broadcast_arrays(*logs)), (0,))
        return None

    def _sum(self, logs: jax.Array, axes: tuple[int, ...]) -> jax.Array:
        place = self._drawn + np.arange(logs.size).reshape(logs.shape)
        self._drawn += logs.size
        marks = jnp.where(logs > _LEAST / 2, self._table.at(place), 0)
        kept = ~self._single | (marks == marks.max(axes, keepdims=True))
        return logsumexp(jnp.where(kept, logs, _LEAST), axes)


def _may_be_term(given: Any, atom: Any) -> bool:
    """False for a nonzero constant, as in 1 − exp(x), where adding the sizes would be far off."""
    return isinstance(given, Log) or not isinstance(atom, Literal) or not np.any(atom.val)


def _bound(equation: Any, inputs: list[Any]) -> list[Any]:
    """The results of one equation, on other inputs."""
    primitive = equation.primitive
    settings = primitive.get_bind_params(equation.params)
    functions, settings = settings if isinstance(settings, tuple) else ((), settings)
    results = primitive.bind(*functions, *inputs, **settings)
    return results if primitive.multiple_results else [results]


def _plain(given: Any) -> AnyArray:
    return jnp.exp(given.value) if isinstance(given, Log) else given


def _log(given: Any) -> jax.Array:
    if isinstance(given, Log):
        return given.value
    return jnp.where(given == 0, _LEAST, jnp.log(jnp.abs(jnp.where(given == 0, 1, given))))
