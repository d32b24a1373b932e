"""How warm-up steers a kernel: through a wrapper, so that kernels know nothing of warm-up."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.trees.arrays import AnyArray, Key, PyTree, cast_like, take
from stochax._core.trees.records import method, replace
from stochax._model.space import Space
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import Kernel, State, StepInfo, Traits, point_of
from stochax.mcmc._kernels.hamiltonian import UNLIMITED
from stochax.mcmc._scan import checked_step


class Phase(enum.Enum):
    """The part of a run that a window belongs to."""

    START = enum.auto()
    """No step is taken yet. The window holds scattered points, as if they were one chain."""
    RESTART = enum.auto()
    """The coordinates are new. The window holds earlier draws, as if they were one chain."""
    SEARCH = enum.auto()
    """The chains are on their way to where the mass is."""
    FIT = enum.auto()
    """The chains are there, and their draws show its shape."""
    POLISH = enum.auto()
    """The metric is final, and only step sizes still change."""
    SAMPLE = enum.auto()
    """Nothing changes any more."""


class Stage(NamedTuple):
    """The plan for one window.

    Attributes:
        max_gradients: A cap on the length of trajectories, while the mass matrix is poor.
        refine: Whether a trajectory's steps are split where they are too long.
    """

    phase: Phase
    steps: int = 0
    max_gradients: AnyArray = UNLIMITED
    refine: bool = False


@dataclasses.dataclass(frozen=True)
class Window:
    """A stretch of warm-up, on the host.

    Attributes:
        phase: What the stretch was for.
        states: The kernel's states, with leading axes (chain, draw).
        trusted: The indices of the chains from which to learn what all chains share.
        alone: Whether this kernel moves the whole target, and is not a block or a rung. Only then
            does the variance of the log-density say anything about it.
    """

    phase: Phase
    states: PyTree
    trusted: np.ndarray
    alone: bool = True

    def part(self, states: PyTree) -> "Window":
        """The window of a kernel that runs inside this one."""
        return dataclasses.replace(self, states=states, alone=False)


class Adapted(NamedTuple):
    """A kernel and its chains' states after a window, and whether the kernel has settled."""

    kernel: "Adaptive"
    state: PyTree
    settled: bool = True


@method
class Adaptive(Kernel):
    """The base of warm-up's wrappers. It adapts ``kernel`` only through `Kernel.learn_from`.

    Subclasses tune more. The methods that it adds to `Kernel` run on the host, between windows.
    """

    kernel: Any

    def init(self, position: AnyArray, target: Target) -> Any:
        return self.kernel.init(position, target)

    def step(self, key: Key, here: Any, target: Target) -> tuple[Any, StepInfo]:
        return checked_step(self.kernel, key, here, target)

    def resume_at(self, state: Any, position: AnyArray, target: Target) -> Any:
        return self.kernel.resume_at(state, position, target)

    def stats_of(self, states: Any) -> dict[str, np.ndarray]:
        return self.kernel.stats_of(states)

    def _traits(self, space: Space) -> Traits:
        return self.kernel.traits_for(space.free.size)

    def _leaves(self) -> list["Adaptive"]:
        """The wrappers of the kernels that make the moves. A Gibbs update counts as untuned."""
        return [self]

    def _parts(self, space: Space) -> list[tuple["Adaptive", Space, np.ndarray]]:
        """The wrapper of each kernel that makes moves, its space, and its entries in ``space``."""
        return [(self, space, np.arange(space.free.size))]

    def _block_names(self) -> tuple[str, ...]:
        return self.kernel._block_names()

    def _placed(self, states: State, points: Point, space: Space) -> State:
        """These states moved to ``points``, which must have gradients. Their memory is kept."""
        gradient = None if states.point.gradient is None else points.gradient
        return State(replace(points, gradient=gradient), states.memory)

    def _entered(self, stage: Stage) -> "Adaptive":
        """The kernel for the next window."""
        return self

    def _adapted(self, window: Window, state: PyTree) -> Adapted:
        """Learn from a window. ``state`` has a leading chain axis."""
        kernel, settled = self._learned(window.phase, lambda: take(window.states, window.trusted))
        return Adapted(replace(self, kernel=kernel), state, settled)

    def _learned(self, phase: Phase, states: Callable[[], Any]) -> tuple[Kernel, bool]:
        """The inner kernel after its ``learn_from``, and whether no setting grew by over half."""
        learns = type(self.kernel).learn_from is not Kernel.learn_from
        if not learns or phase not in (Phase.FIT, Phase.POLISH):
            return self.kernel, True
        kernel = jax.tree.map(cast_like, self.kernel, self.kernel.learn_from(states()))
        pairs = zip(jax.tree.leaves(kernel), jax.tree.leaves(self.kernel), strict=True)
        settled = not any(np.any(np.abs(new) > 1.5 * np.abs(old)) for new, old in pairs)
        # In the last phase small changes are dropped, since the step size is tuned to the old
        # settings.
        return self.kernel if settled and phase is Phase.POLISH else kernel, settled

    def _gradient(self, states: PyTree, space: Space) -> np.ndarray | None:
        """The gradient of the log-density in these states, if they hold one."""
        return point_of(states).gradient

    def _remarks(self, stats: dict[str, np.ndarray], space: Space) -> list[str | Notice]:
        """What the result should say about this kernel: sentences, and warnings."""
        caveat = self._traits(space).caveat
        return [] if caveat is None else [caveat]
