"""A normal law for a target, from its mode and its curvature there. This runs on the host.

A posterior of long data is nearly normal, and its gradients are dear. Climbing to the mode takes a
few dozen of them, where chains would take thousands to arrive and to find their metric.
"""

import numpy as np

from stochax._geometry.climbing import Peak, climb
from stochax._geometry.linear import Dense, Linear
from stochax._geometry.probing import Evaluate, Probe

_MOST_ROUNDS, _TRIALS = 6, 16
_NEARLY_NORMAL = 0.5
"""The largest `misfit` of a target that counts as normal."""


def normal_law(evaluate: Evaluate, starts: np.ndarray, rng: np.random.Generator) -> Dense | None:
    """The map from a standard normal, if the target is near one and all starts reach its mode."""
    with np.errstate(all="ignore"):
        law = law_above(evaluate, starts[0])
        if law is None or not misfit(evaluate, law, rng) < _NEARLY_NORMAL:
            return None
        if any(other_top(evaluate, law, start) is not None for start in starts[1:]):
            return None
    return Dense.of(law.centre.astype(starts.dtype), law.matrix)


def law_above(evaluate: Evaluate, start: np.ndarray, reach: float = 1.0) -> Dense | None:
    """Climb and measure the Hessian in turn, until the two agree. ``None`` if they never do.

    A climb alone stops short where the parameters' scales are far apart. The Hessian comes from
    moves of ``reach`` standard deviations.
    """
    law = None
    for _ in range(_MOST_ROUNDS):
        peak = climb(evaluate, start, law)
        if law is not None and not peak.arrived:
            return None
        guess = np.array([peak.guide.times(row) for row in np.eye(len(start))])
        if not np.isfinite(guess).all():
            return None
        values, vectors = np.linalg.eigh(guess)
        root = vectors * np.sqrt(np.abs(values))
        bends = (peak.gradient - evaluate(peak.position + reach * root.T)[1]) @ root / reach
        if not np.isfinite(bends).all():
            return None
        law, values = _curved(peak.position, peak.gradient, root, bends)
        if peak.arrived and values[0] > 0.25 and values[-1] < 4:
            return law
        start = peak.position
    return None


def polished(probe: Probe, law: Dense) -> Dense:
    """The law at the very mode, by Newton's method with central differences of the gradient."""
    for _ in range(_MOST_ROUNDS):
        root, old = law.matrix, law
        rounding = probe.eps * (1 + np.max(np.abs(law.centre) / np.linalg.norm(root, axis=1)))
        reach = min(1, rounding ** (1 / 3))
        slopes = probe(law.centre + reach * np.vstack([0 * root[0], -root.T, root.T]))[1]
        bends = np.subtract(*np.split(slopes[1:], 2)) @ root / (2 * reach)
        if not np.isfinite(slopes).all():
            return old
        law, values = _curved(law.centre, slopes[0], root, bends)
        if values[0] < 0.01:  # at a kink, or on a flat top
            return old
        if np.abs(old.inverse(law.centre)).max() < reach / 10:
            break
    return law


def _curved(
    position: np.ndarray, gradient: np.ndarray, root: np.ndarray, bends: np.ndarray
) -> tuple[Dense, np.ndarray]:
    """The law after a Newton step, and the eigenvalues of ``bends``.

    That is minus the Hessian in the basis of the columns of ``root``.
    """
    values, vectors = np.linalg.eigh((bends + bends.T) / 2)
    root = root @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))
    return Dense.of(position + root @ (gradient @ root), root), values


def other_top(evaluate: Evaluate, law: Linear, start: np.ndarray) -> Peak | None:
    """Where a start climbs to, or ``None`` if that is near the centre of the law.

    The law's curvature is the quickest guide, but far out it may make every slope look flat.
    """
    for guide in [law, None] * (_MOST_ROUNDS // 2):
        peak = climb(evaluate, start, guide)
        if np.sum(law.inverse(start := peak.position) ** 2) < 4:
            return None
        if guide is None and not peak.arrived:
            break
    return peak


def misfit(evaluate: Evaluate, law: Linear, rng: np.random.Generator) -> float:
    """The standard deviation of log(target / law), from a few draws."""
    z = rng.normal(size=(_TRIALS, len(law.centre)))
    return float(np.std(evaluate(law.forward(z)[0])[0] + np.sum(z**2, 1) / 2))
