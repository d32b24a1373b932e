"""Evaluate log|f| from the jaxpr of f, without ever forming an exponential.

Far from a narrow peak, f underflows to zero and has no gradient. Its logarithm still has one. So
has that of each of its terms, which leads to the term's own peak even where a broader one hides it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.terms import Log
from stochax._core.compiling.jaxprs import applied, carry_of, interpreted, is_logaddexp
from stochax._core.trees.arrays import AnyArray, is_traced
from stochax._core.trees.records import record, static

UNFOLLOWED = (TypeError, ValueError, NotImplementedError)
"""What JAX raises if f cannot be followed in logarithms, or has no second derivative."""
_MOVES = [
    "broadcast_in_dim",
    "concatenate",
    "convert_element_type",
    "copy",
    "dynamic_slice",
    "dynamic_update_slice",
    "gather",
    "name",
    "pad",
    "reshape",
    "rev",
    "scatter",
    "select_n",
    "slice",
    "split",
    "squeeze",
    "stack",
    "transpose",
    "unstack",
]
_OF_EXPONENTS = {"add": "mul", "sub": "div", "reduce_sum": "reduce_prod"}
"""What an operation on exponents does to their exponentials."""
_LOOP_STRIDE = np.uint32(0x85EBCA6B)


@record
class Value:
    """An array that depends on the point.

    Attributes:
        log: The array in logarithms, if an exponential or a quotient has gone into it.
        exponent: Whether ``log`` is that of the array's exponential, as after a ``logsumexp``.
        summed: Whether ``log`` may have several terms.
    """

    plain: AnyArray
    log: Log | None = None
    exponent: bool = static(default=False)
    summed: bool = static(default=False)


def in_logs(closed: Any, x: AnyArray, choice: AnyArray) -> Value:
    """The result of a jaxpr, with its ``log``. ``choice`` seeds the term that is followed."""
    (result,) = _Interpreter(choice, np.uint32(0)).run(closed, [Value(x)])
    result = result if isinstance(result, Value) else Value(result)
    return Value(result.plain, _log(result), summed=result.summed and not result.exponent)


class _Interpreter:
    def __init__(self, choice: AnyArray, first: AnyArray) -> None:
        self._choice, self._place = choice, first

    def run(self, closed: Any, arguments: list[Any]) -> list[Any]:
        return interpreted(closed, arguments, self._apply)

    def _apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name, settings = equation.primitive.name, equation.params
        if not any(isinstance(x, Value) for x in inputs):
            return applied(equation, inputs)
        if name in ("cond", "scan", "while"):
            return getattr(self, f"_{name}")(inputs, equation=equation, **settings)
        if is_logaddexp(equation):
            (plain,) = applied(equation, list(map(_plain, inputs)))
            return [Value(plain, self._add([_log(x, True) for x in inputs]), True, True)]
        if name in ("jit", "remat2", "checkpoint", "closed_call"):
            return self.run(settings.get("jaxpr") or settings["call_jaxpr"], inputs)
        plain = applied(equation, list(map(_plain, inputs)))
        if name in ("custom_jvp_call", "custom_vjp_call"):  # only `plain` keeps the user's rule
            inner = self.run(settings["call_jaxpr"], inputs)
            return [x if _has_log(x) else Value(own) for x, own in zip(inner, plain, strict=True)]
        found = self._with_logs(equation, inputs, plain) if all(map(_is_float, plain)) else None
        return found or list(map(Value, plain))

    def _with_logs(self, equation: Any, inputs: list[Any], plain: list[Any]) -> list[Value] | None:
        name, settings = equation.primitive.name, equation.params
        known = list(filter(_has_log, inputs))
        summed, exponent = any(x.summed for x in known), any(x.exponent for x in known)
        if name == "exp":
            return [Value(plain[0], _log(inputs[0], True), False, summed and exponent)]
        if name == "logistic":
            return [Value(plain[0], Log.of_exp(jax.nn.log_sigmoid(_plain(inputs[0]))))]
        if name == "log" and known and not exponent:
            return [Value(plain[0], known[0].log, True, summed)]
        quotient = name == "div" and isinstance(inputs[1], Value)
        power = inputs[1] if name == "pow" else settings.get("y", -(name == "rsqrt"))
        decays = quotient or isinstance(power, Value) or is_traced(power) or np.min(power) < 0
        if not (known or decays):
            return None
        logs = [_log(x, exponent) if _is_float(_plain(x)) else _plain(x) for x in inputs]
        if name in _MOVES and any(isinstance(x, Log) for x in logs):
            fields = [[x[k] if isinstance(x, Log) else x for x in logs] for k in range(5)]
            moved = zip(plain, *(applied(equation, each) for each in fields), strict=True)
            return [Value(own, Log(*parts), exponent, summed) for own, *parts in moved]
        name, before = _OF_EXPONENTS.get(name) if exponent else name, self._place
        if not isinstance(logs[0], Log):
            return None
        log = self._rule(name, settings, logs, _plain(inputs[-1]))
        summed = (summed or self._place is not before) and settings.get("y", 0) >= 0
        return log and [Value(plain[0], log, exponent, summed)]

    def _rule(self, name: Any, settings: Any, logs: list[Log], last: AnyArray) -> Log | None:
        first = logs[0]
        match name:
            case "mul":
                return first.times(logs[1])
            case "div":
                return first.times(logs[1].power(-1))
            case "neg" | "abs":
                return first._replace(sign=getattr(jax.lax, name)(first.sign))
            case "integer_pow" | "pow" | "square" | "sqrt" | "rsqrt":
                powers = {"square": 2, "sqrt": 0.5, "rsqrt": -0.5, "pow": last}
                return first.power(powers.get(name, settings.get("y")))
            case "reduce_prod":
                return first.product(settings["axes"])
            case "reduce_sum" if first.whole.size:
                return self._sum(first, settings["axes"])
            case "reduce_max":
                top = first.whole.max(settings["axes"])
                return self._sum(first, settings["axes"])._replace(whole=top)
            case "max":
                top = jnp.maximum(*(jnp.where(x.sign > 0, x.whole, -1e30) for x in logs))
                return self._add(logs)._replace(sign=jnp.ones_like(top), whole=top)
            case "add" | "add_any":
                return self._add(logs)
            case "sub":
                return self._add([first, logs[1]._replace(sign=-logs[1].sign)])
            case "dot_general" if min(x.whole.ndim for x in logs) == 1:
                return self._dot(logs, *settings["dimension_numbers"])
        return None

    def _sum(self, log: Log, axes: tuple[int, ...]) -> Log:
        first, self._place = self._place, self._place + np.uint32(log.whole.size)
        return log.sum(tuple(axes), self._choice, first)

    def _add(self, logs: list[Log]) -> Log:
        return self._sum(jax.tree.map(lambda *x: jnp.stack(jnp.broadcast_arrays(*x)), *logs), (0,))

    def _dot(self, logs: list[Log], summed: Any, batched: Any) -> Log | None:
        """The product of a vector with a vector or a matrix."""
        if batched[0] or len(summed[0]) != 1:
            return None
        rank = max(x.whole.ndim for x in logs)
        left, right = (
            Log(*(jnp.array(jnp.moveaxis(part, axis, -1), ndmin=rank) for part in log))
            for log, (axis,) in zip(logs, summed, strict=True)
        )
        return self._sum(left.times(right), (rank - 1,))

    def _pass(self, closed: Any, arguments: list[Any], turn: AnyArray) -> list[Any]:
        """Run a branch, or one turn of a loop. Each turn numbers its terms differently."""
        return _Interpreter(self._choice, jnp.uint32(self._place + turn + 1) * _LOOP_STRIDE).run(
            closed, arguments
        )

    def _cond(self, inputs: list[Any], branches: Any, **_: Any) -> list[Any]:
        sums: list[bool] = []

        def branch(number: int) -> list[Value]:
            results = self._pass(branches[number], inputs[1:], np.uint32(number))
            sums.extend(x.summed for x in results if _has_log(x))
            return _alike(results)

        options = [functools.partial(branch, number) for number in range(len(branches))]
        results = self._past(jax.lax.switch(_plain(inputs[0]), options))
        return [Value(x.plain, x.log if sums else None, summed=any(sums)) for x in results]

    def _scan(
        self, inputs: list[Any], equation: Any, jaxpr: Any, length: int, reverse: bool, **_: Any
    ) -> Any:
        start, end = carry_of(equation)

        def step(carry: list[Value], row: Any) -> Any:
            results = self._pass(jaxpr, [*inputs[:start], *carry, *row[1:]], row[0])
            return _alike(results[: len(carry)]), results[len(carry) :]

        rows = [np.arange(length, dtype=np.uint32), *inputs[end:]]
        carry, stacked = jax.lax.scan(step, _alike(inputs[start:end]), rows, reverse=reverse)
        return self._past([*carry, *stacked])

    def _while(self, inputs: list[Any], cond_jaxpr: Any, body_jaxpr: Any, **sizes: Any) -> Any:
        start, end = sizes["cond_nconsts"], sizes["cond_nconsts"] + sizes["body_nconsts"]

        def goes_on(state: Any) -> jax.Array:
            return _plain(self._pass(cond_jaxpr, [*inputs[:start], *state[1]], state[0])[0])

        def step(state: Any) -> Any:
            turn, carry = state
            return turn + 1, _alike(self._pass(body_jaxpr, [*inputs[start:end], *carry], turn))

        return self._past(
            jax.lax.while_loop(goes_on, step, (np.uint32(0), _alike(inputs[end:])))[1]
        )

    def _past(self, results: list[Any]) -> list[Any]:
        """Move the numbering past a branch or a loop."""
        self._place = self._place + np.uint32(2**20)
        return results


def _alike(values: list[Any]) -> list[Value]:
    """The values in one structure, which the branches of a ``cond`` or the turns of a loop need."""
    return [
        Value(_plain(x), _log(x) if _is_float(_plain(x)) else None, summed=True) for x in values
    ]


def _is_float(x: AnyArray) -> bool:
    return jnp.issubdtype(jax.typeof(x).dtype, np.floating)


def _has_log(given: Any) -> bool:
    return isinstance(given, Value) and given.log is not None


def _plain(given: Any) -> AnyArray:
    return given.plain if isinstance(given, Value) else given


def _log(given: Any, exponent: bool = False) -> Log:
    """The value in logarithms. If it is an ``exponent``, its exponential."""
    if _has_log(given) and given.exponent == exponent:
        return given.log
    plain = jnp.asarray(_plain(given))
    plain = plain if _is_float(plain) else plain.astype(float)
    return Log.of_exp(plain) if exponent else Log.of(plain)
