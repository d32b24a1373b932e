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
    length: np.ndarray,
    positions: np.ndarray,
    jumps: np.ndarray,
    steps: np.ndarray,
    shares: np.ndarray,
) -> np.ndarray:
    """The next number of leapfrog steps, as a real number.

    Args:
        length: The number so far.
        positions: Draws, with axes (chain, draw, coordinate).
        jumps: The move that led to each.
        steps: The full step size of each move.
        shares: The random share of it that the move used.
    """
    moved = jumps.any(-1)  # refusals speak of the step size, and not of the length
    if moved.sum() < 20:
        return length
    after = (positions - positions.mean((0, 1), dtype=np.float64))[moved]
    # The mean absolute change grows with half the power of the mean square, and is far less noisy.
    change = np.abs(np.sum(after**2 - (after - jumps[moved]) ** 2, axis=-1))
    times = np.log(shares[moved])
    power = 2 * np.mean(change * (times - times.mean())) / (change.mean() * times.var())
    if not np.isfinite(power):
        return length
    # Far below the peak the power is 2. Near it, it falls steeply, and the update must be gentle.
    excess = np.clip(power - _WORTHWHILE, -2, 2 - _WORTHWHILE)
    factor = np.exp(0.2 * excess + 0.25 * max(excess, 0) ** 2)
    # Far past the peak the criterion is flat, and shows no way back. Half an orbit bounds it.
    longest = np.pi * _widest(after) / np.median(steps * shares)
    return np.clip(min(length * factor, longest), 1, MAX_STEPS).astype(length.dtype)


def _widest(centred: np.ndarray) -> float:
    """The standard deviation along the widest direction, by power iteration."""
    direction = centred[np.argmax(np.sum(centred**2, axis=1))]
    for _ in range(8):
        direction = (centred @ direction) @ centred
        direction /= np.linalg.norm(direction)
    return float(np.sqrt(np.mean((centred @ direction) ** 2)))
