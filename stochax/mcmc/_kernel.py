"""What every Markov kernel has in common, and the Metropolis decision."""

import abc
import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.checks import check_instance
from stochax._core.reporting.notices import Notice
from stochax._core.running.noise import Uniforms
from stochax._core.trees.arrays import AnyArray, Key, PyTree, select
from stochax._core.trees.records import record
from stochax._model.space import Space
from stochax._model.target import Point, Target


@record
class StepInfo:
    """What happened in a step. For a thinned draw it covers all the steps that led there.

    Attributes:
        acceptance: The mean probability of accepting a proposal.
        diverging: Whether a trajectory blew up, or a proposal's log-density was NaN or +inf.
        at_limit: Whether a loop stopped at its bound, such as the depth limit of NUTS.
        num_gradients: How many gradients were evaluated.
        energy: The Hamiltonian of the last step, or NaN for a kernel without one.
    """

    acceptance: AnyArray = 1.0
    diverging: AnyArray = False
    at_limit: AnyArray = False
    num_gradients: AnyArray = 0
    energy: AnyArray = np.nan
    _evaluations: AnyArray = dataclasses.field(default=np.int32(0), repr=False)

    def _cost(self) -> AnyArray:
        """The evaluations of the density: as the kernel counted them, or else by its gradients."""
        counted = self._evaluations
        return jnp.where(counted > 0, counted, jnp.maximum(self.num_gradients, 1))


class State(NamedTuple):
    """The state of a kernel that remembers more than its point."""

    point: Point
    memory: PyTree

    @property
    def position(self) -> AnyArray:
        return self.point.position

    @property
    def logdensity(self) -> AnyArray:
        return self.point.logdensity


def point_of(state: Any) -> Any:
    return state.point if isinstance(state, State) else state


def resumed(old: Any, new: Any) -> Any:
    """The point of the state ``new``, with the memory of the state ``old``."""
    return State(point_of(new), old.memory) if isinstance(old, State) else new


class Phase(enum.Enum):
    """The part of a run that a window belongs to."""

    START = enum.auto()
    """No step is taken yet. The window holds scattered points, as if they were one chain."""
    SEARCH = enum.auto()
    """The chains are on their way to where the mass is."""
    FIT = enum.auto()
    """The chains are there, and their draws show its shape."""
    POLISH = enum.auto()
    """The metric is final, and only step sizes still change."""
    SAMPLE = enum.auto()
    """Nothing changes any more."""


UNLIMITED = 2**30


class Stage(NamedTuple):
    """The plan for one window. ``max_gradients`` caps trajectories while the metric is poor."""

    phase: Phase
    steps: int = 0
    max_gradients: AnyArray = UNLIMITED


