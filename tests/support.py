"""Targets and assertions that many tests share. Sharing a target also shares its compilation."""

import os
import subprocess
import sys
import textwrap
import warnings
from pathlib import Path
from typing import NamedTuple

import arviz
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import stochax as sx

ROOT = Path(__file__).parent.parent
SIGMAS = 4.5
"""A right answer misses by this many standard errors about once in 150,000 checks."""


def normal(x, loc=0.0, scale=1.0):
    return -0.5 * jnp.sum(((x - loc) / scale) ** 2)


def two_modes(x, log_weight, scale):
    """One mode at −1.5, and one at 1.5 with exp(log_weight) times its mass."""
    first = norm.logpdf(x, -1.5, 0.1).sum()
    return jnp.logaddexp(first, log_weight + norm.logpdf(x, 1.5, scale).sum())


class Normal(NamedTuple):
    """The least that a distribution needs."""

    loc: float
    scale: float

    def sample(self, key, shape):
        return self.loc + self.scale * jax.random.normal(key, shape)

    def log_prob(self, x):
        return norm.logpdf(x, self.loc, self.scale)


def advance(kernel, target, starts, steps):
    """Where many chains are after some steps from these positions, and what happened."""

    def run(key, start):
        _, draws, info = sx.mcmc.scan(
            kernel, key, kernel.init(start, target), target, 1, thin=steps
        )
        return jax.tree.map(lambda leaf: leaf[0], (draws, info))

    return jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), len(starts)), starts)


def mcse(series):
    return np.asarray(arviz.mcse(series)).item()  # which has an axis if Numba is installed


def assert_mean(draws, expected):
    """Each mean is within Monte Carlo error of the truth. The error is ArviZ's, not ours."""
    draws = np.asarray(draws, float)
    expected = np.broadcast_to(expected, draws.shape[2:])
    for index in np.ndindex(expected.shape):
        series = draws[(..., *index)]
        assert abs(series.mean() - expected[index]) < SIGMAS * mcse(series), index


def assert_moments(draws, mean, variance):
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, variance)


def assert_same_law(ours, theirs):
    """Two dicts of draws have the same names, means and spreads, within both their errors."""
    assert set(ours) == set(theirs)
    for name in ours:
        assert ours[name].shape[2:] == theirs[name].shape[2:]
        for index in np.ndindex(ours[name].shape[2:]):
            pair = [np.asarray(each[name], float)[(..., *index)] for each in (ours, theirs)]
            if np.ptp(pair[1]) < 1e-9:
                np.testing.assert_allclose(pair[0], pair[1][0, 0], atol=1e-9)
                continue
            for first, second in (pair, [abs(x - pair[1].mean()) for x in pair]):
                error = np.hypot(mcse(first), mcse(second))
                assert abs(first.mean() - second.mean()) < SIGMAS * error, (name, index)


def quietly(function, *arguments, **settings):
    """Call something that may warn. The warnings stay on its result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sx.StochaxWarning)
        return function(*arguments, **settings)


def warned(fit):
    return {warning.code: warning.message for warning in fit.warnings}


def python(program, *arguments, **environment):
    """The command and environment that run a program in a new process."""
    command = [sys.executable, "-c", textwrap.dedent(program), *map(str, arguments)]
    return {"args": command, "env": {**os.environ, "PYTHONPATH": str(ROOT), **environment}}


def run_python(program, *arguments, **environment):
    """What a program prints in a new process."""
    call = python(program, *arguments, **environment)
    done = subprocess.run(**call, capture_output=True, text=True, timeout=600, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def follows(draws, cdf):
    """Whether independent draws pass Kolmogorov's test, at the same level."""
    return stats.kstest(np.asarray(draws, float), cdf).pvalue > 2 * stats.norm.sf(SIGMAS)


def assert_share(hits, probability):
    error = np.sqrt(probability * (1 - probability) / np.size(hits))
    assert abs(np.mean(np.asarray(hits)) - probability) < SIGMAS * error


def assert_estimates(estimate, truth, within=np.inf):
    """Right within its own error, which is below ``within``. A few nets have Student's tails."""
    limit = stats.t.isf(1e-3 / 2 / np.size(truth), 5)
    assert np.all(np.abs(estimate.value - np.asarray(truth)) <= limit * estimate.stderr), estimate
    assert np.all(estimate.stderr < within), estimate
