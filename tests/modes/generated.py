"""Random targets with several modes, whose weights and evidence are known."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import stochax as sx
from tests.support import quietly

PERIODS, AMPLITUDE = (1.5, 100.0), 5.0


class Generated(NamedTuple):
    """``shares`` gives each draw's share in each region, whose means should be the ``weights``."""

    logdensity: Callable[..., Any]
    init: Any
    args: tuple[Any, ...]
    constraints: Any
    shares: Callable[[Any], np.ndarray]
    weights: np.ndarray
    log_evidence: float

    def sample(self, key=0, **settings):
        settings = {"args": self.args, "constraints": self.constraints} | settings
        return quietly(sx.sample, self.logdensity, self.init, key=key, **settings)

    def error(self, fit):
        return np.abs(self.shares(fit.draws).mean((0, 1)) - self.weights).max()


def _terms(x, weights, centres, widths):
    return jnp.log(weights) + norm.logpdf(x, centres, widths).sum(-1)


def stacked(x, *args):
    return jax.nn.logsumexp(_terms(x, *args))


def in_pairs(x, *args):
    return functools.reduce(jnp.logaddexp, _terms(x, *args))


def bumps_at(weights, centres, widths, form=stacked):
    def shares(x):
        logs = np.log(weights) + stats.norm.logpdf(x[..., None, :], centres, widths).sum(-1)
        return special.softmax(logs, -1)

    args = weights, centres, widths
    return Generated(form, np.zeros(centres.shape[1]), args, None, shares, weights, 0.0)


def bumps(seed):
    """Two to six normal bumps in 2 to 40 dimensions, with widths up to twenty times apart."""
    rng = np.random.default_rng(seed)
    count, size = rng.integers(2, 7), rng.choice([2, 3, 6, 12, 25, 40])
    widths = np.exp(rng.uniform(-2.8, -0.4, (count, 1)) + rng.uniform(-0.3, 0.3, (count, size)))
    weights, centres = rng.dirichlet(np.full(count, 3.0)), rng.uniform(-4, 4, (count, size))
    return bumps_at(weights, centres, widths, (stacked, in_pairs)[seed % 2])


def waves(p, t, y):
    phase = 2 * jnp.pi * t[:, None] / p["period"]
    mean = jnp.sin(phase) @ p["sine"] + jnp.cos(phase) @ p["cosine"]
    prior = norm.logpdf(p["sine"], 0, AMPLITUDE) + norm.logpdf(p["cosine"], 0, AMPLITUDE)
    prior -= jnp.log(p["period"] * np.log(PERIODS[1] / PERIODS[0]))
    return prior.sum() + norm.logpdf(y, mean).sum()


def sinusoid_in(t, y, start=10.0):
    """The amplitudes are integrated out exactly, and the frequency on a grid."""
    grid, step = np.linspace(1 / PERIODS[1], 1 / PERIODS[0], 100_000, retstep=True)
    phase = 2 * np.pi * grid[:, None] * t
    design = np.stack([np.sin(phase), np.cos(phase)], 1)
    precision, pull = design @ design.mT + np.eye(2) / AMPLITUDE**2, (design @ y)[..., None]
    logs = (pull * np.linalg.solve(precision, pull)).sum((1, 2)) / 2 + stats.norm.logpdf(y).sum()
    logs -= np.linalg.slogdet(precision * AMPLITUDE**2)[1] / 2
    logs += np.log(step / grid / np.log(PERIODS[1] / PERIODS[0]))
    valleys = np.flatnonzero(np.diff(np.sign(np.diff(logs))) > 0) + 1
    weights = np.add.reduceat(special.softmax(logs), [0, *valleys])

    def shares(p):
        return np.searchsorted(grid[valleys], 1 / p["period"]) == np.arange(len(weights))

    init = {"period": np.array([start]), "sine": np.zeros(1), "cosine": np.zeros(1)}
    limits = {"period": sx.constraints.interval(*PERIODS)}
    return Generated(waves, init, (t, y), limits, shares, weights, special.logsumexp(logs))


def sinusoid(seed):
    """A signal at 32 random times. If it is weak, several periods share the mass."""
    rng = np.random.default_rng(seed)
    t, period = np.sort(rng.uniform(-150, 150, 32)), np.exp(rng.uniform(np.log(4), np.log(60)))
    signal = rng.choice([1.5, 2.5, 5]) * np.sin(2 * np.pi * t / period + rng.uniform(0, 7))
    return sinusoid_in(t, signal + rng.normal(size=32))


KINDS = {"bumps": bumps, "sinusoid": sinusoid}
