"""Hamiltonian dynamics with unit mass. A metric enters as a change of the target's coordinates."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from stochax._core.inputs.checks import check_number, check_positive
from stochax._core.trees.arrays import AnyArray, PyTree
from stochax._model.target import Point, Target
from stochax.mcmc._kernel import Kernel

DIVERGENCE = 1000.0
"""The rise in energy beyond which a trajectory has blown up. The value is Stan's."""
UNLIMITED = 2**30


class Limits(NamedTuple):
    """Where warm-up wants a trajectory to end."""

    gradients: AnyArray = UNLIMITED
    energy_error: AnyArray = DIVERGENCE


class Hamiltonian(Kernel):
    """A kernel that follows trajectories. Warm-up sets ``_limits`` on one whose step it tunes."""

    uses_gradient: ClassVar[bool] = True
    _limits: Limits | None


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
