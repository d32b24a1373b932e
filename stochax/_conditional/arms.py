"""A few Student laws beside a main one, for the parts of a density that it cannot follow.

Where two scales can stand in for each other, their posterior has a long thin arm along each.
"""

import math

import numpy as np

from stochax._core.running.weights import normalized
from stochax._core.trees.arrays import AnyArray, namespace
from stochax._core.trees.records import record

FREEDOM = 6
"""The degrees of freedom of every Student law here."""
ARMS = 12
"""There are always so many, and some may have no share. So a program can compile before the fit."""
_TURNS, _PRIOR, _LEAST_SHARE = 8, 6, 0.002
"""An arm's first shape counts for ``_PRIOR`` points for each axis."""
_FAR = 2.0
"""Beyond so many sds, a point counts by its share of the variance and not of the mass."""


def log_student(noise: AnyArray, freedom: float = FREEDOM) -> AnyArray:
    """The log-density of a standard multivariate Student t."""
    size = noise.shape[-1]
    half = (freedom + size) / 2
    constant = math.lgamma(half) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom * math.pi)
    return constant - half * namespace(noise).log1p((noise * noise).sum(-1) / freedom)


def student_noise(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    return rng.normal(size=(count, size)) * np.sqrt(FREEDOM / rng.chisquare(FREEDOM, (count, 1)))


@record
class Arms:
    """The laws centre + root·noise, along the first axis.

    Attributes:
        shares: That of each arm. The main law has the rest.
        roots, undo: Lower triangular matrices, and their inverses.
    """

    shares: AnyArray
    centres: AnyArray
    roots: AnyArray
    undo: AnyArray

    @classmethod
    def of(cls, shares: np.ndarray, centres: np.ndarray, covariances: np.ndarray) -> "Arms":
        roots = np.linalg.cholesky(covariances)
        return cls(shares, centres, roots, np.tril(np.linalg.inv(roots)))

    @classmethod
    def none(cls, size: int) -> "Arms":
        return cls.of(np.zeros(ARMS), np.zeros((ARMS, size)), np.tile(np.eye(size), (ARMS, 1, 1)))

    def forward(self, pick: AnyArray, noise: AnyArray, main: AnyArray) -> AnyArray:
        """The point for some noise on the arm that a uniform ``pick`` chooses, or else ``main``."""
        xp, pick, edges = namespace(noise), pick[..., None], self.shares.cumsum()
        chosen = (pick < edges) & (pick >= xp.append(0, edges[:-1]))
        each = self.centres + _times(self.roots, noise[..., None, :])
        return xp.where(pick < edges[-1], (chosen[..., None] * each).sum(-2), main)

    def terms(self, h: AnyArray, main: AnyArray) -> AnyArray:
        """At rows of points, the log of each arm's share times its density. Last is the main law's.

        Args:
            main: The main law's log-density at those points.
        """
        xp = namespace(h)
        own = log_student(_times(self.undo, h[:, None] - self.centres))
        own += xp.log((self.undo * np.eye(h.shape[1], dtype=h.dtype)).sum(-1)).sum(-1)
        return xp.column_stack([own, main]) + xp.log(xp.append(self.shares, 1 - self.shares.sum()))

    def log_prob(self, h: AnyArray, main: AnyArray) -> AnyArray:
        """That of the whole mixture."""
        xp, terms = namespace(h), self.terms(h, main)
        top = terms.max(1)
        return top + xp.log(xp.exp(terms - top[:, None]).sum(1))

    def refitted(self, points: np.ndarray, logs: np.ndarray, main: np.ndarray) -> "Arms":
        """Fit to points with log-weights, by expectation-maximisation with the main law held."""
        shares = normalized(logs)
        squares = (points - shares @ points) ** 2
        weights = normalized(logs + np.log((squares / (shares @ squares)).max(1).clip(_FAR**2)))
        arms, prior = self, self.roots @ self.roots.mT
        for _ in range(_TURNS):
            owned = weights * normalized(arms.terms(points, main)).T[:-1] + 1e-100
            shares = owned.sum(1)
            owned /= shares[:, None]
            trust = 1 / (1 + _PRIOR * points.shape[1] * (owned**2).sum(1, keepdims=True))
            centres = trust * (owned @ points) + (1 - trust) * self.centres
            offsets = points - centres[:, None]
            scatter = 0.85 * offsets.mT * owned[:, None] @ offsets  # since a Student t is wider
            shares = np.where(self.shares > 0, 0.97 * shares + _LEAST_SHARE, 0)
            arms = Arms.of(shares, centres, prior + trust[..., None] * (scatter - prior))
        return arms


def _times(matrices: AnyArray, vectors: AnyArray) -> AnyArray:
    return (matrices * vectors[..., None, :]).sum(-1)
