"""A mixture of Student or normal laws, on the host or under a trace."""

import math
from typing import Any, Self

import numpy as np

from stochax._core.trees.arrays import AnyArray, namespace
from stochax._core.trees.records import record
from stochax._geometry.linear import Dense, triangular

FREEDOM = 6
"""The degrees of freedom of every Student law here."""


def log_normal(z: AnyArray) -> AnyArray:
    return -((z * z).sum(-1) + z.shape[-1] * math.log(2 * math.pi)) / 2


def log_student(noise: AnyArray, freedom: float = FREEDOM) -> AnyArray:
    """The log-density of a standard multivariate Student t."""
    size = noise.shape[-1]
    half = (freedom + size) / 2
    constant = math.lgamma(half) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom * math.pi)
    return constant - half * namespace(noise).log1p((noise * noise).sum(-1) / freedom)


def student_noise(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    return rng.normal(size=(count, size)) * np.sqrt(FREEDOM / rng.chisquare(FREEDOM, (count, 1)))


@record
class Mixture:
    """The laws centre + root·noise, along the first axis. The noise is Student's.

    Attributes:
        shares: That of each law. Some may be zero, so that one program serves several counts.
        roots, undo: Lower triangular matrices, and their inverses.
    """

    shares: AnyArray
    centres: AnyArray
    roots: AnyArray
    undo: AnyArray

    @classmethod
    def of(cls, shares: np.ndarray, centres: np.ndarray, roots: np.ndarray) -> Self:
        return cls(shares, centres, roots, np.tril(np.linalg.inv(roots)))

    @classmethod
    def of_laws(cls, shares: np.ndarray, laws: list[Dense]) -> Self:
        centres, roots = np.array([x.centre for x in laws]), np.array([x.matrix for x in laws])
        return cls.of(shares, centres.astype(float), triangular(roots.astype(float)))

    def law(self, index: AnyArray) -> Dense:
        xp = namespace(self, index)
        return Dense(*(xp.asarray(x)[index] for x in (self.centres, self.roots, self.undo)))

    def log_dets(self) -> AnyArray:
        xp, eye = namespace(self), np.eye(self.roots.shape[-1], dtype=self.roots.dtype)
        return xp.log((self.roots * eye).sum(-1)).sum(-1)

    @np.errstate(divide="ignore")
    def terms(self, x: AnyArray) -> AnyArray:
        """At points, the log of each law's share times its density, along a last axis."""
        return self.densities(x) + namespace(self).log(self.shares)

    def densities(self, x: AnyArray) -> AnyArray:
        return log_student(self.noise(x)) - self.log_dets()

    def noise(self, x: AnyArray) -> AnyArray:
        """What each law would have had to draw, with axes (..., law, entry)."""
        xp, offsets = namespace(self, x), x[..., None, :] - self.centres
        exactly: Any = {"optimize": True} if xp is np else {"precision": "highest"}
        return xp.einsum("kij,...kj->...ki", self.undo, offsets, **exactly)

    def log_owned(self, x: AnyArray) -> AnyArray:
        """The log of the chance that a point came from each law."""
        return (terms := self.terms(x)) - log_sum(terms)[..., None]


def log_sum(logs: AnyArray) -> AnyArray:
    """The log of the sum of exponentials, along the last axis."""
    xp, top = namespace(logs), logs.max(-1)
    return top + xp.log(xp.exp(logs - top[..., None]).sum(-1))


def times(matrices: AnyArray, vectors: AnyArray) -> AnyArray:
    if namespace(matrices, vectors) is np:  # which would hold every product at once
        return (matrices @ vectors[..., None])[..., 0]
    return (matrices * vectors[..., None, :]).sum(-1)
