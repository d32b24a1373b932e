"""Turn PyTensor's graphs into JAX functions that compute what PyMC's own backends do.

PyMC's conversion to JAX drops its checks of parameters, and its gradient is NaN wherever that of a
branch not taken is. This one has neither fault.
"""

import functools
import importlib.util
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor import scalar
from pytensor.compile import SharedVariable, mode
from pytensor.graph import (
    Apply,
    Constant,
    FunctionGraph,
    Op,
    ancestors,
    clone_replace,
    graph_inputs,
)
from pytensor.link.jax.dispatch import jax_funcify, jax_typify
from pytensor.link.utils import fgraph_to_python
from pytensor.scalar.math import BetaInc, Erfcx
from pytensor.tensor import constant
from pytensor.tensor.random.type import RandomType

_flags = os.environ.get("XLA_FLAGS", "")
importlib.import_module("pymc.sampling.jax")  # which converts PyMC's own operations
os.environ["XLA_FLAGS"] = _flags  # that import asks for 100 devices, in child processes too

if not importlib.util.find_spec("tensorflow_probability"):  # truncated normals need erfcx
    jax_funcify.register(Erfcx)(lambda *_, **__: jax.scipy.special.erfcx)

_JOINING = ("All", "MakeVector", "ScalarFromTensor")
_BOUNDED_SLOPE = (scalar.Add, scalar.Sub, scalar.Neg, scalar.Switch, scalar.Cast, scalar.Second)


def to_jax(inputs: dict[Any, Any], outputs: list[Any], checked: bool) -> Callable[..., Any]:
    """``function(*inputs)``, which gives a tuple. If ``checked``, a bad parameter gives −inf.

    ``inputs`` has the shape of each. JAX needs to know all sizes, such as the length of a scan.
    """
    shared = [x for x in graph_inputs(outputs) if isinstance(x, SharedVariable)]
    generators = {x: x.type() for x in shared if isinstance(x.type, RandomType)}
    known = {x: constant(x.get_value()) for x in shared if x not in generators}
    sized = {x: x.type.clone(shape=shape)() for x, shape in inputs.items()}
    outputs = clone_replace(outputs, sized | known | generators)
    graph = FunctionGraph([*sized.values(), *generators.values()], outputs, clone=True)
    if checked:
        _check_each_term(graph, {x for x in graph.inputs[: len(sized)] if "float" not in x.dtype})
    checks = "local_check_parameter_to_ninf_switch" if checked else "local_remove_check_parameter"
    mode.JAX.including(checks).excluding("fusion").optimizer.rewrite(graph)
    while len(graph.inputs) > len(sized):  # the mere shape of a random variable is gone by now
        if graph.clients[graph.inputs[-1]]:
            raise NotImplementedError("It draws random numbers")
        graph.remove_input(len(graph.inputs) - 1)
    branches = [x for node in graph.apply_nodes if _may_drop(node) for x in node.inputs[1:]]
    droppable = {x.owner for x in ancestors(branches)}

    def convert(op: Any, node: Any, **settings: Any) -> Callable[..., Any]:
        if not _may_be_singular(node):
            return jax_funcify(op, node=node, **settings)
        is_beta = isinstance(op.scalar_op, BetaInc)
        function = _betainc if is_beta else jax_funcify(op.scalar_op, node=node, **settings)
        return (lambda *given: _guarded(function, node, *given)) if node in droppable else function

    # The rewrite does not reach into a scan, whose graph PyTensor converts by itself.
    usual = jax_funcify.dispatch(CheckParameterValue)
    jax_funcify.register(CheckParameterValue)(_check if checked else usual)
    try:
        return fgraph_to_python(graph, convert, type_conversion_fn=jax_typify)
    finally:
        jax_funcify.register(CheckParameterValue)(usual)


class _Masked(Op):  # type: ignore[misc]
    """Terms, with −inf for each one whose own conditions fail."""

    __props__ = ()

    def make_node(self, terms: Any, *conditions: Any) -> Any:
        return Apply(self, [terms, *conditions], [terms.type()])

    def perform(self, *_: Any) -> None:
        raise NotImplementedError("It only marks a place for JAX.")

    def infer_shape(self, *given: Any) -> Any:
        return [given[-1][0]]


