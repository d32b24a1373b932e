"""A cycle of moves, each of one block of parameters or of the whole point."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.calls import call_traced, check_signature
from stochax._core.inputs.values import as_point
from stochax._core.running.noise import Uniforms, split
from stochax._core.trees.arrays import AnyArray, Key, PyTree, select
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import method, replace, static
from stochax._model.proposals import position_of, stay_integers
from stochax._model.space import Space
from stochax._model.target import Target
from stochax.mcmc._kernel import Kernel, State, StepInfo, point_of
from stochax.mcmc._kernels.blocks import WHOLE, View, leaves_of, names_in
from stochax.mcmc._kernels.own_code import exercise
from stochax.mcmc._member import Member
from stochax.mcmc._scan import checked_step, merge, no_steps


@dataclasses.dataclass(frozen=True)
class Update(Member):
    """A function that draws the block ``name`` from its full conditional. It keeps no state."""

    function: Callable[..., PyTree]
    name: Hashable

    _remedy: ClassVar[str] = "Check that the Gibbs updates draw from their conditionals."

    @property
    def _needs_density(self) -> bool:
        return False

    def _scattered(self, space: Space) -> np.ndarray:
        return np.zeros(space.free.size, bool)

    def __str__(self) -> str:
        return f"The update of {self.name!r}"

    def draw(self, key: Key, position: AnyArray, target: Target) -> PyTree:
        """The block's new value, given the position of the whole point."""
        name, function = str(self), getattr(self.function, "value", self.function)
        check_signature(name, function, "key", "position", args=target._args)
        return call_traced(name, self.function, key, (target.unflatten(position), *target._args))


