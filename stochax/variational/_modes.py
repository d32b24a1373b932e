"""Look for mass that an approximation misses, by optimising from other starts."""

from typing import Any, NamedTuple

import numpy as np

from stochax._core.trees.records import replace
from stochax._geometry.bijection import Composed
from stochax._geometry.climbing import climb
from stochax._geometry.curvature import other_top
from stochax._geometry.linear import identity
from stochax._geometry.matching import matched
from stochax.variational._density import Density
from stochax.variational._pool import Pool, log_proposal

_DRAWS, _ROUND, _MOST_RIVALS = 256, 0.25, 3
_MOST_ENDLESS = 2
"""The search ends after this many optimisations fail to converge. That is a sign of a funnel, which
the other starts would run down too."""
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
    density: Density, pool: Pool, starts: np.ndarray, rng: np.random.Generator
) -> list[Mode]:
    """The missed regions that matter, the heaviest first.

    The optimisations run in the approximation's learned coordinates.
    """
    linear: Any = pool.law.parts[-1]
    coordinates = Composed(pool.law.parts[:-1])
    probe = density.probe(coordinates)
    tops = [climb(probe, linear.centre, linear)[0]]
    endless = int(not tops[0].arrived)
    for start in coordinates.inverse(starts.astype(float)):
        if endless >= _MOST_ENDLESS:
            break
        top = other_top(probe, replace(linear, centre=tops[0].position), start)
        endless += top is not None and not top.arrived and np.isfinite(top.value)
        if top is None or not (top.arrived and top.value > tops[0].value - 20 - 7 * pool.size):
            continue
        if all(
            np.sum(linear.times(top.position - t.position, inverse=True) ** 2) > 4 for t in tops
        ):
            tops.append(top)

    modes = []
    for top in sorted(tops[1:], key=lambda top: -top.value)[:_MOST_RIVALS]:
        scales = np.std(linear.times(rng.standard_normal((16, pool.size))), axis=0)
        law = replace(identity(pool.size, np.dtype(float)), centre=top.position).scaled(scales / 4)
        law = matched(probe, law, rng)
        rival = Pool(density, coordinates.then(law), _DRAWS, rng)
        # The optimiser also stops on a curved ridge or in a funnel, which is no mode. A normal
        # approximation that starts at such a point drifts away from it.
        stays = np.mean(law.inverse(top.position) ** 2) < 1 and rival.weights.efficiency > _ROUND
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
