"""Detect a long tail that the draws have cut short.

Chains that seldom enter a tail agree with each other and mix well without it. But the density can
be integrated along a line through a draw, and its mass beyond the draws compared with theirs.
"""

from collections.abc import Callable, Iterator

import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.running.execution import on_accelerator
from stochax._geometry.tails import cumulative
from stochax.mcmc._engine.evaluator import Evaluator
from stochax.mcmc._engine.rounding import spread_positions
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._judging.advice import Advice

_GRID = np.sinh(np.linspace(-7, 7, 57))
"""In units of the draws' spread. It reaches the last 0.05% of a Cauchy distribution."""
_QUANTILES = np.array([0, 0.001, 0.005, *np.linspace(0.02, 0.98, 17), 0.995, 0.999, 1])
_LEVELS = np.array([0.002, 0.01, 0.04])
_LINES, _SUSPECTS, _HEAVY, _DRAWS = 12, 4, 1.25, 2000
"""An entry is suspect if its central 98% are ``_HEAVY`` times as wide as its quartiles imply."""
_UNLIKELY, _IMPOSSIBLE = 2.5, 15.0
"""The surprise that counts where the true interval is over twice the draws', and elsewhere."""


def check_tails(
    target: Evaluator, samples: Samples, ess: float, advice: Advice
) -> Iterator[Notice]:
    """At most one warning, which names the parameter. ``ess`` is the smallest that is reported."""
    if not target.movable.any() or len(samples.draws) * samples.filled < 400:
        return
    space, draws = target.space, spread_positions(samples, _DRAWS)
    low, first, third, high = np.quantile(draws, [0.01, 0.25, 0.75, 0.99], axis=0)
    radial = [bool(rule and rule._has_radius) for rule in space.constraints]
    with np.errstate(all="ignore"):
        excess = np.nan_to_num((high - low) / (third - first) / 3.45, posinf=0)
    excess[np.repeat(radial, space.free.sizes) | ~target.movable] = 0

    def logdensity(positions: np.ndarray) -> np.ndarray:
        return target.states_at(positions).logdensity

    for entry in np.argsort(-excess)[: min(_SUSPECTS, np.sum(excess > _HEAVY))]:
        for direction in _directions(draws, entry, target.movable):
            if found := missed_mass(logdensity, draws, draws[:, entry], direction, ess):
                yield Notice(
                    "missed_tail",
                    f"{space.free.label(entry)} has a long tail that the chains have cut short: "
                    f"{found[1]:.1%} of its mass lies where only {found[0]:.1%} of the draws do. "
                    "Its spread and its outer quantiles are too small. Give it a prior with "
                    f"lighter tails, or {advice.long_tail}.",
                )
                return


def _directions(draws: np.ndarray, entry: int, movable: np.ndarray) -> list[np.ndarray]:
    """An entry's own axis, and the line along which other entries follow it, if any plainly do."""
    centred = draws - draws.mean(0, dtype=float)
    slopes = centred[:, entry] @ centred / np.sum(centred[:, entry] ** 2)
    follows = movable & (np.abs(slopes) * draws[:, entry].std() > 0.3 * draws.std(0))
    axis = 1.0 * (np.arange(len(slopes)) == entry)
    return [axis, slopes * follows] if follows.sum() > 1 else [axis]


def missed_mass(
    logdensity: Callable[[np.ndarray], np.ndarray],
    draws: np.ndarray,
    along: np.ndarray,
    direction: np.ndarray,
    ess: float,
) -> tuple[float, float] | None:
    """A share of the outermost draws and the far greater mass that lies there, if there is one.

    The mass is the least on several lines. The lines' mean would be the true mass, so a tail that
    other parameters explain, as in a funnel, raises no alarm.

    Args:
        along: A linear function of each draw, which grows by 1 along ``direction``.
    """
    first, centre, third = np.quantile(along, [0.25, 0.5, 0.75])
    shares = np.array([_LEVELS / 2, 1 - _LEVELS / 2])
    ends, mass, width = np.quantile(along, shares), np.ones(len(_LEVELS)), np.inf
    # The draws' own quantiles resolve a far mode, which would fall between the other nodes.
    grid = centre + (third - first) / 2 * _GRID
    grid = np.unique([*grid, *np.quantile(along, _QUANTILES).clip(grid[0], grid[-1])])

    def on_lines() -> Iterator[np.ndarray]:
        """One line mostly settles it. But an accelerator takes all in the time of one."""
        chosen = np.arange(1, 2 * _LINES, 2) * len(draws) // (2 * _LINES)
        for some in np.split(chosen, 1 if on_accelerator() else _LINES):
            lines = draws[some, None] + (grid - along[some, None])[..., None] * direction
            logs = logdensity(np.concatenate(lines)).reshape(len(some), -1)
            yield from cumulative(logs.astype(float), grid)

    for below in on_lines():
        mass = np.minimum(mass, 1 - np.diff(np.interp(ends, grid[1:], below), axis=0)[0])
        width = np.minimum(width, np.diff(np.interp(shares, below, grid[1:]), axis=0)[0])
        # The log-likelihood ratio of a Poisson count, for how unlikely so few draws are there.
        surprise = ess * (mass - _LEVELS - _LEVELS * np.log(mass / _LEVELS))
        needed = np.where(width > 2 * (ends[1] - ends[0]), _UNLIKELY, _IMPOSSIBLE)
        if not (found := (mass > 2 * _LEVELS) & (surprise > needed)).any():
            return None
    worst = np.argmax(np.where(found, surprise, 0))
    return float(_LEVELS[worst]), float(mass[worst])
