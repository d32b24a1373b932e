"""Record the members of a search at each step, in bounded memory."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, PyTree, is_traced, namespace, take
from stochax._core.trees.records import record

_MOST_NUMBERS, _FEWEST_STEPS, _MOST_STEPS = 2**21, 128, 2**16
_EMPTY = np.int32(2**31 - 1)


@record
class History:
    """What a search did at each of its stages or generations. `stochax.plot.history` shows it.

    It holds about two million numbers at most. If the run is too long for that, every second step
    is kept, or every fourth, and so on. If 128 steps of all members would not fit, it has only the
    first members. Under ``jit`` or ``vmap`` the rows after the last step are NaN, with step −1.

    Attributes:
        steps: The number of each step that was kept, from 1. ``result.path[steps]`` has the best
            point up to then.
        states: The chains, the survivors or the samples at the end of the step, in the start's
            structure, with leading axes (step, member).
        values: The function's value at each of those.
        temperature: That of the step, for annealing. It is infinite while the chains are being
            placed, and NaN for other searches.
        acceptance: The mean probability that a chain's move was accepted, or the share of children
            that survived. It is NaN where nothing was proposed, and for CMA-ES.
    """

    steps: AnyArray
    states: PyTree
    values: AnyArray
    temperature: AnyArray
    acceptance: AnyArray


class Scene(NamedTuple):
    """The members after one generation, as flat positions."""

    positions: AnyArray
    values: AnyArray
    temperature: AnyArray = np.nan
    acceptance: AnyArray = np.nan


class Reel(NamedTuple):
    """An odd number n of slots, in which step s goes to slot s mod n.

    Once all are full, only even steps are recorded. Each overwrites an odd one, n steps before it.
    The same happens at each later doubling, so nothing ever needs to be moved.
    """

    steps: AnyArray
    scenes: Scene

    @classmethod
    def blank(cls, members: int, like: jax.Array, most_steps: int) -> "Reel":
        each = len(like) + 1
        members = int(np.clip(_MOST_NUMBERS // (_FEWEST_STEPS * each), 1, members))
        slots = (
            int(np.clip(_MOST_NUMBERS // (members * each + 3), 3, min(most_steps, _MOST_STEPS))) | 1
        )
        shapes = (members, len(like)), (members,), (), ()
        scenes = Scene(*(jnp.full((slots, *shape), jnp.nan, like.dtype) for shape in shapes))
        return cls(jnp.full(slots, _EMPTY), scenes)

    def noted(self, step: jax.Array, scene: Scene) -> "Reel":
        """The reel after a step, counted from 0."""
        slots, members = self.scenes.values.shape
        stride = 1 << (32 - jax.lax.clz(step // slots))
        slot, due = step % slots, step % stride == 0
        scene = scene._replace(positions=scene.positions[:members], values=scene.values[:members])

        def put(old: jax.Array, new: AnyArray) -> jax.Array:
            return old.at[slot].set(jnp.where(due, jnp.asarray(new, old.dtype), old[slot]))

        return jax.tree.map(put, self, Reel(step, scene))

    def history(self, sign: int, points: Callable[[AnyArray], PyTree]) -> History:
        """The steps in order. On the host they are also evenly spaced, with no empty rows."""
        reel = self if is_traced(self) else jax.device_get(self)
        xp = namespace(reel)
        order = xp.argsort(reel.steps)
        if not is_traced(self):
            used = reel.steps[order] != _EMPTY
            stride = np.diff(reel.steps[order][used]).max(initial=1)
            order = order[used & (reel.steps[order] % stride == 0)]
        steps, (positions, values, *rest) = take(reel, order)
        steps = xp.where(steps == _EMPTY, -2, steps) + 1
        return History(steps, points(positions), sign * values, *rest)
