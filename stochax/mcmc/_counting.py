"""Count the evaluations that a user's kernel makes, however its loops and branches are written.

Evaluating the target leaves one mark in the trace, and differentiating it another. The step is
traced once, and then replayed with a pair of counters that the marks add to.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import jaxprs_in_params
from jax.tree_util import Partial

from stochax._core.compiling.jaxprs import applied, carry_of, interpreted
from stochax._core.trees.arrays import AnyArray, PyTree
from stochax._core.trees.records import replace
from stochax._model.target import Target

Counted = tuple[list[Any], AnyArray]


def with_counts(
    function: Callable[[Target], PyTree], target: Target, mark: str
) -> tuple[PyTree, AnyArray]:
    """``function(target)``, and how often it evaluated the target, and its gradient.

    A call inside another needs a ``mark`` of its own.
    """

    def density(plain: Callable[..., Any], position: AnyArray) -> jax.Array:
        return _watched(mark, plain(position))

    watched = replace(target, _density=Partial(density, target._density))
    closed, shapes = jax.make_jaxpr(lambda: function(watched), return_shape=True)()
    results, count = _replayed(mark, closed, [], np.zeros(2, np.int32))
    return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, results)), count


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watched(mark: str, value: jax.Array) -> jax.Array:
    return checkpoint_name(value, f"{mark} alone")


@_watched.defjvp
def _differentiated(mark: str, primals: Any, tangents: Any) -> tuple[Any, Any]:
    return checkpoint_name(primals[0], mark), tangents[0]


def _is_marked(mark: str, equation: Any) -> bool:
    if equation.primitive.name == "name":
        return equation.params["name"] in (mark, f"{mark} alone")
    parts = jaxprs_in_params(equation.params)
    return any(_is_marked(mark, inner) for part in parts for inner in part.eqns)


def _replayed(mark: str, closed: Any, inputs: list[Any], count: AnyArray) -> Counted:
    def apply(equation: Any, given: list[Any]) -> list[Any]:
        nonlocal count
        if not _is_marked(mark, equation):
            return applied(equation, given)
        results, count = _entered(mark, equation, given, count)
        return results

    results = interpreted(closed, inputs, apply)
    return results, count


def _entered(mark: str, equation: Any, inputs: list[Any], count: AnyArray) -> Counted:
    """Replay an operation that is a mark, or holds one."""
    kind, params, run = equation.primitive.name, equation.params, functools.partial(_replayed, mark)
    if kind == "name":  # under vmap, one mark stands for an evaluation in each entry
        return inputs, count + np.size(inputs[0]) * np.array([1, params["name"] == mark], np.int32)
    if kind == "cond":
        branches = [functools.partial(run, branch) for branch in params["branches"]]
        return jax.lax.switch(inputs[0], branches, inputs[1:], count)
    if kind == "while" and not params["cond_jaxpr"].out_avals[0].shape:
        start, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def tested(carry: list[Any], count: AnyArray) -> tuple[Any, Counted]:
            (goes_on,), count = run(params["cond_jaxpr"], [*inputs[:start], *carry], count)
            return goes_on, (carry, count)

        def body(now: tuple[Any, Counted]) -> tuple[Any, Counted]:
            carry, count = now[1]
            return tested(*run(params["body_jaxpr"], [*inputs[start:end], *carry], count))

        return jax.lax.while_loop(lambda now: now[0], body, tested(inputs[end:], count))[1]
    if kind == "scan":
        start, end = carry_of(equation)

        def turn(now: Counted, row: list[Any]) -> tuple[Counted, list[Any]]:
            results, count = run(params["jaxpr"], [*inputs[:start], *now[0], *row], now[1])
            return (results[: end - start], count), results[end - start :]

        order = {name: params[name] for name in ("length", "reverse")}
        (carry, count), rows = jax.lax.scan(turn, (inputs[start:end], count), inputs[end:], **order)
        return [*carry, *rows], count
    if inner := params.get("jaxpr") or params.get("call_jaxpr"):
        return run(inner, inputs, count)
    return applied(equation, inputs), count  # a solver, or a loop of varying length under vmap
