"""Test integrals on a line, each as ``f(xp, x)`` with its limits and its value.

They are Kahaner's (1971) 21 and the 15 of Bailey, Jeyabalan and Li (2005). Kahaner's values are
closed forms where those exist, and otherwise sums of Gauss's rule over 4,000 equal panels.
"""

import numpy as np
from scipy import special

PI, INF = np.pi, np.inf


def _by_panels(f, low, high):
    nodes, weights = np.polynomial.legendre.leggauss(20)
    width = (high - low) / 4000
    x = low + width * (np.arange(4000)[:, None] + (nodes + 1) / 2)
    return float(np.sum(f(np, x) @ weights) * width / 2)


def _spikes(xp, x):
    widths = [(10, 0.2, 2), (100, 0.4, 4), (1000, 0.6, 6)]
    return sum(
        (2 / (1 + xp.exp(-2 * abs(k * (x - c))))) ** p * xp.exp(-p * abs(k * (x - c)))
        for k, c, p in widths
    )


def _waves(xp, x):
    inner = xp.cos(x) + 3 * xp.sin(x) + 2 * xp.cos(2 * x) + 3 * xp.sin(2 * x) + 3 * xp.cos(3 * x)
    return xp.cos(inner)


_KAHANER = [
    (lambda xp, x: xp.exp(x), 0, 1, np.e - 1),
    (lambda xp, x: 1.0 * (x >= 0.3), 0, 1, 0.7),
    (lambda xp, x: xp.sqrt(x), 0, 1, 2 / 3),
    (lambda xp, x: 0.92 * xp.cosh(x) - xp.cos(x), -1, 1, 1.84 * np.sinh(1) - 2 * np.sin(1)),
    (lambda xp, x: 1 / (x**4 + x**2 + 0.9), -1, 1, None),
    (lambda xp, x: x**1.5, 0, 1, 0.4),
    (lambda xp, x: 1 / xp.sqrt(x), 0, 1, 2),
    (lambda xp, x: 1 / (1 + x**4), 0, 1, None),
    (lambda xp, x: 2 / (2 + xp.sin(10 * PI * x)), 0, 1, 2 / 3**0.5),
    (lambda xp, x: 1 / (1 + x), 0, 1, np.log(2)),
    (lambda xp, x: 1 / (1 + xp.exp(x)), 0, 1, 1 + np.log(2 / (1 + np.e))),
    (lambda xp, x: x / (xp.exp(x) - 1), 0, 1, None),
    (lambda xp, x: xp.sin(100 * PI * x) / (PI * x), 0.1, 1, None),
    (lambda xp, x: 50**0.5 * xp.exp(-50 * PI * x**2), 0, 10, 0.5),
    (lambda xp, x: 25 * xp.exp(-25 * x), 0, 10, 1),
    (lambda xp, x: 50 / (PI * (2500 * x**2 + 1)), 0, 10, np.arctan(500) / PI),
    (lambda xp, x: 50 * (xp.sin(50 * PI * x) / (50 * PI * x)) ** 2, 0.01, 1, None),
    (_waves, 0, PI, None),
    (lambda xp, x: xp.log(x), 0, 1, -1),
    (lambda xp, x: 1 / (x**2 + 1.005), -1, 1, 2 * np.arctan(1.005**-0.5) / 1.005**0.5),
    (_spikes, 0, 1, None),
]
_BAILEY = [
    (lambda xp, x: x * xp.log(1 + x), 0, 1, 1 / 4),
    (lambda xp, x: x**2 * xp.arctan(x), 0, 1, (PI - 2 + 2 * np.log(2)) / 12),
    (lambda xp, x: xp.exp(x) * xp.cos(x), 0, PI / 2, np.expm1(PI / 2) / 2),
    (
        lambda xp, x: xp.arctan(xp.sqrt(2 + x**2)) / (1 + x**2) / xp.sqrt(2 + x**2),
        0,
        1,
        5 * PI**2 / 96,
    ),
    (lambda xp, x: xp.sqrt(x) * xp.log(x), 0, 1, -4 / 9),
    (lambda xp, x: xp.sqrt(1 - x**2), 0, 1, PI / 4),
    (
        lambda xp, x: xp.sqrt(x) / xp.sqrt(1 - x**2),
        0,
        1,
        2 * PI**0.5 * special.gamma(0.75) / special.gamma(0.25),
    ),
    (lambda xp, x: xp.log(x) ** 2, 0, 1, 2),
    (lambda xp, x: xp.log(xp.cos(x)), 0, PI / 2, -PI * np.log(2) / 2),
    (lambda xp, x: xp.sqrt(xp.tan(x)), 0, PI / 2, PI / 2**0.5),
    (lambda xp, x: 1 / (1 + x**2), 0, INF, PI / 2),
    (lambda xp, x: xp.exp(-x) / xp.sqrt(x), 0, INF, PI**0.5),
    (lambda xp, x: xp.exp(-(x**2) / 2), 0, INF, (PI / 2) ** 0.5),
    (lambda xp, x: xp.exp(-x) * xp.cos(x), 0, INF, 1 / 2),
    (lambda xp, x: xp.sin(x) / x, 0, INF, PI / 2),
]
CLASSICS = {
    f"{author} {number}": (f, low, high, _by_panels(f, low, high) if value is None else value)
    for author, table in [("Kahaner", _KAHANER), ("Bailey", _BAILEY)]
    for number, (f, low, high, value) in enumerate(table, 1)
}
