"""The truncated normal distribution, accurate however far out or narrow its interval is.

Positions t are measured from the mode, in units of the scale. If the mode lies at a distance d from
``loc``, the density is proportional to exp(−|t|·(d + |t|/2)), in which no large terms cancel.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfcx, ndtr, ndtri

from stochax._core.trees.arrays import AnyArray
from stochax._core.trees.records import record
from stochax.distributions._base import Invertible, describe, set_parameters
from stochax.distributions._unit import Unit

_REACH = 40
"""Beyond this many standard deviations from the mode, even float64 holds no mass."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(7)


@record
class TruncatedNormal(Invertible):
    """A normal distribution, restricted to ``low`` ≤ x ≤ ``high``.

    The limits are in the units of x, not in standard deviations.

    >>> round(float(sx.distributions.TruncatedNormal(0, 1, low=100).quantile(0.5)), 4)
    100.0069
    """

    loc: AnyArray = 0.0
    scale: AnyArray = 1.0
    low: AnyArray = -math.inf
    high: AnyArray = math.inf
    __repr__ = describe

    def __post_init__(self) -> None:
        set_parameters(self, positive=("scale",), limits=True)

    def _standard(self) -> tuple[jax.Array, "_Standard"]:
        loc, scale, low, high = self.loc, self.scale, self.low, self.high
        mode = jnp.where(loc <= low, low, jnp.where(loc >= high, high, loc))
        distance = jnp.where(loc <= low, mode - loc, loc - mode) / scale
        limits = (jnp.clip(x - mode, -_REACH * scale, _REACH * scale) / scale for x in (low, high))
        return mode, _Standard(distance, *limits)

    def _log_prob(self, x: jax.Array) -> jax.Array:
        mode, law = self._standard()
        total = self.scale * law.mass(law.low, law.high)
        inside = law.log_height((x - mode) / self.scale) - jnp.log(total)
        return jnp.where((x < self.low) | (x > self.high), -jnp.inf, inside)

    def _cdf(self, x: jax.Array) -> jax.Array:
        mode, law = self._standard()
        t = jnp.clip((x - mode) / self.scale, law.low, law.high)
        return law.mass(law.low, t) / law.mass(law.low, law.high)

    def _invert(self, unit: Unit) -> jax.Array:
        mode, law = self._standard()
        total = law.mass(law.low, law.high)
        fixed, share, wanted = jax.lax.stop_gradient((law, unit, unit.tail * total))

        def mass_in_tail(law: _Standard, t: jax.Array) -> jax.Array:
            return law.mass(jnp.where(unit.lower, law.low, t), jnp.where(unit.lower, t, law.high))

        def newton(law: _Standard, t: jax.Array, shortfall: jax.Array) -> jax.Array:
            height = jnp.maximum(jnp.exp(law.log_height(t)), np.finfo(t.dtype).tiny ** 0.5)
            return t + jnp.where(unit.lower, shortfall, -shortfall) / height

        def refine(_: int, t: jax.Array) -> jax.Array:
            """A step on the logarithm of the mass, which is nearly linear far out."""
            mass = mass_in_tail(fixed, t)
            near = (mass > wanted / 100) & (wanted > 0)
            shortfall = jnp.where(near, mass * jnp.log(wanted / mass), wanted - mass)
            return jnp.clip(newton(fixed, t, shortfall), fixed.low, fixed.high)

        t = jax.lax.fori_loop(0, 2, refine, fixed.guess(share))
        t = newton(law, t, unit.tail * total - mass_in_tail(law, t))  # this one has the derivative
        x = mode + self.scale * t
        at_low, at_high = (x < self.low) | (unit.below == 0), (x > self.high) | (unit.above == 0)
        return jnp.where(at_low, self.low, jnp.where(at_high, self.high, x))


class _Standard(NamedTuple):
    """The distance d from ``loc`` to the mode, and the limits as positions t."""

    distance: jax.Array
    low: jax.Array
    high: jax.Array

    def log_height(self, t: jax.Array) -> jax.Array:
        return -jnp.abs(t) * (self.distance + jnp.abs(t) / 2)

    def mass(self, start: jax.Array, end: jax.Array) -> jax.Array:
        """The integral of the unnormalised density, summed over the two sides of the mode."""
        start, end, _ = jnp.broadcast_arrays(start, end, self.distance)
        nears, fars = jnp.stack([start, -end]), jnp.stack([end, -start])
        parts = self._outward(jnp.where(nears >= 0, nears, 0), jnp.where(fars > 0, fars, 0))
        return jnp.where(fars > 0, parts, 0).sum(0)

    def _outward(self, near: jax.Array, far: jax.Array) -> jax.Array:
        """The mass on one side of the mode: by Mills's ratio, or quadrature where that cancels."""
        z, width = self.distance + near, far - near
        fall = width * (z + width / 2)
        inner, outer = math.sqrt(math.pi / 2) * erfcx(jnp.stack([z, z + width]) / math.sqrt(2))
        steps = width[..., None] * (_NODES.astype(z.dtype) + 1) / 2
        heights = jnp.exp(-steps * (z[..., None] + steps / 2))
        narrow = width / 2 * jnp.sum(_WEIGHTS.astype(z.dtype) * heights, axis=-1)
        mass = jnp.where(fall < 0.1, narrow, inner - jnp.exp(-fall) * outer)
        return jnp.exp(self.log_height(near)) * mass

    def guess(self, unit: Unit) -> jax.Array:
        """A first guess at the quantile, for Newton's method.

        It is the textbook formula near ``loc``, a Rayleigh quantile far from ``loc``, and a uniform
        one if the interval is narrow.
        """
        flip = self.high <= 0
        low, high = jnp.where(flip, -self.high, self.low), jnp.where(flip, -self.low, self.high)
        inner, outer = jnp.where(flip, unit.above, unit.below), jnp.where(flip, *unit)
        d = self.distance

        above = outer * ndtr(-d - low) + inner * ndtr(-d - high)
        below = outer * ndtr(d + low) + inner * ndtr(d + high)
        plain = jnp.where(below < above, 1, -1).astype(d.dtype) * ndtri(jnp.minimum(below, above))
        fall = -jnp.log(outer + inner * jnp.exp(self.log_height(high)))
        rayleigh = 2 * fall / (d + jnp.hypot(d, jnp.sqrt(2 * jnp.abs(fall))))

        t = jnp.where(d < 8, plain - d, rayleigh)
        t = jnp.where((high - low) * (1 + d) < 0.01, low + inner * (high - low), t)
        return jnp.where(flip, -1, 1).astype(d.dtype) * jnp.clip(jnp.nan_to_num(t), low, high)
