"""Turn PyTensor's graphs into JAX functions that compute what PyMC's own backends do.

PyMC's conversion to JAX drops its checks of parameters, and its gradient is NaN wherever that of a
branch not taken is. This one has neither fault.
"""

import importlib.util
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor import scalar
from pytensor.compile import SharedVariable, mode
from pytensor.graph import Constant, FunctionGraph, ancestors, clone_replace, graph_inputs
from pytensor.link.jax.dispatch import jax_funcify, jax_typify
from pytensor.link.utils import fgraph_to_python
from pytensor.scalar.math import Erfcx
from pytensor.tensor import constant
from pytensor.tensor.random.type import RandomType

_flags = os.environ.get("XLA_FLAGS", "")
importlib.import_module("pymc.sampling.jax")  # which converts PyMC's own operations
os.environ["XLA_FLAGS"] = _flags  # that import asks for 100 devices, in child processes too

if not importlib.util.find_spec("tensorflow_probability"):  # truncated normals need erfcx
    jax_funcify.register(Erfcx)(lambda *_, **__: jax.scipy.special.erfcx)

_BOUNDED_SLOPE = (scalar.Add, scalar.Sub, scalar.Neg, scalar.Switch, scalar.Cast, scalar.Second)


def to_jax(inputs: list[Any], outputs: list[Any], checked: bool) -> Callable[..., Any]:
    """``function(*inputs)``, which gives a tuple. If ``checked``, a bad parameter gives −inf."""
    shared = [x for x in graph_inputs(outputs) if isinstance(x, SharedVariable)]
    if any(isinstance(x.type, RandomType) for x in shared):
        raise NotImplementedError("It draws random numbers")
    outputs = clone_replace(outputs, {x: constant(x.get_value()) for x in shared})
    graph = FunctionGraph(inputs, outputs, clone=True)
    checks = "local_check_parameter_to_ninf_switch" if checked else "local_remove_check_parameter"
    mode.JAX.including(checks).excluding("fusion").optimizer.rewrite(graph)
    branches = [x for node in graph.apply_nodes if _may_drop(node) for x in node.inputs[1:]]
    droppable = {x.owner for x in ancestors(branches)}

    def convert(op: Any, node: Any, **settings: Any) -> Callable[..., Any]:
        if node in droppable and _may_be_singular(node):
            function = jax_funcify(op.scalar_op, node=node, **settings)
            return lambda *operands: _guarded(function, node, *operands)
        return jax_funcify(op, node=node, **settings)

    return fgraph_to_python(graph, convert, type_conversion_fn=jax_typify)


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
