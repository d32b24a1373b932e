"""A call of `minimize` or `least_squares`, split into what is compiled in and what is passed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.calls import as_scalar, call_traced
from stochax._core.inputs.keys import from_words
from stochax._core.running.machine import check_memory
from stochax._core.trees.arrays import AnyArray, PyTree
from stochax._core.trees.layout import Layout
from stochax.optim._box import Box
from stochax.optim._objective import Objective
from stochax.optim._optimiser import Effort, Optimiser, Task
from stochax.optim._squares import Loss, Squares
from stochax.optim._stopping import Tolerance


class Form(NamedTuple):
    """What a program is compiled for. ``sign`` is −1 to maximise, and ``room`` is as in `Task`."""

    name: str
    layout: Layout
    sign: int = 1
    room: int = 0


class Inputs(NamedTuple):
    """The numbers of a call, which can change without compiling. A fit alone has a ``loss``."""

    start: AnyArray
    box: Box
    args: tuple[Any, ...]
    words: AnyArray
    budget: Effort
    tolerance: Tolerance | None
    loss: Loss | None = None
    noise: AnyArray = None


def objective_of(
    function: Callable[..., Any], form: Form, args: PyTree, box: Box, loss: Loss | None = None
) -> Objective:
    """Trace the user's function, and check what it returns."""
    layout = form.layout

    def flat(position: jax.Array) -> jax.Array:
        point = layout.structure.unflatten(map(jnp.asarray, layout.split(position)))
        returned = call_traced(form.name, function, point, args)
        value = as_scalar(form.name, returned) if loss is None else _as_residuals(returned)
        if value.dtype.kind != "f" or value.dtype.itemsize < 4:
            value = value.astype(layout.dtype)
        return value if form.sign > 0 else -value

    output = jax.eval_shape(flat, jax.ShapeDtypeStruct((layout.size,), layout.dtype))
    dtype = np.result_type(layout.dtype, output.dtype)
    parts = (form.name, flat, output, layout, Box(*(jnp.asarray(side, dtype) for side in box)))
    if loss is None:
        return Objective(*parts)
    check_memory(
        3 * (output.size + layout.size) * layout.size * dtype.itemsize,
        f"The Jacobian of {output.size:,} residuals in {layout.size:,} parameters",
        "Give the sum of squares to sx.minimize, which forms no matrix.",
    )
    return Squares(*parts, loss)


def task_of(function: Callable[..., Any], method: Optimiser, form: Form, inputs: Inputs) -> Task:
    objective = objective_of(function, form, inputs.args, inputs.box, inputs.loss)
    if method._needs_jacobian and isinstance(objective, Squares):
        objective = objective.factored()
    start = objective.box.clip(jnp.asarray(inputs.start, objective.dtype))
    tolerance = inputs.tolerance or Tolerance(step=method._default_tolerance(objective.eps))
    tolerance = jax.tree.map(lambda share: jnp.asarray(share, objective.dtype), tolerance)
    budget = inputs.budget
    if inputs.loss is not None:  # the covariance takes the last evaluation
        budget = budget._replace(evaluations=budget.evaluations - 1)
    return Task(objective, start, from_words(inputs.words), budget, tolerance, form.room)


def _as_residuals(returned: PyTree) -> jax.Array:
    """Any pytree of arrays, as one vector."""
    try:
        leaves = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(returned)]
    except (TypeError, ValueError):
        raise TypeError(f"residuals must return arrays of numbers; got {returned!r:.60}.") from None
    if not sum(leaf.size for leaf in leaves):
        remedy = "Is a `return` missing?" if returned is None else "Are the data empty?"
        raise ValueError(f"residuals returned no numbers. {remedy}")
    if any(jnp.iscomplexobj(leaf) for leaf in leaves):
        raise TypeError("residuals must be real. For complex r, return (r.real, r.imag).")
    return jnp.concatenate(leaves)
