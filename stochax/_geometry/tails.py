"""Make the tails of a scale parameter nearly normal, once its children are non-centred.

The logarithm of a scale that may be near zero has a long lower tail and a steep wall above. Chains
enter the tail seldom and then stay long, and the wall forces short steps. A smooth power transform
on each side brings both tails close to normal.
"""

import statistics

import numpy as np

from stochax._core.trees.arrays import AnyArray, namespace, stack
from stochax._core.trees.branching import repeat
from stochax._core.trees.records import record
from stochax._geometry.bijection import Composed, Coordinates, pick, put
from stochax._geometry.coupling import Coupling
from stochax._geometry.probing import Probe

_MOST_SCALES, _PROFILES = 4, 8
_KNEE = 1.5
"""About where, in standard deviations, the powers take over."""
_GRID = np.sinh(np.linspace(-3.6, 3.6, 41)) * 1.5


@record
class Tails(Coordinates):
    """x = centre + width·(e^(p·t) − e^(−q·t)), with t = asinh(z/knee), for a few entries.

    So x grows as z^p above and as |z|^q below.
    """

    entries: AnyArray
    centre: AnyArray
    width: AnyArray
    above: AnyArray
    below: AnyArray

    @classmethod
    def through(cls, entry: int, scores: np.ndarray, quantiles: np.ndarray) -> "Tails":
        """The map of one entry that best takes some normal scores to these rising quantiles."""
        above, below = (x.ravel() for x in np.meshgrid(*[np.linspace(0.4, 2.2, 19)] * 2))
        t = np.arcsinh(scores / _KNEE)
        shapes = np.exp(np.outer(above, t)) - np.exp(-np.outer(below, t))
        # Errors count in units of the local spacing, as they do for the chain.
        weights = np.exp(-(scores**2) / 8) / np.gradient(quantiles)
        design = np.stack([np.ones_like(shapes), shapes], axis=-1) * weights[:, None]
        lines = np.linalg.pinv(design) @ (quantiles * weights)
        best = np.argmin((((design @ lines[..., None])[..., 0] - quantiles * weights) ** 2).sum(1))
        return cls(np.uint32(entry), lines[best, 0], lines[best, 1], above[best], below[best])

    def _terms(self, z: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        xp, own = namespace(z, self), pick(z, self.entries) / _KNEE
        t = xp.arcsinh(own)
        return xp.exp(self.above * t), xp.exp(-self.below * t), _KNEE * xp.sqrt(1 + own * own)

    def forward(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        up, down, root = self._terms(z)
        slope = self.width * (self.above * up + self.below * down) / root
        x = put(z, self.entries, self.centre + self.width * (up - down))
        return x, namespace(slope).log(slope).sum(-1)

    def inverse(self, x: AnyArray) -> AnyArray:
        xp = namespace(x, self)
        goal = xp.arcsinh((pick(x, self.entries) - self.centre) / self.width)

        def improved(at: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
            """Newton's method, on a function that is nearly straight."""
            count, t = at
            up, down = xp.exp(self.above * t), xp.exp(-self.below * t)
            slope = (self.above * up + self.below * down) / xp.hypot(1, up - down)
            return count + 1, t - (xp.arcsinh(up - down) - goal) / slope

        first = 0, goal / xp.where(goal > 0, self.above, self.below)
        t = repeat(lambda at: at[0] < 8, improved, first)[1]
        return put(x, self.entries, _KNEE * xp.sinh(t))

    def pull(self, z: AnyArray, gradient: AnyArray) -> AnyArray:
        (up, down, root), own = self._terms(z), pick(gradient, self.entries)
        rise, bend = self.above * up + self.below * down, self.above**2 * up - self.below**2 * down
        own = (own * self.width * rise + bend / rise) / root - pick(z, self.entries) / root**2
        return put(gradient, self.entries, own)


def main_scales(coordinates: Composed) -> np.ndarray:
    """The few entries that rescale the most others, and are not themselves changed."""
    layers = [part for part in coordinates.parts if isinstance(part, Coupling)]
    size = len(layers[0].centres)
    counts = sum(np.bincount(part.parents[part.slopes[1] != 0], minlength=size) for part in layers)
    counts = np.where(coordinates.forward(np.zeros(size))[0] == 0, counts, 0)
    return np.argsort(-counts, kind="stable")[: min(_MOST_SCALES, np.count_nonzero(counts))]


def profiles(probe: Probe, points: np.ndarray, entry: int) -> tuple[np.ndarray, np.ndarray]:
    """A grid of values of one entry, and its conditional CDF on that grid at each of the points.

    In good coordinates these conditionals are all close to the entry's marginal.
    """
    centre, unit = np.median(points[:, entry]), points[:, entry].std()
    for _ in range(3):  # chains that mix poorly show too little of its spread
        grid, below = _along(probe, points[:2], entry, centre + unit * _GRID)
        low, centre, high = np.interp([-1.67, 0, 1.67], _logit(below.mean(0)), grid)
        unit, old = (high - low) / 2, unit
        if not unit > 2 * old:
            break
    return _along(probe, points, entry, centre + unit * _GRID)


def _along(
    probe: Probe, points: np.ndarray, entry: int, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    lines = np.repeat(points[:, None], len(grid), axis=1)
    lines[..., entry] = grid
    logs = probe(lines.reshape(-1, points.shape[1]))[0].reshape(len(points), -1)
    return grid[1:], cumulative(logs, grid)


def cumulative(logs: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The CDF at each node but the first, for each row of log-densities on a grid."""
    logs = np.maximum(np.nan_to_num(logs - np.fmax.reduce(logs, 1)[:, None], nan=-50), -50)
    # Between two nodes, the density is taken to be an exponential.
    rise = np.diff(logs) + 1e-9
    mass = np.cumsum(np.diff(grid) * np.exp(logs[:, :-1]) * np.expm1(rise) / rise, axis=1)
    return mass / mass[:, -1:]


def evened(probe: Probe, points: np.ndarray, entries: np.ndarray) -> Composed:
    """The probe's coordinates, followed by `Tails` if any of these entries needs them."""
    scores, found = np.linspace(-3, 3, 25), []
    for entry in entries:
        grid, below = profiles(probe, points[:: -(-len(points) // _PROFILES)], entry)
        quantiles = np.interp(_logit(normal_cdf(scores)), _logit(below.mean(0)), grid)
        if (np.diff(quantiles) > 0).all() and np.corrcoef(scores, quantiles)[0, 1] < 0.985:
            found.append(Tails.through(entry, scores, quantiles))
    found = [tails for tails in found if tails.width > 0]
    return probe.coordinates.then(stack(found)) if found else probe.coordinates


def normal_cdf(scores: np.ndarray) -> np.ndarray:
    return np.array([statistics.NormalDist().cdf(score) for score in scores])


def _logit(share: np.ndarray) -> np.ndarray:
    share = np.clip(share, 1e-12, 1 - 1e-12)
    return np.log(share / (1 - share))
