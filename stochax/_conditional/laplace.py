"""Laplace's approximation to the law of the effects, given the hyperparameters."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.derivatives import Derivatives
from stochax._conditional.precision import Precision, Structure
from stochax._core.compiling.batching import when
from stochax._core.trees.arrays import AnyArray, select, widest_float
from stochax._core.trees.records import record, replace

MOST_TURNS = 80
_LEAST_DAMPING, _DAMPING_FACTOR = 1e-9, 100.0


@record
class Normal:
    """The law of the effects, at one value of the hyperparameters.

    Attributes:
        mode: A whole position, which holds those hyperparameters.
        peak: The log-density there.
        found: Whether Newton's method converged. The law can be used even if it did not.
        gradients: How many gradients and products with the Hessian it took.
        factorisations: How many Hessians it took.
    """

    mode: AnyArray
    precision: Precision
    peak: AnyArray
    found: AnyArray
    gradients: AnyArray
    factorisations: AnyArray


class _Climb(NamedTuple):
    """Newton's method between two turns. ``decrement`` is the step's squared length in sds."""

    law: Normal
    gradient: AnyArray
    step: AnyArray
    length: AnyArray
    decrement: AnyArray
    damping: AnyArray
    stale: AnyArray
    turns: AnyArray


@record
class Laplace:
    """The effects as normal about their conditional mode.

    The law depends only on the hyperparameters and on this record, and never on where a chain has
    been. A Markov kernel that proposes from it is therefore reversible.

    Attributes:
        held: The entries of the hyperparameters.
        anchor: A position, from which Newton's method starts.
        slopes: How that start moves with each hyperparameter, with axes (held, entry).
        reach: The least and the greatest offset of each from the anchor that the start follows.
        tolerance: About how much the squared error of the Hessian may be, in its own units.
    """

    structure: Structure
    held: AnyArray
    anchor: AnyArray
    slopes: AnyArray
    reach: AnyArray
    tolerance: AnyArray

    @classmethod
    def of(cls, structure: Structure, anchor: np.ndarray, tolerance: float) -> "Laplace":
        held, real = np.flatnonzero(~structure.effects).astype(np.int32), anchor.dtype
        slopes, reach = np.zeros((len(held), len(anchor)), real), np.zeros((2, len(held)), real)
        return cls(structure, held, anchor, slopes, reach, real.type(tolerance))

    def blank(self) -> Normal:
        """A law of the right shapes, to begin a loop with."""
        real, zero = widest_float(), jnp.int32(0)
        precision, peak = Precision.blank(self.structure, real), jnp.array(-np.inf, real)
        return Normal(jnp.asarray(self.anchor, real), precision, peak, jnp.bool_(0), zero, zero)

    def given(self, derivatives: Derivatives, h: jax.Array) -> Normal:
        """Climb to the mode. A factor is used again while the steps show that it still holds."""
        law, real = self.blank(), widest_float().type
        offsets = jnp.clip(h - law.mode[self.held], *self.reach)
        start = (law.mode + offsets @ self.slopes).at[self.held].set(h)
        law, zeros, zero = replace(law, mode=start), jnp.zeros_like(start), real(0)
        first = _Climb(law, zeros, zeros, zero, real(np.inf), zero, np.True_, np.int32(0))
        last = jax.lax.while_loop(
            lambda at: ~at.law.found & (at.turns < MOST_TURNS),
            lambda at: self._turn(derivatives, at),
            first,
        )
        law = last.law
        return replace(
            law,
            mode=law.mode + jnp.where(law.found, last.step, 0),
            peak=law.peak + jnp.where(law.found, last.decrement / 2, 0),
            gradients=law.gradients + self.structure.products * law.factorisations,
        )

    def _turn(self, derivatives: Derivatives, at: _Climb) -> _Climb:
        """Try a step, factorise if that is due, and plan the next step."""
        structure, law = self.structure, at.law
        trial = law.mode + at.length * at.step
        value, gradient = derivatives.value_and_gradient(trial)
        gradient = jnp.where(structure.effects, gradient, 0)
        rounding = 100 * np.finfo(value.dtype).eps * (1 + abs(value))
        better = (value + rounding >= law.peak) & jnp.isfinite(value + gradient.sum())
        old = law.mode, law.peak, at.gradient
        mode, peak, gradient = select(better, (trial, value, gradient), old)

        precision = when(
            at.stale, lambda _: structure.precision(derivatives, mode, at.damping), law.precision
        )
        white = precision.whiten_gradient(structure.sparsity, gradient)
        step, decrement = precision.colour(structure.sparsity, white), (white * white).sum()

        # A step shrinks by the share by which the Hessian has changed, in each of the directions.
        broken = ~jnp.isfinite(decrement + precision.log_det)
        raised = jnp.maximum(_DAMPING_FACTOR * at.damping, _LEAST_DAMPING)
        damping = jnp.where(broken, raised, at.damping / jnp.where(at.stale, _DAMPING_FACTOR, 1))
        damped = damping > np.finfo(value.dtype).eps ** 0.5
        changed = damped | (decrement * len(mode) > self.tolerance * at.decrement)
        stale = broken | (better & ~at.stale & changed)
        found = better & ~stale & ~damped & (decrement < 0.1 * self.tolerance)
        length = jnp.where(stale, 0, jnp.where(better, 1, at.length / 4))
        turns = jnp.where(peak > -np.inf, at.turns + 1, MOST_TURNS)  # or else there is no density
        law = Normal(mode, precision, peak, found, law.gradients + 1, law.factorisations + at.stale)
        step = jnp.where(broken, 0, step)
        return _Climb(law, gradient, step, length, decrement, damping, stale, turns)

    def position(self, law: Normal, z: jax.Array) -> jax.Array:
        """The position whose effects have the standard scores z."""
        shift = law.precision.colour(self.structure.sparsity, self.effects_of(z))
        return law.mode + self.effects_of(shift)

    def scores(self, law: Normal, position: jax.Array) -> jax.Array:
        """The inverse of `position`. It is zero at the hyperparameters."""
        return law.precision.whiten(self.structure.sparsity, self.effects_of(position - law.mode))

    def rounding(self, law: Normal, z: jax.Array, position: jax.Array) -> jax.Array:
        """What to add to the log-density at a position that has these scores but for rounding.

        Deep in a neck, rounding puts every effect at its mean, where the density is far too high.
        Only its ratio to the normal law at the same point still holds. Where rounding moves the
        effects by over a standard deviation, nothing is known, and the position is ruled out.
        """
        z, kept = self.effects_of(z), self.scores(law, position.astype(z.dtype))
        return jnp.where(jnp.mean((kept - z) ** 2) < 1, (kept**2 - z**2).sum() / 2, -np.inf)

    def force(self, law: Normal, gradient: jax.Array) -> jax.Array:
        """A gradient with respect to the scores."""
        return law.precision.whiten_gradient(self.structure.sparsity, self.effects_of(gradient))

    def log_mass(self, law: Normal) -> jax.Array:
        """The log-density of the hyperparameters, with the effects integrated out."""
        count = len(self.anchor) - len(self.held)
        return law.peak - law.precision.log_det + count / 2 * math.log(2 * math.pi)

    def effects_of(self, vector: Any) -> jax.Array:
        return jnp.where(self.structure.effects, vector, 0)
