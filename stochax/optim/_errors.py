"""The closing evaluations of a solve: its covariance, and which parameters are on a limit."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from stochax._core.trees.arrays import AnyArray, dot
from stochax.optim._box import Box
from stochax.optim._covariance import from_curvature, marked, uncertainty
from stochax.optim._curvature import matrix_of
from stochax.optim._kkt import System
from stochax.optim._limits import CREEP, Slopes
from stochax.optim._optimiser import Task
from stochax.optim._problem import Form, Inputs
from stochax.optim._propagation import carried
from stochax.optim._squares import Squares
from stochax.optim._status import succeeded


def closing_findings(
    task_of: Callable[[Inputs], Task],
    task: Task,
    form: Form,
    inputs: Inputs,
    end: tuple[jax.Array, jax.Array, jax.Array],
    findings: dict[str, Any],
) -> dict[str, Any]:
    """What the derivatives say at the ``end``, which is a position, its value and a status."""
    (position, value, status), space, objective = end, inputs.space, task.objective
    multipliers: Any = findings.get("multipliers")
    normals, hessian = None, None
    if space:
        fixed: Any
        fixed, *rest = jax.lax.stop_gradient((inputs, (position, value), task.start, multipliers))
        slopes = slopes_at(task_of, fixed, *rest)
        position = jnp.where(slopes.position == position, position, slopes.position)
    if not form.has_covariance:
        held, limits = slopes.limited(fixed.space, findings["creeping"] & succeeded(status))
        return limits | {"loose": findings["loose"] & ~held}

    if task.conditions is not None:
        at = System(objective, task.conditions).expanded(position, multipliers)
        active = task.conditions.active(multipliers)
        normals, hessian = jnp.where(active[:, None], at.jacobian, 0), at.hessian
    if isinstance(objective, Squares):
        residuals, rows = objective.linearised(position)
        curvature = jnp.sum(rows**2, axis=1)
    else:
        if objective.no_hessian:
            objective.require_gradient()
            hessian = objective.hessian_by_differences(position)
        elif hessian is None:
            hessian = matrix_of(objective.hessian(objective.nowhere(position)), position)
        curvature = jnp.diag(hessian)
    if space:
        creeping = ~(jnp.abs(slopes.gradient) < CREEP * curvature)
        held, limits = slopes.limited(fixed.space, creeping & succeeded(status))
        box = Box(*(jnp.where(held, position, side) for side in objective.box))
        objective = dataclasses.replace(objective, box=box)
    if isinstance(objective, Squares):
        found = uncertainty(objective, position, task.start, residuals, rows, inputs.noise, normals)
        found["count"] -= sum(map(len, space.log_radii(position))) if space else 0
    else:
        assert hessian is not None
        found = from_curvature(objective, position, hessian, normals)
    if not space:
        return found

    jacobian = jax.jacfwd(lambda z: space.layout.join(space.forward(z)[0]))(position)
    root, unknown = carried(jacobian, found["root"], found["covariance"])
    covariance = marked(dot(root, root.T), jnp.where(limits["on_limit"], jnp.nan, unknown))
    return (
        found
        | limits
        | {
            "root": root,
            "covariance": covariance.astype(space.layout.dtype),
            "on_bound": ((jacobian != 0) & found["on_bound"]).any(1),
        }
    )


def slopes_at(
    task_of: Callable[[Inputs], Task], inputs: Any, end: Any, start: Any, multipliers: AnyArray
) -> Slopes:
    """How the objective slopes toward the limits at the ``end``, a position and its value."""

    def evaluate(space: Any, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _evaluated(task_of(inputs._replace(space=space)), position, multipliers)

    return Slopes.at(inputs.space, end, start, evaluate)


def _evaluated(task: Task, position: jax.Array, multipliers: AnyArray) -> tuple[Any, Any]:
    """The objective's value and gradient. With ``subject_to`` they are those of the Lagrangian."""
    if task.conditions is None:
        return task.objective.value_and_gradient(position)
    lagrangian = System(task.objective, task.conditions).lagrangian
    return jax.value_and_grad(lagrangian)(position, multipliers)
