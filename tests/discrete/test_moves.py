"""Discrete parameters that cannot be summed out are moved, with no set-up."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from scipy import special, stats

import stochax as sx
from stochax.mcmc._kernels.discrete import Sweep
from tests.support import assert_mean, quietly

one_of = sx.constraints.one_of


def checked(count):
    """Counts without end, few values, and many values in a window."""
    rate = {0: 40, 3: 1, 30: 25}[count]
    draws = np.random.default_rng(0).poisson(rate, (60_000, 2))
    draws = draws[(draws < (count or np.inf)).all(1)][:20_000]

    def logdensity(z):
        return poisson.logpmf(z, rate).sum()

    return quietly(sx.mcmc.check_invariance, Sweep(((0, count),)), logdensity, draws, key=0)


@pytest.mark.parametrize("count", [0, 3, 30])
def test_a_sweep_leaves_its_target_invariant(count):
    assert checked(count)


@pytest.mark.slow
def test_that_check_fails_if_the_window_is_always_centred(monkeypatch):
    monkeypatch.setattr(Sweep, "_window", lambda _, __, ___, value, ____: value + np.arange(8) - 4)
    assert not checked(0)


@pytest.mark.slow
def test_variable_selection_agrees_with_all_models(x64):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 4))
    y = x @ [0.5, 0, 0.3, 0] + rng.normal(size=30)

    def logdensity(p):
        return norm.logpdf(p["slope"]).sum() + norm.logpdf(y, x @ (p["used"] * p["slope"])).sum()

    init = {"slope": np.zeros(4), "used": np.zeros(4, bool)}
    fit = sx.sample(logdensity, init, constraints={"used": one_of([False, True])}, key=0)
    models = np.array([*itertools.product([0, 1], repeat=4)])
    logs = [stats.multivariate_normal.logpdf(y, cov=np.eye(30) + x * m @ x.T) for m in models]
    assert "Gibbs sampling moves used" in str(fit)
    assert fit.draws["used"].dtype == bool
    assert "step_size" in fit.stats
    assert_mean(fit.draws["used"], special.softmax(logs) @ models)


@pytest.mark.slow
def test_the_real_part_keeps_its_learned_coordinates():
    def logdensity(p):
        funnel = norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum()
        return funnel - (p["z"].sum() - p["v"] / 6) ** 2 / 8 - p["z"] @ p["z"] / 200

    init = {"v": 0.0, "x": np.zeros(9), "z": np.zeros(3), "w": np.full(2, 4)}
    limits = {"z": one_of(range(-6, 7)), "w": one_of([0.25, 4])}
    fit = sx.sample(logdensity, init, constraints=limits, key=0)
    grid, z = (
        np.linspace(-15, 15, 600, endpoint=False) + 0.025,
        np.indices([13] * 3).reshape(3, -1) - 6,
    )
    logs = -((z.sum(0) - grid[:, None] / 6) ** 2) / 8 - (z**2).sum(0) / 200
    shares = special.softmax(special.logsumexp(logs, 1) + stats.norm.logpdf(grid, 0, 3))
    assert all(words in str(fit) for words in ("sum over w", "moves z", "In warm-up"))
    assert_mean(fit.draws["v"] < -3, shares[grid < -3].sum())
    assert_mean(fit.draws["w"], 2.125)


@pytest.mark.slow
def test_a_discrete_parameter_may_set_a_limit():
    limits = {"k": one_of([1, 2, 4]), "x": sx.constraints.interval(0, lambda p: p["k"])}
    fit = sx.sample(lambda p: -p["x"], {"k": 2, "x": 0.5}, constraints=limits, key=0)
    masses = 1 - np.exp(-np.array([1, 2, 4]))
    assert (fit.draws["x"] < fit.draws["k"]).all()
    assert_mean(fit.draws["k"], masses @ [1, 2, 4] / masses.sum())
