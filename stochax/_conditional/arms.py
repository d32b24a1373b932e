"""A few Student laws beside a main one, for the parts of a density that it cannot follow.

Where two scales can stand in for each other, their posterior has a long thin arm along each.
"""

import numpy as np

from stochax._conditional.mixture import Mixture, log_sum, times
from stochax._core.running.weights import normalized
from stochax._core.trees.arrays import AnyArray, namespace
from stochax._core.trees.records import record

ARMS = 12
"""There are always so many, and some may have no share. So a program can compile before the fit."""
_TURNS, _PRIOR, _LEAST_SHARE = 8, 6, 0.002
"""An arm's first shape counts for ``_PRIOR`` points for each axis."""
_FAR = 2.0
"""Beyond so many sds, a point counts by its share of the variance and not of the mass."""


@record
class Arms(Mixture):
    """A `Mixture` whose shares leave some over for the main law."""

    @classmethod
    def none(cls, size: int) -> "Arms":
        return cls.of(np.zeros(ARMS), np.zeros((ARMS, size)), np.tile(np.eye(size), (ARMS, 1, 1)))

    def forward(self, pick: AnyArray, noise: AnyArray, main: AnyArray) -> AnyArray:
        """The point for some noise on the arm that a uniform ``pick`` chooses, or else ``main``."""
        xp, pick, edges = namespace(noise), pick[..., None], self.shares.cumsum()
        chosen = (pick < edges) & (pick >= xp.append(0, edges[:-1]))
        each = self.centres + times(self.roots, noise[..., None, :])
        return xp.where(pick < edges[-1], (chosen[..., None] * each).sum(-2), main)

    def log_prob(self, h: AnyArray, main: AnyArray) -> AnyArray:
        """That of the whole mixture at rows of points, given the ``main`` law's."""
        return log_sum(self._beside(h, main))

    def _beside(self, h: AnyArray, main: AnyArray) -> AnyArray:
        """The `terms`, and last the main law's."""
        xp = namespace(h)
        return xp.column_stack([self.terms(h), main + xp.log(1 - self.shares.sum())])

    def refitted(self, points: np.ndarray, logs: np.ndarray, main: np.ndarray) -> "Arms":
        """Fit to points with log-weights, by expectation-maximisation with the main law held."""
        shares = normalized(logs)
        squares = (points - shares @ points) ** 2
        weights = normalized(logs + np.log((squares / (shares @ squares)).max(1).clip(_FAR**2)))
        arms, prior = self, self.roots @ self.roots.mT
        for _ in range(_TURNS):
            owned = weights * normalized(arms._beside(points, main)).T[:-1] + 1e-100
            shares = owned.sum(1)
            owned /= shares[:, None]
            trust = 1 / (1 + _PRIOR * points.shape[1] * (owned**2).sum(1, keepdims=True))
            centres = trust * (owned @ points) + (1 - trust) * self.centres
            offsets = points - centres[:, None]
            scatter = 0.85 * offsets.mT * owned[:, None] @ offsets  # since a Student t is wider
            shares = np.where(self.shares > 0, 0.97 * shares + _LEAST_SHARE, 0)
            roots = np.linalg.cholesky(prior + trust[..., None] * (scatter - prior))
            arms = Arms.of(shares, centres, roots)
        return arms
