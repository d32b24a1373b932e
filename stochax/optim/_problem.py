"""A call of `minimize` or `least_squares`, split into what is compiled in and what is passed."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.derivatives import differenced
from stochax._core.inputs.calls import as_scalar, call_traced
from stochax._core.inputs.keys import from_words
from stochax._core.running.machine import check_memory
from stochax._core.trees.arrays import AnyArray, PyTree, dot
from stochax._core.trees.layout import Layout
from stochax._model.space import Space
from stochax.optim._box import Box
from stochax.optim._conditions import Condition, Conditions
from stochax.optim._large.objective import SparseObjective, SparseSquares
from stochax.optim._objective import Objective
from stochax.optim._optimiser import Effort, Optimiser, Task
from stochax.optim._squares import Loss, Squares
from stochax.optim._stopping import Tolerance

_DIFFERENCED = 1e-4


class Form(NamedTuple):
    """The static part of a call, for which a program is compiled.

    Attributes:
        name: What messages call the function.
        layout: The layout of a position: the unconstrained vector, if there are ``constraints``.
        sign: −1 to maximise.
        room: As in `Task`.
        whole: Whether the run is one loop, so that ``room`` holds all its steps.
        likelihood: Whether to find standard errors from the Hessian.
        limits: Whether to find the parameters that end on a limit of their constraints.
        x64: On the sparse path, whose programs are in float64, the user's own x64 setting.
        differenced: Whether derivatives come from finite differences.
    """

    name: str
    layout: Layout
    sign: int = 1
    room: int = 0
    conditions: tuple[Condition, ...] = ()
    likelihood: bool = False
    limits: bool = False
    whole: bool = False
    x64: bool | None = None
    differenced: bool = False

    @property
    def has_covariance(self) -> bool:
        return self.likelihood or self.name == "residuals"

    @property
    def closing(self) -> int:
        """The evaluations that follow the solve: one for the covariance, and one for the limits."""
        return self.has_covariance + self.limits


class Inputs(NamedTuple):
    """The numbers of a call, which can change without compiling again.

    Attributes:
        words: The key, from `key_words`.
        loss: The loss of `least_squares`, and ``None`` for the other verbs.
        sparsity: The `Sparsity` of the derivatives, on the sparse path.
    """

    start: AnyArray
    box: Box
    args: tuple[Any, ...]
    words: AnyArray
    budget: Effort
    tolerance: Tolerance | None
    loss: Loss | None = None
    noise: AnyArray = None
    space: Space | None = None
    sparsity: Any = None


def point_at(layout: Layout, space: Space | None, position: AnyArray) -> PyTree:
    """The user's point. Leading axes are kept."""
    return space.point(position) if space else layout.unravel(position)


def objective_of(
    function: Callable[..., Any],
    form: Form,
    args: PyTree,
    box: Box,
    loss: Loss | None = None,
    space: Space | None = None,
    start: AnyArray = None,
) -> Objective:
    """Trace the user's function, and check what it returns."""
    layout = form.layout

    def flat(position: jax.Array) -> jax.Array:
        point = jax.tree.map(jnp.asarray, point_at(layout, space, position))
        returned = call_traced(form.name, function, point, args)
        value = as_scalar(form.name, returned) if loss is None else _as_residuals(returned)
        if value.dtype.kind != "f" or value.dtype.itemsize < 4:
            value = value.astype(layout.dtype)
        value = value if form.sign > 0 else -value
        for radii in space.log_radii(position) if space else ():  # so that the minimum is isolated
            value = value + dot(radii, radii) if loss is None else jnp.append(value, radii)
        return value

    output = jax.eval_shape(flat, jax.ShapeDtypeStruct((layout.size,), layout.dtype))
    dtype = np.result_type(layout.dtype, output.dtype)
    box = Box(*(jnp.asarray(side, dtype) for side in box))
    mapped: Any = flat
    if form.differenced:
        eps = float(np.finfo(min(layout.narrowest, output.dtype)).eps)
        typical = jnp.where(start == 0, 1, jnp.minimum(jnp.abs(start), 1))
        mapped = differenced(flat, typical, box, eps, central=loss is None)
    parts = (form.name, mapped, output, layout, box)
    if loss is None:
        return Objective(*parts)
    if form.x64 is not None:
        return Squares(*parts, loss)
    check_memory(
        3 * (output.size + layout.size) * layout.size * dtype.itemsize,
        f"The Jacobian of {output.size:,} residuals in {layout.size:,} parameters",
        "Give the sum of squares to sx.minimize, which forms no matrix.",
        on_device=True,
    )
    return Squares(*parts, loss)


def wide_objective_of(
    function: Callable[..., Any], form: Form, inputs: Inputs, jacobian: bool = False
) -> SparseObjective:
    """The objective of the sparse path. ``jacobian`` says that its points carry JᵀJ."""
    with jax.enable_x64(bool(form.x64)):
        narrow = objective_of(function, form, inputs.args, inputs.box, inputs.loss, inputs.space)
    kind = SparseSquares if jacobian else SparseObjective
    return kind.of(narrow, inputs.sparsity, bool(form.x64))


def task_of(function: Callable[..., Any], method: Optimiser, form: Form, inputs: Inputs) -> Task:
    objective: Objective
    if inputs.sparsity is None:
        given = inputs.args, inputs.box, inputs.loss, inputs.space, inputs.start
        objective = objective_of(function, form, *given)
    else:
        objective = wide_objective_of(function, form, inputs, method._needs_jacobian)
    if method._needs_jacobian and isinstance(objective, Squares):
        objective = objective.factored()
    start = objective.box.clip(jnp.asarray(inputs.start, objective.dtype))
    usual = method._default_tolerance(objective.eps)
    if form.differenced:  # whose last digits are noise, and cost many calls
        usual = max(usual, _DIFFERENCED * (10 if objective.eps > 1e-10 else 1))
    tolerance = inputs.tolerance or Tolerance(step=usual)
    tolerance = jax.tree.map(lambda share: jnp.asarray(share, objective.dtype), tolerance)
    budget = inputs.budget._replace(evaluations=inputs.budget.evaluations - form.closing)
    point = functools.partial(point_at, form.layout, inputs.space)
    conditions = Conditions.of(form.conditions, point, inputs.args) if form.conditions else None
    key = from_words(inputs.words)
    task = Task(objective, start, key, budget, tolerance, form.room, conditions)
    return task._replace(most_steps=form.room) if form.whole else task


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
