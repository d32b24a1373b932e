"""Look into the tails of a target, where a normal approximation proposes too little to tell."""

from typing import Any, NamedTuple

import numpy as np

from stochax._core.running.weights import systematic
from stochax.mcmc._judging.tails import missed_mass
from stochax.variational._density import Density
from stochax.variational._pool import Pool

_PROBES, _REACH, _SLIGHT = 16, 3.0, 0.5
"""Along a Student t with 8 degrees of freedom the gradient bends by 1.3, and with 100 by 0.6."""
_SUSPECTS, _DRAWS, _MOST_NUMBERS = 3, 4000, 2**22


class Bends(NamedTuple):
    """How far the target's gradient departs from a straight line, in the fit's standard units.

    It is measured from the centre to ``_REACH`` times each row of ``noise``. Every direction is
    probed at once, and any normal target gives zeros, however poor the fit.
    """

    noise: np.ndarray
    departures: np.ndarray

    @classmethod
    def of(cls, density: Density, pool: Pool) -> "Bends":
        z = np.random.default_rng(0).standard_normal((_PROBES, pool.size))
        if not pool.law.pulls:  # a nested law has no gradient, and its hyperparameters are suspect
            held: Any = pool.law.parts[-1]
            return cls(z, z * np.isin(np.arange(pool.size), held.entries))
        gradients = density.probe(pool.law)(np.vstack([0 * z[:1], z, _REACH * z]))[1]
        near, far = np.split(gradients[1:] - gradients[0], 2)
        return cls(z, far - _REACH * near)

    @property
    def slight(self) -> bool:
        """Whether the target is as good as normal in every direction."""
        finite = np.isfinite(self.departures).all()
        return bool(finite and np.linalg.norm(self.departures, 2) < _SLIGHT * _PROBES**0.5)

    def flattest(self) -> np.ndarray:
        """Unit vectors along which the density falls more slowly than a normal one, as rows."""
        departures = np.nan_to_num(self.departures, posinf=0, neginf=0)
        entries = np.argsort(-(self.noise * departures).sum(0))[:_SUSPECTS]
        axes = np.arange(departures.shape[1]) == entries[:, None]
        found = np.vstack([axes, np.linalg.svd(departures, full_matrices=False)[2][:_SUSPECTS]])
        return found[np.mean((self.noise @ found.T) * (departures @ found.T), axis=0) > _SLIGHT]


def missed_tail(density: Density, pool: Pool, bends: Bends) -> str:
    """Name a parameter with far more mass in its tails than the weighted proposals have, or ""."""
    if not len(directions := bends.flattest()):
        return ""
    count = int(np.clip(_MOST_NUMBERS // pool.size, 500, _DRAWS))
    z = np.concatenate([*pool.noise(systematic(pool.weights.logs, count, 0.5))])

    def logdensity(z: np.ndarray) -> np.ndarray:
        return np.add(*pool.at(z))

    for direction in directions:
        if missed_mass(logdensity, z, z @ direction, direction, min(pool.weights.ess, count)):
            centre, moved = pool.law.forward(np.outer([0, 1], direction))[0]
            entry = int(np.argmax(np.abs(moved - centre) / pool.law.forward(z)[0].std(0)))
            return f"the tails of {density.space.free.label(entry)} reach beyond the proposals"
    return ""
