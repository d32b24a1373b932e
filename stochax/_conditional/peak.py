"""The peak of a density of a few entries, and the ridges that lead from it, from values alone.

Newton's method works by finite differences, so no factorisation is differentiated.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from stochax._conditional.arms import ARMS, Arms
from stochax._core.trees.records import replace
from stochax._geometry.linear import Dense

LogDensity = Callable[[np.ndarray], np.ndarray]

_MOST_STEPS, _MOST_FAILURES, _LENGTHS = 40, 6, np.array([2, 1, 0.5, 0.2, 0.05, 0.01])
_FIRST, _GROWTH, _MOST_NODES, _STEPS_AT_NODE = 4.0, 2.5, 6, 8
"""A profile's first node is so many sds from the peak, and each next one so many times further."""
_FAINT, _NEGLIGIBLE, _HOPELESS = -7.0, -9.0, -200.0
"""Log-masses, beside the peak's: of a first node that shows no arm, of one that ends an arm, and of
a start that is not worth a climb."""
_EXPLORED = 0.3


def find_peak(logdensity: LogDensity, guess: Dense, most: int = _MOST_STEPS) -> Dense | None:
    """The normal approximation at a peak. Differences span a standard deviation of the last one."""
    size, law = len(guess.centre), guess
    first, second = np.array([*itertools.combinations(range(size), 2)], int).reshape(-1, 2).T
    axes = np.eye(size)
    stencil = np.vstack([0 * axes[0], axes, -axes, axes[first] + axes[second]])
    calm, failures = 0, 0
    for _ in range(most):
        values = logdensity(law.forward(stencil)[0])
        failures += not np.isfinite(values).all()
        if not np.isfinite(values[0]) or failures > _MOST_FAILURES:
            return None
        if not np.isfinite(values).all():
            law = Dense.of(law.centre, law.matrix / 4)
            continue
        ahead, behind, both = np.split(values[1:] - values[0], [size, 2 * size])
        bends = np.diag(-ahead - behind)
        bends[second, first] = ahead[first] + ahead[second] - both
        curvatures, vectors = np.linalg.eigh(bends)
        root = vectors / np.sqrt(np.abs(curvatures).clip(1 / 9, None))
        step = root.T @ (ahead - behind) / 2
        law = Dense.of(law.centre, law.matrix @ root)
        trials = law.forward(np.outer(_LENGTHS, step))[0]
        gains = np.nan_to_num(logdensity(trials) - values[0], nan=-np.inf)
        law = replace(law, centre=trials[gains.argmax()]) if gains.max() > 0 else law
        calm = calm + 1 if gains.max() < 0.3 else 0
        # On a skewed peak, the curvature depends on the span, and need never settle.
        if calm > 4 or (calm and curvatures[0] > 0.2 and curvatures[-1] < 5):
            return law
    return None


class _Stretch(NamedTuple):
    """A ridge between two nodes, as a normal law. Its log-mass is beside the peak's."""

    log_mass: float
    centre: np.ndarray
    covariance: np.ndarray


def find_arms(logdensity: LogDensity, peak: Dense) -> Arms:
    """Laws along the profile of each axis, with shares that favour the light ones.

    A thin arm may hold a hundredth of the mass and half of a variance. Random points from about the
    peak do not find it, since it leaves round a corner.
    """
    size, top = len(peak.centre), logdensity(peak.centre[None])[0] + peak.log_det()
    ways = itertools.product(range(size if size > 1 else 0), (-1, 1))
    found = [x for way in ways for x in _profile(lambda h: logdensity(h) - top, peak, *way)]
    shares, centres, covariances, _ = vars(Arms.none(size)).values()
    for k, each in enumerate(sorted(found, key=lambda x: -x.log_mass)[:ARMS]):
        shares[k], centres[k], covariances[k] = np.exp(min(each.log_mass, 0) / 4), *each[1:]
    return Arms.of(
        _EXPLORED * shares / max(shares.sum(), 2), centres, np.linalg.cholesky(covariances)
    )


def _profile(logdensity: LogDensity, peak: Dense, axis: int, side: int) -> Iterator[_Stretch]:
    """Step along one axis, and at each node climb in all the others. The peak's mass is 1."""
    rest, slopes = np.arange(len(peak.centre)) != axis, peak.matrix @ peak.matrix[axis]
    last, step, floor = peak.centre, side * _FIRST * slopes / np.sqrt(slopes[axis]), _FAINT
    root = np.linalg.cholesky(np.linalg.inv((peak.undo.T @ peak.undo)[rest][:, rest]))
    before = -np.log(slopes[axis]) / 2

    def across(held: float, others: np.ndarray) -> np.ndarray:
        return logdensity(np.insert(others, axis, held, axis=1))

    for _ in range(_MOST_NODES):
        section = functools.partial(across, held := last[axis] + step[axis])
        starts = (last + np.outer([0, 0.2, 0.5, 1], step))[:, rest]  # the ridge may turn
        values = np.nan_to_num(section(starts), nan=-np.inf)
        guess = Dense.of(starts[values.argmax()], root)
        hopeful = values.max() + peak.log_det() > _HOPELESS
        if not (law := hopeful and find_peak(section, guess, _STEPS_AT_NODE)):
            return
        chord, height = np.insert(law.centre, axis, held) - last, section(law.centre[None])[0]
        height, length = height + law.log_det(), np.log(abs(step[axis]))
        if (goes_on := height + length > floor) or last is not peak.centre:
            covariance = np.outer(chord, chord) / 9
            covariance[np.ix_(rest, rest)] += (law.matrix @ law.matrix.T + root @ root.T) / 2
            yield _Stretch((before + height) / 2 + length, last + chord / 2, covariance)
        if not goes_on:
            return
        last, root, before, floor = last + chord, law.matrix, height, _NEGLIGIBLE
        step = (_GROWTH - 1) * (held - peak.centre[axis]) / chord[axis] * chord
