"""Hamiltonian dynamics with unit mass. A mass matrix enters as a change of the coordinates."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.inputs.checks import check_count, check_number, check_positive
from stochax._core.trees.arrays import AnyArray, PyTree, select
from stochax._core.trees.records import static
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import Kernel

DIVERGENCE = 1000.0
"""The rise in energy beyond which a trajectory has blown up. The value is Stan's."""
UNLIMITED = 2**30
_TOLERANCE = 2.0
"""A step that changes the energy by more than this is taken again in halves."""
_MOST_HALVINGS = 4
"""More would only hide a region that chains almost never enter, so there they diverge."""


class Limits(NamedTuple):
    """Set by warm-up: a cap on gradients, the divergence threshold, and whether to refine."""

    gradients: AnyArray = UNLIMITED
    energy_error: AnyArray = DIVERGENCE
    refine: bool = False


class Hamiltonian(Kernel):
    """A kernel that follows trajectories. Warm-up sets ``_limits`` on one whose step it tunes."""

    uses_gradient: ClassVar[bool] = True
    _is_hamiltonian: ClassVar[bool] = True
    _limits: Limits | None

    def _longer_loops(self) -> str:
        return "use sx.mcmc.NUTS(max_depth=12)"


@dataclasses.dataclass(frozen=True)
class SetLength(Hamiltonian):
    """A kernel that fixes a trajectory's length in advance, by ``num_steps`` or ``_length``."""

    step_size: PyTree = None
    num_steps: int | None = static(default=None)
    target_acceptance: AnyArray = None
    _length: AnyArray = dataclasses.field(default=None, init=False, repr=False)
    _limits: Limits | None = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        vars(self)["step_size"] = check_tuning(self.step_size, self.target_acceptance)
        if self.num_steps is not None:
            vars(self)["num_steps"] = check_count("num_steps", self.num_steps)

    def _tuned_length(self) -> AnyArray:
        if self._length is None:
            raise ValueError(
                "num_steps is None, and only sx.sample tunes it. Give it a value, or use sx.sample."
            )
        return self._length


class Particle(NamedTuple):
    """A point with a momentum."""

    point: Point
    momentum: jax.Array

    def energy(self) -> jax.Array:
        """H = −log π(x) + ½‖p‖²."""
        logdensity = self.point.logdensity
        return 0.5 * jnp.sum(self.momentum**2, dtype=logdensity.dtype) - logdensity

    def reversed(self) -> "Particle":
        return Particle(self.point, -self.momentum)


def leapfrog(particle: Particle, target: Target, step_size: jax.Array) -> Particle:
    """Half a kick, a drift, and half a kick."""
    momentum = particle.momentum + 0.5 * step_size * particle.point.gradient
    point = target.at(particle.point.position + step_size * momentum, gradient=True)
    return Particle(point, momentum + 0.5 * step_size * point.gradient)


class Step(NamedTuple):
    """Where a step ended, the gradients that it took, and whether it can be retraced."""

    particle: Particle
    cost: AnyArray = 1
    reversible: AnyArray = True


def integrate(particle: Particle, target: Target, step_size: jax.Array, refine: bool) -> Step:
    """One leapfrog step, or with ``refine`` as many shorter ones as conserve the energy.

    Refinement is the deterministic rule of WALNUTS (Bou-Rabee and others, arXiv 2506.18746): try 1,
    2, 4, ... substeps, and take the first count whose energy error is tolerable. The step is
    reversible only if, going back from its end, no smaller count is tolerable. A kernel stays exact
    by rejecting steps that are not reversible.
    """
    if not refine:
        return Step(leapfrog(particle, target, step_size))

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (end, cost, _), halvings, checking, _ = carry
        start, count = select(checking, end.reversed(), particle), 1 << halvings
        size = step_size / count.astype(step_size.dtype)
        found = jax.lax.fori_loop(0, count, lambda _, at: leapfrog(at, target, size), start)
        error = jnp.abs(found.energy() - start.energy())
        will_do = (error <= _TOLERANCE) | (halvings >= _MOST_HALVINGS)
        step = Step(select(checking, end, found), cost + count, ~(checking & will_do))
        checking |= will_do
        halvings = jnp.where(checking, halvings - 1, halvings + 1)
        return step, halvings, checking, (halvings >= 0) & step.reversible

    first = (Step(particle, jnp.int32(0), jnp.bool_(True)), jnp.int32(0), False, True)
    return jax.lax.while_loop(lambda carry: carry[-1], attempt, first)[0]


def diverged(energy_error: jax.Array, limit: AnyArray) -> jax.Array:
    return ~jnp.isfinite(energy_error) | (energy_error > jnp.asarray(limit, energy_error.dtype))


def usual_step_size(dimension: int) -> float:
    """The step that gives a mean acceptance near 0.8 on a standard normal."""
    return min(1.4 * dimension**-0.25, 1.0)


def check_tuning(step_size: PyTree, target_acceptance: AnyArray) -> PyTree:
    """The checked step size."""
    if target_acceptance is not None:
        check_number("target_acceptance", target_acceptance, 0, 1)
        if step_size is not None:
            raise ValueError("target_acceptance tunes step_size. Give only one of the two.")
    return check_positive("step_size", step_size)
