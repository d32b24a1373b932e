"""A law for a few hyperparameters, fitted to values of their marginal density, on the host.

Newton's method finds the peak by finite differences, so no factorisation is differentiated. Rounds
of importance sampling then fit the shape. Each round weighs all the points so far against the
mixture of all the proposals (Cornuet and others, 2012).
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochax._core.running.weights import effective_size, normalized
from stochax._core.trees.arrays import AnyArray, namespace, stack
from stochax._core.trees.records import record, replace
from stochax._geometry.linear import Dense
from stochax._geometry.tails import Tails, normal_cdf

LogDensity = Callable[[np.ndarray], np.ndarray]

FREEDOM, _NARROWING = 6, 0.92
"""The degrees of freedom of the Student t, and the scale at which it best matches a normal."""
_MOST_STEPS, _MOST_FAILURES, _LENGTHS = 40, 6, np.array([2, 1, 0.5, 0.2, 0.05, 0.01])
_MOST_ROUNDS, _WIDENING, _FEWEST = 7, 1.2, 30
"""Weights are flattened until they are worth ``_FEWEST`` points."""
_FREE_POINTS, _FAVOUR = 8000, 0.08
_SCORES = np.linspace(-2.4, 2.4, 13)


@record
class Marginal:
    """A Student t behind a linear map, and then a monotone map of each axis.

    The last gives a scale's logarithm its long lower tail and its wall above.
    """

    tails: Tails
    linear: Dense

    @classmethod
    def about(cls, peak: Dense) -> "Marginal":
        """The law with no skew, for a normal approximation."""
        sds = np.linalg.norm(peak.matrix, axis=1)
        axes = enumerate(zip(peak.centre, sds, strict=True))
        tails = stack([Tails.through(k, _SCORES, mean + sd * _SCORES) for k, (mean, sd) in axes])
        return cls(tails, Dense.of(0 * sds, peak.matrix / sds[:, None]))

    @classmethod
    def of(cls, points: np.ndarray, shares: np.ndarray) -> "Marginal":
        """The law of weighted points."""

        def quantiles(values: np.ndarray) -> np.ndarray:
            order = np.argsort(values)
            below = np.cumsum(shares[order]) - shares[order] / 2
            found = np.interp(normal_cdf(_SCORES), below, values[order])
            return found + 0.002 * np.ptp(found) * _SCORES  # a heavy point at an end would tie them

        tails = stack([Tails.through(k, _SCORES, quantiles(x)) for k, x in enumerate(points.T)])
        scores = tails.inverse(points).clip(-4, 4)
        centred = scores - shares @ scores
        root = np.linalg.cholesky(centred.T * shares @ centred + 1e-9 * np.eye(points.shape[1]))
        return cls(tails, Dense.of(shares @ scores, _NARROWING * root))

    def forward(self, noise: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The point for some Student noise, and the log-determinant but for a constant."""
        return self.tails.forward(self.linear.centre + self.linear.times(noise))

    def inverse(self, h: AnyArray) -> AnyArray:
        return self.linear.inverse(self.tails.inverse(h))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        noise = rng.normal(size=(count, len(self.linear.centre)))
        return self.forward(noise * np.sqrt(FREEDOM / rng.chisquare(FREEDOM, (count, 1))))[0]

    def log_prob(self, h: AnyArray) -> AnyArray:
        noise = self.inverse(h)
        return log_student(noise) - self.forward(noise)[1] - self.linear.log_det()

    def widened(self, factor: float) -> "Marginal":
        return replace(self, linear=self.linear.scaled(np.full_like(self.linear.centre, factor)))


def log_student(noise: AnyArray, freedom: float = FREEDOM) -> AnyArray:
    """The log-density of a standard multivariate Student t."""
    size = noise.shape[-1]
    half = (freedom + size) / 2
    constant = math.lgamma(half) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom * math.pi)
    return constant - half * namespace(noise).log1p((noise * noise).sum(-1) / freedom)


def find_peak(logdensity: LogDensity, guess: Dense) -> Dense | None:
    """The normal approximation at a peak. Differences span a standard deviation of the last one."""
    size, law = len(guess.centre), guess
    first, second = np.array([*itertools.combinations(range(size), 2)], int).reshape(-1, 2).T
    axes = np.eye(size)
    stencil = np.vstack([0 * axes[0], axes, -axes, axes[first] + axes[second]])
    calm, failures = 0, 0
    for _ in range(_MOST_STEPS):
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


