"""A normal mixture to propose from, fitted to particles of a standard normal inside an event."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.arrays import AnyArray, Key, Shape, dot, namespace
from stochax._core.records import record
from stochax._core.weights import normalized

_SIZES, _TURNS = (1, 2, 6, 16, 48), 8
_MOST_PARTICLES = 8000


@record
class Mixture:
    """Components with one covariance, axes·diag(scales²)·axesᵀ, with no scale below one.

    A proposal that is narrower than the target in any direction would give heavy-tailed weights.
    """

    log_shares: AnyArray
    means: AnyArray
    axes: AnyArray
    scales: AnyArray

    def sample(self, key: Key, shape: Shape) -> jax.Array:
        pick_key, noise_key = jax.random.split(key)
        picks = jax.random.choice(pick_key, len(self.means), shape, p=jnp.exp(self.log_shares))
        noise = jax.random.normal(noise_key, (*shape, len(self.scales)), self.scales.dtype)
        return jnp.asarray(self.means)[picks] + dot(noise * self.scales, self.axes.T)

    def terms(self, z: AnyArray) -> AnyArray:
        """The log of each component's share times its density."""
        xp = namespace(self, z)
        product = dot if xp is jnp else np.matmul
        white, centres = (product(x, self.axes) / self.scales for x in (z, self.means))
        squares = (
            (white**2).sum(-1, keepdims=True) - 2 * product(white, centres.T) + (centres**2).sum(-1)
        )
        constant = xp.log(self.scales).sum() + len(self.scales) * math.log(2 * math.pi) / 2
        return self.log_shares - squares / 2 - constant

    def log_prob(self, z: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(self.terms(z), axis=-1)


def fit_mixture(
    z: np.ndarray, families: np.ndarray, rng: np.random.Generator, dtype: Any
) -> Mixture:
    """The mixture whose weights vary least on particles that are no kin to those fitted."""
    chosen = rng.permutation(len(z))[:_MOST_PARTICLES]
    z, held = z[chosen], rng.integers(4, size=families.max() + 1)[families[chosen]] == 0
    if not 0 < held.sum() < len(z) - 1:
        held = np.arange(len(z)) % 4 == 0

    def second_moment(size: int) -> float:
        proposed = np.logaddexp.reduce(_fit(z[~held], size, rng).terms(z[held]), axis=1)
        return np.logaddexp.reduce(-(z[held] ** 2).sum(1) / 2 - proposed)

    best = min((size for size in _SIZES if 20 * size <= max(len(z), 20)), key=second_moment)
    return jax.tree.map(lambda leaf: leaf.astype(dtype), _fit(z, best, rng))


def _fit(z: np.ndarray, size: int, rng: np.random.Generator) -> Mixture:
    """Expectation-maximisation, from centres that lie far from each other."""
    count, dimension = z.shape
    centres: list[np.ndarray] = []
    gaps = np.full(count, np.inf)
    for _ in range(size):
        centres.append(z[gaps.argmax() if centres else rng.integers(count)])
        gaps = np.minimum(gaps, ((z - centres[-1]) ** 2).sum(1))
    mixture = Mixture(np.zeros(size), np.array(centres), np.eye(dimension), np.ones(dimension))

    # Particles repeat, so noise alone gives eigenvalues up to this (Marchenko and Pastur).
    noise = (1 + np.sqrt(10 * dimension / count)) ** 2
    for turn in range(_TURNS):
        shares = normalized(mixture.terms(z))
        totals = shares.sum(0) + 1e-9
        means = shares.T @ z / totals[:, None]
        variances, axes = np.ones(dimension), np.eye(dimension)
        if turn >= _TURNS - 2:
            variances, axes = np.linalg.eigh((z.T @ z - means.T * totals @ means) / count)
            bulk = np.maximum(variances[variances <= noise * np.median(variances)].mean(), 1)
            variances = np.where(variances > noise * bulk, variances, bulk)
        # No region that was found is left with too few draws.
        log_shares = np.log(0.9 * totals / count + 0.1 / size)
        mixture = Mixture(log_shares, means, axes, np.sqrt(variances))
    return mixture
