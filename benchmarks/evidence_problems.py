"""Problems with several modes on which nested samplers are compared. Each prior is a box."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import stochax as sx

SPAN, VISITS, NOISE = 200.0, 48, 1.0


class Problem(NamedTuple):
    """``exact`` is the log evidence, where a grid gives it. ``truth`` made the data."""

    loglikelihood: Callable
    low: np.ndarray
    high: np.ndarray
    exact: float | None = None
    truth: np.ndarray | None = None

    def logdensity(self, x):
        return self.loglikelihood(x) - np.log(self.high - self.low).sum()

    def sample(self, key, start=None):
        box = sx.constraints.interval(self.low, self.high)
        start = (self.low + self.high) / 2 if start is None else start
        return sx.sample(self.logdensity, start, constraints=box, key=key)


def on_a_square(loglikelihood, low, high):
    edges = np.linspace(low, high, 2001)
    grid = np.stack(np.meshgrid(*[(edges[1:] + edges[:-1]) / 2] * 2), -1).reshape(-1, 2)
    exact = jax.nn.logsumexp(jax.vmap(loglikelihood)(grid)) - np.log(len(grid))
    return Problem(loglikelihood, np.full(2, low), np.full(2, high), float(exact))


def egg_box():
    """This and the shells are from Feroz, Hobson and Bridges (2009)."""
    return on_a_square(lambda x: (2 + jnp.cos(x / 2).prod()) ** 5, 0.0, 10 * np.pi)


def shells():
    def loglikelihood(x):
        radii = jnp.linalg.norm(x - np.array([[-3.5, 0], [3.5, 0]]), axis=1)
        return jax.nn.logsumexp(norm.logpdf(radii, 2, 0.1))

    return on_a_square(loglikelihood, -6.0, 6.0)


def velocity(t, log_period, cosine, sine, h, k):
    """A star's radial velocity, to first order in the orbit's eccentricity (h, k)."""
    turn = jnp.exp(2j * np.pi * t * jnp.exp(-log_period))
    return ((cosine - 1j * sine) * turn * (1 + (k - 1j * h) * turn)).real


def planets(count, seed=0):
    """Periods of 5 to 100 days, and an offset. The prior lets two planets swap their labels."""
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(-SPAN / 2, SPAN / 2, VISITS))
    high = np.array([np.log(100), 10, 10, 0.3, 0.3])
    low = np.array([np.log(5), *-high[1:]])

    def mean(x):
        return x[-1] + jax.vmap(lambda own: velocity(t, *own))(x[:-1].reshape(count, 5)).sum(0)

    low, high = np.append(np.tile(low, count), -5), np.append(np.tile(high, count), 5)
    truth = low + (high - low) * rng.uniform(0.15, 0.85, len(low))
    y = np.asarray(mean(truth)) + NOISE * rng.normal(size=VISITS)
    return Problem(lambda x: norm.logpdf(y, mean(x), NOISE).sum(), low, high, truth=truth)


PROBLEMS = {
    "egg-box": egg_box,
    "shells": shells,
    "one planet": lambda: planets(1),
    "two planets": lambda: planets(2),
}
