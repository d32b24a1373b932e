"""Weigh the mass that an approximation misses, about the hills that a search finds."""

from typing import Any, NamedTuple

import numpy as np

from stochax._conditional.hills import find_hills
from stochax._geometry.bijection import Composed
from stochax._geometry.matching import matched
from stochax.mcmc._engine.scattering import starts_about
from stochax.variational._density import Density
from stochax.variational._pool import Pool, log_proposal

_DRAWS, _ROUND, _MOST_RIVALS = 256, 0.25, 3
_UNSEEN = 100.0
"""Mass counts as missed where the target's density is this many times the proposal's, since too few
draws fall there for importance sampling to correct it."""


class Mode(NamedTuple):
    """A region of mass that was found from another start.

    Attributes:
        log_mass: The log of a ratio: the mass there that the approximation misses, over the mass
            that it covers.
        entry: The coordinate in which the region lies farthest from the approximation.
        distance: That distance, in standard deviations.
        distinct: Whether it is a separate mode, and not just a tail that the approximation misses.
    """

    position: np.ndarray
    log_mass: float
    entry: int
    distance: float
    distinct: bool

    @property
    def matters(self) -> bool:
        """Whether it has 2% of the mass, or would add a tenth to some variance."""
        return self.log_mass + np.log(max(50, 10 * self.distance**2)) > 0


def other_modes(
    density: Density, pool: Pool, start: np.ndarray, rng: np.random.Generator
) -> list[Mode]:
    """The missed regions that matter, the heaviest first.

    The search runs in the approximation's learned coordinates.
    """
    linear: Any = pool.law.parts[-1]
    coordinates = Composed(pool.law.parts[:-1])
    probe, plain = density.probe(coordinates), starts_about(density, start, density.costly, rng)
    starts = plain._replace(scatter=lambda count: coordinates.inverse(plain.scatter(count)))
    search = find_hills(probe, linear.centre[None], linear, starts, False, rng)
    others = [hill for hill in search.found if not hill.climbs[0]] if search else []

    modes = []
    for hill in sorted(others, key=lambda hill: -hill.log_mass)[:_MOST_RIVALS]:
        law = matched(probe, hill.law, rng, rough=False)
        rival = Pool(density, coordinates.then(law), _DRAWS, rng)
        # The optimiser also stops on a curved ridge or in a funnel, which is no mode. A normal
        # approximation that starts at such a point drifts away from it.
        stays = np.mean(law.inverse(hill.law.centre) ** 2) < 1 and rival.weights.efficiency > _ROUND
        apart = np.sum(linear.inverse(law.centre) ** 2) > 9
        modes.append(_weighed(rival, pool, coordinates.forward(law.centre)[0], stays and apart))
    return sorted((mode for mode in modes if mode.matters), key=lambda mode: -mode.log_mass)


def _weighed(rival: Pool, pool: Pool, position: np.ndarray, distinct: bool) -> Mode:
    """Estimate, from draws about another mode, how much mass ``pool`` misses there."""
    z = pool.law.inverse(rival.positions(_DRAWS))
    logs = rival.values + pool.law.forward(z)[1] - log_proposal(z) - pool.weights.log_mean
    unseen = np.where(logs < np.log(_UNSEEN), -np.inf, rival.weights.logs)
    log_mass = np.logaddexp.reduce(unseen) - np.log(_DRAWS) - pool.weights.log_mean
    own = pool.positions(_DRAWS)
    distances = np.abs(position - own.mean(0)) / own.std(0)
    return Mode(
        position, float(log_mass), int(distances.argmax()), float(distances.max()), distinct
    )
