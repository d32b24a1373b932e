"""A normal law for a target, from its mode and its curvature there. This runs on the host.

A posterior of long data is nearly normal, and its gradients are dear. Climbing to the mode takes a
few dozen of them, where chains would take thousands to arrive and to find their metric.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochax._geometry.linear import Dense

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_MOST_EVALUATIONS, _MOST_ROUNDS, _TRIALS = 100, 6, 16
_AT_TOP = 0.01
"""The rise in log-density that may remain at a mode."""
_NEARLY_NORMAL = 0.5
"""The most that the log of the target's density over the normal one may vary, as a deviation."""


class Peak(NamedTuple):
    """A point, the target there, and an estimate of the inverse of minus its Hessian."""

    position: np.ndarray
    value: float
    gradient: np.ndarray
    covariance: np.ndarray


def normal_law(evaluate: Evaluate, starts: np.ndarray, rng: np.random.Generator) -> Dense | None:
    """The map from a standard normal, if the target is near one and all starts climb to its mode.

    Args:
        evaluate: Gives the log-densities and gradients at rows of positions.
    """
    with np.errstate(all="ignore"):
        law = _law_above(evaluate, starts[0])
        if law is None or not _fits(evaluate, law, rng):
            return None
        if not all(_leads_to(evaluate, law, start) for start in starts[1:]):
            return None
    return Dense.of(law.centre.astype(starts.dtype), law.matrix)


def _law_above(evaluate: Evaluate, start: np.ndarray) -> Dense | None:
    """Climb and measure the Hessian in turn, until the two agree.

    BFGS alone stops short where the parameters' scales are far apart.
    """
    covariance = None
    for _ in range(_MOST_ROUNDS):
        if (peak := _climb(evaluate, start, covariance)) is None:
            return None
        values, vectors = np.linalg.eigh(peak.covariance)
        root = vectors * np.sqrt(np.abs(values))
        bends = (peak.gradient - evaluate(peak.position + root.T)[1]) @ root
        if not np.isfinite(bends).all():
            return None
        values, vectors = np.linalg.eigh((bends + bends.T) / 2)
        root = root @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))
        start, covariance = peak.position, root @ root.T
        if values[0] > 0.25 and values[-1] < 4:
            return Dense.of(start + covariance @ peak.gradient, root)
    return None


def _leads_to(evaluate: Evaluate, law: Dense, start: np.ndarray) -> bool:
    """The mode's curvature is the quickest guide, but far out it may make every slope look flat."""
    for covariance in [law.matrix @ law.matrix.T, None] * (_MOST_ROUNDS // 2):
        if (peak := _climb(evaluate, start, covariance)) is None:
            return False
        if np.sum(law.inverse(start := peak.position) ** 2) < 4:
            return True
    return False


def _climb(evaluate: Evaluate, start: np.ndarray, covariance: np.ndarray | None) -> Peak | None:
    """Go up by BFGS, and return ``None`` if no top is reached soon.

    Moves stay within a radius that grows with success. A full step down the wall of a log-scale
    would land far out on its plateau, and the way back is long.
    """

    def at(position: np.ndarray, covariance: np.ndarray) -> Peak:
        (value,), (gradient,) = evaluate(position[None])
        return Peak(position, float(value), gradient.astype(float), covariance)

    here, unscaled = at(start.astype(float), np.eye(len(start))), covariance is None
    if covariance is None:
        covariance = here.covariance / np.linalg.norm(here.gradient)
    here, radius = here._replace(covariance=covariance), 1.0
    for _ in range(_MOST_EVALUATIONS + 2 * len(start)):
        move = here.covariance @ here.gradient
        if not unscaled and move @ here.gradient < 2 * _AT_TOP:
            return here
        move *= min(1, radius / np.abs(move).max())
        there, reach = at(here.position + move, here.covariance), np.abs(move).max()
        # Near the top, float32 rounds the rise away. The slopes at both ends still show it.
        slopes = move @ (here.gradient + there.gradient) / 2
        rose = there.value > here.value or (slopes > 0 and there.value > here.value - 1)
        if not (rose and np.isfinite(there.gradient).all()):
            radius = reach / 4
            continue
        bend, radius = here.gradient - there.gradient, max(radius, 2 * reach)
        if move @ bend > 0:
            old = np.eye(len(move)) * (move @ bend) / (bend @ bend) if unscaled else here.covariance
            shear = np.eye(len(move)) - np.outer(move, bend) / (move @ bend)
            new = shear @ old @ shear.T + np.outer(move, move) / (move @ bend)
            here, unscaled = there._replace(covariance=new), False
        else:
            here = there._replace(covariance=4 * here.covariance)
    return None


def _fits(evaluate: Evaluate, law: Dense, rng: np.random.Generator) -> bool:
    z = rng.normal(size=(_TRIALS, len(law.centre)))
    return bool(np.std(evaluate(law.forward(z)[0])[0] + np.sum(z**2, 1) / 2) < _NEARLY_NORMAL)
