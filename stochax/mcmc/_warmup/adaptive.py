"""How warm-up steers a kernel: through a wrapper, so that kernels know nothing of warm-up."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.compiling.cache import is_ours
from stochax._core.reporting.notices import Notice
from stochax._core.trees.arrays import AnyArray, Key, PyTree, cast_like, is_traced, namespace, take
from stochax._core.trees.branching import choose, either, not_
from stochax._core.trees.records import method, replace
from stochax._geometry.spans import only
from stochax._geometry.strain import strain
from stochax._model.space import Space
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import Kernel, State, StepInfo, Traits, point_of
from stochax.mcmc._kernels.hamiltonian import UNLIMITED
from stochax.mcmc._kernels.own_code import exercise
from stochax.mcmc._pausing import Pause
from stochax.mcmc._scan import part_of_step, pause_of
from stochax.mcmc._warmup.slowness import slowness

ENOUGH_DRAWS = 6400
"""More draws than this, over all chains, would not improve the mass matrix."""


class Phase(enum.IntEnum):
    """The part of a run that a window belongs to. Under a trace it is an integer array."""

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

    phase: AnyArray
    steps: AnyArray = 0
    max_gradients: AnyArray = UNLIMITED
    refine: bool = False


@dataclasses.dataclass(frozen=True)
class Window:
    """A stretch of warm-up.

    Attributes:
        phase: What the stretch was for.
        states: The kernel's states, with leading axes (chain, draw).
        length: How many of those draws were made. Under a trace, the rest is padding.
        trusted: Flags for the chains from which to learn what all chains share.
        alone: Whether this kernel moves the whole target, and is not a block or a rung. Only then
            does the variance of the log-density say anything about it.
    """

    phase: AnyArray
    states: PyTree
    length: AnyArray
    trusted: AnyArray
    alone: bool = True

    @classmethod
    def of(cls, phase: AnyArray, states: PyTree, length: AnyArray = None) -> "Window":
        """A window in which all chains are trusted. By default it has no padding."""
        chains, room = states.logdensity.shape
        return cls(phase, states, room if length is None else length, np.ones(chains, bool))

    def part(self, states: PyTree) -> "Window":
        """The window of a kernel that runs inside this one."""
        return dataclasses.replace(self, states=states, alone=False)

    def some(self) -> "Window":
        """The window of as many of the chains as it pays to learn from."""
        every = slice(None, None, 1 + self.states.logdensity.size // (2 * ENOUGH_DRAWS))
        states, trusted = take((self.states, self.trusted), every)
        return dataclasses.replace(self, states=states, trusted=trusted)

    @property
    def counted(self) -> AnyArray:
        """Flags with axes (chain, draw), for the draws that were made by trusted chains."""
        return self.trusted[:, None] & (np.arange(self.states.logdensity.shape[1]) < self.length)


class Adapted(NamedTuple):
    """A kernel and its chains' states after a window, and whether the kernel has settled."""

    kernel: "Adaptive"
    state: PyTree
    settled: AnyArray = True


