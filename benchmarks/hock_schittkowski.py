"""Problems of Hock and Schittkowski (1981), with their standard starts and lowest values.

Functions take the parameters one by one. ``zero`` and ``positive`` return lists of conditions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, log, sin

INF, R2 = np.inf, 2**0.5


class Problem(NamedTuple):
    f: Callable
    start: list
    lowest: float
    zero: Callable | None = None
    positive: Callable | None = None
    bounds: tuple = (-INF, INF)

    def objective(self, x):
        return self.f(*x)

    def conditions(self):
        """Pairs of whether it is an equality, and a function of a vector."""
        given = [(True, self.zero), (False, self.positive)]
        return [(kind, lambda x, g=g: jnp.array(g(*x))) for kind, g in given if g]

    def is_solved_by(self, x, tolerance=1e-6):
        """Feasible for its scale, and as low as the published value."""
        x = np.asarray(x, float)
        for equality, function in self.conditions():
            values = np.asarray(function(x))
            scale = 1 + np.abs(np.asarray(function(x * 1.001)) - values) * 1000
            if not np.all((np.abs(values) if equality else -values) <= tolerance * scale):
                return False
        return bool(self.objective(x) <= self.lowest + 10 * tolerance * max(abs(self.lowest), 0.1))


def _rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def _74(a, b, c, d):
    return [
        1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
        1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
        1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8,
    ]


def _100(a, b, c, d, e, f, g):
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def _100_positive(a, b, c, d, e, f, g):
    return [
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    ]


def _106(a, b, c, d, e, f, g, h):
    return [
        1 - 0.0025 * (d + f),
        1 - 0.0025 * (e + g - d),
        1 - 0.01 * (h - e),
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    ]


def _83(a, b, c, d, e):
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    return [u, 92 - u, v - 90, 110 - v, w - 20, 25 - w]


def _78(a, b, c, d, e):
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


# fmt: off
PROBLEMS = {
    6: Problem(lambda a, b: (1 - a) ** 2, [-1.2, 1], 0, lambda a, b: [10 * (b - a**2)]),
    7: Problem(lambda a, b: log(1 + a**2) - b, [2, 2], -(3**0.5),
               lambda a, b: [(1 + a**2) ** 2 + b**2 - 4]),
    10: Problem(lambda a, b: a - b, [-10, 10], -1, None,
                lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1]),
    14: Problem(lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, [2, 2], 9 - 2.875 * 7**0.5,
                lambda a, b: [a - 2 * b + 1], lambda a, b: [1 - a**2 / 4 - b**2]),
    15: Problem(_rosenbrock, [-2, 1], 306.5, None, lambda a, b: [a * b - 1, a + b**2],
                (-INF, [0.5, INF])),
    19: Problem(lambda a, b: (a - 10) ** 3 + (b - 20) ** 3, [20.1, 5.84], -6961.81381, None,
                lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 - 100,
                              82.81 - (b - 5) ** 2 - (a - 6) ** 2], ([13, 0], 100)),
    26: Problem(lambda a, b, c: (a - b) ** 2 + (b - c) ** 4, [-2.6, 2, 2], 0,
                lambda a, b, c: [(1 + b**2) * a + c**4 - 3]),
    27: Problem(lambda a, b, c: 0.01 * (a - 1) ** 2 + (b - a**2) ** 2, [2, 2, 2], 0.04,
                lambda a, b, c: [a + c**2 + 1]),
    34: Problem(lambda a, b, c: -a, [0, 1.05, 2.9], -np.log(np.log(10)), None,
                lambda a, b, c: [b - exp(a), c - exp(b)], (0, [100, 100, 10])),
    37: Problem(lambda a, b, c: -a * b * c, [10, 10, 10], -3456, None,
                lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c], (0, 42)),
    39: Problem(lambda a, b, c, d: -a, [2, 2, 2, 2], -1,
                lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    40: Problem(lambda a, b, c, d: -a * b * c * d, [0.8] * 4, -0.25,
                lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    43: Problem(lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
                [0] * 4, -44, None,
                lambda a, b, c, d: [8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
                                    10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
                                    5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d]),
    46: Problem(lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
                [R2 / 2, 1.75, 0.5, 2, 2], 0,
                lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]),
    56: Problem(lambda a, b, c, *_: -a * b * c,
                [1, 1, 1, *[np.arcsin(4.2**-0.5)] * 3, np.arcsin((5 / 7.2) ** 0.5)], -3.456,
                lambda a, b, c, d, e, f, g: [a - 4.2 * sin(d) ** 2, b - 4.2 * sin(e) ** 2,
                                             c - 4.2 * sin(f) ** 2,
                                             a + 2 * b + 2 * c - 7.2 * sin(g) ** 2]),
    61: Problem(lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c, [0] * 3,
                -143.6461422, lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11]),
    64: Problem(lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
                [1] * 3, 6299.842428, None, lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c],
                (1e-5, INF)),
    71: Problem(lambda a, b, c, d: a * d * (a + b + c) + c, [1, 5, 5, 1], 17.0140173,
                lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
                lambda a, b, c, d: [a * b * c * d - 25], (1, 5)),
    72: Problem(lambda a, b, c, d: 1 + a + b + c + d, [1] * 4, 727.67937, None,
                lambda a, b, c, d: [0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d,
                                    0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d],
                (0.001, [4e5, 3e5, 2e5, 1e5])),
    74: Problem(lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3, [0] * 4,
                5126.4981, _74, lambda a, b, c, d: [d - c + 0.55, c - d + 0.55],
                ([0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55])),
    78: Problem(lambda a, b, c, d, e: a * b * c * d * e, [-2, 1.5, 2, -1, -1], -2.91970041, _78),
    83: Problem(lambda a, b, c, d, e: 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a
                - 40792.141, [78, 33, 27, 27, 27], -30665.53867, None, _83,
                ([78, 33, 27, 27, 27], [102, 45, 45, 45, 45])),
    100: Problem(_100, [1, 2, 0, 4, 0, 1, 1], 680.6300573, None, _100_positive),
    106: Problem(lambda a, b, c, *_: a + b + c, [5000, 5000, 5000, 200, 350, 150, 225, 425],
                 7049.330923, None, _106,
                 ([100, 1000, 1000, *[10] * 5], [*[10000] * 3, *[1000] * 5])),
}
# fmt: on
