"""What every Markov kernel has in common, and the Metropolis decision."""

import abc
import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.inputs.checks import check_instance
from stochax._core.reporting.notices import Notice
from stochax._core.running.noise import Uniforms
from stochax._core.trees.arrays import AnyArray, Key, PyTree, select
from stochax._core.trees.records import record
from stochax._model.target import Point, Target
from stochax.mcmc._member import Member
from stochax.mcmc._memory import derived_leaves
from stochax.mcmc._pausing import Pause


@record
class StepInfo:
    """What happened in a step. For a thinned draw it covers all the steps that led there.

    Attributes:
        acceptance: The mean probability of accepting a proposal.
        diverging: Whether a trajectory blew up, or a proposal's log-density was NaN or +inf.
        at_limit: Whether a loop stopped at its bound, such as the depth limit of NUTS.
        num_gradients: How many gradients were evaluated. A kernel need not count those of its
            target, since `stochax.sample` and `scan` do.
        energy: The Hamiltonian at the last step, or NaN for a kernel without one.
    """

    acceptance: AnyArray = 1.0
    diverging: AnyArray = False
    at_limit: AnyArray = False
    num_gradients: AnyArray = 0
    energy: AnyArray = np.nan
    _evaluations: AnyArray = dataclasses.field(default=np.int32(0), repr=False)
    _blocks: tuple[AnyArray, ...] = dataclasses.field(default=(), repr=False)

    def _cost(self) -> AnyArray:
        """The evaluations of the density: as the kernel counted them, or else by its gradients."""
        counted = self._evaluations
        return jnp.where(counted > 0, counted, jnp.maximum(self.num_gradients, 1))


class State(NamedTuple):
    """The state of a kernel that remembers more than its point.

    Attributes:
        point: Where the chain is.
        memory: Any pytree of arrays, such as a momentum. It is kept when something else moves the
            point, as another block of `Gibbs` does.
    """

    point: Point
    memory: PyTree

    @property
    def position(self) -> AnyArray:
        """The position of ``point``."""
        return self.point.position

    @property
    def logdensity(self) -> AnyArray:
        """The log-density at ``point``."""
        return self.point.logdensity


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """What warm-up needs to know about a kernel. `Kernel.traits_for` returns it.

    Attributes:
        step: The name of the kernel's step-size field. If that field is ``None``, warm-up tunes it
            toward ``acceptance``.
        guesses: The initial value of each field that may be ``None``. Give its best value on a
            standard normal. Fields other than ``step`` are then tuned by `Kernel.learn_from`. The
            step size needs none.
        acceptance: The target acceptance rate. ``None`` starts at 0.8, and rises if the
            distribution needs it.
        avoid: A range of step sizes that are inefficient. A step size that is tuned into this range
            is lowered to its lower end. If the range ends at infinity, its lower end is a bound
            that holds at every step of warm-up too.
        stride: About how many steps it takes to cross a standard normal. Warm-up's length is in
            proportion to it.
        max_evaluations: The most evaluations of the density that one step can take.
        lockstep: Whether a step costs the same in all chains, so that none waits under ``vmap``.
        caveat: A warning that every result of this kernel carries.
    """

    step: str = "step_size"
    guesses: Mapping[str, float] = dataclasses.field(default_factory=dict)
    acceptance: float | None = None
    avoid: tuple[float, float] | None = None
    stride: int = 4
    max_evaluations: int = 1
    lockstep: bool = True
    caveat: Notice | None = None