@method
class Adaptive(Kernel):
    """The base of warm-up's wrappers. It adapts ``kernel`` only through `Kernel.learn_from`.

    Subclasses tune more. Between windows, they run in NumPy on the host or in JAX under a trace.
    """

    kernel: Any

    def init(self, position: AnyArray, target: Target) -> Any:
        return self.kernel.init(position, target)

    def step(self, key: Key, here: Any, target: Target) -> tuple[Any, StepInfo]:
        return self._go_on(key, here, target, None)[:2]

    def _pause(self, state: Any) -> Pause | None:
        return pause_of(self.kernel, state)

    def _go_on(
        self, key: Key, here: Any, target: Target, pause: Pause | None
    ) -> tuple[Any, StepInfo, Pause | None]:
        return part_of_step(self.kernel, key, here, target, pause)

    def resume_at(self, state: Any, position: AnyArray, target: Target) -> Any:
        return self.kernel.resume_at(state, position, target)

    def stats_of(self, states: Any) -> dict[str, np.ndarray]:
        return self.kernel.stats_of(states)

    def _traits(self, space: Space) -> Traits:
        return self.kernel.traits_for(space.free.size)

    def _own_code(self, key: Key, position: AnyArray, target: Target) -> PyTree:
        return exercise(self.kernel, position, target)

    def _parts(self, space: Space) -> list[tuple["Adaptive", Space, np.ndarray]]:
        """The wrapper of each kernel that makes moves, its space, and its entries in ``space``."""
        return [(self, space, np.arange(space.free.size))]

    def _tuned_entries(self, space: Space) -> np.ndarray:
        """Flags for the entries that a tuned kernel moves. Only those get learned coordinates."""
        flags = np.zeros(space.free.size, bool)
        for kernel, _, entries in self._parts(space):
            flags[entries] |= kernel._is_tuned
        return flags

    def _strain(self, window: Window) -> AnyArray:
        """The `strain` of what it moves."""
        point = point_of(window.states)
        return strain(
            point.position, point.logdensity, point.gradient, window.length, window.trusted
        )

    def _spread(self, window: Window) -> AnyArray:
        """The standard deviation of the log-density in equilibrium. A normal target has √(d/2)."""
        return (window.states.position.shape[-1] / 2) ** 0.5

    def _seems_slow(self, positions: np.ndarray, stride: int) -> bool:
        """Whether draws that are ``stride`` steps apart call for a trial of thinning."""
        return slowness(positions).max() * stride > 1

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
        kernel, settled = self._learned(window, lambda seen: seen, True)
        return Adapted(replace(self, kernel=kernel), state, settled)

    def _learned(
        self, window: Window, inner: Callable[[Any], Any], ready: AnyArray
    ) -> tuple[Kernel, AnyArray]:
        """The inner kernel after its ``learn_from``, and whether no setting grew by over half.

        ``inner`` turns this wrapper's states into that kernel's.
        """
        old, polishing = self.kernel, window.phase == Phase.POLISH
        if type(old).learn_from is Kernel.learn_from:
            return old, True
        due = polishing | ((window.phase == Phase.FIT) & ready)

        def learned() -> tuple[Kernel, AnyArray]:
            some = window.some()
            new = _taught(old, inner(some.states), some.counted & due)
            pairs = zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)
            xp = namespace(new)
            grew = xp.array([xp.any(abs(now) > 1.5 * abs(before)) for now, before in pairs]).any()
            # In the last phase small changes are dropped, since the step size is tuned to the old
            # settings.
            return choose(polishing & not_(grew), old, new), not_(grew)

        return either(due, learned, lambda: (old, True))

    def _gradient(self, states: PyTree, space: Space) -> AnyArray | None:
        """The gradient of the log-density in these states, if they hold one."""
        return point_of(states).gradient

    def _has_doubts(self, stats: dict[str, AnyArray]) -> AnyArray:
        """Whether its remarks cast doubt on a run. Unlike them, this can be traced."""
        return np.False_

    def _remarks(self, stats: dict[str, np.ndarray], space: Space) -> list[str | Notice]:
        """What the result should say about this kernel: sentences, and warnings."""
        caveat = self._traits(space).caveat
        return [] if caveat is None else [caveat]


def _taught(kernel: Kernel, states: Any, counted: AnyArray) -> Kernel:
    """The kernel after ``learn_from`` on the states that count.

    Ours ignore states that are all zero. A user's is promised NumPy arrays with no padding.
    """
    if is_ours(type(kernel)):
        new = kernel.learn_from(jax.tree.map(lambda leaf: only(counted, leaf), states))
        return jax.tree.map(cast_like, kernel, new)

    def on_host(*given: Any) -> Kernel:
        old, states, counted = jax.device_get(given)
        if not counted.any():
            return old
        new = old.learn_from(take(states, np.s_[counted.any(1), : counted.any(0).sum()]))
        return jax.tree.map(cast_like, old, new)

    if not is_traced((states, counted)):
        return on_host(kernel, states, counted)
    like = jax.eval_shape(lambda: kernel)
    return jax.pure_callback(on_host, like, kernel, states, counted, vmap_method="sequential")
