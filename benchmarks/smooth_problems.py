"""Smooth test functions, by name: each is a function and a start.

The small ones are from Moré, Garbow and Hillstrom (1981), and the large ones from there and from
the CUTE collection (Bongartz, Conn, Gould and Toint, 1995).
"""

import jax.numpy as jnp
import numpy as np


def squares(*parts):
    return sum(jnp.sum(part**2) for part in parts)


def rosenbrock(x):
    return squares(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2])


def chained_rosenbrock(x):
    return squares(10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1])


def powell_scaled(x):
    return squares(1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001)


def brown_scaled(x):
    return squares(x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2)


def beale(x):
    return squares(np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4)))


def helical_valley(x):
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return squares(10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2])


def box(x):
    t = np.arange(1, 11) / 10
    return squares(jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t)))


def wood(x):
    a, b, c, d = x
    coupled = squares(10**0.5 * (b + d - 2), (b - d) / 10**0.5)
    return squares(10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c) + coupled


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    return squares((x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2)


def watson(x):
    powers = (np.arange(1, 30)[:, None] / 29) ** np.arange(len(x))
    slope = powers[:, :-1] @ (np.arange(1, len(x)) * x[1:])
    return squares(slope - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1)


def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    return squares(a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2)


def penalty(x):
    return squares(1e-5**0.5 * (x - 1), jnp.sum(x**2) - 0.25)


def variably_dimensioned(x):
    total = jnp.sum(np.arange(1, len(x) + 1) * (x - 1))
    return squares(x - 1, total, total**2)


def broyden_tridiagonal(x):
    padded = jnp.pad(x, 1)
    return squares((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1)


def tridia(x):
    return (x[0] - 1) ** 2 + jnp.sum(np.arange(2, len(x) + 1) * (2 * x[1:] - x[:-1]) ** 2)


def arwhead(x):
    return jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)


def engval(x):
    return jnp.sum((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3)


def liarwhd(x):
    return squares(2 * (x**2 - x[0]), x - 1)


def membrane(x):
    """The energy of a loaded square membrane, as in Poisson's equation."""
    side = round(len(x) ** 0.5)
    height = jnp.pad(x.reshape(side, side), 1)
    return squares(jnp.diff(height, axis=0), jnp.diff(height, axis=1)) / 2 - 5 * x.mean()


def logistic(x):
    """Ridge logistic regression on 1,000 rows with columns of unequal size."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1000, len(x))) * np.geomspace(0.1, 10, len(x))
    signs = np.sign(rows @ rng.normal(size=len(x)) + 30 * rng.logistic(size=1000))
    return jnp.sum(jnp.logaddexp(0, -signs * (rows @ x))) + squares(x) / 2


_STARTS = [
    (rosenbrock, [-1.2, 1]),
    (powell_scaled, [0, 1]),
    (brown_scaled, [1, 1]),
    (beale, [1, 1]),
    (helical_valley, [-1, 0, 0]),
    (box, [0, 10, 20]),
    (wood, [-3, -1, -3, -1]),
    (brown_dennis, [25, 5, -5, -1]),
    (watson, np.zeros(9)),
    (chained_rosenbrock, np.zeros(100)),
    (variably_dimensioned, 1 - np.arange(1, 101) / 100),
    (logistic, np.zeros(200)),
    (penalty, np.arange(1, 1001)),
    (chained_rosenbrock, np.zeros(1000)),
    (tridia, np.ones(10_000)),
    (rosenbrock, np.tile([-1.2, 1], 5000)),
    (powell_singular, np.tile([3, -1, 0, 1], 2500)),
    (broyden_tridiagonal, -np.ones(10_000)),
    (arwhead, np.ones(10_000)),
    (engval, np.full(10_000, 2)),
    (liarwhd, np.full(10_000, 4)),
    (membrane, np.zeros(10_000)),
]
PROBLEMS = {f"{f.__name__} {len(start):,}": (f, np.array(start, float)) for f, start in _STARTS}
