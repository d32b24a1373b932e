"""Fit a normal law by matching its score to the target's (Cai and others, arXiv 2402.14758).

Each step evaluates gradients at draws of the law, and takes the covariance that minimises the
Fisher divergence on them, as warm-up does for its metric. That is exact for a normal target.
"""

from typing import Any

import numpy as np

from stochax._core.trees.records import replace
from stochax._geometry.climbing import climb
from stochax._geometry.fisher import Scatter
from stochax._geometry.linear import Dense, Metric
from stochax._geometry.probing import Evaluate
from stochax._geometry.strain import strain

_MOST_STEPS, _PATIENCE, _CLIMBING_PAIRS = 40, 3, 4
_FEWEST_PAIRS, _PAIRS_PER_DIMENSION, _LOW_RANK_PAIRS = 32, 5, 100
_SETTLED = 0.05
"""A step ends the fit if it moves the draws by less than so many standard deviations."""
_MOST_WIDENING = 8.0
"""Far from the mass the target may look flat, so the law widens by no more than this in a step."""


def matched(
    evaluate: Evaluate, law: Metric, rng: np.random.Generator, rough: bool = True
) -> Metric:
    """The fitted law. A ``rough`` one first gets its scales alone, which take few gradients."""
    size = len(law.centre)
    pairs = _PAIRS_PER_DIMENSION * size if isinstance(law, Dense) else _LOW_RANK_PAIRS
    if rough and pairs > 2 * _FEWEST_PAIRS:
        law = _iterated(evaluate, law, _mirrored(rng, _FEWEST_PAIRS, size), correlations=False)
    noise = _mirrored(rng, max(pairs, _FEWEST_PAIRS), size)
    return _iterated(evaluate, law, noise, correlations=True)


def _iterated(evaluate: Evaluate, law: Metric, z: np.ndarray, correlations: bool) -> Metric:
    """Improve a law until it settles, or its ELBO has stopped rising.

    All steps use the same noise, so that chance does not keep them from settling.
    """
    best, highest, idle, slack = law, -np.inf, 0, 0.02 + 0.002 * z.shape[1]
    for _ in range(_MOST_STEPS):
        x, log_det = law.forward(z)
        values, gradients = evaluate(x)
        sound = np.isfinite(values) & np.isfinite(gradients).all(1)
        elbo = -np.inf
        if sound.mean() >= 0.5:
            elbo = values[sound].mean(dtype=float) + log_det + np.log(sound.mean())
        elif highest == -np.inf:
            best = law = law.scaled(np.full(z.shape[1], 0.1))
            continue
        idle = 0 if elbo > highest + slack else idle + 1
        if elbo > highest:
            best, highest = law, elbo
        if idle >= _PATIENCE:
            break
        if elbo < highest - 10 * slack:
            law = _toward(best, law, 0.3)
            continue
        law = _reshaped(law, z[sound], values[sound], gradients[sound], correlations)
        law = _moved(evaluate, law, z, gradients[sound].mean(0, dtype=float))
        change = law.inverse(x) - z
        if np.abs(change.mean(0)).max() + change.std(0).max() < _SETTLED:
            return law
    return best


def _mirrored(rng: np.random.Generator, pairs: int, size: int) -> np.ndarray:
    """Pairs z and −z, which cancel the odd part of the gradient's error."""
    half = rng.standard_normal((pairs, size))
    return np.stack([half, -half], axis=1).reshape(-1, size)


def _reshaped(
    law: Metric, z: np.ndarray, values: np.ndarray, gradients: np.ndarray, correlations: bool
) -> Metric:
    """The law with the covariance that these gradients call for.

    A full step overshoots on a target that is not normal: on exp(−x⁴) it takes σ to 1/σ. So there
    the law goes only half of the way.
    """
    new, _ = law.refitted(Scatter.of(law.times(z)[None], gradients[None]), correlations)
    strained = strain(z[None], values[None], law.pull(None, gradients)[None])
    return _toward(law, new, max(0.5, 1 / strained))


def _moved(evaluate: Evaluate, law: Metric, z: np.ndarray, slope: np.ndarray) -> Metric:
    """The law about a better mean, given the mean gradient ``slope`` about its present one.

    It climbs the mean of the density over a few draws, which does not rise down a funnel. Near the
    top, that is tilted to agree with the slope of all draws.
    """
    offsets, tilt = law.times(z[: 2 * _CLIMBING_PAIRS]), np.zeros_like(slope)

    def smoothed(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = evaluate(centres + offsets)
        value = values.mean(dtype=float) + (centres - law.centre) @ tilt
        return value, slopes.mean(0, keepdims=True) + tilt

    def is_near(white: np.ndarray) -> bool:
        return bool(white @ white < 9 + len(white))

    newton = law.centre + law.times(white := law.pull(None, slope))
    if is_near(white):
        if isinstance(law, Dense):
            return replace(law, centre=newton)
        tilt = slope - smoothed(law.centre[None])[1][0]
    peak = climb(smoothed, law.centre, law)
    centre = peak.position + (peak.guide.times(peak.gradient) if peak.arrived else 0)
    ran_off = is_near(white) and not is_near(law.inverse(centre) / 3)
    return replace(law, centre=newton if ran_off else centre)


def _toward(old: Any, new: Any, share: float) -> Metric:
    """That share of the way from one law to another, with widths on a logarithmic scale."""
    centre = old.centre + share * (new.centre - old.centre)
    if isinstance(old, Dense):
        vectors, factors, _ = np.linalg.svd(old.undo @ new.matrix)
        change = vectors * np.minimum(factors**share, _MOST_WIDENING) @ vectors.T
        return Dense.of(centre, old.matrix @ change)
    factors = np.minimum((new.scale / old.scale) ** share, _MOST_WIDENING)
    return replace(new, centre=centre, scale=old.scale * factors)
