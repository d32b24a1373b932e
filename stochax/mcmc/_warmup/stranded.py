"""Tell a chain that sits in a mode of negligible mass from one in a real second mode.

The log of a mode's mass is its mean log-density plus its entropy. Density alone would mislead: a
wide, low mode can hold as much as a narrow, high one.
"""

from typing import NamedTuple

import numpy as np

from stochax._core.trees.arrays import take

_MARGIN = 12.0
"""A mode is negligible below e⁻¹² of the best one's mass, after allowing for noise."""


def find_stranded(
    positions: np.ndarray, logdensity: np.ndarray, gradients: np.ndarray | None
) -> np.ndarray:
    """Which chains are in negligible modes, from a window with axes (chain, draw, ...).

    Entropy is estimated from the spread of the draws, from that of the gradients, and from both. A
    chain is stranded only if every estimate says so, since any of them may be far off.
    """
    chains, length, size = positions.shape
    whole = _LogMasses.of(positions, logdensity, gradients)
    best = int(np.argmax(whole.beside(int(np.argmax(whole.levels)))))
    noise = logdensity.std(1, dtype=np.float64)

    # The two halves of the window show the error of an estimate, except for the part of the
    # log-density's usual variance, d/2, that is too slow to show within a chain.
    first, second = (
        _LogMasses.of(*take((positions, logdensity, gradients), np.s_[:, half])).beside(best)
        for half in (slice(length // 2), slice(length // 2, None))
    )
    gaps = np.nan_to_num(first - second)
    error = np.median(np.abs(gaps - np.median(gaps))) / (2 * 0.674)
    chance = np.sqrt(error**2 + np.fmax(size / 2 - np.median(noise) ** 2, 0))
    spread = 2 * np.sqrt(2 * np.log(chains)) * chance  # between the extremes of so many chains
    return whole.beside(best) < -_MARGIN - np.maximum(1.5 * np.maximum(noise, noise[best]), spread)


def surely_stranded(positions: np.ndarray, logdensity: np.ndarray) -> np.ndarray:
    """`find_stranded` for draws without gradients, whose spread alone must show a mode's width.

    So a chain must have crossed its mode, and lie where the sound chains never go.
    """
    if not (suspect := find_stranded(positions, logdensity, None)).any():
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

    levels: np.ndarray
    widths: np.ndarray

    @classmethod
    def of(
        cls, positions: np.ndarray, logdensity: np.ndarray, gradients: np.ndarray | None
    ) -> "_LogMasses":
        widths = [np.log(positions.std(1, dtype=np.float64))]
        if gradients is not None:
            from_slopes = -np.log(gradients.std(1, dtype=np.float64))
            widths += [from_slopes, (widths[0] + from_slopes) / 2]
        return cls(
            logdensity.mean(1, dtype=np.float64), np.where(np.isfinite(widths), widths, np.nan)
        )

    def beside(self, reference: int) -> np.ndarray:
        """The log of each chain's mass over that of one chain, by the most generous estimate."""
        entropy = np.nansum(self.widths - self.widths[:, [reference]], axis=2).max(0)
        return self.levels - self.levels[reference] + entropy
