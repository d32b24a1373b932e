"""Divide a range into arms, each measured by the distance from a limit or from zero.

Those are the usual places of poles. A panel is a subinterval of distances along an arm, and its
rule is applied in the logarithm of the distance. So one panel can span many orders of magnitude,
toward a pole or toward infinity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray

_MEETING = 0.4873
"""Two arms meet at this fraction of the range. A pole might lie on a rounder number."""
_STEPS = 4.0 ** np.arange(4)


class Arms(NamedTuple):
    """Each arm is the points anchor + direction·d, for distances d from 0 to ``length``.

    On an ``endless`` arm, d goes from ``length`` to infinity. Only the anchors have derivatives.
    """

    anchor: AnyArray
    direction: AnyArray
    length: AnyArray
    endless: AnyArray

    @classmethod
    def of(cls, low: AnyArray, high: AnyArray, through_zero: bool) -> "Arms":
        """Two arms, or four if zero may lie inside."""
        if not through_zero:
            return cls._between(low, high)
        a, b = jax.lax.stop_gradient((low, high))
        beside = jnp.where(b == np.inf, a + jnp.maximum(a, 1), b + jnp.minimum(b, -1))
        middle = jnp.where(jnp.isfinite(b - a), a + _MEETING * (b - a), beside)
        cut = jnp.where(jnp.sign(a) * jnp.sign(b) < 0, 0, middle)
        return jax.tree.map(jnp.append, cls._between(low, cut), cls._between(cut, high))

    @classmethod
    def _between(cls, low: AnyArray, high: AnyArray) -> "Arms":
        up, down = high == np.inf, low == -np.inf
        anchor = jnp.stack([jnp.where(down, high, low), jnp.where(up, low, high)])
        start, end = jax.lax.stop_gradient(anchor)
        shares, near = np.array([_MEETING, 1 - _MEETING], start.dtype), jnp.maximum(abs(start), 1)
        sign = jnp.where(end < start, -1, 1)  # only traced limits can be in reverse
        direction = jnp.stack([jnp.where(down, -1, sign), jnp.where(up, 1, -sign)])
        length = jnp.where(up | down, near, shares * jnp.abs(end - start))
        return cls(
            anchor, direction.astype(start.dtype), length, np.array([False, True]) & (up | down)
        )

    def edges(self, count: int, deep: bool) -> jax.Array:
        """The distances that divide each arm into its first panels, with axes (arm, edge).

        On a finite arm they are evenly spaced. If ``deep``, half of them are spaced logarithmically
        toward the anchor.
        """
        t, dtype = np.linspace(0, 1, count), self.length.dtype
        decades = 30 if dtype == np.float64 else 12
        even = _deepened(count, decades) if deep else np.arange(1, count + 1) / count
        far = 10 ** (3 * t + 3 * t**3 + (decades - 6) * t**32)
        shares = jnp.where(self.endless[:, None], far.astype(dtype), even.astype(dtype))
        return jnp.minimum(self.length[:, None] * shares, np.finfo(dtype).max)

    def nearest(self, first: jax.Array) -> jax.Array:
        """The smallest distance to evaluate at: a power of two, so that it adds exactly."""
        info = np.finfo(first.dtype)
        least = jnp.abs(self.anchor) * info.eps**0.57
        least = jnp.where(self.anchor == 0, jnp.minimum(first, 1) * info.tiny**0.3, least)
        least = jnp.maximum(least, first * info.tiny**0.9)
        least = jax.lax.stop_gradient(
            jnp.clip(least, info.tiny, jnp.maximum(first / 64, info.tiny))
        )
        return jnp.ldexp(jnp.ones_like(least), jnp.frexp(least)[1] - 1)

    def point(self, arm: AnyArray, distance: AnyArray) -> jax.Array:
        anchor = jax.lax.stop_gradient(self.anchor)
        return anchor[arm][..., None] + self.direction[arm][..., None] * distance


def _deepened(count: int, decades: int) -> np.ndarray:
    half = count // 2
    logarithmic = np.geomspace(10.0**-decades, 1 / half, count - half, endpoint=False)
    return np.append(logarithmic, np.arange(1, half + 1) / half)


def spread(near: AnyArray, far: AnyArray, places: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """The distances at ``places`` in [0, 1] along each panel, and the Jacobian of that map."""
    near, far = near[..., None], far[..., None]
    growth = jnp.nan_to_num(jnp.log1p((far - near) / near))
    distance = near + near * jnp.expm1(growth * places.astype(near.dtype))
    return jnp.minimum(distance, far), distance * growth


def beyond(arms: Arms, last: jax.Array) -> jax.Array:
    """Four distances for `remainder`, from each arm's ``last`` back into the arm."""
    steps = _STEPS.astype(last.dtype)
    return last[:, None] * jnp.where(arms.endless[:, None], 1 / steps, steps)


def remainder(arms: Arms, distances: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Extrapolate the integral beyond each arm's last distance. Also returns the error.

    Next to a limit such as 1, floats are too coarse to follow a pole. So the integrand is modelled
    as A + B·d^(−α), which also covers a logarithm. On an endless arm, 1/d takes the place of d. The
    error is infinite if the model's integral diverges.
    """
    ratios = jnp.where(arms.endless[:, None], _STEPS**-2, 1).astype(values.dtype)
    heights = values * distances[:, :1, None] * ratios[..., None]
    rises = heights[:, :-1] - heights[:, 1:]
    steady = rises[:, :-1] * jnp.sign(rises[:, 1:]) > 0
    steady &= jnp.abs(rises[:, :-1]) > 1e3 * np.finfo(values.dtype).eps * jnp.abs(heights[:, :1])
    # The derivative of a quotient squares its divisor, which would underflow.
    unit = jax.lax.stop_gradient(jnp.where(steady, rises[:, 1:], 1))
    growth = jnp.where(steady, rises[:, :-1] / unit, 1) / jnp.where(steady, rises[:, 1:] / unit, 4)
    logs = jnp.log(growth)
    logs = jnp.where(jnp.abs(logs) < 1e-12, 1e-12, logs)
    power = logs / np.log(4).item()
    gains = power / jnp.maximum(1 - power, 1e-3) / -jnp.expm1(-logs)
    estimates = heights[:, :1] + rises[:, :1] * gains
    doubt = 3 * jnp.abs(estimates[:, 0] - estimates[:, 1]) / jnp.clip(1 - power[:, 0], 1e-3, 1)
    doubt += jnp.where(steady.all(1), 0, jnp.abs(rises).max(1))
    return estimates[:, 0], jnp.where(steady.all(1) & (power.min(1) > 0.999), jnp.inf, doubt)
