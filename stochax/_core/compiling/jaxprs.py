"""Look into a traced function: its sizes, its operations and what it captures."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params, subjaxprs
from jax.tree_util import Partial

from stochax._core.trees.arrays import PyTree

LAPACK = {
    *("cholesky", "eig", "eigh", "lu", "qr", "schur", "svd", "triangular_solve"),
    *("geqrf", "geqp3", "householder_product", "ormqr", "hessenberg", "tridiagonal"),
}
"""The operations that a CPU hands to LAPACK. The first input of each is a batch of matrices."""


def largest_array(jaxpr: Any, inputs: bool = True) -> int:
    """The size of the largest array that a jaxpr makes or, with ``inputs``, is given."""
    variables = [variable for equation in jaxpr.eqns for variable in equation.outvars]
    variables += [*jaxpr.invars, *jaxpr.constvars] * inputs
    inner = [largest_array(part, inputs) for part in subjaxprs(jaxpr)]
    return max([0, *(getattr(variable.aval, "size", 0) for variable in variables), *inner])


def largest_factor(jaxpr: Any) -> int:
    """The size of the largest array that enters a matrix product."""
    return _largest_matrix(jaxpr, {"dot_general"})


def largest_factorised(jaxpr: Any) -> int:
    """The size of the largest array that a CPU would hand to LAPACK."""
    return _largest_matrix(jaxpr, LAPACK)


def _largest_matrix(jaxpr: Any, names: set[str]) -> int:
    found = [each for each in jaxpr.eqns if each.primitive.name in names]
    own = [atom.aval.size for each in found for atom in each.invars if atom.aval.ndim > 1]
    return max([0, *own, *(_largest_matrix(part, names) for part in subjaxprs(jaxpr))])


def operations(jaxpr: Any) -> float:
    """About how many numbers a jaxpr computes. A loop of unknown length counts for 20 turns."""
    total = 0.0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        shapes = [getattr(atom.aval, "shape", ()) for atom in (*equation.invars, *equation.outvars)]
        if inner := sum(map(operations, jaxprs_in_params(params))):
            total += inner * (20 if name == "while" else params.get("length", 1))
        elif name == "dot_general" or name in LAPACK:  # which do about eight in the time of one
            total += math.sqrt(math.prod(map(math.prod, [*shapes, shapes[0]][:3]))) / 8
        total += 0 if inner else max(map(math.prod, shapes), default=0)
    return total


def primitives(jaxpr: Any) -> Iterator[str]:
    """The name of each operation in a jaxpr, at any depth."""
    yield from (equation.primitive.name for equation in jaxpr.eqns)
    for part in subjaxprs(jaxpr):
        yield from primitives(part)


def is_logaddexp(equation: Any) -> bool:
    if equation.primitive.name != "custom_jvp_call":
        return False
    called = equation.params["call_jaxpr"]
    return bool(getattr(called, "jaxpr", called).debug_info.func_name.endswith("logaddexp"))


def constants(closed: Any) -> Iterator[Any]:
    """All that a jaxpr captures, at any depth."""
    yield from getattr(closed, "consts", ())
    for equation in getattr(closed, "jaxpr", closed).eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for setting in equation.params.values():
            for part in setting if isinstance(setting, tuple) else [setting]:
                yield from constants(part) if isinstance(part, ClosedJaxpr | Jaxpr) else ()


def interpreted(
    closed: Any, inputs: list[Any], apply: Callable[[Any, list[Any]], Any]
) -> list[Any]:
    """The results of a jaxpr, if ``apply(equation, inputs)`` gives those of each operation."""
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [x.val if isinstance(x, Literal) else known[x] for x in atoms]

    for equation in jaxpr.eqns:
        known |= zip(equation.outvars, apply(equation, read(equation.invars)), strict=True)
    return read(jaxpr.outvars)


def applied(equation: Any, inputs: list[Any]) -> list[Any]:
    """The results of one equation, on other inputs."""
    primitive = equation.primitive
    settings = primitive.get_bind_params(equation.params)
    functions, settings = settings if isinstance(settings, tuple) else ((), settings)
    results = primitive.bind(*functions, *inputs, **settings)
    return results if primitive.multiple_results else [results]


def carry_of(scan: Any) -> tuple[int, int]:
    """Where the carry begins and ends among a scan's inputs: after the constants, before the rows.

    Rows have one axis more outside the loop. How JAX counts them differs between versions.
    """

    def count(outer: Any, inner: Any) -> int:
        return sum(x.aval.ndim == y.ndim for x, y in zip(outer, inner, strict=True))

    end = count(scan.invars, scan.params["jaxpr"].in_avals)
    return end - count(scan.outvars, scan.params["jaxpr"].out_avals), end


def hoisted(function: Callable[..., Any], *examples: PyTree) -> Partial:
    """The function as a pytree whose leaves are all that it captures.

    JAX's custom rules see only arguments, so a traced value in a closure must become one.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def call(captured: list[Any], *arguments: PyTree) -> PyTree:
        return jax.tree.unflatten(
            structure, eval_jaxpr(jaxpr, captured, *jax.tree.leaves(arguments))
        )

    return Partial(call, list(closed.consts))