class Kernel(Member, abc.ABC):
    """A Markov transition that leaves its target distribution invariant.

    A subclass is decorated with `method`, and needs only ``step``. Its state is a `Point`, a
    `State`, or any pytree with ``position`` and ``logdensity``.

    If the subclass has a field ``step_size`` that is ``None``, warm-up tunes the step size and
    learns the coordinates in which the kernel runs. It aims at the field ``target_acceptance``, if
    there is one.
    """

    uses_gradient: ClassVar[bool] = False
    """Whether ``init`` evaluates the gradient."""
    _step_power: ClassVar[int] = 1
    """The step size has the units of this power of the parameters."""

    def init(self, position: AnyArray, target: Target) -> Any:
        """The state of a chain at a position, which comes from ``target.flatten(point)``."""
        return target.at(position, gradient=self.uses_gradient)

    @abc.abstractmethod
    def step(self, key: Key, here: Any, target: Target) -> tuple[Any, StepInfo]:
        """The next state, and what happened on the way."""

    def resume_at(self, state: Any, position: AnyArray, target: Target) -> Any:
        """The state to go on from, after something else has changed the position or the target.

        Gibbs sampling and tempering do that. By default, the parts of the state that ``init``
        computes from the position or the target are computed again, and the rest is kept.
        """
        fresh = self.init(position, target)
        if isinstance(state, Point | State):
            return resumed(state, fresh)
        derived = derived_leaves(self.init, position, target)
        return jax.tree.map(lambda flag, new, old: new if flag else old, derived, fresh, state)

    def traits_for(self, size: int) -> Traits:
        """The kernel's `Traits` on a target of ``size`` dimensions.

        By default, a kernel whose ``step_size`` is ``None`` is tuned like MALA if it uses the
        gradient, and otherwise like a random walk.
        """
        if getattr(self, "step_size", 0) is not None:
            return Traits()
        like = diffusion_traits(size) if self.uses_gradient else walk_traits(size)
        acceptance = getattr(self, "target_acceptance", None)
        return like if acceptance is None else dataclasses.replace(like, acceptance=acceptance)

    def learn_from(self, states: Any) -> "Kernel":
        """A copy of this kernel with better settings, of the same shapes and dtypes.

        Warm-up calls it outside ``jit``, with a window of states whose leading axes are (chain,
        draw).
        """
        return self

    def stats_of(self, states: Any) -> dict[str, np.ndarray]:
        """More entries for a result's ``stats``, from states with leading axes (chain, draw)."""
        return {}

    def _pause(self, state: Any) -> Pause | None:
        """A `Pause` between two steps, if `_go_on` can take part of a step."""
        return None

    def _go_on(
        self, key: Key, here: Any, target: Target, pause: Pause | None
    ) -> tuple[Any, StepInfo, Pause | None]:
        """Go on with ``step(key, here, target)``, until any member of a ``vmap`` has ended its own.

        A ``pause`` that is done begins the step. The state and the information are garbage unless
        the new pause is done. Without a pause, all members end their steps.
        """
        return *self.step(key, here, target), None

    def _check_target(self, target: Target, position: np.ndarray) -> None:
        """Raise if the target does not suit this kernel. It runs once on the host, before a run."""

    def _block_names(self) -> tuple[str, ...]:
        """The blocks whose acceptance rates a step reports."""
        return ()

    def _exact_points(self, states: Any) -> Any:
        """A position in each state, with its exact log-density, by which to check a checkpoint."""
        return states


def walk_traits(size: int, step: str = "step_size") -> Traits:
    """The traits of a random walk.

    On a normal target its best acceptance rate falls from 0.44 in one dimension to 0.234 in many.
    """
    guesses, stride = {step: 2.38 / math.sqrt(size)}, min(4 + 3 * size, 200)
    return Traits(step=step, guesses=guesses, acceptance=0.234 + 0.206 / size, stride=stride)


def diffusion_traits(size: int) -> Traits:
    """The optimal scaling of MALA, from Roberts and Rosenthal (1998)."""
    guesses = {"step_size": 1.36 * size ** (-1 / 3)}
    return Traits(guesses=guesses, acceptance=0.574, stride=round(3 * size ** (1 / 3)))


def unset_guesses(kernel: Kernel, size: int) -> dict[str, float]:
    """The initial values of the fields that were left at ``None`` and are not static."""
    fields: Any = getattr(kernel, "__dataclass_fields__", {})
    traits = kernel.traits_for(size)
    return {
        name: guess
        for name, guess in ({traits.step: size**-0.5} | dict(traits.guesses)).items()
        if name in fields
        and getattr(kernel, name) is None
        and not fields[name].metadata.get("static")
    }


def point_of(state: Any) -> Point:
    """The point of any state, with its gradient if the state shows one."""
    for holder in (state, getattr(state, "point", None)):
        if isinstance(holder, Point):
            return holder
    return Point(state.position, state.logdensity, getattr(state, "gradient", None))


def resumed(old: Any, new: Any) -> Any:
    """The state ``new``, with the memory of ``old`` if that is a `State`."""
    return State(new.point, old.memory) if isinstance(old, State) else new


def metropolis(key: Key, here: Point, there: Point, log_ratio: AnyArray) -> tuple[Point, StepInfo]:
    """Move to ``there`` with probability min(1, exp(``log_ratio``)), or else stay ``here``.

    A proposal whose log-density is NaN or +inf, or whose ratio is NaN, is rejected and reported as
    diverging. If the density is zero at ``here``, any proposal that is not so rejected is accepted.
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
    """Require an instance of a kernel class that is registered as a pytree."""
    check_instance(name, kernel)
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"{name} must be a kernel, such as sx.mcmc.NUTS() or a subclass of sx.mcmc.Kernel; "
            f"got {kernel!r:.60}."
        )
    if jax.tree_util.all_leaves([kernel]):
        raise TypeError(f"{name} is not a pytree. Put @sx.mcmc.method on {type(kernel).__name__}.")
