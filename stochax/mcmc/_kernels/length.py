"""Tune the length of trajectories, from the moves that all chains made in a window."""

import numpy as np

MAX_STEPS = 1024
_WORTHWHILE = 0.3
"""Trajectories grow while the criterion grows faster than this power of their duration."""
USUAL_ANGLE = 2.1
"""A third of an orbit, in radians. On a normal target this length is best for estimating means, and
costs little in the tails."""
_SLOWEST_ANGLE = 1.8


def next_distance(distance: np.ndarray, positions: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """The next mean trajectory length: enough to take the slowest coordinate past a quarter orbit.

    A coordinate that turns through an angle in each trajectory has the cosine of that angle as its
    autocorrelation. Among thousands of effects, the slowest coordinate is often their common scale.
    A criterion on all coordinates together, such as a U-turn or ChEES, would miss it.

    The axes are (chain, draw, coordinate).
    """
    moved = jumps.any(-1)  # refusals speak of the step size, and not of the length
    if moved.sum() < 20:
        return distance
    centred = (positions - positions.mean(1, dtype=np.float64, keepdims=True))[moved]
    variance = np.mean(centred**2, axis=0)
    slowest = np.nanmax(1 - np.mean(jumps[moved] ** 2, axis=0) / (2 * variance))
    chance = np.sqrt(2 * np.log(len(variance)) / moved.sum()) * (1 - slowest**2)
    factor = np.clip(_SLOWEST_ANGLE / np.arccos(np.clip(slowest - chance, -1, 1)), 0.5, 3)
    half_orbit = np.pi * _widest(centred) * np.sqrt(len(variance))
    return np.fmax(np.fmin(distance * factor, half_orbit), USUAL_ANGLE * np.sqrt(variance.sum()))


def next_length(
    length: np.ndarray,
    positions: np.ndarray,
    jumps: np.ndarray,
    steps: np.ndarray,
    shares: np.ndarray,
) -> np.ndarray:
    """The next number of leapfrog steps, as a real number, by the ChEES criterion.

    ChEES is the mean square change of ‖x − E x‖² in one step (Hoffman, Radul and Sountsov, 2021).
    The widest directions dominate it, and it peaks where those move a quarter of an orbit. Each
    trajectory has a random duration, so a regression within the window shows how the criterion
    grows with duration. That replaces the paper's gradient steps.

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
