"""The VEGAS map: along each axis, bins of equal probability that are narrow where f is large.

Among densities q that are products over the axes, the best has qⱼ ∝ √E[f²/q² | xⱼ]·qⱼ. The
classical update estimates that expectation in each bin. With many bins in many dimensions, the
noise of those estimates costs more than the map gains. So here the update is a short Legendre
series, from which terms that look like noise are dropped.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.running.weights import effective_size, normalized
from stochax._core.trees.arrays import AnyArray, dot
from stochax.distributions._unit import Unit

_BINS, _TERMS = 512, 24
_NOISE = 3.0
"""A term is dropped if its square is below this many times its variance."""
_FLOOR = 0.02
"""The fraction of the points that each update spreads evenly again, over all axes together."""
_GRADING = 2.0
"""Where the widths of bins grow, about this many bins are spent on each factor of e."""
_SAY = 6
"""Values are raised to a power low enough that their effective number is one in this many."""
_POWERS = 2 * 0.7 ** np.arange(48)


class Map(NamedTuple):
    """The edges of the bins, with axes (coordinate, edge)."""

    edges: AnyArray

    @classmethod
    def identity(cls, dimension: int, dtype: np.dtype) -> "Map":
        return cls(np.tile(np.linspace(0, 1, _BINS + 1, dtype=dtype), (dimension, 1)))

    def __call__(self, unit: Unit) -> tuple[Unit, jax.Array]:
        """The images of points with axes (coordinate, point), and the log-Jacobian of each."""
        bins, inner = _bins(unit), unit.tail * _BINS % 1
        start, end = _load(self.edges, bins), _load(self.edges, bins + 1)
        below = start + (end - start) * jnp.where(unit.lower, inner, 1 - inner)
        above = 1 - end + (end - start) * jnp.where(unit.lower, 1 - inner, inner)
        return Unit(below, above).interior(), _load(self._log_slopes(), bins).sum(0)

    def _log_slopes(self) -> jax.Array:
        return jnp.log(_BINS * jnp.diff(self.edges))

    def log_jacobian_at(self, image: Unit) -> jax.Array:
        bins = jax.vmap(jnp.searchsorted)(self.edges[:, 1:-1], image.below)
        return _load(self._log_slopes(), bins).sum(0)

    def refitted(self, unit: Unit, log_sizes: jax.Array) -> "Map":
        """The map after one update. ``log_sizes`` is log |f/q| at the images of ``unit``."""
        dtype, (dimension, count) = log_sizes.dtype, unit.below.shape
        # A few huge values would make the update pure noise, so all are tempered by a power.
        powers = jnp.asarray(_POWERS, dtype)
        enough = (
            effective_size(powers[:, None] * log_sizes)
            >= jnp.isfinite(log_sizes).sum(dtype=dtype) / _SAY
        )
        power = jnp.max(powers, where=enough, initial=_POWERS[-1])
        excess = jnp.nan_to_num(count * normalized(power * log_sizes) - 1)

        def binned(values: jax.Array) -> jax.Array:
            return jax.vmap(lambda bins: jnp.zeros(_BINS, dtype).at[bins].add(values))(_bins(unit))

        basis = jnp.asarray(_legendre(), dtype)
        terms, variances = dot(binned(excess), basis), dot(binned(excess**2), basis**2)
        noise = jnp.fmin(_NOISE, effective_size(power * log_sizes) / 2)  # a lone hit must count
        terms *= jnp.fmax(1 - noise * variances / terms**2, 0) / count
        mass = jnp.maximum(1 + dot(terms, basis.T), 0.01) ** jnp.minimum(1 / power, 1)
        mass = mass / mass.sum(1, keepdims=True) + _FLOOR / dimension * jnp.diff(self.edges)

        # A bin far wider than its neighbour would hide the tail of a peak, and so is split.
        slopes = jnp.pad(jnp.maximum(self._log_slopes(), -80), [(0, 0), (1, 1)], mode="edge")
        leaps = slopes[:, 1:-1] - jnp.minimum(slopes[:, :-2], slopes[:, 2:])
        mass = jnp.maximum(mass, _GRADING * (jnp.minimum(leaps, 8) - 0.2) / _BINS)

        levels = jnp.pad(mass.cumsum(1), [(0, 0), (1, 0)]) / mass.sum(1, keepdims=True)
        even = jnp.linspace(0, 1, _BINS + 1, dtype=dtype)
        edges = jax.vmap(jnp.interp, (None, 0, 0))(even, levels, self.edges)
        return Map(jax.lax.cummax(jnp.minimum(edges, 1), axis=1).at[:, -1].set(1))


def _bins(unit: Unit) -> jax.Array:
    inward = (unit.tail * _BINS).astype(np.int32)
    return jnp.where(unit.lower, inward, _BINS - 1 - inward)


def _load(table: jax.Array, bins: jax.Array) -> jax.Array:
    """For each coordinate, the entries of its own row of ``table`` at its ``bins``."""
    return jnp.take_along_axis(table, bins, axis=1, mode="promise_in_bounds")


@functools.cache
def _legendre() -> np.ndarray:
    """Orthonormal polynomials of degree one and up, at the middle of each bin."""
    middles = (2 * np.arange(_BINS) + 1) / _BINS - 1
    values = np.polynomial.legendre.legvander(middles, _TERMS) * np.sqrt(
        2 * np.arange(_TERMS + 1) + 1
    )
    return values[:, 1:]
