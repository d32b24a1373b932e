"""Derivatives of a solution, by the implicit function theorem.

At a minimum ∇f(x, θ) = 0 among the free entries, so H·dx = −∂θ∇f·dθ there, while an entry that a
bound holds moves with that bound. The loop itself is never differentiated.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from stochax._core.compiling.jaxprs import hoisted
from stochax._core.trees.arrays import positive_or_one
from stochax.optim._box import Box
from stochax.optim._curvature import (
    MAX_DENSE,
    conjugate_gradients,
    equilibrate,
    matrix_of,
    most_iterations,
)
from stochax.optim._objective import Map, Objective
from stochax.optim._optimiser import Task
from stochax.optim._status import Status, succeeded


def differentiable(
    task: Task, position: jax.Array, value: jax.Array, status: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A solution and its value, with derivatives in all that the objective and its box depend on.

    The theorem says nothing of a point that is not stationary, whose derivatives are NaN.
    """
    objective = task.objective
    size = jax.lax.stop_gradient(jnp.abs(position) + jnp.abs(position - task.start))
    function = hoisted(objective.value, position)
    output = jax.ShapeDtypeStruct((), objective.output.dtype)
    template = functools.partial(Objective, objective.name, output=output, layout=objective.layout)
    return _attach(template, function, objective.box, position, value, status, size)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    template: Any, function: Map, box: Box, position: Any, value: Any, status: Any, size: Any
) -> tuple[jax.Array, jax.Array]:
    return position, value


@functools.partial(_attach.defjvp, symbolic_zeros=True)
def _(template: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (function, box, *_, status, size), (d_function, d_box, *_) = primals, tangents
    position, value = _attach(template, *primals)  # with derivatives, for those of higher order

    def objective(function: Map) -> Objective:
        return template(function=function, box=box)

    objective(function).require_hessian("The derivative of a solution")
    here = objective(function).at(position)

    def derivatives(function: Map, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return objective(function).value_and_gradient(x)

    # A zero tangent times an infinite slope on a bound is NaN, so constant bounds are left out.
    if all(isinstance(side, SymbolicZero) for side in d_box):
        d_held = jnp.zeros_like(position)
        _, changes = jax.jvp(
            lambda f: derivatives(f, position), (function,), (_filled(d_function),)
        )
    else:
        low, high = _filled(d_box)
        d_held = jnp.where(here.free, 0, jnp.where(here.slopes > 0, low, high))
        _, changes = jax.jvp(derivatives, (function, position), (_filled(d_function), d_held))
    d_value, d_gradient = changes
    hessian = objective(function).hessian(here)
    eps = objective(function).eps
    d_free = _solve(hessian, -jnp.where(here.free, d_gradient, 0), position, eps)

    # A search can also settle on a kink, where the theorem does not hold. There the gradient is not
    # explained by a short Newton step.
    left = _solve(hessian, here.gradient, position, eps)
    explained = jnp.abs(hessian(left) - here.gradient).max() <= jnp.abs(here.gradient).max() / 2
    near = jnp.abs(left).max() <= eps**0.25 * size.max()
    smooth = (status < int(Status.SETTLED)) | (explained & near)
    valid = jnp.where(succeeded(status) & smooth, 1, jnp.nan).astype(position.dtype)
    return (position, value), (valid * (d_free + d_held), valid * d_value)


def _filled(tangents: Any) -> Any:
    """Tangents with arrays of zeros in place of JAX's symbolic zeros."""

    def zero(leaf: Any) -> Any:
        return np.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, SymbolicZero) else leaf

    return jax.tree.map(zero, tangents)


def _solve(hessian: Map, right: jax.Array, like: jax.Array, eps: float) -> jax.Array:
    """H⁻¹·right, linear in ``right``. An entry with an empty row gets zero."""

    def solve(product: Map, right: jax.Array) -> jax.Array:
        if len(like) <= MAX_DENSE:
            matrix = matrix_of(product, like)
            scale = jnp.sqrt(jnp.abs(jnp.diag(matrix)))
            safe = positive_or_one(scale)
            matrix = matrix / safe / safe[:, None] + jnp.diag(scale == 0).astype(like.dtype)
            return jnp.where(scale > 0, jnp.linalg.solve(matrix, right / safe) / safe, 0)
        scale = equilibrate(product, like)
        safe = positive_or_one(scale)
        right = jnp.where(scale > 0, right / safe, 0)
        end = conjugate_gradients(
            lambda z: product(z / safe) / safe,
            right,
            10 * most_iterations(len(like)),
            accuracy=eps**0.75,
            signed=True,
        )
        return jnp.where(end.square <= eps * jnp.sum(right**2), end.solution / safe, jnp.nan)

    return jax.lax.custom_linear_solve(hessian, right, solve, symmetric=True)
