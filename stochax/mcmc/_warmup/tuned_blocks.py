"""The wrapper that gives each kernel in a Gibbs sweep a warm-up of its own."""

import functools
import operator
from collections.abc import Iterator

import jax
import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import listing
from stochax._core.trees.arrays import AnyArray, namespace, take
from stochax._core.trees.records import method
from stochax._geometry.bijection import put
from stochax._model.space import Space
from stochax._model.target import Point
from stochax.mcmc._kernel import State, Traits
from stochax.mcmc._warmup.adaptive import Adapted, Adaptive, Stage, Window


@method
class TunedBlocks(Adaptive):
    """Runs a `Gibbs` whose blocks' kernels are all `Adaptive`."""

    def _blocks(self, space: Space) -> Iterator[tuple[int, Adaptive, Space]]:
        leaves = self.kernel._leaves(space.layout)
        return ((k, kernel, space.part(leaves[k])) for k, kernel in self.kernel._kernels())

    def _parts(self, space: Space) -> list[tuple[Adaptive, Space, np.ndarray]]:
        leaves = self.kernel._leaves(space.layout)
        return [
            (kernel, part, space.free.entries(jax.tree.leaves(leaves[index])))
            for index, kernel, part in self._blocks(space)
        ]

    def stats_of(self, states: State) -> dict[str, np.ndarray]:
        return {
            f"{statistic}_{self._block_names()[index]}": values
            for index, kernel in self.kernel._kernels()
            for statistic, values in kernel.stats_of(states.memory[index]).items()
        }

    def _traits(self, space: Space) -> Traits:
        each = [kernel._traits(part) for _, kernel, part in self._blocks(space)]
        return Traits(
            stride=max([2, *(traits.stride for traits in each)]),
            max_evaluations=1 + sum(1 + traits.max_evaluations for traits in each),
            lockstep=self.kernel.order == "systematic" and all(t.lockstep for t in each),
        )

    def _leaves(self) -> list[Adaptive]:
        return [
            move if isinstance(move, Adaptive) else Adaptive(move) for move in self.kernel._moves
        ]

    def _placed(self, states: State, points: Point, space: Space) -> State:
        blocks, leaves = list(states.memory), self.kernel._leaves(space.layout)
        for index, kernel, part in self._blocks(space):
            entries = space.free.entries(jax.tree.leaves(leaves[index]))
            position, gradient = take((points.position, points.gradient), np.s_[..., entries])
            own = Point(
                position.astype(part.free.dtype),
                points.logdensity,
                gradient.astype(part.free.dtype),
            )
            blocks[index] = kernel._placed(blocks[index], own, part)
        return super()._placed(State(states.point, tuple(blocks)), points, space)

    def _entered(self, stage: Stage) -> Adaptive:
        return TunedBlocks(self.kernel._with(lambda _, kernel: kernel._entered(stage)))

    def _adapted(self, window: Window, state: State) -> Adapted:
        adapted = {
            index: kernel._adapted(window.part(window.states.memory[index]), state.memory[index])
            for index, kernel in self.kernel._kernels()
        }
        states = tuple(adapted[k].state if k in adapted else None for k in range(len(state.memory)))
        gibbs = self.kernel._with(lambda index, _: adapted[index].kernel)
        settled = functools.reduce(operator.and_, (x.settled for x in adapted.values()), True)
        return Adapted(TunedBlocks(gibbs), State(state.point, states), settled)

    def _gradient(self, states: State, space: Space) -> AnyArray | None:
        gradient, leaves = None, self.kernel._leaves(space.layout)
        for index, kernel, part in self._blocks(space):
            if (own := kernel._gradient(states.memory[index], part)) is not None:
                blank = namespace(own).zeros_like(states.position) if gradient is None else gradient
                gradient = put(blank, space.free.entries(jax.tree.leaves(leaves[index])), own)
        return gradient

    def _remarks(self, stats: dict[str, np.ndarray], space: Space) -> list[str | Notice]:
        names, blocks = self._block_names(), list(self._blocks(space))
        rates = [
            f"{np.nanmean(stats[stat]):.2f} for {names[index]}"
            for index, _, _ in blocks
            if (stat := f"acceptance_{names[index]}") in stats and not np.isnan(stats[stat]).all()
        ]
        own = [f"The acceptance rate is {listing(rates, limit=8)}."] * bool(rates)
        return [
            *own,
            *(each for _, kernel, part in blocks for each in kernel._remarks(stats, part)),
        ]
