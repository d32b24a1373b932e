"""A box to integrate over, as the image of the unit cube."""

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, PyTree, is_traced, namespace
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import record, static
from stochax.distributions._unit import Unit, strictly_inside


@record
class Region:
    """The box between two corners. ``bounded`` says that both are known to be finite."""

    low: AnyArray
    high: AnyArray
    _layout: Layout = static()
    bounded: bool = static()

    @classmethod
    def of(cls, layout: Layout, low: AnyArray, high: AnyArray) -> "Region":
        return cls(
            low, high, layout, not is_traced((low, high)) and np.isfinite(high - low).all().item()
        )

    @property
    def dimension(self) -> int:
        return self._layout.size

    def example(self) -> PyTree:
        return jax.eval_shape(self._point, self.low)

    def _point(self, vector: jax.Array) -> PyTree:
        return self._layout.unravel(jnp.asarray(vector))

    def vector(self, points: PyTree) -> AnyArray:
        """Flat points. Leading axes are kept."""
        return self._layout.ravel(points)

    def _finite(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The limits with zero for an infinity, and where both are finite."""
        xp = namespace(self)
        low, high = (xp.where(xp.isinf(side), 0, side) for side in (self.low, self.high))
        return low, high, ~xp.isinf(self.low) & ~xp.isinf(self.high)

    def volume(self) -> tuple[AnyArray, AnyArray]:
        """The log of the volume over the finite axes, and a factor for its sign.

        The factor is 1 for an ordinary box and 0 for an empty one.
        """
        xp, (low, high, finite) = namespace(self), self._finite()
        width = xp.where(finite, high - low, 1)
        size = xp.where(width == 0, 1, xp.abs(width))
        # Limits on the host have been checked, but traced ones may be infinite on the wrong side.
        backward = ((self.low == np.inf) | (self.high == -np.inf)).any()
        return xp.log(size).sum(), xp.where(backward, np.nan, (width / size).prod())

    def grain(self) -> AnyArray:
        """The widest gap between neighbouring floats on any axis, as a fraction of its width."""
        xp, (low, high, finite) = namespace(self), self._finite()
        width = xp.where(finite & (high != low), xp.abs(high - low), np.inf)
        return (np.finfo(low.dtype).eps * xp.abs(high) / width).max()

    def at(self, unit: Unit) -> tuple[PyTree, AnyArray]:
        """Map a point of the unit cube into the box, and give the log-Jacobian.

        On an infinite axis, uniform points get tails like those of a Cauchy distribution.
        """
        unit, (low, high, finite) = unit.shaped(self.low.shape, self.low.dtype), self._finite()
        x = unit.between(low, high)
        log_jacobian = self.volume()[0]
        if not self.bounded:
            up, down = (jnp.isinf(side).astype(x.dtype) for side in (self.high, self.low))
            below, above = (jnp.maximum(part, np.finfo(x.dtype).tiny ** 0.4) for part in unit)
            x = jnp.where(finite, x, low + high + up * below / above - down * above / below)
            log_jacobian += jnp.log(jnp.where(finite, 1, up / above**2 + down / below**2)).sum()
        return self._point(strictly_inside(x, self.low, self.high)), log_jacobian

    def log_prob(self, point: PyTree) -> jax.Array:
        x = self._layout.flatten("A draw of proposal", point)
        return jnp.where(jnp.all((self.low <= x) & (x <= self.high)), 0, -jnp.inf).astype(x.dtype)

    def nearest(self, point: PyTree) -> PyTree:
        """The nearest point of the box, so that the integrand is never called outside it."""
        x = self._layout.flatten("", point)
        low, high = jax.lax.stop_gradient((self.low, self.high))
        return self._point(jnp.where(x < low, low, jnp.where(x > high, high, x)))
