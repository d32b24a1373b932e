"""The Laplace approximation of a target, from its mode and its Hessian. This runs on the host.

A posterior with many observations is nearly normal, and its gradients are expensive. Finding the
mode takes a few dozen of them, where chains would take thousands to converge and to estimate their
mass matrix.
"""

import numpy as np

from stochax._core.trees.records import replace
from stochax._geometry.climbing import Peak, climb
from stochax._geometry.linear import Dense, Linear
from stochax._geometry.probing import Evaluate, Probe

_MOST_ROUNDS, _TRIALS = 6, 16
_NEARLY_NORMAL = 0.5
"""The largest `misfit` of a target that counts as normal."""


def normal_law(evaluate: Evaluate, starts: np.ndarray, rng: np.random.Generator) -> Dense | None:
    """The Laplace approximation, if it fits closely and all starts lead to the same mode."""
    with np.errstate(all="ignore"):
        law = law_above(evaluate, starts[0])
        if law is None or not misfit(evaluate, law, rng) < _NEARLY_NORMAL:
            return None
        if any(other_top(evaluate, law, start) is not None for start in starts[1:]):
            return None
    return Dense.of(law.centre.astype(starts.dtype), law.matrix)


def law_above(
    evaluate: Evaluate, start: np.ndarray, reach: float = 1.0, law: Dense | None = None
) -> Dense | None:
    """The Laplace approximation at the mode that ``start`` leads to, or ``None`` if there is none.

    It optimises and measures the Hessian in turn, until the Hessian agrees with the optimiser's own
    estimate. Optimising alone stops short where the parameters' scales are far apart. The Hessian
    comes from finite differences over ``reach`` standard deviations. ``law`` is a first guess.
    """
    for turn in range(_MOST_ROUNDS):
        peak, guide = climb(evaluate, start, law)
        if turn and not peak.arrived:
            return None
        guess = guide.times(np.eye(len(start)))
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
    """Refine a Laplace approximation by Newton steps, with central differences of gradients."""
    for _ in range(_MOST_ROUNDS):
        root, old = law.matrix, law
        rounding = probe.eps * (1 + np.max(np.abs(law.centre) / np.linalg.norm(root, axis=1)))
        reach = min(1, rounding ** (1 / 3))
        slope, bends = differences(probe, law, reach)
        if not np.isfinite(slope + bends).all():
            return old
        law, values = _curved(law.centre, slope, root, bends)
        if values[0] < 0.01:  # at a kink, or on a flat top
            return old
        if np.abs(old.inverse(law.centre)).max() < reach / 10:
            break
    return law


def local_law(evaluate: Evaluate, start: np.ndarray, guess: Dense) -> Dense | None:
    """A normal law for the stretch of a ridge beside ``start``, which need not be a top.

    Each axis is shortened until the density falls along it no faster than the law's.
    """
    law, factors = replace(guess, centre=start), 0.7 ** np.arange(12)
    for _ in range(3):
        slope, bends = differences(evaluate, law, 0.02)
        if not np.isfinite(slope + bends).all():
            return None
        values, vectors = np.linalg.eigh((bends + bends.T) / 2)
        root = law.matrix @ vectors / np.sqrt(np.maximum(np.abs(values), 0.04))
        pull = slope @ root
        centre = law.centre + root @ np.where(np.abs(values) > 0.25, pull.clip(-1, 1), 0)
        tips = centre + 2 * np.multiply.outer([factors, -factors], root.T)
        heights = evaluate(np.vstack([centre, tips.reshape(-1, len(start))]))[0]
        fits = heights[1:].reshape(tips.shape[:3]).mean(0) > heights[0] - 3
        law = Dense.of(centre, root * factors[np.where(fits.any(0), fits.argmax(0), -1)])
    return law


def differences(evaluate: Evaluate, law: Dense, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The gradient at the centre of a law, and minus the Hessian in its units."""
    axes = law.matrix.T
    slopes = evaluate(law.centre + reach * np.vstack([0 * axes[0], -axes, axes]))[1]
    return slopes[0], np.subtract(*np.split(slopes[1:], 2)) @ law.matrix / (2 * reach)


def _curved(
    position: np.ndarray, gradient: np.ndarray, root: np.ndarray, bends: np.ndarray
) -> tuple[Dense, np.ndarray]:
    """The normal approximation after a Newton step, and the eigenvalues of ``bends``.

    ``bends`` is minus the Hessian, in the basis of the columns of ``root``.
    """
    values, vectors = np.linalg.eigh((bends + bends.T) / 2)
    root = root @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))
    return Dense.of(position + root @ (gradient @ root), root), values


def other_top(evaluate: Evaluate, law: Linear, start: np.ndarray) -> Peak | None:
    """Optimise from ``start``. Returns where that ends, or ``None`` if near the centre of ``law``.

    ``law`` is the fastest preconditioner, but far from its centre it can make every slope look
    flat. So runs with it and without it take turns.
    """
    for guide in [law, None] * (_MOST_ROUNDS // 2):
        peak, _ = climb(evaluate, start, guide)
        if np.sum(law.inverse(start := peak.position) ** 2) < 4:
            return None
        if guide is None and not peak.arrived:
            break
    return peak


def misfit(
    evaluate: Evaluate, law: Linear, rng: np.random.Generator, count: int = _TRIALS
) -> float:
    """The standard deviation of log(target / approximation), from a few draws of ``law``."""
    z = rng.normal(size=(count, len(law.centre)))
    return float(np.std(evaluate(law.forward(z)[0])[0] + np.sum(z**2, 1) / 2))
