"""Functions and helpers that the tests of all optimisers share."""

import jax
import jax.numpy as jnp
import numpy as np

from tests.support import quietly

MATRIX = np.array([[4.0, 1.0, 0.5], [1.0, 3.0, -1.0], [0.5, -1.0, 2.0]])
CENTRE = np.array([1.0, -2.0, 0.5])
LIPSCHITZ = np.linalg.eigvalsh(MATRIX)[-1]


def quadratic(x):
    return (x - CENTRE) @ MATRIX @ (x - CENTRE) / 2


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock_residuals(x):
    return 10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]


def decay(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) + p[2] - y


def decay_data(seed=0, noise=0.05):
    t = np.linspace(0, 5, 40)
    return t, 3 * np.exp(-0.8 * t) + 0.5 + noise * np.random.default_rng(seed).normal(size=40)


class Recorder:
    """A function that notes each point at which it is really evaluated."""

    def __init__(self, function):
        points = []

        def recorded(x, *args):
            jax.debug.callback(lambda x: points.append(np.array(x)), x)
            return function(x, *args)

        self._points, self._recorded = points, recorded

    def run(self, verb, *arguments, **settings):
        """The result of a solve, and the points that it evaluated."""
        self._points.clear()
        result = quietly(verb, self._recorded, *arguments, **settings)
        jax.effects_barrier()
        return result, np.array(self._points)
