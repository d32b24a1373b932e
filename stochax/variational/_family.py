"""The variational families of `ELBO`: normal, with a full, low-rank or diagonal covariance."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from stochax._core.running.noise import normals, split
from stochax._core.trees.arrays import AnyArray, Key, dot, namespace
from stochax._geometry.linear import Dense, LowRank, Metric


class Frame(NamedTuple):
    """The affine map x = centre + root·y, from a family's standardised y to a position x.

    ``root`` is a matrix, or a vector that stands for a diagonal one.
    """

    centre: AnyArray
    root: AnyArray

    def position(self, y: AnyArray) -> AnyArray:
        return self.centre + (dot(y, self.root.T) if self.root.ndim > 1 else y * self.root)

    def log_det(self) -> float:
        return float(np.log(np.diag(self.root) if self.root.ndim > 1 else self.root).sum())


class Full(NamedTuple):
    """y = mean + T·z, where T has exp(log_scale) on its diagonal, and ``factor`` below it."""

    mean: AnyArray
    log_scale: AnyArray
    factor: AnyArray

    def _triangle(self) -> AnyArray:
        xp = namespace(self)
        return xp.tril(self.factor, -1) + xp.diag(xp.exp(self.log_scale))

    def offset(self, key: Key) -> jax.Array:
        """A draw, less the mean."""
        return dot(self._triangle(), normals(key, self.mean.shape, self.mean.dtype))

    def log_prob(self, y: jax.Array) -> jax.Array:
        """The log-density, up to a constant."""
        z = solve_triangular(self._triangle(), y - self.mean, lower=True)
        return -dot(z, z) / 2 - self.log_scale.sum()

    def rebased(self, frame: Frame) -> tuple["Full", Frame]:
        """The same distribution as a standard normal, in a new frame."""
        own = Frame(frame.position(self.mean), frame.root @ self._triangle())
        return jax.tree.map(np.zeros_like, self), own

    def metric(self, frame: Frame) -> Metric:
        return Dense.of(*self.rebased(frame)[1])


class Factored(NamedTuple):
    """y = mean + exp(log_scale)·(z + Wᵀ·η), where W is ``factor``. It has no rows if diagonal."""

    mean: AnyArray
    log_scale: AnyArray
    factor: AnyArray

    def offset(self, key: Key) -> jax.Array:
        (rank, size), keys = self.factor.shape, split(key)
        z = normals(keys[0], (size,), self.mean.dtype)
        if rank:
            z += dot(normals(keys[1], (rank,), z.dtype), self.factor)
        return jnp.exp(self.log_scale) * z

    def log_prob(self, y: jax.Array) -> jax.Array:
        z = (y - self.mean) * jnp.exp(-self.log_scale)
        total = -dot(z, z) / 2 - self.log_scale.sum()
        if rank := len(self.factor):  # by Woodbury's identity
            lower = jnp.linalg.cholesky(
                jnp.eye(rank, dtype=z.dtype) + dot(self.factor, self.factor.T)
            )
            along = solve_triangular(lower, dot(self.factor, z), lower=True)
            total += dot(along, along) / 2 - jnp.log(jnp.diag(lower)).sum()
        return total

    def rebased(self, frame: Frame) -> tuple["Factored", Frame]:
        own = Frame(frame.position(self.mean), frame.root * np.exp(self.log_scale))
        return Factored(0 * self.mean, 0 * self.log_scale, self.factor), own

    def metric(self, frame: Frame) -> Metric:
        _, lengths, directions = np.linalg.svd(self.factor, full_matrices=False)
        gains = np.hypot(1, lengths) - 1
        return LowRank(*self.rebased(frame)[1], directions[None], gains[None], np.int32(1))


Normal = Full | Factored


def first_law(
    start: np.ndarray, rank: int | None, scale: float, rng: np.random.Generator
) -> tuple[Normal, Frame]:
    """The initial approximation, centred at the start. ``rank=None`` gives a full covariance."""
    size = len(start)
    located = start.astype(float), np.full(size, math.log(scale))
    if rank is None:
        return Full(*located, np.zeros((size, size))), Frame(np.zeros(size), np.eye(size))
    factor = 0.1 * rng.standard_normal((rank, size)) / math.sqrt(size)  # zero is a saddle
    return Factored(*located, factor), Frame(np.zeros(size), np.ones(size))
