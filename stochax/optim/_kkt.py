"""The optimality conditions of a constrained problem, after Karush, Kuhn and Tucker.

With L = f − λ·c, they are ∇L = 0 in the free entries of x and the active entries of λ. Newton's
method on them finishes a solve, and the implicit function theorem on them gives its derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, dot, positive_or_one
from stochax.optim._conditions import Conditions
from stochax.optim._objective import Objective


class Expansion(NamedTuple):
    """The problem to second order at a point.

    Attributes:
        value: The objective f.
        gradient: The gradient of f.
        values: The conditions c.
        jacobian: The Jacobian of c.
        hessian: The Hessian of the Lagrangian, in x.
    """

    value: AnyArray
    gradient: AnyArray
    values: AnyArray
    jacobian: AnyArray
    hessian: AnyArray

    def pull(self, multipliers: AnyArray) -> jax.Array:
        """The gradient of the Lagrangian."""
        return self.gradient - dot(multipliers, self.jacobian)


class System(NamedTuple):
    """An objective with its conditions, and the KKT equations of the two."""

    objective: Objective
    conditions: Conditions

    def lagrangian(self, x: jax.Array, multipliers: jax.Array) -> jax.Array:
        return self.objective.value(x) - dot(multipliers, self.conditions.function(x))

    def expanded(self, x: jax.Array, multipliers: jax.Array) -> Expansion:
        def first_order(x: jax.Array) -> tuple[AnyArray, AnyArray]:
            value, gradient = self.objective.value_and_gradient(x)
            values, pull = jax.vjp(self.conditions.function, x)
            return (gradient - pull(multipliers)[0], values), (value, gradient, values)

        (hessian, jacobian), (value, gradient, values) = jax.jacfwd(first_order, has_aux=True)(x)
        return Expansion(
            value, gradient, values, jacobian, jnp.nan_to_num(hessian, posinf=0, neginf=0)
        )

    def newton(
        self, x: jax.Array, multipliers: jax.Array, active: jax.Array, at: Expansion
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Newton's moves of x and of λ, and whether the curvature is that of a minimum."""
        pull = at.pull(multipliers)
        moving = jnp.append(~self.objective.box.blocks(x, -pull), active)
        blank = jnp.zeros((len(active), len(active)), x.dtype)
        matrix = jnp.block([[at.hessian, -at.jacobian.T], [-at.jacobian, blank]])
        matrix = jnp.where(moving & moving[:, None], matrix, 0)
        units = _units(matrix)
        values, vectors = jnp.linalg.eigh(matrix * units * units[:, None])
        kept = jnp.abs(values) > 16 * self.objective.eps * jnp.abs(values).max()
        right = dot(jnp.where(moving, jnp.append(-pull, at.values), 0) * units, vectors)
        move = jnp.where(moving, units * dot(vectors, jnp.where(kept, right / values, 0)), 0)
        convex = jnp.sum(values < -(self.objective.eps**0.5)) <= active.sum()
        return move[: len(x)], move[len(x) :], convex

    def holds(
        self,
        x: jax.Array,
        multipliers: jax.Array,
        at: Expansion,
        slack: jax.Array,
        share: AnyArray,
        size: jax.Array,
    ) -> jax.Array:
        """Whether the KKT conditions hold, within a tolerance.

        Args:
            slack: By how much each entry of x may be wrong.
            share: The relative error allowed in each term of the Lagrangian's gradient.
            size: A typical size for each entry of x.
        """
        pull, steep = at.pull(multipliers), jnp.abs(at.jacobian)
        terms = jnp.abs(at.gradient) + dot(jnp.abs(multipliers), steep)
        # A multiplier that is truly zero has the rounding error of the whole system.
        whole = dot(jnp.nan_to_num(terms, posinf=0) + dot(jnp.abs(at.hessian), size), size)
        rounding = 16 * self.objective.eps * whole / jnp.where(size > 0, size, jnp.inf)
        level = jnp.abs(pull) <= share * terms + dot(jnp.abs(at.hessian), slack) + rounding
        misses = jnp.where(
            multipliers == 0, self.conditions.violation(at.values), jnp.abs(at.values)
        )
        feasible = misses <= dot(jnp.nan_to_num(steep, posinf=0), slack)
        return (
            (level | self.objective.box.blocks(x, -pull)).all()
            & feasible.all()
            & jnp.isfinite(at.value)
        )

    def differentiable(
        self, x: jax.Array, multipliers: jax.Array, valid: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """A solution and its multipliers, with derivatives. They are NaN unless it is ``valid``."""
        box, size = self.objective.box, len(x)
        pull = jax.lax.stop_gradient(jax.grad(self.lagrangian)(x, multipliers))
        moving = jnp.append(~box.blocks(x, -pull), self.conditions.active(multipliers))

        def residual(z: jax.Array) -> jax.Array:
            held = jnp.append(jnp.where(pull > 0, box.low, box.high), jnp.zeros_like(multipliers))
            used = jnp.where(moving, z, held)
            slopes = jax.grad(self.lagrangian, (0, 1))(used[:size], used[size:])
            return jnp.where(moving, jnp.concatenate(slopes), z - used)

        def solve(linear: AnyArray, right: jax.Array) -> jax.Array:
            matrix = jax.jacfwd(linear)(jnp.zeros(right.shape, right.dtype))
            units = jax.lax.stop_gradient(_units(matrix))
            inverse = jnp.linalg.pinv(matrix * units * units[:, None]) * units * units[:, None]
            return dot(jnp.where(valid, inverse, np.nan), right)

        z = jax.lax.custom_root(residual, jnp.append(x, multipliers), lambda _, z: z, solve)
        return z[:size], z[size:]


def _units(matrix: jax.Array) -> jax.Array:
    """Factors for rows and columns that bring the largest entry of each near one (Ruiz, 2001).

    `equilibrate` estimates such factors from random products. Here the matrix is at hand.
    """

    def refine(_: int, units: jax.Array) -> jax.Array:
        largest = jnp.abs(matrix * units * units[:, None]).max(1)
        return units / jnp.sqrt(positive_or_one(largest))

    return jax.lax.fori_loop(0, 8, refine, jnp.ones_like(matrix[0]))