@method
class Cycle(Kernel):
    """Makes each of its moves once in a step. A move is a kernel, or the function of an `Update`.

    A tuned kernel runs in the chain's coordinates, which warm-up may have learned. Any other move
    was written for the plain ones, and runs in those.

    Attributes:
        _names: The block of each move: a name in the start, a tuple of names, or `WHOLE`.
        order: ``"systematic"``, or ``"random"`` to shuffle the moves in each step.
        _reports: Set by `sample`, so that a step reports the acceptance of each move.
    """

    _moves: tuple[Any, ...]
    _names: tuple[Hashable, ...] = static()
    order: str = static(default="systematic")
    _reports: bool = static(default=False)

    _leads: ClassVar[bool] = False
    """Whether the first move stands for the whole, so that its statistics need no name."""

    def init(self, position: AnyArray, target: Target) -> State:
        point = target.at(position)
        states: list[Any] = [None] * len(self._moves)
        for index, kernel in self._kernels():
            view = self._view(index, point.position, target)
            states[index] = kernel.init(view.position, view.target)
        return State(point, tuple(states))

    def resume_at(self, state: State, position: AnyArray, target: Target) -> State:
        return State(target.at(position), state.memory)  # each move resumes when its turn comes

    def step(self, key: Key, here: State, target: Target) -> tuple[State, StepInfo]:
        count = len(self._moves)
        keys = split(key, count)

        def visit(index: int, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            position, states, total = carry
            position, state, info = self._move(index, keys[index], position, states[index], target)
            energy = jnp.where(jnp.isnan(info.energy), total.energy, info.energy)
            shares = tuple(info.acceptance * (count * (k == index)) for k in range(count))
            total = merge(total, replace(info, energy=energy, _blocks=shares), 1 / count)
            return position, (*states[:index], state, *states[index + 1 :]), total

        visits = [functools.partial(visit, index) for index in range(count)]
        first = replace(no_steps(count * self._reports), _evaluations=np.int32(1))
        carry: Any = here.position, here.memory, first
        if self.order == "random":
            turns = jnp.argsort(Uniforms.of(key).at(np.arange(count)))
            carry = jax.lax.fori_loop(
                0, count, lambda k, at: jax.lax.switch(turns[k], visits, at), carry
            )
        else:
            carry = functools.reduce(lambda at, visit: visit(at), visits, carry)
        position, states, info = carry
        there = target.at(position)
        info = replace(info, diverging=info.diverging | ~jnp.isfinite(there.logdensity))
        return State(there, states), info

    def _move(
        self, index: int, key: Key, position: jax.Array, state: Any, target: Target
    ) -> tuple[jax.Array, Any, StepInfo]:
        """The chain's position and the move's own state after one move."""
        move, view = self._members()[index], self._view(index, position, target)
        if not isinstance(move, Kernel):
            value = move.draw(key, position, target)
            _, new, inside = position_of(str(move), value, view.target._space)
            return view.back(select(inside, new, view.position)), None, StepInfo(inside, ~inside)
        state = move.resume_at(state, view.position, view.target)
        state, info = checked_step(move, key, state, view.target)
        gradients = info.num_gradients + int(point_of(state).gradient is not None)
        info = replace(info, num_gradients=gradients, _evaluations=info._cost() + 1)
        return view.back(state.position), state, info

    def _view(self, index: int, position: AnyArray, target: Target) -> View:
        view = View(position, target)
        view = view if self._members()[index]._is_tuned else view.plain()
        if self._names[index] == WHOLE:
            return view
        return view.block(self._blocks(target._space.layout)[index])

    def _blocks(self, layout: Layout) -> list[PyTree]:
        """The leaves of each move, as a pytree of their indices."""
        return leaves_of(self._names, layout)

    def _places(self, space: Space) -> list[tuple[Space, np.ndarray]]:
        """The space of each move, and its entries in a position."""
        return [
            (space if name == WHOLE else space.part(own), space.free.entries(jax.tree.leaves(own)))
            for name, own in zip(self._names, self._blocks(space.layout), strict=True)
        ]

    def _kernels(self) -> Iterator[tuple[int, Any]]:
        return ((k, move) for k, move in enumerate(self._moves) if isinstance(move, Kernel))

    def _with(self, change: Callable[[int, Any], Kernel]) -> Self:
        changed = {index: change(index, kernel) for index, kernel in self._kernels()}
        return replace(self, _moves=tuple((dict(enumerate(self._moves)) | changed).values()))

    def _block_names(self) -> tuple[str, ...]:
        names = ("_".join(map(str, names_in(name))) for name in self._names)
        return tuple(name or str(index) for index, name in enumerate(names)) * self._reports

    def _members(self) -> list[Any]:
        pairs = zip(self._moves, self._names, strict=True)
        return [move if isinstance(move, Kernel) else Update(move, name) for move, name in pairs]

    @property
    def _needs_density(self) -> bool:
        return any(self._kernels())

    def _scattered(self, space: Space) -> np.ndarray:
        scattered = np.zeros(space.free.size, bool)
        for move, (part, entries) in zip(self._members(), self._places(space), strict=True):
            scattered[entries] |= move._scattered(part)
        return scattered

    def _keeps_integers(self, point: PyTree, args: tuple[Any, ...]) -> list[bool]:
        """A leaf stays discrete if all its moves keep it so, even once others have become real."""
        values, blocks = jax.tree.leaves(point), self._blocks(Layout.of(point))
        keeps = np.ones(len(values), bool)
        for index, kernel in self._kernels():
            own = jax.tree.map(values.__getitem__, blocks[index])
            keeps[jax.tree.leaves(blocks[index])] &= kernel._keeps_integers(own, args)
        pairs = zip(self._moves, blocks, strict=True)
        for update, block in 2 * [pair for pair in pairs if not isinstance(pair[0], Kernel)]:
            leaves, start = jax.tree.leaves(block), as_point("init", point, keeps.tolist())
            if any(keeps[leaf] and values[leaf].dtype.kind != "f" for leaf in leaves):
                keeps[leaves] &= stay_integers(update, start, *args, count=len(leaves))
        return keeps.tolist()

    def _own_code(self, key: Key, position: AnyArray, target: Target) -> PyTree:
        return [
            exercise(move, *self._view(index, position, target)[:2])
            if isinstance(move, Kernel)
            else move.draw(key, position, target)
            for index, move in enumerate(self._members())
        ]

    def _described(self, describe: Callable[[Any], Any]) -> list[Any]:
        pairs = zip(self._names, self._moves, strict=True)
        return [type(self).__name__, self.order, [[str(k), describe(move)] for k, move in pairs]]
