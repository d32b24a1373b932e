"""Evaluate parts of a jaxpr, with given values for some of its variables."""

from collections.abc import Callable, Container, Iterable
from typing import Any

import numpy as np
from jax.extend.core import Literal

from stochax._core.auditing.operations import by_jax, evaluate
from stochax._core.compiling.jaxprs import applied

Values = dict[Any, Any]
Apply = Callable[[Any, list[Any]], Any]


class Program:
    """A jaxpr, with the equation that makes each variable."""

    def __init__(self, closed: Any) -> None:
        jaxpr = getattr(closed, "jaxpr", closed)
        self.equations, self.inputs, self.outputs = jaxpr.eqns, jaxpr.invars, jaxpr.outvars
        self.captured = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
        self.makers = {variable: each for each in jaxpr.eqns for variable in each.outvars}

    def given(self, inputs: Iterable[Any]) -> Values:
        return self.captured | dict(zip(self.inputs, inputs, strict=True))

    def upstream(self, wanted: Iterable[Any], known: Container[Any] = ()) -> list[Any]:
        """The equations that lead from the ``known`` variables to those ``wanted``, in order."""
        needed, found = set(variables(wanted)), []
        for equation in reversed(self.equations):
            if any(x in needed and x not in known for x in equation.outvars):
                found.append(equation)
                needed.update(variables(equation.invars))
        return found[::-1]

    def sources(self, wanted: list[Any]) -> set[Any]:
        """All variables from which those ``wanted`` are computed, and themselves."""
        return {
            *variables(wanted),
            *(x for e in self.upstream(wanted) for x in variables(e.invars)),
        }

    def run(self, values: Values, wanted: list[Any], apply: Apply = applied) -> list[Any]:
        """The ``wanted`` variables. All that is computed on the way is added to ``values``."""
        for equation in self.upstream(wanted, values):
            results = apply(equation, read(values, equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
        return read(values, wanted)


def variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def among(atom: Any, known: Container[Any]) -> bool:
    """``atom in known``, which a literal is never, and cannot be asked."""
    return not isinstance(atom, Literal) and atom in known


def read(values: Values, atoms: Iterable[Any]) -> list[Any]:
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]


def on_host(equation: Any, inputs: list[Any]) -> list[Any]:
    """The results in NumPy, or ``None`` if an input is."""
    if any(x is None for x in inputs):
        return [None] * len(equation.outvars)
    types = [atom.aval.dtype for atom in equation.invars]
    if not all(isinstance(dtype, np.dtype) for dtype in types):
        return [None] * len(equation.outvars)
    arrays = [np.asarray(x, dtype) for x, dtype in zip(inputs, types, strict=True)]
    # NumPy compiles nothing, but it rounds, divides integers and gathers otherwise than JAX.
    whole = all(dtype.kind != "f" for dtype in types)
    quick = whole and equation.primitive.name not in ("gather", "div")
    if quick and (found := evaluate(equation, arrays)):
        return [x.astype(y.aval.dtype) for x, y in zip(found, equation.outvars, strict=True)]
    return by_jax(equation, arrays)
