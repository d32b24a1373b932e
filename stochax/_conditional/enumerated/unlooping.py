"""Rewrite a jaxpr with no calls, and with as little as possible left inside its scans.

A scan seldom needs to be one. A carry that only holds the last row is a shifted array, and one that
adds up terms is a cumulative sum. Once every carry's history is known, the body is a ``vmap``.
"""

from typing import Any

import jax
import jax.numpy as jnp

from stochax._conditional.enumerated.program import Program, among, variables
from stochax._core.compiling.jaxprs import applied, carry_of

CALLS = ("jit", "closed_call", "remat2", "checkpoint")


def called(equation: Any) -> Any:
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def unlooped(closed: Any, marked: list[bool]) -> Program:
    """Only the loops that depend on a ``marked`` input are rewritten."""
    program = Program(closed)

    def flat(*inputs: Any) -> list[Any]:
        marks = {id(x): x for x, mark in zip(inputs, marked, strict=True) if mark}

        def apply(equation: Any, given: list[Any]) -> list[Any]:
            name, depends = equation.primitive.name, any(id(x) in marks for x in given)
            if name in CALLS:
                inner = Program(called(equation))
                return inner.run(inner.given(given), inner.outputs, apply)
            loops = depends and name == "scan" and equation.params["length"]
            results = _Scan(equation, given).results() if loops else applied(equation, given)
            marks.update({id(x): x for x in results if depends})
            return results

        return program.run(program.given(inputs), program.outputs, apply)

    return Program(jax.make_jaxpr(flat)(*map(_like, program.inputs)))


def _like(variable: Any) -> jax.ShapeDtypeStruct:
    aval = variable.aval
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


class _Scan:
    def __init__(self, equation: Any, given: list[Any]) -> None:
        (start, end), settings = carry_of(equation), equation.params
        self._body = body = unlooped(settings["jaxpr"], [True] * len(given))
        self._length, self._order = settings["length"], -1 if settings["reverse"] else 1
        self._fixed = body.captured | dict(zip(body.inputs[:start], given, strict=False))
        self._first = dict(
            zip(body.inputs[start:end], map(jnp.asarray, given[start:end]), strict=True)
        )
        self._next = dict(zip(self._first, body.outputs, strict=False))
        rows = (jnp.asarray(x)[:: self._order] for x in given[end:])
        self._rows = dict(zip(body.inputs[end:], rows, strict=True))

    def results(self) -> list[Any]:
        body, last = self._body, dict[Any, Any]()
        reads = {carry: body.sources([new]) for carry, new in self._next.items()}
        while left := [carry for carry in self._first if carry not in last]:
            group = min((_closure(carry, reads, left) for carry in left), key=len)
            carry, (first, new) = group[0], (self._first[group[0]], self._next[group[0]])
            if len(group) == 1 and carry not in reads[carry]:
                histories = self._mapped([new])
                last[carry] = histories[0][-1]
            elif len(group) == 1 and self._accumulates(carry):
                (gains,) = self._mapped([new], {carry: jnp.zeros_like(first)})
                histories = [first + jnp.cumsum(gains, 0, first.dtype)]
                last[carry] = first + gains.sum(0, first.dtype)
            else:
                histories = self._scanned(group)
                last |= {each: x[-1] for each, x in zip(group, histories, strict=True)}
            for each, history in zip(group, histories, strict=True):
                self._rows[each] = jnp.concatenate([self._first[each][None], history[:-1]])
        stacked = self._mapped(body.outputs[len(last) :])
        return [*map(last.get, self._first), *(x[:: self._order] for x in stacked)]

    def _step(self, wanted: list[Any], more: dict[Any, Any]) -> tuple[Any, list[Any]]:
        """A function from some variables and a row to those ``wanted``, and the rows it reads."""
        sources = self._body.sources(wanted)
        used = [variable for variable in self._rows if variable in sources]

        def step(own: Any, row: list[Any]) -> list[Any]:
            values = self._fixed | more | dict(own) | dict(zip(used, row, strict=True))
            return list(map(jnp.asarray, self._body.run(values, wanted)))

        return step, [self._rows[variable] for variable in used]

    def _mapped(self, wanted: list[Any], more: Any = ()) -> list[Any]:
        step, rows = self._step(wanted, dict(more))
        return jax.vmap(lambda row: step((), row), axis_size=self._length)(rows)

    def _scanned(self, group: list[Any]) -> list[Any]:
        step, rows = self._step([self._next[carry] for carry in group], {})

        def turn(carries: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            return (new := step(zip(group, carries, strict=True), row)), new

        return jax.lax.scan(turn, [self._first[carry] for carry in group], rows, self._length)[1]

    def _accumulates(self, carry: Any) -> bool:
        """Whether the next value is this one, plus terms that do not depend on it."""
        equations, total = self._body.upstream([new := self._next[carry]]), carry
        while total is not new:
            uses = [each for each in equations for x in variables(each.invars) if x is total]
            if len(uses) != 1 or uses[0].outvars[0].aval.shape != carry.aval.shape:
                return False
            name, result = uses[0].primitive.name, uses[0].outvars[0]
            keeps = name == "convert_element_type" and result.aval.dtype == total.aval.dtype
            if not (
                keeps or name == "add" or (name == "sub" and among(uses[0].invars[0], {total}))
            ):
                return False
            total = result
        return carry.aval.dtype != bool


def _closure(carry: Any, reads: dict[Any, set[Any]], left: list[Any]) -> list[Any]:
    """A carry, and those among the ``left`` that it needs, however indirectly."""
    group = [carry]
    for member in group:
        group += [other for other in left if other in reads[member] and other not in group]
    return group
