"""Make safe the operations by which a function leaves JAX: callbacks, and a solver's own errors."""

import dataclasses
import functools
import inspect
import re
import threading
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import subjaxprs

from stochax._core.compiling.jaxprs import applied, interpreted

CALLBACKS = ("pure_callback", "io_callback")
OUT_OF_STEPS = (
    "A solver that runs out of steps gives NaN: raise its `max_steps`, use one for stiff "
    "equations, or narrow the priors."
)
WHERE_IT_FAILS = (
    "Have it return NaN where it cannot compute, or declare `constraints` that keep the chains "
    "away from there."
)
_turn = threading.RLock()
"""One lock serves all callbacks, since those for a value and for its gradient may share memory."""


@dataclasses.dataclass(frozen=True)
class _InTurn:
    callback: Any

    def __call__(self, *arguments: Any) -> Any:
        with _turn:
            return self.callback(*arguments)


def one_at_a_time(equation: Any) -> Any:
    """A callback that waits for all others, unless its function is marked ``thread_safe``."""
    callback = equation.params["callback"]
    function = getattr(callback, "callback_func", None)
    layers = function, getattr(function, "func", None)  # the second is that of a partial
    if isinstance(callback, _InTurn) or any(getattr(x, "thread_safe", False) for x in layers):
        return equation
    return equation.replace(params=equation.params | {"callback": _InTurn(callback)})


def _functions(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        if equation.primitive.name in CALLBACKS:
            yield getattr(equation.params["callback"], "callback_func", None)
    for part in subjaxprs(jaxpr):
        yield from _functions(part)


def _reports_a_solver(function: Any) -> bool:
    if getattr(function, "__module__", "") != "equinox._errors":
        return False
    messages = inspect.getclosurevars(function).nonlocals.get("msgs", ())
    return any("maximum number of" in str(each) for each in messages)


def has_solver(jaxpr: Any) -> bool:
    """Whether it calls one of diffrax or Optimistix, which raises if it runs out of steps."""
    return any(map(_reports_a_solver, _functions(jaxpr)))


def is_solvers_check(equation: Any) -> bool:
    named = equation.primitive.name == "jit" and "error_if" in equation.params["name"]
    return named and has_solver(equation.params["jaxpr"].jaxpr)


def giving_nan(equation: Any) -> Any:
    """A solver's check that gives NaN at that one point, where it would end the run."""

    def apply(inner: Any, inputs: list[Any]) -> list[Any]:
        name, settings = inner.primitive.name, inner.params
        if name in CALLBACKS:
            kinds = (x.aval for x in inner.outvars)
            return [
                jnp.full(x.shape, jnp.nan if jnp.issubdtype(x.dtype, jnp.inexact) else 0, x.dtype)
                for x in kinds
            ]
        if name in ("unvmap_any", "unvmap_max"):
            return [jnp.max(inputs[0])]
        if name == "custom_jvp_call":
            return interpreted(settings["call_jaxpr"], inputs, apply)
        if name == "cond":
            ways = [functools.partial(interpreted, x, apply=apply) for x in settings["branches"]]
            return jax.lax.switch(inputs[0], ways, inputs[1:])
        return applied(inner, inputs)

    old = equation.params["jaxpr"]
    new = jax.make_jaxpr(lambda *given: interpreted(old, [*given], apply))(*old.in_avals)
    return equation.replace(params=equation.params | {"jaxpr": new})


def raised_outside(error: Exception) -> str | None:
    """The last error in the text of JAX's, if that came from a callback."""
    lines = re.findall(r"^[\w.]*(?:Error|Exception)\b.*", str(error), re.MULTILINE)
    return (
        (lines or [str(error)])[-1]
        if "CpuCallback" in str(error) or "python callback" in str(error)
        else None
    )
