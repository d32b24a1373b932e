"""Draws from an approximation, with their importance weights."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from stochax._conditional.mixture import log_normal
from stochax._conditional.weights import Weights
from stochax._core.running.weights import normalized
from stochax._geometry.bijection import Composed
from stochax.variational._density import Density
from stochax.variational._law import freedom, log_student

_BLOCK_SIZE, _MOST_IN_BLOCK = 2**21, 4096
_SCOUTS, _REACH = 0.1, 4.0
"""The share ``_SCOUTS`` of the proposals is stretched ``_REACH`` times along one random axis, to
find a long tail in a single parameter."""


class Pool:
    """A growing importance sample from one approximation.

    It stores the weights but not the points, which are drawn again from their seeds when they are
    needed. So its memory stays small.

    Attributes:
        law: The approximation, as a map from standard noise to positions.
        logs: The raw log-weights. They are NaN where the log-density is NaN.
        values: The log-densities.
    """

    def __init__(
        self, density: Density, law: Composed, count: int, rng: np.random.Generator
    ) -> None:
        self.law, self.size = law, density.space.free.size
        self.logs = self.values = self._as_normal = np.zeros(0)
        self._density, self._rng = density, rng
        self._blocks: list[tuple[Any, int]] = []
        self.grow(count)

    def __len__(self) -> int:
        return len(self.logs)

    def grow(self, total: int) -> None:
        """Draw more proposals, until there are ``total``."""
        vars(self).pop("weights", None)
        for count in block_lengths(total - len(self), self.size):
            block = self._rng.integers(2**63), count
            z = self._noise(*block)
            (values, log_det), proposed = self.at(z), self._log_proposal(z)
            self._blocks.append(block)
            self.values = np.append(self.values, values)
            self.logs = np.append(self.logs, values + log_det - proposed)
            self._as_normal = np.append(self._as_normal, log_normal(z) - proposed)

    def at(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For rows of noise, the log-density at their positions and the law's log-determinant."""
        positions, log_det = self.law.forward(z)
        return self._density.values(positions), log_det

    @property
    def followed(self) -> np.ndarray:
        """The entries along which proposals reach as far as the target does."""
        return np.zeros(0, int)

    @functools.cached_property
    def weights(self) -> Weights:
        return Weights.of(self.logs)

    @property
    def misfit(self) -> float:
        """The standard deviation of log(target / approximation), under the normal approximation."""
        shares, errors = normalized(self._as_normal), self.logs - self._as_normal
        shares, errors = shares[shares > 1e-9], errors[shares > 1e-9]
        return float(np.sqrt(shares @ (errors - shares @ errors / shares.sum()) ** 2))

    @property
    def invalid_share(self) -> float:
        """The share of the normal approximation where the log-density is NaN or +inf."""
        return float(normalized(self._as_normal) @ ~(self.values < np.inf))

    def positions(self, count: int) -> np.ndarray:
        """The positions of the first ``count`` proposals."""
        return self.law.forward(np.concatenate([*self.noise(np.arange(count))]))[0]

    def noise(self, picks: np.ndarray) -> Iterator[np.ndarray]:
        """The noise of the proposals with these sorted indices, a block at a time."""
        first = 0
        for seed, count in self._blocks:
            own = picks[(first <= picks) & (picks < first + count)] - first
            first += count
            if own.size:
                yield self._noise(seed, count)[own]

    def _noise(self, seed: Any, count: int) -> np.ndarray:
        rng, nu = np.random.default_rng(seed), freedom(self.size)
        z, scouts = rng.standard_normal((count, self.size)), rng.random(count) < _SCOUTS
        z *= np.where(scouts, 1, np.sqrt(nu / rng.chisquare(nu, count)))[:, None]
        z[scouts, rng.integers(self.size, size=scouts.sum())] *= _REACH
        return z

    def _log_proposal(self, z: np.ndarray) -> np.ndarray:
        return log_proposal(z)


def log_proposal(z: np.ndarray) -> np.ndarray:
    """The log-density of a pool's noise."""
    gains = z * z * (1 - _REACH**-2) / 2
    top = gains.max(-1)  # SciPy's logsumexp is slower, and its import outlasts a small fit
    wide = top + np.log(np.exp(gains - top[:, None]).mean(-1) / _REACH) + log_normal(z)
    return np.logaddexp(np.log1p(-_SCOUTS) + log_student(z), np.log(_SCOUTS) + wide)


def block_lengths(count: int, size: int) -> list[int]:
    """Split ``count`` points of ``size`` numbers each into blocks that take modest memory."""
    most = int(np.clip(_BLOCK_SIZE // size, 1, _MOST_IN_BLOCK))
    return [min(most, count - first) for first in range(0, count, most)]
