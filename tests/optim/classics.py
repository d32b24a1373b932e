"""Residuals from Moré, Garbow and Hillstrom (1981), with their starts and each published Σr²."""

import jax.numpy as jnp
import numpy as np


def freudenstein_roth(x):
    a, b = x
    return jnp.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_scaled(x):
    return 1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001


def brown_scaled(x):
    return x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2


def beale(x):
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4))


def jennrich_sampson(x):
    i = np.arange(1.0, 11)
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


def helical_valley(x):
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return 10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]


def bard(x):
    u = np.arange(1.0, 16)
    y = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    return y - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def box(x):
    t = np.arange(1, 11) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def powell_singular(x):
    a, b, c, d = x
    return a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2


def wood(x):
    a, b, c, d = x
    valleys = 10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c
    return *valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def biggs(x):
    t = np.arange(1, 14) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


def watson(x):
    powers = (np.arange(1, 30) / 29)[:, None] ** np.arange(len(x))
    slope = powers[:, :-1] @ (np.arange(1, len(x)) * x[1:])
    return slope - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1


def penalty(x):
    return 1e-5**0.5 * (x - 1), x @ x - 0.25


def variably_dimensioned(x):
    total = np.arange(1, len(x) + 1) @ (x - 1)
    return x - 1, total, total**2


def trigonometric(x):
    return len(x) - jnp.cos(x).sum() + np.arange(1, len(x) + 1) * (1 - jnp.cos(x)) - jnp.sin(x)


def brown_almost_linear(x):
    return x[:-1] + x.sum() - len(x) - 1, x.prod() - 1


def broyden_tridiagonal(x):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


PROBLEMS = [
    (freudenstein_roth, [0.5, -2], [0, 48.9842]),
    (powell_scaled, [0, 1], [0]),
    (brown_scaled, [1, 1], [0]),
    (beale, [1, 1], [0]),
    (jennrich_sampson, [0.3, 0.4], [124.362]),
    (helical_valley, [-1, 0, 0], [0]),
    (bard, [1, 1, 1], [8.21487e-3]),
    (box, [0, 10, 20], [0]),
    (powell_singular, [3, -1, 0, 1], [0]),
    (wood, [-3, -1, -3, -1], [0]),
    (brown_dennis, [25, 5, -5, -1], [85822.2]),
    (biggs, [1, 2, 1, 1, 1, 1], [0, 5.65565e-3]),
    (watson, [0] * 6, [2.28767e-3]),
    (watson, [0] * 9, [1.39976e-6]),
    (penalty, [1, 2, 3, 4], [2.24997e-5]),
    (variably_dimensioned, 1 - np.arange(1, 11) / 10, [0]),
    (trigonometric, [0.1] * 10, [0, 2.79506e-5]),
    (brown_almost_linear, [0.5] * 10, [0, 1]),
    (broyden_tridiagonal, [-1] * 10, [0]),
]
