"""Move discrete entries one at a time, in turn with a kernel for the real ones."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.enumerated.paths import picked
from stochax._core.compiling.batching import batch_size
from stochax._core.running.noise import Uniforms
from stochax._core.trees.arrays import Key, PyTree
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import method, replace, static
from stochax._model.space import Space
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import Kernel, StepInfo, Traits
from stochax.mcmc._kernels.cycle import Cycle

_WINDOW, _ALL_OF_MANY, _ALL_OF_ONE = 8, 16, 4096
"""An entry is drawn among all its values if it has few, or is alone in its array. Otherwise it is
drawn from a window."""
_LONGEST = 1024


@method
class Sweep(Kernel):
    """Draws each whole number in turn from its exact conditional law, within a window.

    The window holds evenly spaced values. Its spacing is random, and so is the present value's
    place in it. So all values in a window would choose it with the same chance, and no Metropolis
    step is needed.

    Attributes:
        ranges: For each leaf, its lowest value and how many it has, or zero if they have no end.
    """

    ranges: tuple[tuple[int, int], ...] = static()

    def step(self, key: Key, here: Point, target: Target) -> tuple[Point, StepInfo]:
        luck, free = Uniforms.of(key), target._space.free
        state, work = (here, jnp.bool_(False)), 0
        for (lowest, count), first, size in zip(
            self.ranges, free.offsets, free.sizes, strict=False
        ):
            whole = 0 < count <= (_ALL_OF_ONE if size == 1 else _ALL_OF_MANY)
            width = count if whole else _WINDOW

            def visit(
                entry: jax.Array, state: Any, given: Any = (lowest, count, whole, width)
            ) -> Any:
                (lowest, count, whole, width), (point, broke) = given, state
                values = lowest + jnp.arange(width, dtype=free.dtype)
                if not whole:
                    values = self._window(luck, entry, point.position[entry], count or _LONGEST)
                inside = (values >= lowest) & ((values < lowest + count) | (count == 0))
                logs = _at_each(target, point.position, entry, jnp.where(inside, values, lowest))
                invalid = inside & ~(logs < jnp.inf)
                pick = picked(jnp.where(inside & ~invalid, logs, -jnp.inf), luck.at(4 * entry))
                moved = Point(point.position.at[entry].set(values[pick]), logs[pick])
                return moved, broke | invalid.any()

            state, work = jax.lax.fori_loop(first, first + size, visit, state), work + size * width
        return state[0], StepInfo(diverging=state[1], _evaluations=np.int32(work))

    def _window(self, luck: Uniforms, entry: jax.Array, value: jax.Array, count: int) -> jax.Array:
        """Half of the windows have no gaps. The others span up to ``count`` values."""
        power = jnp.maximum(2 * luck.at(4 * entry + 1) - 1, 0)
        spacing = jnp.floor((2 * count / _WINDOW) ** power)
        place = jnp.ceil(_WINDOW * luck.at(4 * entry + 2)) - 1
        return (value + spacing * (np.arange(_WINDOW) - place)).astype(value.dtype)

    def traits_for(self, size: int) -> Traits:
        most = max(min(count, _ALL_OF_ONE) or _WINDOW for _, count in self.ranges)
        return Traits(stride=1, max_evaluations=size * max(most, _WINDOW))

    def _scattered(self, space: Space) -> np.ndarray:
        return np.zeros(space.free.size, bool)

    def _keeps_integers(self, point: PyTree, args: tuple[Any, ...]) -> list[bool]:
        return [True] * len(jax.tree.leaves(point))


def _at_each(target: Target, position: jax.Array, entry: jax.Array, values: jax.Array) -> jax.Array:
    def at(value: jax.Array) -> jax.Array:
        return target._density(position.at[entry].set(value))

    return jax.lax.map(at, values, batch_size=min(batch_size(at, values[0], most=64), len(values)))


@method
class WithGibbs(Cycle):
    """A kernel for the real parameters, and then a `Sweep` of the discrete ones.

    Only `stochax.sample` makes this kernel.
    """

    _leaves: tuple[tuple[int, ...], ...] = static(default=())

    _leads: ClassVar[bool] = True

    @classmethod
    def of(cls, kernel: Kernel, ranges: dict[int, tuple[int, int]], layout: Layout) -> Self:
        real = tuple(k for k, size in enumerate(layout.sizes) if size and k not in ranges)
        moves = [(kernel, "real", real)] * bool(real)
        moves.append((Sweep(tuple(ranges.values())), "discrete", tuple(ranges)))
        kernels, names, leaves = zip(*moves, strict=True)
        return replace(cls(kernels, names), _leaves=leaves)

    def _blocks(self, layout: Layout) -> list[PyTree]:
        return list(self._leaves)

    def __repr__(self) -> str:
        first = type(self._moves[0]).__name__
        return f"{first} and Gibbs({self._moves[0]!r})" if len(self._moves) > 1 else "Gibbs()"
