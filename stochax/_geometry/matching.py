"""Fit a normal distribution by score matching (Cai and others, arXiv 2402.14758).

Each step evaluates the target's gradient at draws from the current fit, and takes the covariance
that minimises the Fisher divergence on them, as warm-up does for the mass matrix. For a normal
target that covariance is exact.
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
"""The fit ends when a step moves the draws by less than this many standard deviations."""
_MOST_WIDENING = 8.0
"""The most that one step may widen the fit. Far from its mass, a target can look flat."""


def matched(
    evaluate: Evaluate, law: Metric, rng: np.random.Generator, rough: bool = True
) -> Metric:
    """Fit by score matching, starting from ``law``.

    If that start is ``rough``, the scales alone are fitted first, which takes few gradients.
    """
    size = len(law.centre)
    pairs = _PAIRS_PER_DIMENSION * size if isinstance(law, Dense) else _LOW_RANK_PAIRS
    if rough and pairs > 2 * _FEWEST_PAIRS:
        law = scales_matched(evaluate, law, rng)
    noise = _mirrored(rng, max(pairs, _FEWEST_PAIRS), size)
    return _iterated(evaluate, law, noise, correlations=True)


def scales_matched(evaluate: Evaluate, law: Metric, rng: np.random.Generator) -> Metric:
    """Fit the centre and the scales alone."""
    noise = _mirrored(rng, _FEWEST_PAIRS, len(law.centre))
    return _iterated(evaluate, law, noise, correlations=False)


def _iterated(evaluate: Evaluate, law: Metric, z: np.ndarray, correlations: bool) -> Metric:
    """Take score-matching steps until the fit converges, or its ELBO stops rising.

    All steps use the same noise ``z``, so that Monte Carlo error does not prevent convergence.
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
    """Antithetic pairs z and −z, which cancel the odd part of the gradient's error."""
    half = rng.standard_normal((pairs, size))
    return np.stack([half, -half], axis=1).reshape(-1, size)


def _reshaped(
    law: Metric, z: np.ndarray, values: np.ndarray, gradients: np.ndarray, correlations: bool
) -> Metric:
    """Update the covariance from these gradients.

    A full step overshoots on a target that is not normal: on exp(−x⁴) it takes σ to 1/σ. So the
    step is damped, by up to half, as the target departs from normal.
    """
    new, _ = law.refitted(Scatter.of(law.times(z)[None], gradients[None]), correlations)
    strained = strain(z[None], values[None], law.pull(None, gradients)[None])
    return _toward(law, new, max(0.5, 1 / strained))


def _moved(evaluate: Evaluate, law: Metric, z: np.ndarray, slope: np.ndarray) -> Metric:
    """Update the mean. ``slope`` is the target's gradient, averaged over all the draws.

    The new mean maximises the log-density averaged over a few draws. Unlike the log-density itself,
    that average does not keep rising down a funnel. Near the optimum, a linear term corrects its
    gradient to agree with ``slope``.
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
    peak, guide = climb(smoothed, law.centre, law)
    centre = peak.position + (guide.times(peak.gradient[None])[0] if peak.arrived else 0)
    ran_off = is_near(white) and not is_near(law.inverse(centre) / 3)
    return replace(law, centre=newton if ran_off else centre)


def _toward(old: Any, new: Any, share: float) -> Metric:
    """Interpolate from ``old`` to ``new``: linearly in the mean, geometrically in the scales."""
    centre = old.centre + share * (new.centre - old.centre)
    if isinstance(old, Dense):
        vectors, factors, _ = np.linalg.svd(old.undo @ new.matrix)
        change = vectors * np.minimum(factors**share, _MOST_WIDENING) @ vectors.T
        return Dense.of(centre, old.matrix @ change)
    factors = np.minimum((new.scale / old.scale) ** share, _MOST_WIDENING)
    return replace(new, centre=centre, scale=old.scale * factors)
