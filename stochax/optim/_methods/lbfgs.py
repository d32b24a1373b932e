"""Limited-memory BFGS."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.arrays import AnyArray
from stochax._core.checks import check_count
from stochax._core.records import method, static
from stochax.optim._descent import Attempt
from stochax.optim._methods.line import Heading, LineDescent, first_guess, secant
from stochax.optim._objective import Objective, Point


class _History(NamedTuple):
    """A ring of moves s and changes in gradient y, each pair scaled to sᵀy = 1.

    One slot is spare, so that a pair can be written before it is known to be sound.
    """

    moves: AnyArray
    changes: AnyArray
    count: AnyArray
    diagonal: AnyArray


@method
class LBFGS(LineDescent):
    """Go along −B⁻¹∇f, where B is the BFGS estimate of the Hessian from the last few steps.

    The recursion starts from a diagonal that is learned too, by the update of Gilbert and
    Lemaréchal (1989), so that parameters of very different sizes cost little.

    Args:
        step: A step rule or a fixed size. ``None`` is a safeguarded Wolfe search.
        memory: How many steps to remember.
    """

    step: Any = None
    memory: int = static(default=10)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["memory"] = check_count("memory", self.memory, maximum=10_000)

    def _direction(self, objective: Objective, here: Point, memory: _History) -> Heading:
        moves, changes, count, diagonal = memory
        used, slots = jnp.minimum(count, self.memory), self.memory + 1

        def backward(age: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
            vector, weights = carry
            slot = (count - 1 - age) % slots
            weight = jnp.sum(moves[slot] * vector)
            return vector - weight * changes[slot], weights.at[slot].set(weight)

        def forward(index: jax.Array, vector: jax.Array) -> jax.Array:
            slot = (count - used + index) % slots
            return vector + (weights[slot] - jnp.sum(changes[slot] * vector)) * moves[slot]

        start = (-here.gradient, jnp.zeros(slots, moves.dtype))
        vector, weights = jax.lax.fori_loop(0, used, backward, start)
        vector *= jnp.where(count > 0, diagonal, first_guess(here))
        return Heading(jax.lax.fori_loop(0, used, forward, vector))

    def _blank(self, objective: Objective, here: Point) -> _History:
        ring = jnp.zeros((self.memory + 1, len(here.position)), objective.dtype)
        return _History(ring, ring, jnp.int32(0), jnp.ones_like(here.position))

    def _learn(self, memory: _History, attempt: Attempt, accepted: AnyArray) -> _History:
        s, y = secant(attempt)
        root = jnp.sqrt(jnp.sum(s * y))
        s, y = s / root, y / root

        old = memory.diagonal
        along_y, along_s = jnp.sum(old * y**2), jnp.sum(s**2 / old)
        others = jnp.maximum(1 - s**2 / old / along_s, jnp.finfo(s.dtype).eps)
        diagonal = 1 / (along_y / old * others + y**2)
        sound = accepted & jnp.all((diagonal > 0) & (diagonal < jnp.inf))

        slot = memory.count % (self.memory + 1)
        moves, changes = memory.moves.at[slot].set(s), memory.changes.at[slot].set(y)
        count = memory.count + sound.astype(jnp.int32)
        return _History(moves, changes, count, jnp.where(sound, diagonal, old))
