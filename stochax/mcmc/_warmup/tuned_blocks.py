"""The wrapper that gives each kernel in a cycle a warm-up of its own."""

import functools
import operator
from collections.abc import Iterator

import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import listing
from stochax._core.trees.arrays import AnyArray, namespace, take
from stochax._core.trees.records import method
from stochax._geometry.bijection import put
from stochax._model.space import Space
from stochax._model.target import Point
from stochax.mcmc._kernel import State, Traits
from stochax.mcmc._kernels.blocks import WHOLE
from stochax.mcmc._member import Member
from stochax.mcmc._warmup.adaptive import Adapted, Adaptive, Stage, Window


@method
class TunedBlocks(Adaptive):
    """Runs a `Cycle` whose kernels are all `Adaptive`."""

    def _blocks(self, space: Space) -> Iterator[tuple[int, Adaptive, Space, np.ndarray]]:
        places = self.kernel._places(space)
        return ((index, kernel, *places[index]) for index, kernel in self.kernel._kernels())

    def _parts(self, space: Space) -> list[tuple[Adaptive, Space, np.ndarray]]:
        return [block[1:] for block in self._blocks(space)]

    def _members(self) -> list[Member]:
        return self.kernel._members()

    def stats_of(self, states: State) -> dict[str, np.ndarray]:
        """A statistic carries the name of its block, unless it is the first of the whole point."""
        stats: dict[str, np.ndarray] = {}
        for index, kernel in self.kernel._kernels():
            for name, values in kernel.stats_of(states.memory[index]).items():
                bare = self.kernel._names[index] == WHOLE or self.kernel._leads
                bare &= name not in stats
                stats[name if bare else f"{name}_{self._block_names()[index]}"] = values
        return stats

    def _traits(self, space: Space) -> Traits:
        each = [kernel._traits(part) for kernel, part, _ in self._parts(space)]
        return Traits(
            stride=max([2, *(traits.stride for traits in each)]),
            max_evaluations=1 + sum(1 + traits.max_evaluations for traits in each),
            lockstep=self.kernel.order == "systematic" and all(t.lockstep for t in each),
        )

    def _strain(self, window: Window) -> AnyArray:
        """Moves that are not tuned say nothing about the coordinates, and so are left out."""
        tuned = [(index, kernel) for index, kernel in self.kernel._kernels() if kernel._is_tuned]
        if len(tuned) == len(self._members()) > 1:  # each block has its gradient at another point
            return super()._strain(window)
        each = [kernel._strain(window.part(window.states.memory[k])) for k, kernel in tuned]
        return namespace(each).array(each).max()

    def _placed(self, states: State, points: Point, space: Space) -> State:
        blocks = list(states.memory)
        for index, kernel, part, entries in self._blocks(space):
            if kernel._is_tuned:  # the others stay in the plain coordinates
                own = take((points.position, points.gradient), np.s_[..., entries])
                position, gradient = (each.astype(part.free.dtype) for each in own)
                point = Point(position, points.logdensity, gradient)
                blocks[index] = kernel._placed(blocks[index], point, part)
        return super()._placed(State(states.point, tuple(blocks)), points, space)

    def _entered(self, stage: Stage) -> Adaptive:
        return TunedBlocks(self.kernel._with(lambda _, kernel: kernel._entered(stage)))

    def _adapted(self, window: Window, state: State) -> Adapted:
        adapted = {
            index: kernel._adapted(window.part(window.states.memory[index]), state.memory[index])
            for index, kernel in self.kernel._kernels()
        }
        states = tuple(adapted[k].state if k in adapted else None for k in range(len(state.memory)))
        cycle = self.kernel._with(lambda index, _: adapted[index].kernel)
        settled = functools.reduce(operator.and_, (x.settled for x in adapted.values()), True)
        return Adapted(TunedBlocks(cycle), State(state.point, states), settled)

    def _gradient(self, states: State, space: Space) -> AnyArray | None:
        gradient = None
        for index, kernel, part, entries in self._blocks(space):
            if (own := kernel._gradient(states.memory[index], part)) is not None:
                blank = namespace(own).zeros_like(states.position) if gradient is None else gradient
                gradient = put(blank, entries, own)
        return gradient

    def _remarks(self, stats: dict[str, np.ndarray], space: Space) -> list[str | Notice]:
        names, blocks = self._block_names(), list(self._blocks(space))
        rates = [
            f"{np.nanmean(stats[stat]):.2f} for {names[index]}"
            for index, *_ in blocks
            if (stat := f"acceptance_{names[index]}") in stats and not np.isnan(stats[stat]).all()
        ]
        own = [f"The acceptance rate is {listing(rates, limit=8)}."] * bool(rates)
        return [
            *own,
            *(each for _, kernel, part, _ in blocks for each in kernel._remarks(stats, part)),
        ]
