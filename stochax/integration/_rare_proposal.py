"""The importance proposal of `rare_event`, fitted to standard normal particles in the event."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.mixture import Mixture, log_normal
from stochax._core.running.weights import normalized
from stochax._core.trees.arrays import AnyArray, Key, Shape, dot, namespace
from stochax._core.trees.records import record
from stochax._geometry.linear import triangular

_SIZES, _TURNS = (1, 2, 6, 16, 48), 8
_MOST_PARTICLES = 8000
_KNOTS = np.linspace(-2.8, 2.8, 15)


@record
class Marginals:
    """On each axis, a piecewise linear map from a standard normal to the marginal of some draws."""

    knots: AnyArray

    @classmethod
    def of(cls, draws: np.ndarray, dtype: np.dtype) -> "Marginals":
        knots = np.quantile(draws, [(1 + math.erf(z / 2**0.5)) / 2 for z in _KNOTS], axis=0).T
        # The outer pieces reach past the last draw, to cover a sharp edge just beyond it.
        knots[:, [0, -1]] += np.outer(np.ptp(knots, axis=1), [-1, 1]) * (0.005 + 16 / len(draws))
        least = (
            1e-4 * np.ptp(knots, axis=1) + 8 * np.finfo(dtype).eps * np.abs(knots).max(1) + 1e-20
        )
        return cls((knots + least[:, None] * _KNOTS).astype(dtype))  # no two knots may tie

    def forward(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The image of points, and the log-Jacobian."""
        return _interpolate(z, 0 * self.knots + _KNOTS.astype(self.knots.dtype), self.knots)

    def inverse(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        return _interpolate(x, self.knots, 0 * self.knots + _KNOTS.astype(self.knots.dtype))


def _interpolate(x: AnyArray, sources: AnyArray, images: AnyArray) -> tuple[AnyArray, AnyArray]:
    xp, axes = namespace(x, sources), np.arange(len(sources))
    sources, images = xp.asarray(sources), xp.asarray(images)
    piece = (x[..., None] > sources[:, 1:-1]).sum(-1)
    slopes = (xp.diff(images) / xp.diff(sources))[axes, piece]
    return images[axes, piece] + slopes * (x - sources[axes, piece]), xp.log(slopes).sum(-1)


@record
class Tied(Mixture):
    """Normal laws with a single root between them, which makes many of them cheap."""

    def sample(self, key: Key, shape: Shape) -> jax.Array:
        pick_key, noise_key = jax.random.split(key)
        picks = jax.random.choice(pick_key, len(self.shares), shape, p=self.shares)
        noise = jax.random.normal(noise_key, (*shape, self.centres.shape[1]), self.roots.dtype)
        return jnp.asarray(self.centres)[picks] + dot(noise, self.roots[0].T)

    def densities(self, x: AnyArray) -> AnyArray:
        product = dot if namespace(self, x) is jnp else np.matmul
        white, centres = (product(each, self.undo[0].T) for each in (x, self.centres))
        shifts = product(white, centres.T) - (centres**2).sum(-1) / 2
        return log_normal(white)[..., None] + shifts - self.log_dets()


@record
class Proposal:
    """An equal mixture of two proposals, so that no weight is over twice the better one's.

    Attributes:
        wide: A mixture that is nowhere narrower than the standard normal. It suits an unbounded
            event with any number of regions, and keeps the tail of the weights light.
        close: One normal distribution, mapped through ``marginals``. It suits an event that is
            small or has corners.
    """

    wide: Tied
    close: Tied
    marginals: Marginals

    @classmethod
    def of(cls, z: np.ndarray, families: np.ndarray, rng: Any, dtype: np.dtype) -> "Proposal":
        marginals = Marginals.of(z, dtype)
        close = _fit(marginals.inverse(z)[0], 1, rng, narrows=True)
        proposal = cls(_widest(z, families, rng), close, marginals)
        return jax.tree.map(lambda leaf: leaf.astype(dtype), proposal)

    def sample(self, key: Key, shape: Shape) -> jax.Array:
        coin_key, key = jax.random.split(key)
        close, _ = self.marginals.forward(self.close.sample(key, shape))
        coin = jax.random.bernoulli(coin_key, shape=(*shape, 1))
        return jnp.where(coin, self.wide.sample(key, shape), close)

    def log_prob(self, z: jax.Array) -> jax.Array:
        y, log_jacobian = self.marginals.inverse(z)
        both = jnp.append(self.wide.terms(z), self.close.terms(y) + log_jacobian)
        return jax.nn.logsumexp(both) - math.log(2)


def _widest(z: np.ndarray, families: np.ndarray, rng: np.random.Generator) -> Tied:
    """The mixture with the number of components whose weights vary least on held-out particles.

    Particles with a common ancestor are alike, so whole ``families`` are held out together.
    """
    chosen = rng.permutation(len(z))[:_MOST_PARTICLES]
    z, held = z[chosen], rng.integers(4, size=families.max() + 1)[families[chosen]] == 0
    if not 0 < held.sum() < len(z) - 1:
        held = np.arange(len(z)) % 4 == 0

    def second_moment(size: int) -> float:
        proposed = np.logaddexp.reduce(_fit(z[~held], size, rng).terms(z[held]), axis=1)
        return np.logaddexp.reduce(-(z[held] ** 2).sum(1) / 2 - proposed)

    best = min((size for size in _SIZES if 20 * size <= max(len(z), 20)), key=second_moment)
    return _fit(z, best, rng)


def _fit(z: np.ndarray, size: int, rng: np.random.Generator, narrows: bool = False) -> Tied:
    """Fit a mixture by expectation-maximisation, from centres that lie far from each other.

    Only if it ``narrows`` may a variance be below the standard normal's.
    """
    count, dimension = z.shape
    centres: list[np.ndarray] = []
    gaps = np.full(count, np.inf)
    for _ in range(size):
        centres.append(z[gaps.argmax() if centres else rng.integers(count)])
        gaps = np.minimum(gaps, ((z - centres[-1]) ** 2).sum(1))
    mixture = Tied(np.ones(size), np.array(centres), *[np.eye(dimension)[None]] * 2)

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
            apart = (variances > noise * bulk) | (narrows & (variances < bulk / noise**2))
            variances = np.where(apart, np.maximum(variances, 1e-9), bulk)
        # A floor on the shares gives enough draws to every region that was found.
        root = triangular((axes * np.sqrt(variances))[None])
        mixture = Tied.of(0.9 * totals / count + 0.1 / size, means, root)
    return mixture
