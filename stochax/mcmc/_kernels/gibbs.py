"""Gibbs sampling: update one block of parameters at a time, given all the others."""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.calls import call_traced, check_signature
from stochax._core.reporting.words import listing, suggest
from stochax._core.running.noise import Uniforms, split
from stochax._core.trees.arrays import AnyArray, Key, PyTree, select
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import as_pytree, method, replace, static
from stochax._model.proposals import position_of
from stochax._model.space import Space
from stochax._model.target import Target
from stochax.mcmc._kernel import (
    Composite,
    Kernel,
    State,
    StepInfo,
    check_kernel,
    point_of,
)
from stochax.mcmc._scan import checked_step, merge, no_steps


@method
class Gibbs(Composite):
    """Sweep over blocks of parameters, and move each given the rest.

    Args:
        blocks: A dict from a name in the start, or a tuple of names, to what moves that block: a
            kernel or an update. A kernel gets its own warm-up. An update is a function
            ``update(key, position, *args)`` that draws from the block's full conditional, and
            returns the new value, or a tuple of values for a tuple of names. If every block has an
            update, the log-density may be ``None``.
        order: ``"systematic"`` follows the order written. ``"random"`` shuffles it in each sweep.

    A block's statistics carry its name, as in ``stats["acceptance_mu"]``.
    """

    _moves: tuple[Any, ...]
    _names: tuple[Hashable, ...] = static()
    order: str = static()
    _reports: bool = static()
    """Set by `sample`, so that a step reports the acceptance of each block."""

    def __init__(
        self, blocks: Mapping[Any, Any], order: Literal["systematic", "random"] = "systematic"
    ) -> None:
        if not isinstance(blocks, Mapping) or not blocks:
            raise TypeError(f"blocks must map names to kernels or updates; got {blocks!r:.60}.")
        if order not in ("systematic", "random"):
            raise ValueError(f'order must be "systematic" or "random"; got {order!r}.')
        for name, move in blocks.items():
            if isinstance(move, type) or not callable(move):
                check_kernel(f"blocks[{name!r}]", move)
                if isinstance(move, Composite):
                    raise TypeError(
                        f"blocks[{name!r}] cannot be {type(move).__name__}. List all blocks in "
                        "one Gibbs, and to temper it, wrap that Gibbs in ParallelTempering."
                    )
        moves = tuple(
            move if isinstance(move, Kernel) else as_pytree(move) for move in blocks.values()
        )
        vars(self).update(_moves=moves, _names=tuple(blocks), order=order, _reports=False)

    @property
    def blocks(self) -> dict[Any, Any]:
        return dict(zip(self._names, self._moves, strict=True))

    def __repr__(self) -> str:
        return f"Gibbs({self.blocks}, order={self.order!r})"

    def init(self, position: AnyArray, target: Target) -> State:
        point = target.at(position)
        states = [
            move.init(*conditional_of(target, leaves, point.position))
            if isinstance(move, Kernel)
            else None
            for move, leaves in zip(self._moves, self._leaves(target._space.layout), strict=True)
        ]
        return State(point, tuple(states))

    def resume_at(self, state: State, position: AnyArray, target: Target) -> State:
        return State(target.at(position), state.memory)  # each block resumes when its turn comes

    def step(self, key: Key, here: State, target: Target) -> tuple[State, StepInfo]:
        count, blocks = len(self._moves), self._leaves(target._space.layout)
        keys = split(key, count)

        def visit(index: int, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            position, states, total = carry
            move, leaves, state = self._moves[index], blocks[index], states[index]
            old, conditional = conditional_of(target, leaves, position)
            if isinstance(move, Kernel):
                state = move.resume_at(state, old, conditional)
                state, info = checked_step(move, keys[index], state, conditional)
                new, cost = state.position, info._cost() + 1
                gradients = info.num_gradients + int(point_of(state).gradient is not None)
                info = replace(info, num_gradients=gradients, _evaluations=cost)
            else:
                name, value = self._update(index, keys[index], position, target)
                _, new, inside = position_of(name, value, conditional._space)
                new, info = select(inside, new, old), StepInfo(inside, diverging=~inside)
            info = replace(
                info, energy=jnp.where(jnp.isnan(info.energy), total.energy, info.energy)
            )
            shares = tuple(info.acceptance * (count * (k == index)) for k in range(count))
            info = replace(info, _blocks=shares)
            states = (*states[:index], state, *states[index + 1 :])
            return (
                _inserted(target._space, leaves, position, new),
                states,
                merge(total, info, 1 / count),
            )

        visits = [functools.partial(visit, index) for index in range(count)]
        carry: Any = (
            here.position,
            here.memory,
            replace(no_steps(count * self._reports), _evaluations=np.int32(1)),
        )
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

    def _block_names(self) -> tuple[str, ...]:
        return tuple("_".join(map(str, names_in(name))) for name in self._names) * self._reports

    def _update(self, index: int, key: Key, position: AnyArray, target: Target) -> tuple[str, Any]:
        """What to call a block's update in a message, and what it returns."""
        name, update = f"The update of {self._names[index]!r}", self._moves[index]
        check_signature(
            name, getattr(update, "value", update), "key", "position", args=target._args
        )
        return name, call_traced(name, update, key, (target.unflatten(position), *target._args))

    def _leaves(self, layout: Layout) -> list[PyTree]:
        """Each block as a pytree of the indices of its leaves."""
        whole = layout.placeholder()
        fields = jax.tree.leaves_with_path(whole, is_leaf=lambda node: node is not whole)
        attributes = {path[0].name: x for path, x in fields if path and hasattr(path[0], "name")}
        named = whole if isinstance(whole, Mapping) else attributes
        if not named:
            raise TypeError('Gibbs needs a start with names, such as {"mu": 0.0, "z": [0, 1]}.')
        groups = list(map(names_in, self._names))
        used = [name for group in groups for name in group]
        for name in used:
            if name not in named:
                advice = suggest(str(name), map(str, named))
                raise ValueError(f"blocks names {name!r}, which is not in the start. {advice}")
        for name, group in zip(self._names, groups, strict=True):
            if not any(layout.sizes[leaf] for leaf in jax.tree.leaves([named[n] for n in group])):
                raise ValueError(
                    f"The block {name!r} is empty. Leave it out of blocks and the start."
                )
        if missing := [
            repr(name) for name in named if name not in used and jax.tree.leaves(named[name])
        ]:
            raise ValueError(
                f"No block holds {listing(missing)}, which would never move. Give it a block, or "
                "pass it in args."
            )
        return [
            tuple(named[each] for each in name) if isinstance(name, tuple) else named[name]
            for name in self._names
        ]

    def _kernels(self) -> Iterator[tuple[int, Kernel]]:
        return ((k, move) for k, move in enumerate(self._moves) if isinstance(move, Kernel))

    def _with(self, change: Callable[[int, Kernel], Kernel]) -> "Gibbs":
        changed = {index: change(index, kernel) for index, kernel in self._kernels()}
        return replace(self, _moves=tuple((dict(enumerate(self._moves)) | changed).values()))


def names_in(name: Hashable) -> tuple[Hashable, ...]:
    return name if isinstance(name, tuple) else (name,)


def conditional_of(target: Target, block: PyTree, position: jax.Array) -> tuple[jax.Array, Target]:
    """A block's own position, and its target while all else stays at ``position``."""
    space, part = target._space, target._space.part(block)
    pieces = space.free.split(position)

    def density(own: jax.Array) -> jax.Array:
        return target._density(_inserted(space, block, position, own))

    own = part.free.join([pieces[leaf] for leaf in jax.tree.leaves(block)])
    return own, target._view(density, part)


def _inserted(space: Space, block: PyTree, position: jax.Array, own: jax.Array) -> jax.Array:
    pieces = space.free.split(position)
    for leaf, piece in zip(jax.tree.leaves(block), space.part(block).free.split(own), strict=True):
        pieces[leaf] = piece
    return space.free.join(pieces)
