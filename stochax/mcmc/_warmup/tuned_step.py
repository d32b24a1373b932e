"""Warm-up for the kernels that bring their own coordinates, and so need only a step size."""

from typing import Any

import numpy as np

from stochax._core.trees.arrays import AnyArray, Key
from stochax._core.trees.records import method, replace
from stochax._model.space import Space
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import State, StepInfo, point_of
from stochax.mcmc._pausing import Pause
from stochax.mcmc._warmup.adaptive import Adapted, Window
from stochax.mcmc._warmup.tuned import Tuned


@method
class TunedStep(Tuned):
    """The metric does not steer the kernel. It is kept only for `Fit.inverse_mass_matrix`."""

    def init(self, position: AnyArray, target: Target) -> State:
        inner = self.kernel.init(position, target)
        return self._holding(point_of(inner), inner)

    def _moved(
        self, key: Key, here: State, target: Target, pause: Pause | None
    ) -> tuple[Point, Any, StepInfo, Pause | None]:
        kernel = self._sized(here.memory.step_size.log_size)
        inner, info, pause = kernel._go_on(key, here.memory.inner_state(here.point), target, pause)
        return point_of(inner), inner, info, pause

    def _placed(self, states: State, points: Point, space: Space) -> State:
        return State(replace(points, gradient=None), states.memory)

    @property
    def _has_units(self) -> bool:
        return True

    def _strain(self, window: Window) -> AnyArray:
        """No other coordinates would help it."""
        return 1.0

    def _spread(self, window: Window) -> AnyArray:
        """The density rises and falls as the kernel moves between wide and narrow regions."""
        late = window.states.logdensity[:, window.length // 2 :]
        return max(super()._spread(window), np.median(late.std(1)))

    def _adapted(self, window: Window, state: State) -> Adapted:
        return self._polish(window, state)


@method
class TunedProposals(TunedStep):
    """Runs a kernel that proposes from a fitted law, and has a memory that goes with its point."""

    def _placed(self, states: State, points: Point, space: Space) -> State:
        memory = states.memory._replace(inner=self.kernel.memory_at(points))  # type: ignore[attr-defined]
        return super()._placed(State(states.point, memory), points, space)
