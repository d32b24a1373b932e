"""Gauss-Newton and Levenberg-Marquardt: minimise the linearised residuals ‖r + J·d‖².

The objective does their linear algebra. `FactoredSquares` works with the triangular factor R of
J = QR, since JᵀJ has the square of its condition number. `SparseSquares` forms JᵀJ, in float64.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.trees.arrays import AnyArray, select
from stochax._core.trees.records import method
from stochax.optim._descent import Attempt, Descent, Plan
from stochax.optim._methods.line import Heading, LineDescent
from stochax.optim._objective import Objective, Point


class _OnJacobian(Descent):
    _needs_jacobian: ClassVar[bool] = True

    def _default_budget(self, size: int) -> int:
        return 2000 + 500 * size

    def _default_tolerance(self, eps: float) -> float:
        return max(3e-11, 100 * eps)


@method
class GaussNewton(_OnJacobian, LineDescent):
    """The Gauss-Newton method, for `stochax.least_squares`.

    It moves along d = −(JᵀJ)⁻¹Jᵀr, for residuals r with Jacobian J, and so solves a linear fit in
    one step.

    Args:
        step: A step rule or a fixed size, where ``1.0`` gives the textbook method. ``None`` is a
            safeguarded Wolfe line search, as in `LBFGS`.
    """

    step: Any = None

    def _direction(self, objective: Any, here: Point, memory: None) -> Heading:
        least, full_rank = objective.least_damping(here)
        return Heading(objective.damped(here, least)[0], sure=full_rank)


class _Region(NamedTuple):
    """The trust region ‖scale·d‖ ≤ radius. ``detour`` marks a move from the convergence check."""

    radius: AnyArray
    scale: AnyArray
    detour: AnyArray


@method
class LevenbergMarquardt(_OnJacobian):
    """The Levenberg-Marquardt method in Moré's (1978) form, the default for least squares.

    It takes the step d = −(JᵀJ + λD²)⁻¹Jᵀr, with the least damping λ that keeps ‖Dd‖ within a trust
    region. The region grows while the linear model predicts well, and shrinks otherwise. The
    diagonal matrix D holds the greatest norm that each column of J has had, so the parameters'
    units do not matter.
    """

    def _first(self, objective: Objective, here: Point) -> Plan:
        none = jnp.zeros_like(here.position)
        return Plan(none, none, _Region(jnp.zeros_like(here.value), none, jnp.array(False)))

    def _judge(self, objective: Any, plan: Plan, attempt: Attempt) -> tuple[_Region, AnyArray]:
        radius, scale, detour = plan.search
        predicted = objective.predicted_change(attempt.here, attempt.move)
        ratio = jnp.where(predicted < 0, attempt.change / predicted, 0)
        length = jnp.linalg.norm(scale * plan.move)
        accepted = jnp.where(detour, attempt.change < 0, ratio > 1e-4)
        grown = jnp.maximum(radius, 2 * length)
        radius = jnp.where(ratio > 0.75, grown, jnp.where(ratio > 0.25, radius, length / 3))
        return _Region(jnp.where(detour, grown, radius), scale, detour & ~accepted), accepted

    def _plan(self, objective: Any, plan: Plan, attempt: Attempt, accepted: AnyArray) -> Plan:
        here = select(accepted, attempt.there, attempt.here)
        radius, scale, detour = plan.search
        scale = jnp.maximum(scale, objective.lengths(here))
        size = jnp.linalg.norm(scale * here.position)
        first = jnp.maximum(size, 1e-3 * jnp.sqrt(2 * here.value))
        radius = jnp.where(radius > 0, radius, jnp.where(size > 0, first, jnp.inf))
        least, full_rank = objective.least_damping(here)

        def refine(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            """Newton's iteration on 1/‖Dd(λ)‖ = 1/radius, which rises to the root from λ = 0."""
            count, damping, _, _, undamped = carry
            move, whiten = objective.damped(here, jnp.hypot(least, jnp.sqrt(damping) * scale))
            length = jnp.linalg.norm(scale * move)
            slope = whiten(scale * (scale * move / length))
            damping += (length / radius - 1) / jnp.sum(slope**2)
            return count + 1, damping, move, length, jnp.where(count == 0, move, undamped)

        zero = jnp.zeros_like(radius)
        _, _, move, length, undamped = jax.lax.while_loop(
            lambda carry: (carry[0] == 0) | ((carry[3] > 1.2 * radius) & (carry[0] < 20)),
            refine,
            (jnp.int32(0), zero, plan.move, zero, plan.move),
        )
        move *= jnp.where(length > 1.2 * radius, radius / length, 1)
        move = jnp.where(detour, plan.move / 4, move)
        return Plan(move, undamped, _Region(radius, scale, detour), sure=full_rank)

    def _detour(self, plan: Plan, direction: jax.Array) -> Plan:
        return plan._replace(move=direction, search=plan.search._replace(detour=jnp.array(True)))

    def _safeguarded(self) -> bool:
        return True

    def _patience(self, steps: AnyArray) -> AnyArray:
        return 4
