"""Tell a chain that sits in a mode of negligible mass from one in a real second mode.

The log of a mode's mass is its mean log-density plus its entropy. Density alone would mislead: a
wide, low mode can hold as much as a narrow, high one.
"""

import numpy as np

_MARGIN = 12.0
"""A mode is negligible below e⁻¹² of the best one's mass, after allowing for noise."""


def find_stranded(
    positions: np.ndarray, logdensity: np.ndarray, gradients: np.ndarray | None
) -> np.ndarray:
    """Which chains are in negligible modes, from a window with axes (chain, draw, ...).

    Entropy is estimated from the spread of the draws, from that of the gradients, and from both. A
    chain is stranded only if every estimate says so, since any of them may be far off.
    """
    widths = [np.log(positions.std(1, dtype=np.float64))]
    if gradients is not None:
        from_slopes = -np.log(gradients.std(1, dtype=np.float64))
        widths += [from_slopes, (widths[0] + from_slopes) / 2]
    known = [np.where(np.isfinite(width), width, np.nan) for width in widths]
    level, noise = logdensity.mean(1, dtype=np.float64), logdensity.std(1, dtype=np.float64)

    def log_mass_ratio(reference: int) -> np.ndarray:
        entropy = np.max([np.nansum(width - width[reference], axis=1) for width in known], axis=0)
        return level - level[reference] + entropy

    best = int(np.argmax(log_mass_ratio(int(np.argmax(level)))))
    return log_mass_ratio(best) < -_MARGIN - 1.5 * np.maximum(noise, noise[best])
