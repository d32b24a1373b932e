"""Tune the length of trajectories, from the moves that all chains made in a window.

Only draws with a jump count, since refusals speak of the step size and not of the length.
"""

import numpy as np

from stochax._core.trees.arrays import AnyArray, namespace
from stochax._core.trees.branching import either, repeat
from stochax._geometry.fisher import rows
from stochax._geometry.spans import median, only, widened

MAX_STEPS = 1024
_WORTHWHILE = 0.3
"""Trajectories grow while the criterion grows faster than this power of their duration."""
USUAL_ANGLE = 2.1
"""A third of an orbit, in radians. On a normal target this length is best for estimating means, and
costs little in the tails."""
_SLOWEST_ANGLE = 1.8
_FEWEST_MOVES = 20


def next_distance(distance: AnyArray, positions: AnyArray, jumps: AnyArray) -> AnyArray:
    """The next mean trajectory length: enough to take the slowest coordinate past a quarter orbit.

    A coordinate that turns through an angle in each trajectory has the cosine of that angle as its
    autocorrelation. Among thousands of effects, the slowest coordinate is often their common scale.
    A criterion on all coordinates together, such as a U-turn or ChEES, would miss it.

    The axes are (chain, draw, coordinate).
    """
    xp, moved = namespace(jumps), jumps.any(-1)
    count = moved.sum()

    def learned() -> AnyArray:
        centred = rows(_centred(positions, moved, axes=(1,)))
        variance = (centred**2).sum(0) / count
        slowest = xp.nanmax(1 - (rows(jumps) ** 2).sum(0) / count / (2 * variance))
        chance = (2 * np.log(len(variance)) / count) ** 0.5 * (1 - slowest**2)
        factor = (_SLOWEST_ANGLE / xp.arccos((slowest - chance).clip(-1, 1))).clip(0.5, 3)
        half_orbit = np.pi * _widest(centred, count) * len(variance) ** 0.5
        return xp.fmax(xp.fmin(distance * factor, half_orbit), USUAL_ANGLE * variance.sum() ** 0.5)

    return either(count >= _FEWEST_MOVES, learned, lambda: distance)


def next_length(
    length: AnyArray, positions: AnyArray, jumps: AnyArray, steps: AnyArray, shares: AnyArray
) -> AnyArray:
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
    xp, moved = namespace(jumps), jumps.any(-1)
    count, after = moved.sum(), rows(_centred(positions, moved, axes=(0, 1)))
    # The mean absolute change grows with half the power of the mean square, and is far less noisy.
    change = abs((after**2 - (after - rows(jumps)) ** 2).sum(-1))
    times = _centred(xp.log(only(moved, shares, 1))[..., None], moved, axes=(0, 1)).ravel()
    power = 2 * count * (change * times).sum() / (change.sum() * (times**2).sum())

    def learned() -> AnyArray:
        # Far below the peak the power is 2. Near it, it falls steeply, so the update is gentle.
        excess = (power - _WORTHWHILE).clip(-2, 2 - _WORTHWHILE)
        factor = xp.exp(0.2 * excess + 0.25 * xp.maximum(excess, 0) ** 2)
        # Far past the peak the criterion is flat, and shows no way back. Half an orbit bounds it.
        longest = np.pi * _widest(after, count) / median((steps * shares).ravel(), moved.ravel())
        return xp.minimum(length * factor, longest).clip(1, MAX_STEPS).astype(length.dtype)

    return either((count >= _FEWEST_MOVES) & xp.isfinite(power), learned, lambda: length)


def _centred(values: AnyArray, moved: AnyArray, axes: tuple[int, ...]) -> AnyArray:
    """The draws that moved, less their mean. The others are zero."""
    values = only(moved, widened(values))
    mean = values.sum(axes, keepdims=True) / moved.sum(axes, keepdims=True)[..., None]
    return only(moved, values - mean)


def _widest(centred: AnyArray, count: AnyArray) -> AnyArray:
    """The standard deviation along the widest direction, by power iteration."""

    def turned(at: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        direction = (centred @ at[1]) @ centred
        return at[0] + 1, direction / (direction**2).sum() ** 0.5

    _, direction = repeat(lambda at: at[0] < 8, turned, (0, centred[(centred**2).sum(1).argmax()]))
    return (((centred @ direction) ** 2).sum() / count) ** 0.5
