"""A law for a few hyperparameters, fitted to values of their marginal density, on the host.

Rounds of importance sampling fit its shape. Each round weighs all the points so far against the
mixture of all the proposals (Cornuet and others, 2012).
"""

from typing import NamedTuple

import numpy as np

from stochax._conditional.arms import Arms
from stochax._conditional.mixture import log_student, student_noise
from stochax._conditional.peak import LogDensity, find_arms
from stochax._core.running.weights import effective_size, normalized
from stochax._core.trees.arrays import AnyArray, namespace, stack
from stochax._core.trees.records import record, replace
from stochax._geometry.linear import Dense
from stochax._geometry.tails import Tails, normal_cdf

_NARROWING = 0.92
"""The scale at which the Student t best matches a normal."""
_MOST_ROUNDS, _WIDENING, _FEWEST = 7, 1.2, 30
"""Weights are flattened until they are worth ``_FEWEST`` points."""
_FREE_POINTS, _FAVOUR = 8000, 0.08
_SCORES = np.linspace(-2.4, 2.4, 13)


@record
class Marginal:
    """A Student t behind a triangular map, and then a monotone map of each axis.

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
        rows = peak.matrix / sds[:, None]
        return cls(tails, Dense.of(0 * sds, np.linalg.qr(rows.T).R.T))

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
        return self.forward(student_noise(rng, count, len(self.linear.centre)))[0]

    def log_prob(self, h: AnyArray) -> AnyArray:
        xp, scores = namespace(h), self.tails.inverse(h)
        log_det = self.tails.forward(scores)[1] + xp.log(abs(self.linear.matrix.diagonal())).sum()
        return log_student(self.linear.inverse(scores)) - log_det

    def widened(self, factor: float) -> "Marginal":
        return replace(self, linear=self.linear.scaled(np.full_like(self.linear.centre, factor)))


class Fitted(NamedTuple):
    """A law with its arms, and the effective sample size that they would have for each point."""

    law: Marginal
    arms: Arms
    efficiency: float


@np.errstate(all="ignore")
def fit_marginal(
    logdensity: LogDensity, peak: Dense, effort: float, rng: np.random.Generator
) -> Fitted:
    """Fit the law from its peak. ``effort`` multiplies the least number of points that will do."""
    size = len(peak.centre)
    count, law = round(effort * (60 + 15 * size)), Marginal.about(peak)
    arms = first = find_arms(logdensity, peak)
    proposals: list[tuple[Marginal, Arms]] = []
    points, values = np.zeros((0, size)), np.zeros(0)
    while len(proposals) < _MOST_ROUNDS:
        wide, scouts = (
            law.widened(_WIDENING),
            replace(arms, shares=(arms.shares + first.shares) / 2),
        )
        proposals.append((wide, scouts))
        noise = student_noise(rng, count, size)
        new = scouts.forward(rng.random(count), noise, wide.forward(noise)[0])
        points, values = np.vstack([points, new]), np.append(values, logdensity(new))
        each = [own.log_prob(points, main.log_prob(points)) for main, own in proposals]
        logs = values - np.logaddexp.reduce(each)
        points, values, logs = (x[np.isfinite(logs)] for x in (points, values, logs))
        if not len(points) > max(len(proposals) * count / 4, _FEWEST):
            return Fitted(law, arms, 0.0)
        law = _main_law(peak, points, values, logs, rng)
        arms = first.refitted(points, _flattened(logs), law.log_prob(points))
        if len(proposals) > 1 and effective_size(logs) > 1.2 * count:
            break
    efficiency = _efficiency(logs, values - arms.log_prob(points, law.log_prob(points)))
    return Fitted(law, arms, efficiency if effective_size(logs) > _FEWEST else 0.0)


def _flattened(logs: np.ndarray) -> np.ndarray:
    powers = (k for k in 0.8 ** np.arange(99) if effective_size(k * logs) > _FEWEST)
    return next(powers, 0.1) * logs


def _main_law(
    peak: Dense, points: np.ndarray, values: np.ndarray, logs: np.ndarray, rng: np.random.Generator
) -> Marginal:
    rivals = [Marginal.about(peak), rough := Marginal.of(points, normalized(_flattened(logs)))]
    if effective_size(logs) > _FEWEST:
        rivals.append(_smoothed(rough, points, values, logs, rng))
    merits = [_efficiency(logs, values - each.log_prob(points)) for each in rivals]
    # The points favour the law that was fitted to their own noise.
    return rivals[-1] if merits[-1] > max(merits) - _FAVOUR else rivals[np.argmax(merits)]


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

    errors = values - normal(points)
    weights = np.exp(np.minimum(logs - np.quantile(logs, 0.8), 0) / 2)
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