class Fitted(NamedTuple):
    """A law, and the effective sample size that it would have for each point."""

    law: Marginal
    efficiency: float


@np.errstate(all="ignore")
def fit_marginal(
    logdensity: LogDensity, peak: Dense, effort: float, rng: np.random.Generator
) -> Fitted:
    """Fit the law from its peak. ``effort`` multiplies the least number of points that will do."""
    size = len(peak.centre)
    count, law = round(effort * (60 + 15 * size)), Marginal.about(peak)
    laws: list[Marginal] = []
    points, values = np.zeros((0, size)), np.zeros(0)
    while len(laws) < _MOST_ROUNDS:
        laws.append(law.widened(_WIDENING))
        new = laws[-1].sample(rng, count)
        points, values = np.vstack([points, new]), np.append(values, logdensity(new))
        mixture = np.logaddexp.reduce([each.log_prob(points) for each in laws])
        logs = np.nan_to_num(values - mixture, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        if not np.isfinite(logs).sum() > max(len(logs) / 4, _FEWEST):
            return Fitted(law, 0.0)
        powers = (k for k in 0.8 ** np.arange(99) if effective_size(k * logs) > _FEWEST)
        rough = Marginal.of(points, normalized(next(powers, 0.1) * logs))
        rivals = [Marginal.about(peak), rough]
        if effective_size(logs) > _FEWEST:
            rivals.append(_smoothed(rough, points, values, logs, rng))
        merits = [_efficiency(logs, values - each.log_prob(points)) for each in rivals]
        # The points favour the law that was fitted to their own noise.
        law = rivals[-1] if merits[-1] > max(merits) - _FAVOUR else rivals[np.argmax(merits)]
        if len(laws) > 1 and effective_size(logs) > 1.2 * count:
            break
    return Fitted(law, max(merits) if effective_size(logs) > _FEWEST else 0.0)


def _smoothed(
    law: Marginal,
    points: np.ndarray,
    values: np.ndarray,
    logs: np.ndarray,
    rng: np.random.Generator,
) -> Marginal:
    """The law again, from many free points of a regression on the log-density.

    Values say far more than the weighted points alone, above all of the tails.
    """

    def terms(h: np.ndarray) -> np.ndarray:
        y = law.tails.inverse(h).clip(-4, 4)
        first, second = np.triu_indices(y.shape[1])
        hinges = [np.maximum(side * y - knot, 0) for side in (-1, 1) for knot in (0.8, 1.6, 2.4)]
        return np.column_stack([np.ones(len(y)), y, y[:, first] * y[:, second], *hinges])

    def normal(h: np.ndarray) -> np.ndarray:
        noise = law.inverse(h)
        return -(noise**2).sum(1) * _NARROWING**2 / 2 - law.forward(noise)[1]

    sound = np.isfinite(logs)
    points, errors = points[sound], (values - normal(points))[sound]
    weights = np.exp(np.minimum(logs[sound] - np.quantile(logs[sound], 0.8), 0) / 2)
    design, errors = terms(points), errors - np.median(errors)
    ridge = 0.1 * np.eye(design.shape[1])
    slopes = np.linalg.solve(design.T * weights @ design + ridge, design.T @ (weights * errors))
    wide = law.widened(_WIDENING)
    free = wide.sample(rng, _FREE_POINTS)
    logs = np.nan_to_num(normal(free) + terms(free) @ slopes - wide.log_prob(free), nan=-np.inf)
    return Marginal.of(free, normalized(logs)) if effective_size(logs) > len(points) else law


def _efficiency(logs: np.ndarray, ratios: np.ndarray) -> float:
    """(E w)²/E w² under a law, from points with log-weights and their ``ratios`` w to that law.

    The few largest ratios are cut back, since one of them could outweigh all the rest.
    """
    shares = normalized(logs)
    shares, ratios = shares[shares > 0], ratios[shares > 0]
    ratios = np.exp(np.minimum(ratios - shares @ ratios, 3))
    missed = max(shares @ (1 / np.maximum(ratios, 0.2)), 1)  # its mass where the target has none
    return float(np.nan_to_num(1 / (shares @ ratios) / missed))
