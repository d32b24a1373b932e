"""Any optax optimiser, as a method of the descent loop."""

from typing import Any

import jax
import jax.numpy as jnp

from stochax._core.trees.arrays import AnyArray, PyTree
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import method, static
from stochax.optim._descent import Attempt, Descent, Plan
from stochax.optim._objective import Objective, Point

_USUAL_SEARCH = 20
"""The most steps that optax's own line searches take by default."""


@method
class Optax(Descent):
    """Use an optax optimiser, with stochax's bounds, budgets and convergence checks.

    The optimiser sees the parameters in the start's structure, so optax's masks and labels work.

    Args:
        transformation: Such as ``optax.adam(0.1)`` or ``optax.lbfgs()``.

    >>> import optax
    >>> result = sx.minimize(lambda x: (x - 3) ** 2, 0.0, method=sx.optim.Optax(optax.adam(0.1)))
    >>> round(float(result.x), 6)
    3.0
    """

    transformation: Any = static()

    def __post_init__(self) -> None:
        if not all(hasattr(self.transformation, name) for name in ("init", "update")):
            raise TypeError(
                "transformation must be an optax optimiser, such as optax.adam(0.1); got "
                f"{self.transformation!r:.60}."
            )

    def _first(self, objective: Objective, here: Point) -> Plan:
        none = jnp.zeros_like(here.position)
        memory = self.transformation.init(objective.layout.unravel(here.position))
        return Plan(none, none, memory=memory)

    def _judge(self, objective: Objective, plan: Plan, attempt: Attempt) -> tuple[None, AnyArray]:
        return None, jnp.array(True)

    def _plan(self, objective: Objective, plan: Plan, attempt: Attempt, accepted: AnyArray) -> Plan:
        import optax  # only here, since it is slow to import

        def flat(tree: PyTree) -> jax.Array:
            return objective.layout.ravel(tree).astype(objective.dtype)

        here = attempt.there
        gradient = objective.layout.unravel(here.gradient)
        updates, memory = optax.with_extra_args_support(self.transformation).update(
            gradient,
            plan.memory,
            objective.layout.unravel(here.position),
            value=here.value,
            grad=gradient,
            value_fn=lambda tree: objective.value(_kept_inside(objective, flat(tree))),
        )
        memory = jax.tree.map(
            lambda new, old: jnp.asarray(new, jnp.result_type(old)), memory, plan.memory
        )
        move = flat(updates)
        left = objective.box.clip(here.position + move) - here.position
        return Plan(move, left, memory=memory, cost=jnp.asarray(sum(_searched(memory)), jnp.int32))

    def _patience(self, steps: AnyArray) -> AnyArray:
        return 200 + steps // 2

    def _iteration_cost(self, plan: Plan) -> AnyArray:
        return 1 + sum(jnp.maximum(steps, _USUAL_SEARCH) for steps in _searched(plan.memory))

    def _first_cost(self, layout: Layout) -> int:
        point = layout.zeros()
        return 1 + _USUAL_SEARCH * len(_searched(jax.eval_shape(self.transformation.init, point)))


def _kept_inside(objective: Objective, position: jax.Array) -> jax.Array:
    """``box.clip``, but with a derivative of one on a bound, where that of ``clip`` is a half."""
    clipped = jax.lax.stop_gradient(objective.box.clip(position))
    return jnp.where(clipped == position, position, clipped)


def _searched(memory: PyTree) -> list[jax.Array]:
    """For each line search in an optax state, how many evaluations its last run took."""
    leaves = jax.tree.leaves_with_path(memory)
    return [leaf for path, leaf in leaves if "num_linesearch_steps" in jax.tree_util.keystr(path)]