@dataclasses.dataclass(frozen=True)
class Window:
    """A stretch of warm-up, on the host.

    Attributes:
        phase: What the stretch was for.
        states: The kernel's states, with leading axes (chain, draw).
        trusted: The indices of the chains from which to learn what all chains share.
        alone: Whether only this kernel moved the log-density, so that its spread means something.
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

    kernel: "Kernel"
    state: PyTree
    settled: bool = True


class Kernel(abc.ABC):
    """A Markov transition that keeps its target.

    A subclass, decorated with `method`, needs only ``step``. Its state is a `Point`, or any pytree
    with the attributes ``position`` and ``logdensity``.
    """

    uses_gradient: ClassVar[bool] = False
    """Whether ``init`` evaluates the gradient."""

    def init(self, position: AnyArray, target: Target) -> Any:
        """The state of a chain at a position, which comes from ``target.flatten(point)``."""
        return target.at(position, gradient=self.uses_gradient)

    @abc.abstractmethod
    def step(self, key: Key, here: Any, target: Target) -> tuple[Any, StepInfo]:
        """The next state, and what happened on the way."""

    # What follows is for `sample`, and runs on the host. Its defaults suit a kernel that moves
    # real numbers and tunes nothing.

    def _integers(self, point: PyTree, args: tuple[Any, ...]) -> list[bool]:
        """For each leaf of a start, whether it stays an integer or Boolean if it is one."""
        return [False] * len(jax.tree.leaves(point))

    def _jittered(self, space: Space) -> np.ndarray:
        """Which coordinates of the start may be scattered."""
        return np.ones(space.free.size, bool)

    def _prepare(self, space: Space) -> "Kernel":
        """The kernel to run: this one, or one that tunes the settings left at ``None``."""
        return self

    def _enter(self, stage: Stage) -> "Kernel":
        """The kernel for the next window."""
        return self

    def _adapt(self, window: Window, state: PyTree) -> Adapted:
        """Learn from a window of warm-up. ``state`` has a leading chain axis."""
        return Adapted(self, state)

    def _refined(self, log_size: np.ndarray, dimension: int) -> np.ndarray:
        """The logarithm of the step to use, given that of the one which acceptance alone chose."""
        return log_size

    def _stride(self, space: Space) -> int:
        """About how many steps it takes to reach a new part of a well-scaled target."""
        return 4

    def _init_cost(self) -> int:
        """How often ``init`` evaluates the density."""
        return 1

    def _step_cost(self, space: Space) -> int:
        """The most often that a step can, which annealing must know to keep to its budget."""
        return 1

    def _lockstep(self) -> bool:
        """Whether a step costs all chains the same, so that none waits for another under vmap."""
        return True

    def _local(self) -> bool:
        """Whether chains stay in their modes, so that warm-up must look for stranded ones."""
        return True

    def _temperable(self) -> bool:
        """Whether it follows a temperature that is put on its target from outside."""
        return self._local()

    def _needs_density(self) -> bool:
        return True

    def _gradient(self, states: PyTree, space: Space) -> np.ndarray | None:
        """The gradient of the log-density in these states, if they hold one."""
        return getattr(point_of(states), "gradient", None)

    def _statistics(self, states: PyTree) -> dict[str, np.ndarray]:
        """More entries for a result's ``stats``, read from the states."""
        return {}

    def _remarks(self, stats: dict[str, np.ndarray]) -> list[str | Notice]:
        """What the result should say about this kernel: sentences, and warnings."""
        return []


def metropolis(key: Key, here: Point, there: Point, log_ratio: AnyArray) -> tuple[Point, StepInfo]:
    """Move to ``there`` with probability min(1, exp(``log_ratio``)), or else stay ``here``.

    A proposal whose log-density is NaN or +inf, or whose ratio is NaN, is refused and reported as
    diverging. From a point of zero density, every other proposal is accepted.
    """
    if (here.gradient is None) != (there.gradient is None):
        raise TypeError(
            "Only one of here and there has a gradient. Set uses_gradient = True in the kernel's "
            "class and call target.at(position, gradient=True), or do neither."
        )
    outside, impossible = here.logdensity == -jnp.inf, there.logdensity == -jnp.inf
    log_ratio = jnp.where(outside, 0, jnp.where(impossible, -jnp.inf, log_ratio))
    broken = jnp.isnan(log_ratio) | ~(there.logdensity < jnp.inf)
    acceptance = jnp.where(broken, 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    accepted = ~broken & Uniforms.of(key).below(0, log_ratio)
    info = StepInfo(acceptance, broken, num_gradients=int(there.gradient is not None))
    return select(accepted, there, here), info


def check_kernel(name: str, kernel: Any) -> None:
    """Require an instance of a kernel class that JAX can see into."""
    check_instance(name, kernel)
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"{name} must be a kernel, such as sx.mcmc.NUTS() or a subclass of sx.mcmc.Kernel; "
            f"got {kernel!r:.60}."
        )
    if jax.tree_util.all_leaves([kernel]):
        raise TypeError(f"{name} is not a pytree. Put @sx.mcmc.method on {type(kernel).__name__}.")
