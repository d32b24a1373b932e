"""Audit rules that depend on what a function should return: a log-density, or residuals."""

import os
from typing import Any

import numpy as np

from stochax._core.auditing.following import POINT, Finding, Value
from stochax._core.auditing.operations import MOVES
from stochax._core.auditing.rules import Found

_SCALING = frozenset([*MOVES, "convert_element_type", "select_n"])
_KEEPING_SIGN = _SCALING | {"reduce_sum", "reduce_prod"}
_ADDING = _KEEPING_SIGN | {"add"}
_STATS = os.path.join("jax", "_src", "scipy", "stats")
_MANY = 5


def _stats_calls(source: Any) -> set[str]:
    """The functions of ``jax.scipy.stats`` that were running when an operation was traced."""
    stack = getattr(getattr(source, "traceback", None), "frames", [])
    return {frame.function_name for frame in stack if _STATS in frame.file_name}


def density_for_logarithm(equation: Any, given: list[Value]) -> Found:
    """Find a missing logarithm.

    The signs are a density or a long product that is added to the result, and an exponential that
    is returned as the result.
    """
    kind = equation.primitive.name
    if kind not in ("exp", "reduce_prod") or POINT not in given[0].sources:
        return
    through = _ADDING
    if kind == "reduce_prod":
        if not given[0].data or np.prod(given[0].shape) < _MANY * equation.outvars[0].aval.size:
            return
        what, cure = "a product of many terms", "Add up their logarithms"
    elif name := "".join(_stats_calls(equation.source_info) & {"pdf", "pmf"}):
        what, cure = f"the value of a {name}", f"Use log{name}"
    else:
        what, cure, through = "an exponential", "Return the exponent", _KEEPING_SIGN
    message = f"must return a logarithm, but {what} reaches its result without one. {cure}."
    yield Finding("not_a_logarithm", message, only_through=through), True


def prior_for_each_row(equation: Any, given: list[Value]) -> Found:
    """Find a log-prior that is added to each term of a log-likelihood, and not to their sum."""
    if equation.primitive.name != "add":
        return
    prior, rows = sorted(given, key=lambda value: value.shape)
    count = int(np.prod(rows.shape))
    if prior.shape or prior.sources != {POINT} or not rows.data or count < _MANY:
        return
    if not _stats_calls(equation.source_info) and all(
        _stats_calls(value.term) & {"logpdf", "logpmf"} for value in given
    ):
        message = (
            f"adds a prior to each of {count} terms before their sum, so it counts {count} times. "
            "Sum the terms first."
        )
        yield Finding("repeated_prior", message, only_through=_ADDING), True


def squared_residuals(equation: Any, given: list[Value]) -> Found:
    """Find residuals that are returned already squared."""
    kind = equation.primitive.name
    if kind != "square" and (kind != "integer_pow" or equation.params["y"] != 2):
        return
    (base,) = given
    many = np.prod(base.shape) >= _MANY
    if many and base.made_by in ("sub", "div") and POINT in base.sources and base.data:
        message = (
            "returns squares, which least_squares squares again. Return the differences "
            "themselves. If you do want fourth powers, use sx.minimize."
        )
        yield Finding("squared_residuals", message, only_through=_SCALING), True
