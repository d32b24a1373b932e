"""Hash a jaxpr, and note what in it a hash cannot vouch for."""

import hashlib
import os
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from stochax._core.trees.arrays import is_traced, plain_data

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


class Fingerprint:
    """What tells one jaxpr from another, read in one pass.

    Attributes:
        objects: The parameters that cannot go into the hash, such as callbacks.
        reusable: Whether JAX may have taken a part from its own cache, as it does for a jitted
            helper or a loop. Such a part could hold outdated data.
        rules: The primitives for which the user may have written a derivative or a batching rule,
            which the jaxpr does not show.
    """

    def __init__(self, jaxpr: Any) -> None:
        self._hash = hashlib.sha256()
        self.objects: list[Any] = []
        self.rules: set[str] = set()
        self.reusable = False
        self.read(jaxpr)

    @property
    def digest(self) -> str:
        """A hash of the operations, shapes and constants."""
        return self._hash.hexdigest()

    def read(self, value: Any) -> None:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            self.read(list(getattr(value, "consts", ())))
            self._read_equations(getattr(value, "jaxpr", value))
        elif isinstance(value, tuple | list):
            self._note(len(value))
            for item in value:
                self.read(item)
        elif value is None or isinstance(value, int | float | complex | str | np.dtype):
            self._note(value)
        elif (
            hasattr(value, "__array__") and hasattr(value, "shape") and not isinstance(value, type)
        ):
            self._read_array(value)
        else:
            self.objects.append(value)

    def _read_equations(self, jaxpr: Any) -> None:
        numbers: dict[Any, int] = {}

        def use(atoms: Any) -> None:
            self.read([x.val if isinstance(x, Literal) else str(numbers[x]) for x in atoms])

        def define(variables: Any) -> None:
            for variable in variables:
                numbers.setdefault(variable, len(numbers))
                self._note(variable.aval.str_short())

        define([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            kind = equation.primitive.name
            self._note(kind)
            use(equation.invars)
            define(equation.outvars)
            for name, value in equation.params.items():
                is_rule = callable(value) or hasattr(value, "call_wrapped")
                if not (name == "name" or (kind.startswith("custom_") and is_rule)):
                    self.read(value)
            if runs_users_code(equation):
                self.reusable = True
                self.rules |= {kind} if kind.startswith("custom_") else set()
        use(jaxpr.outvars)

    def _read_array(self, array: Any) -> None:
        if isinstance(array, jax.Array) and not (is_traced(array) or array.is_fully_addressable):
            self.objects.append(id(array))  # other processes hold its parts; the jaxpr keeps it
            return
        array = np.asarray(plain_data(array))  # which refuses a tracer
        self._note((array.shape, array.dtype))
        self._hash.update(array.tobytes())

    def _note(self, fact: Any) -> None:
        self._hash.update(f"{fact!r};".encode())


def is_from_jax(part: Any) -> bool:
    """Whether a jaxpr or a rule comes from one of JAX's own functions."""
    return _file_of(part).startswith(JAX_FOLDER)


def runs_users_code(equation: Any) -> bool:
    """Whether an operation may hold code or data of the user's.

    Of the operations with rules of their own, JAX's library has only forward derivatives. A rule
    that ``defjvps`` has put together has JAX's file as its own, whoever wrote its parts.
    """
    kind, settings = equation.primitive.name, equation.params
    if kind == "custom_jvp_call":
        rule = settings["jvp_jaxpr_fun"]
        if not is_from_jax(rule) or _file_of(rule).endswith("custom_derivatives.py"):
            return True
    elif kind.startswith("custom_") or kind in ("scan", "while", "cond"):
        return True
    inner = settings.get("jaxpr", settings.get("call_jaxpr"))
    return inner is not None and (not is_from_jax(inner) or bool(getattr(inner, "consts", ())))


def _file_of(part: Any) -> str:
    return getattr(part, "jaxpr", part).debug_info.func_filename or ""
