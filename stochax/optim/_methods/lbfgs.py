"""Limited-memory BFGS."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.inputs.checks import check_count
from stochax._core.trees.arrays import AnyArray, dot
from stochax._core.trees.records import method, static
from stochax.optim._descent import Attempt
from stochax.optim._methods.line import Heading, LineDescent, first_guess, secant
from stochax.optim._objective import Objective, Point


class _History(NamedTuple):
    """A ring buffer of moves s and changes in gradient y, each pair scaled to sᵀy = 1.

    One slot is spare, so that a pair can be written before it is known to be usable.

    Attributes:
        coupling: R⁻¹, where Rᵢⱼ = sᵢᵀyⱼ if pair i is no newer than pair j. It is zero in the rows
            and columns of slots that are not in use.
        curvature: An estimate of the Hessian's diagonal.
    """

    moves: AnyArray
    changes: AnyArray
    coupling: AnyArray
    curvature: AnyArray
    count: AnyArray


@method
class LBFGS(LineDescent):
    """Limited-memory BFGS, the default method of `stochax.minimize`.

    It moves along −B⁻¹∇f, where B estimates the Hessian from the last few steps. The recursion
    starts from a diagonal matrix that is learned too, by the update of Gilbert and Lemaréchal
    (1989), so parameters of very different sizes slow it little.

    Args:
        step: A step rule or a fixed size. ``None`` is a Wolfe line search with a safeguard: where
            it stalls or reaches a saddle, the Hessian gives it a direction in which to go on.
        memory: How many steps to remember.
    """

    step: Any = None
    memory: int = static(default=10)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["memory"] = check_count("memory", self.memory, maximum=1000)

    def _direction(self, objective: Objective, here: Point, memory: _History) -> Heading:
        """The two-loop recursion, with each loop as a product with R⁻¹."""
        moves, changes, coupling, curvature, count = memory
        alphas = dot(coupling, dot(moves, -here.gradient))
        core = -here.gradient - dot(alphas, changes)
        core = jax.lax.cond(count > 0, lambda: core / curvature, lambda: core * first_guess(here))
        return Heading(core + dot(dot(alphas - dot(changes, core), coupling), moves))

    def _blank(self, objective: Objective, here: Point) -> _History:
        slots = self.memory + 1
        ring = jnp.zeros((slots, len(here.position)), objective.dtype)
        coupling = jnp.zeros((slots, slots), objective.dtype)
        return _History(ring, ring, coupling, jnp.ones_like(here.position), jnp.int32(0))

    def _learn(self, memory: _History, attempt: Attempt, accepted: AnyArray) -> _History:
        s, y = secant(attempt)
        norm = jax.lax.rsqrt(dot(s, y))
        s, y = norm * s, norm * y

        old = memory.curvature
        # As sums, XLA would fuse these with their uses, and repeat them for each tile.
        along_y, along_s = dot(jnp.stack([y * y / old, s * old * s]), jnp.ones_like(s))
        others = jnp.maximum(1 - s * old * s * (1 / along_s), jnp.finfo(s.dtype).eps)
        curvature = along_y * old * others + y**2
        sound = accepted & jnp.all((curvature > 0) & (curvature < jnp.inf))
        s, y = jnp.where(sound, s, 0), jnp.where(sound, y, 0)

        slots, count = self.memory + 1, memory.count + sound.astype(jnp.int32)
        slot, used = memory.count % slots, jnp.arange(slots, dtype=jnp.int32) != count % slots
        moves, changes = memory.moves.at[slot].set(s), memory.changes.at[slot].set(y)
        column = (-dot(memory.coupling, dot(moves, y))).at[slot].set(1)
        coupling = jnp.where(used & used[:, None], memory.coupling.at[:, slot].set(column), 0)
        return _History(moves, changes, coupling, jnp.where(sound, curvature, old), count)
