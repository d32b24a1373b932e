"""`sample` as a user meets it: structure, keys, dtypes and compiling once."""

import collections
import gc
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import stochax as sx
from stochax.mcmc._engine import rounds
from tests.support import assert_moments, normal, quietly

Pair = collections.namedtuple("Pair", "left right")


@pytest.mark.slow
def test_regression_agrees_with_its_closed_form():
    def logdensity(p, x, y):
        return norm.logpdf(y, p["intercept"] + p["slope"] * x, p["sigma"]).sum()

    x = np.linspace(1990, 2020, 40)
    y = 3 + 0.02 * x + np.random.default_rng(0).normal(scale=0.1, size=40)
    start = {"slope": 0.0, "intercept": 0.0, "sigma": 1.0}
    constraints = {"sigma": sx.constraints.positive}
    fit = sx.sample(logdensity, start, args=(x, y), key=0, constraints=constraints)

    line, freedom = stats.linregress(x, y), 40 - 3  # flat priors give Student and inverse gamma
    residual = np.sum((y - line.intercept - line.slope * x) ** 2)
    variance = stats.invgamma(freedom / 2, scale=residual / 2)
    assert_moments(fit.draws["slope"], line.slope, line.stderr**2 * 38 / (freedom - 2))
    assert_moments(fit.draws["sigma"] ** 2, variance.mean(), variance.var())
    assert list(fit.draws) == fit.summary().names == ["slope", "intercept", "sigma"]
    assert fit.num_gradients > fit.stats["num_gradients"].sum() + 4 * fit.num_warmup


@pytest.mark.slow
@pytest.mark.parametrize("method", [sx.mcmc.MALA(), sx.mcmc.RandomWalk()], ids=repr)
def test_tuned_metropolis_kernels_learn_scales_and_correlations(method):
    covariance = np.array([[1e-4, 0.95], [0.95, 1e4]])

    def logdensity(x):
        return jax.scipy.stats.multivariate_normal.logpdf(x, np.array([3.0, 50]), covariance)

    fit = sx.sample(logdensity, [0, 0], key=0, method=method, thin=5)
    assert_moments(fit.draws, [3, 50], np.diag(covariance))
    assert (fit.num_gradients > 0) == method.uses_gradient
    assert "energy" not in fit.stats


def test_given_settings_are_used_as_they_are():
    fit = sx.sample(
        normal, 0.0, args=(0.0, 10.0), key=0, method=sx.mcmc.RandomWalk(12.0), draws=5000
    )
    assert_moments(fit.draws, 0, 100)
    assert fit.stats["acceptance"].mean() == pytest.approx(
        2 / np.pi * np.arctan(2 / 1.2), abs=0.015
    )
    assert "step_size" not in fit.stats


@pytest.mark.slow
@pytest.mark.float64
def test_any_pytree_comes_back_in_its_structure_and_dtypes():
    init = {"pair": Pair(0, np.zeros((2, 3), np.float32)), "rest": ([0, 0], np.float64(0), None)}

    def logdensity(p):
        assert p["pair"].right.dtype == np.float32
        return sum(normal(leaf, loc) for loc, leaf in enumerate(jax.tree.leaves(p)))

    fit = sx.sample(logdensity, init, key=0, chains=3, draws=700)
    assert jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), fit.draws) == {
        "pair": Pair(((3, 700), np.float64), ((3, 700, 2, 3), np.float32)),
        "rest": (((3, 700, 2), np.float64), ((3, 700), np.float64), None),
    }
    for loc, leaf in enumerate(jax.tree.leaves(fit.draws)):
        assert_moments(leaf, loc, 1)
    assert fit.summary().names[:2] == ["pair.left", "pair.right[0,0]"]


@pytest.mark.slow
def test_a_float32_start_stays_float32_with_x64_on():
    fit = sx.sample(normal, np.zeros(2, np.float32), args=(np.ones(2),), key=0)
    assert fit.draws.dtype == np.float32
    assert_moments(fit.draws, 1, 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_float64_start_becomes_float32_with_x64_off():
    fit = sx.sample(normal, np.zeros(2), key=0)
    assert fit.draws.dtype == np.float32
    assert_moments(fit.draws, 0, 1)


@pytest.mark.parametrize(
    ("integers", "floats"), [(0, 0.0), ([0, 0], np.zeros(2)), (np.zeros(2, int), jnp.zeros(2))]
)
def test_integer_starts_give_the_draws_of_float_starts(integers, floats):
    first, second = (sx.sample(normal, init, key=0).draws for init in (integers, floats))
    np.testing.assert_array_equal(first, second)


@pytest.mark.slow
def test_the_key_alone_decides_the_draws(monkeypatch):
    def draws(key=5, **settings):
        return sx.sample(normal, [0, 0], key=key, **settings).draws

    expected = draws()
    assert len(np.unique(expected[:, -1, 0])) == 4
    assert not np.isin(draws(6), expected).any()
    np.testing.assert_array_equal(draws(jax.random.key(5)), expected)
    np.testing.assert_array_equal(draws(jax.random.PRNGKey(5)), expected)
    np.testing.assert_array_equal(draws(progress=True), expected)
    np.testing.assert_array_equal(draws(draws=1500)[:, :1000], expected)
    np.testing.assert_array_equal(draws(draws=500, thin=2), expected[:, 1::2])
    monkeypatch.setattr(rounds, "_ROUND_SIZE", 400)
    np.testing.assert_array_equal(draws(), expected)


@pytest.mark.slow
def test_fifty_data_sets_compile_once_and_hold_no_memory(compilations):
    traces = []

    def logdensity(mean, y):
        traces.append(None)
        return normal(y, mean)

    def run(seed):
        y = np.random.default_rng(seed).normal(seed, size=25)
        limits = sx.constraints.interval(-100 - seed, 100)
        fit = quietly(sx.sample, logdensity, 0.0, args=(y,), constraints=limits, key=seed)
        assert_moments(fit.draws, y.mean(), 1 / 25)

    run(0)
    assert (len(compilations), len(traces)) == (2, 2)
    for seed in range(1, 45):
        run(seed)
    tracemalloc.start()
    arrays = len(jax.live_arrays())
    for seed in range(45, 50):
        run(seed)
    gc.collect()
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (len(compilations), len(traces)) == (2, 51)
    assert held < 160_000  # the draws alone of these five runs
    assert len(jax.live_arrays()) <= arrays + 10


def test_new_run_lengths_and_settings_compile_nothing(compilations):
    sx.sample(normal, 0.0, key=0, method=sx.mcmc.MALA(0.8))
    before = len(compilations)
    sx.sample(normal, 1.0, key=1, method=sx.mcmc.MALA(0.9), chains=3, warmup=7, draws=900, thin=2)
    assert len(compilations) == before


def test_changed_captured_data_are_not_answered_from_the_cache():
    loc = np.zeros(1)

    @jax.jit
    def helper(x):
        return normal(x, loc[0])

    def logdensity(x):
        return helper(x)

    for loc[0] in (0, 5):
        assert_moments(sx.sample(logdensity, 0.0, key=0, method=sx.mcmc.MALA(0.9)).draws, loc[0], 1)
