"""Integrands on the unit cube with exact integrals: Genz's, and some that do not factorise.

Each is ``f(xp, x, a, u)`` for points along the last axis, and ``exact(a, u)``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats


class Family(NamedTuple):
    f: Callable
    exact: Callable
    difficulty: float

    def instance(self, dimension, seed):
        """Coefficients that sum to the difficulty, and offsets."""
        rng = np.random.default_rng([dimension, seed])
        a = rng.uniform(0.05, 1, dimension)
        return a * self.difficulty / a.sum(), rng.uniform(0.1, 0.9, dimension)


GENZ = {
    "oscillatory": Family(
        lambda xp, x, a, u: xp.cos(2 * np.pi * u[0] + x @ a),
        lambda a, u: np.cos(2 * np.pi * u[0] + a.sum() / 2) * np.prod(2 * np.sin(a / 2) / a),
        9,
    ),
    "Gaussian": Family(
        lambda xp, x, a, u: xp.exp(-((a * (x - u)) ** 2).sum(-1)),
        lambda a, u: np.prod((special.erf(a * (1 - u)) + special.erf(a * u)) * np.pi**0.5 / 2 / a),
        25,
    ),
    "continuous": Family(
        lambda xp, x, a, u: xp.exp(-xp.abs(x - u) @ a),
        lambda a, u: np.prod((2 - np.exp(-a * u) - np.exp(-a * (1 - u))) / a),
        25,
    ),
    "discontinuous": Family(
        lambda xp, x, a, u: xp.where((x[..., :2] < u[:2]).all(-1), xp.exp(x @ a), 0),
        lambda a, u: np.prod(np.expm1(a * np.append(u[:2], np.ones(len(a) - 2))) / a),
        4,
    ),
}


def corner_peak(a, u):
    def along(t):
        return stats.gamma.pdf(t, len(a) + 1) * np.prod(-np.expm1(-a * t) / (a * t))

    return integrate.quad(along, 0, 200, epsabs=0, epsrel=1e-12, points=[1, 10, 40])[0]


def bump(xp, x, centre, width):
    return xp.exp(-((x - centre) ** 2).sum(-1) / width**2 / 2)


def two_peaks(xp, x, a, u):
    width = 0.04 * len(a) ** 0.5
    return bump(xp, x, 0.3, width) + bump(xp, x, 0.7, width)


def two_peaks_exact(a, u):
    width = 0.04 * len(a) ** 0.5
    return 2 * (np.diff(stats.norm.cdf([0, 1], 0.3, width))[0] * width * (2 * np.pi) ** 0.5) ** len(
        a
    )


def ridge_exact(a, u):
    """By the Fourier transform of the Gaussian profile."""

    def along(t):
        return np.exp(-(t**2) / 4) * np.prod(np.sinc(a * t / 2 / np.pi)) / np.pi**0.5

    return integrate.quad(along, 0, 14, epsabs=0, epsrel=1e-12, limit=200)[0]


def half_space_exact(a, u):
    """Irwin and Hall's law, in whole numbers."""
    d = len(a)
    terms = [(-1) ** k * math.comb(d, k) * (2 * d - 5 * k) ** d for k in range(2 * d // 5 + 1)]
    return sum(terms) / (5**d * math.factorial(d))


ENTANGLED = {
    "corner peak": Family(lambda xp, x, a, u: (1 + x @ a) ** -(len(a) + 1.0), corner_peak, 2),
    "two peaks": Family(two_peaks, two_peaks_exact, 1),
    "ridge": Family(lambda xp, x, a, u: xp.exp(-(((x - 0.5) @ a) ** 2)), ridge_exact, 25),
    "half-space": Family(lambda xp, x, a, u: 1.0 * (x.mean(-1) < 0.4), half_space_exact, 1),
}
