"""Measure the conditional distributions of many entries at once, from gradients alone."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from stochax._geometry.probing import Probe

_MOST_ROUNDS = 12
_MOST_NUMBERS = 2**22
"""The size of the positions that are evaluated together, unless one colour has more."""


class Conditionals(NamedTuple):
    """Normal approximations to some entries' full conditionals. The axes are (entry, point).

    Attributes:
        valid: False where none was found.
        strain: How far the first estimate of the log-precision was from the last. It is zero if the
            conditional is normal.
    """

    mean: np.ndarray
    log_precision: np.ndarray
    valid: np.ndarray
    strain: np.ndarray


def conditionals(
    probe: Probe,
    points: np.ndarray,
    entries: np.ndarray,
    colour: np.ndarray,
    widths: np.ndarray,
    rng: np.random.Generator,
) -> Conditionals:
    """The conditionals of these entries. ``widths`` are guesses at their standard deviations."""
    found = Conditionals(*(np.zeros((len(entries), len(points)), kind) for kind in "dd?d"))
    widths = np.broadcast_to(widths, (len(points), len(entries)))
    masks = [colour == number for number in np.unique(colour)]
    at_once = max(1, _MOST_NUMBERS // (2 * points.size))
    for some in (masks[first : first + at_once] for first in range(0, len(masks), at_once)):
        searches = [_match(points, entries[own], widths[:, own], probe.eps, rng) for own in some]
        for own, laws in zip(some, _side_by_side(probe, searches), strict=True):
            for whole, part in zip(found, laws, strict=True):
                whole[own] = part.T
    return found


Search = Generator[np.ndarray, np.ndarray, Conditionals]
"""It yields positions, is sent their gradients, and returns what it has found."""


def _side_by_side(probe: Probe, searches: list[Search]) -> list[Conditionals]:
    """Run searches in step, so that each round of them all is one evaluation."""
    asked, found = {k: next(search) for k, search in enumerate(searches)}, {}
    while asked:
        ends = np.cumsum([len(positions) for positions in asked.values()])
        answers = np.split(probe(np.vstack([*asked.values()]))[1], ends[:-1])
        for k, gradients in zip(list(asked), answers, strict=True):
            try:
                asked[k] = searches[k].send(gradients)
            except StopIteration as end:
                found[k] = end.value
                del asked[k]
    return [found[k] for k in range(len(searches))]


def _match(
    points: np.ndarray, entries: np.ndarray, width: np.ndarray, eps: float, rng: np.random.Generator
) -> Search:
    """Find m and h such that the gradient is ∓1/h at m ± h, as it is for the normal N(m, h²).

    For a normal conditional, one secant is exact. Unlike a second derivative, this fixed point also
    exists at a kink and in heavy tails, and it loses no digits in float32.
    """
    centre, width = points[:, entries], width.copy()
    mean, log_precision, change = (np.full(centre.shape, np.nan) for _ in range(3))
    low, high = np.full(centre.shape, -np.inf), np.full(centre.shape, np.inf)
    first, rows = None, np.arange(len(points))
    for _ in range(_MOST_ROUNDS):
        m, h = centre[rows], width[rows]
        half = h * rng.choice([-1, 1], h.shape)  # so that links within a colour average out
        pair = np.stack([points[rows]] * 2)
        pair[:, :, entries] = ends = np.stack([m - half, m + half])
        slopes = (yield np.concatenate(pair))[:, entries].reshape(ends.shape)
        precision, slope = (slopes[0] - slopes[1]) / (2 * half), slopes.mean(0)
        curved = precision * h**2 > 1e-5
        estimate, mode = np.log(np.where(curved, precision, np.nan)), m + slope / precision
        moved = np.abs(mode - mean[rows]) * np.exp(estimate / 2)
        change[rows] = np.abs(estimate - log_precision[rows]) + moved
        mean[rows], log_precision[rows] = mode, estimate
        first = estimate if first is None else first

        # Far out in a heavy tail the secant misleads, and only the gradient's sign can be trusted.
        low[rows] = np.maximum(low[rows], np.where(slopes > 0, ends, -np.inf).max(0))
        high[rows] = np.minimum(high[rows], np.where(slopes < 0, ends, np.inf).min(0))
        gap, middle = high[rows] - low[rows], (high[rows] + low[rows]) / 2
        boxed, wide = (gap > 0) & (gap < np.inf), precision * h**2 > 2.5
        wanted = np.clip(precision**-0.5, h / 30, 4 * h)
        cases = [~np.isfinite(precision), boxed & wide, curved, boxed]
        back, newton = (
            (m + points[rows][:, entries]) / 2,
            np.clip(mode, m - 4 * wanted, m + 4 * wanted),
        )
        centre[rows] = np.select(cases, [back, middle, newton, middle], m + 3 * h * np.sign(slope))
        width[rows] = np.select(cases, [h / 4, np.minimum(wanted, gap / 6), wanted, gap], 3 * h)
        rows = rows[(change[rows] < 0.1).mean(1) < 0.97]
        if not rows.size:
            break
    strain = np.fmin(np.abs(first - log_precision), 2)
    mean = np.where((strain > 0.3) & (low < high), np.clip(mean, low, high), mean)
    valid = (change < 1) & (np.exp(-log_precision / 2) > 30 * eps * np.abs(mean))
    return Conditionals(np.where(valid, mean, 0), np.where(valid, log_precision, 0), valid, strain)
