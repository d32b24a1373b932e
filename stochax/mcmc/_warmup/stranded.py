"""Tell a chain that sits in a mode of negligible mass from one in a real second mode.

The log of a mode's mass is its mean log-density plus its entropy. Density alone would mislead: a
wide, low mode can hold as much as a narrow, high one.
"""

from typing import NamedTuple

import numpy as np

from stochax._core.trees.arrays import AnyArray, namespace
from stochax._core.trees.branching import for_each
from stochax._geometry.spans import mean_over, median, sd_over

_MARGIN = 12.0
"""A mode is negligible below e⁻¹² of the best one's mass, after allowing for noise."""


def find_stranded(
    positions: AnyArray, logdensity: AnyArray, gradients: AnyArray | None, length: AnyArray
) -> AnyArray:
    """Which chains are in negligible modes, from ``length`` draws with axes (chain, draw, ...).

    Entropy is estimated from the spread of the draws, from that of the gradients, and from both. A
    chain is stranded only if every estimate says so, since any of them may be far off.
    """
    xp, (chains, _, size) = namespace(positions), positions.shape

    def masses(start: AnyArray, stop: AnyArray) -> _LogMasses:
        return _LogMasses.of(positions, logdensity, gradients, start, stop)

    whole, noise = masses(0, length), sd_over(logdensity, 0, length)
    best = whole.beside(whole.levels.argmax()).argmax()

    # The two halves of the window show the error of an estimate, except for the part of the
    # log-density's usual variance, d/2, that is too slow to show within a chain.
    halves = for_each(
        lambda start, stop: masses(start, stop).beside(best),
        *xp.array([[0, length // 2], [length // 2, length]]),
    )
    gaps = xp.nan_to_num(halves[0] - halves[1])
    error = median(abs(gaps - median(gaps))) / (2 * 0.674)
    chance = (error**2 + xp.fmax(size / 2 - median(noise) ** 2, 0)) ** 0.5
    spread = 2 * np.sqrt(2 * np.log(chains)) * chance  # between the extremes of so many chains
    return whole.beside(best) < -_MARGIN - xp.maximum(1.5 * xp.maximum(noise, noise[best]), spread)


def surely_stranded(positions: np.ndarray, logdensity: np.ndarray) -> np.ndarray:
    """`find_stranded` for draws without gradients, whose spread alone must show a mode's width.

    So a chain must have crossed its mode, and lie where the sound chains never go.
    """
    if not (suspect := find_stranded(positions, logdensity, None, positions.shape[1])).any():
        return suspect
    places = np.dstack([positions, logdensity])
    means, sound = places.mean(1), places[~suspect]
    elsewhere = ((means < sound.min((0, 1))) | (means > sound.max((0, 1)))).any(1)
    return suspect & elsewhere & _has_crossed(positions)


def _has_crossed(positions: np.ndarray) -> np.ndarray:
    """Whether each chain is at about the same place in both halves of a window.

    The halves' means differ by 1.5 standard deviations in a walk that has met no limit yet.
    """
    first, second = (x.mean(1, dtype=np.float64) for x in np.array_split(positions, 2, axis=1))
    shifts = np.abs(first - second) / positions.std(1, dtype=np.float64)
    return np.median(np.nan_to_num(shifts, posinf=0), axis=1) < 0.8


class _LogMasses(NamedTuple):
    """Each chain's mean log-density, and some estimates of its log-width along each axis."""

    levels: AnyArray
    widths: AnyArray

    @classmethod
    def of(
        cls, positions: AnyArray, logdensity: AnyArray, gradients: AnyArray | None, *span: AnyArray
    ) -> "_LogMasses":
        xp = namespace(positions)
        each = [xp.log(sd_over(positions, *span))]
        if gradients is not None:
            from_slopes = -xp.log(sd_over(gradients, *span))
            each += [from_slopes, (each[0] + from_slopes) / 2]
        widths = xp.stack(each)
        return cls(mean_over(logdensity, *span), xp.where(xp.isfinite(widths), widths, np.nan))

    def beside(self, reference: AnyArray) -> AnyArray:
        """The log of each chain's mass over that of one chain, by the most generous estimate."""
        entropy = namespace(self).nansum(self.widths - self.widths[:, reference, None], 2).max(0)
        return self.levels - self.levels[reference] + entropy
