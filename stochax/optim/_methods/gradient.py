"""Gradient descent."""

from typing import Any

import jax
import jax.numpy as jnp

from stochax._core.trees.arrays import AnyArray
from stochax._core.trees.records import method
from stochax.optim._descent import Attempt
from stochax.optim._methods.line import Heading, LineDescent, first_guess, secant
from stochax.optim._objective import Objective, Point


@method
class GradientDescent(LineDescent):
    """Gradient descent, which moves along d = −∇f.

    It needs about as many steps as the Hessian's condition number.

    Args:
        step: A fixed size, a schedule ``step(k)`` or a step rule, which gives the textbook method.
            ``None`` is a safeguarded Wolfe line search, as in `LBFGS`, whose first trial has the
            step size of Barzilai and Borwein (1988).

    >>> descent = sx.optim.GradientDescent(step=0.25)
    >>> sx.minimize(lambda x: x**2, 8.0, method=descent, path=True).path[:4].tolist()
    [8.0, 4.0, 2.0, 1.0]
    """

    step: Any = None

    def _direction(self, objective: Objective, here: Point, memory: jax.Array) -> Heading:
        return Heading(-here.gradient, jnp.where(memory > 0, memory, first_guess(here)))

    def _blank(self, objective: Objective, here: Point) -> jax.Array:
        return jnp.zeros_like(here.value)

    def _learn(self, memory: jax.Array, attempt: Attempt, accepted: AnyArray) -> jax.Array:
        s, y = secant(attempt)
        size = jnp.sum(s * y) / jnp.sum(y * y)
        return jnp.where(accepted & (size > 0) & (size < jnp.inf), size, memory)
