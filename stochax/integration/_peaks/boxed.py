"""A mixture of normal distributions whose draws stay inside a box.

Each coordinate is drawn from its normal distribution given the earlier coordinates, truncated to
its limits (Genz, 1992). So no point is wasted, and the weights have no jump at the boundary.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.mixture import Mixture, log_normal
from stochax._core.trees.arrays import AnyArray, Key, PyTree, Shape, namespace, take
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import record, static
from stochax.distributions._unit import Unit, strictly_inside
from stochax.integration._region import Region


@record
class Boxed(Mixture):
    """A proposal that can be inverted, for Sobol points.

    The first uniform number picks the component, so that each gets exactly its share of the points.
    """

    lower: AnyArray
    upper: AnyArray
    layout: Layout = static()

    @classmethod
    def within(cls, shares: AnyArray, centres: AnyArray, roots: AnyArray, box: Region) -> "Boxed":
        low, high = box.low.astype(float), box.high.astype(float)
        return cls(shares, centres, roots, np.linalg.inv(roots), low, high, box._layout)

    @property
    def _dimension(self) -> int:
        return self.layout.size + 1

    def _at(self, unit: Unit) -> PyTree:
        shares, centres, roots, lower, upper = map(
            jnp.asarray, (self.shares, self.centres, self.roots, self.lower, self.upper)
        )
        edges = jnp.cumsum(shares)
        own = jnp.minimum(jnp.sum(unit.below[0] >= edges), edges.argmax())

        def draw(means: jax.Array, axis: Any) -> tuple[jax.Array, None]:
            return _conditioned(means, lower, upper, *axis), None

        axes = np.arange(self.layout.size), roots[own].T, take(unit, slice(1, None))
        x = jax.lax.scan(draw, centres[own], jax.tree.map(jnp.asarray, axes))[0]
        return self.layout.unravel(strictly_inside(x, lower, upper))

    def drawn(self, own: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One flat point from each component listed in ``own``. NumPy saves compiling `_at`."""
        x = self.centres[own]
        for index, uniform in enumerate(rng.random((self.layout.size, len(own)))):
            unit = Unit(uniform, 1 - uniform)
            x = _conditioned(x, self.lower, self.upper, index, self.roots[own, :, index], unit)
        return np.clip(x, self.lower, self.upper)

    def sample(self, key: Key, shape: Shape) -> PyTree:
        unit = Unit.draw(key, (*shape, self._dimension), self.layout.dtype)
        return jax.vmap(self._at)(unit) if shape else self._at(unit)

    def densities(self, x: AnyArray) -> AnyArray:
        xp, z, x = namespace(self, x), self.noise(x), x[..., None, :]
        scales = xp.diagonal(self.roots, axis1=1, axis2=2)
        mass = _between(z + (self.lower - x) / scales, z + (self.upper - x) / scales)[2]
        return log_normal(z) - xp.log(mass * scales).sum(-1)

    def log_prob(self, point: PyTree) -> jax.Array:
        return jax.nn.logsumexp(self.densities(self.layout.ravel(point)), b=self.shares)


def _conditioned(
    means: AnyArray, lower: AnyArray, upper: AnyArray, index: Any, column: AnyArray, unit: Unit
) -> AnyArray:
    """Draw coordinate ``index`` within its limits, and update the means of the later coordinates.

    ``column`` is that coordinate's column of the Cholesky factor.
    """
    low, high = ((end[index] - means[..., index]) / column[..., index] for end in (lower, upper))
    return means + column * _truncated(low, high, *unit)[..., None]


def _special(x: AnyArray) -> Any:
    import scipy.special

    return scipy.special if namespace(x) is np else jax.scipy.special


def _between(low: AnyArray, high: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The standard normal mass below ``low``, above ``high``, and between them."""
    xp, ndtr = namespace(low), _special(low).ndtr
    left, right = ndtr(-xp.abs(low)), ndtr(-xp.abs(high))
    mass = xp.where((low < 0) & (high > 0), 1 - left - right, xp.abs(left - right))
    mass = xp.maximum(mass, np.finfo(low.dtype).tiny ** 0.5)
    return xp.where(low < 0, left, 1 - left), xp.where(high > 0, right, 1 - right), mass


def _truncated(low: AnyArray, high: AnyArray, below: AnyArray, above: AnyArray) -> AnyArray:
    """The quantile of a standard normal distribution, truncated to ``low`` and ``high``."""
    xp, (left, right, mass) = namespace(low), _between(low, high)
    below, above = left + below * mass, right + above * mass
    z = xp.where(below < above, 1, -1) * _special(low).ndtri(xp.minimum(below, above))
    return xp.clip(z.astype(low.dtype), low, high)