@jax_funcify.register(_Masked)
def _(*_: Any, **__: Any) -> Callable[..., Any]:
    def masked(terms: Any, *conditions: Any) -> Any:
        shape = jnp.shape(terms)
        for each in map(jnp.asarray, conditions):
            each = each.all(tuple(range(len(shape), each.ndim)))
            fits = all(k in (1, n) for k, n in zip(each.shape[::-1], shape[::-1], strict=False))
            terms = jnp.where(each if fits else each.all(), terms, -np.inf)
        return terms

    return masked


def _check_each_term(graph: Any, discrete: set[Any]) -> None:
    """PyMC makes all terms −inf if one check fails, which would tie all discrete entries."""

    def parts(condition: Any) -> list[Any]:
        joins = condition.owner and type(condition.owner.op).__name__ in _JOINING
        return [x for each in condition.owner.inputs for x in parts(each)] if joins else [condition]

    for node in graph.toposort() if discrete else ():
        checks = isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf
        if checks and discrete & set(ancestors(node.inputs[1:])):
            conditions = [x for each in node.inputs[1:] for x in parts(each)]
            graph.replace(node.outputs[0], _Masked()(node.inputs[0], *conditions))


def _check(op: Any, **_: Any) -> Callable[..., Any]:
    if not op.can_be_replaced_by_ninf:
        return lambda value, *_: value
    return lambda terms, *conditions: jnp.where(jnp.array(conditions).all(), terms, -np.inf)


def _scalar_op(node: Any) -> Any:
    """The operation on one entry, if the node works entry by entry."""
    return node.op.scalar_op if type(node.op).__name__ == "Elemwise" else None


def _may_drop(node: Any) -> bool:
    """Whether a node is a switch, other than a check that makes all of its terms −inf."""
    if not isinstance(_scalar_op(node), scalar.Switch):
        return False
    condition, _, otherwise = node.inputs
    is_check = isinstance(otherwise, Constant) and np.all(otherwise.data == -np.inf)
    return not (is_check and all(condition.type.broadcastable))


def _may_be_singular(node: Any) -> bool:
    is_plain = _scalar_op(node) is None or isinstance(_scalar_op(node), _BOUNDED_SLOPE)
    return not is_plain and node.outputs[0].dtype.startswith("float")


def _guarded(function: Callable[..., Any], node: Any, *operands: Any) -> Any:
    """An entrywise operation that passes no derivative where it is singular.

    A switch gives a weight of zero to the branch that it drops, but zero times infinity is NaN.
    """
    regular = jnp.isfinite(function(*map(jax.lax.stop_gradient, operands)))
    if isinstance(_scalar_op(node), scalar.Sqrt | scalar.Pow):
        regular &= (operands[0] != 0) | (operands[1] >= 1 if operands[1:] else False)

    def held(operand: Any, variable: Any) -> Any:
        if isinstance(variable, Constant):
            return operand
        return jnp.where(regular, operand, jax.lax.stop_gradient(operand))

    return function(*map(held, operands, node.inputs))


def _betainc(a: Any, b: Any, x: Any) -> jax.Array:
    """The CDF of a beta, and so of a Student t or a negative binomial, with all its derivatives.

    JAX has only the one in x.
    """
    dtype = jnp.result_type(a, b, x, float)
    return _incomplete_beta(*jnp.broadcast_arrays(*(jnp.asarray(v, dtype) for v in (a, b, x))))


def _by_differences(place: int, tangent: jax.Array, _: Any, *given: jax.Array) -> jax.Array:
    """The derivative in a or b. The function varies over about the square root of each."""
    here = given[place]
    step = jnp.finfo(here.dtype).eps ** 0.25 * jnp.minimum(here, jnp.sqrt(here))

    def change(steps: int) -> jax.Array:
        ends = ([*given[:place], here + k * step, *given[place + 1 :]] for k in (steps, -steps))
        return jnp.subtract(*(_incomplete_beta(*end) for end in ends))

    return tangent * ((8 * change(1) - change(2)) / (12 * step))


_incomplete_beta = jax.custom_jvp(lambda a, b, x: jax.scipy.special.betainc(a, b, x))
_incomplete_beta.defjvps(
    functools.partial(_by_differences, 0),
    functools.partial(_by_differences, 1),
    lambda tangent, _, a, b, x: tangent * jax.scipy.stats.beta.pdf(x, a, b),
)
