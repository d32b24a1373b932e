"""Tune the length of HMC's trajectories across chains, by the ChEES criterion.

The criterion is the mean square change of ‖x − E x‖² in one step (Hoffman, Radul and Sountsov,
2021). It is ruled by the widest directions, and peaks where those move a quarter of an orbit.

Each trajectory has a random duration, so a window of draws shows directly how the criterion grows
with duration. That replaces the paper's gradient steps, and needs no communication between chains
inside compiled code.
"""

import numpy as np

MAX_STEPS = 1024
_WORTHWHILE = 0.3
"""Trajectories grow while the criterion grows faster than this power of their duration."""


def next_length(
    length: np.ndarray, positions: np.ndarray, jumps: np.ndarray, durations: np.ndarray
) -> np.ndarray:
    """The next number of leapfrog steps, as a real number.

    Args:
        length: The number so far.
        positions: Draws, with axes (chain, draw, coordinate).
        jumps: The move that led to each.
        durations: How long each move lasted, in any unit.
    """
    moved = jumps.any(-1)  # refusals speak of the step size, and not of the length
    if moved.sum() < 20:
        return length
    after = (positions - positions.mean((0, 1), dtype=np.float64))[moved]
    change = np.sum(after**2 - (after - jumps[moved]) ** 2, axis=-1) ** 2
    change = np.minimum(change, np.quantile(change, 0.98))
    times = np.log(durations[moved])
    power = np.mean(change * (times - times.mean())) / (change.mean() * times.var())
    if not np.isfinite(power):
        return length
    # Far below the peak the power is 2. Near it, it falls steeply, and the update must be gentle.
    excess = np.clip(power - _WORTHWHILE, -2, 2 - _WORTHWHILE)
    factor = np.exp(0.2 * excess + 0.25 * max(excess, 0) ** 2)
    return np.clip(length * factor, 1, MAX_STEPS).astype(length.dtype)
