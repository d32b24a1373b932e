"""PyMC's ways of writing a model that need more than its JAX graph, against closed forms."""

import datetime

import jax
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims
import pytensor
import pytest
from scipy import stats

import stochax as sx
from tests.analysis.test_numpyro_models import GAPS, Y, on_grid
from tests.support import assert_moments, follows, quietly, warned

pytestmark = [
    pytest.mark.float64,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]
HITS = np.array([1, 1, 1, 0, 1, 0, 0, 0])


def built(write, **settings):
    with pm.Model(**settings) as model:
        write()
    return model


def approximate(model):
    return quietly(sx.approximate, sx.from_pymc(model), key=0, draws=400)


def unbounded_probability():
    pm.Binomial("y", 10, pm.Normal("x", 0.5, 1), observed=10)


def certain_row():
    pm.Bernoulli("y", pm.Uniform("x") ** np.arange(8), observed=HITS)


def ordered():
    pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered)


def named_axis():
    pymc.dims.Uniform("x", 2, 5, dims="kind")


def test_a_parameter_outside_its_range_has_no_density():
    model = jax.jit(sx.from_pymc(built(unbounded_probability)))
    assert model({"x": 1.01}) == -np.inf
    assert model({"x": 0.9}) == pytest.approx(stats.norm.logpdf(0.9, 0.5) + 10 * np.log(0.9))


@pytest.mark.slow
def test_a_probability_stays_below_one():
    fit = quietly(sx.sample, sx.from_pymc(built(unbounded_probability)), key=0)
    moments = on_grid(lambda p: stats.norm.logpdf(p, 0.5) + 10 * np.log(p), 1e-3, 1)
    assert_moments(fit.draws["x"], *moments)


def powers(a):
    return stats.bernoulli.logpmf(HITS, np.asarray(a)[..., None] ** np.arange(8)).sum(-1)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_branch_that_is_not_taken_spoils_no_derivative(dtype):
    with pytensor.config.change_flags(floatX=dtype):
        model = sx.from_pymc(built(certain_row))
    slope, bend = (jax.grad(lambda a: model({"x": a})), jax.hessian(lambda a: model({"x": a})))
    near, at = powers(0.7 + 1e-4 * np.arange(-1, 2)), np.array(0.7, dtype)
    assert jax.jit(slope)(at) == pytest.approx((near[2] - near[0]) / 2e-4, rel=1e-4)
    assert jax.jit(bend)(at) == pytest.approx(np.diff(near, 2)[0] / 1e-8, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("write", "moments"),
    [
        (ordered, (np.array([-1, 1]) / np.sqrt(np.pi), 1 - 1 / np.pi)),
        pytest.param(certain_row, on_grid(powers, 1e-3, 0.999), marks=pytest.mark.audit),
        pytest.param(named_axis, (3.5, 0.75), marks=pytest.mark.audit),
    ],
    ids=["ordered", "certain row", "named axis"],
)
def test_awkward_models_are_sampled(write, moments):
    model = sx.from_pymc(built(write, coords={"kind": ["a", "b"]}))
    assert_moments(sx.sample(model, key=0).draws["x"], *moments)


def test_what_is_random_is_refused_by_name():
    def minibatch():
        rows = pm.Minibatch(Y, batch_size=5)
        pm.Normal("y", pm.Normal("mu"), observed=rows, total_size=20)

    with pytest.raises(ValueError, match=r"'y' reads a pm\.Minibatch"):
        sx.from_pymc(built(minibatch))
    with pytest.raises(TypeError, match=r"'noisy' cannot be converted.*random"):
        sx.from_pymc(built(lambda: pm.Deterministic("noisy", pm.Normal.dist(pm.Normal("mu")))))


DAYS = pd.date_range("2020", periods=3)


@pytest.mark.parametrize(
    "labels",
    [
        DAYS,
        [datetime.date(2020, 1, day) for day in (1, 2, 3)],
        pytest.param(DAYS.tz_localize("UTC"), marks=pytest.mark.audit),
        pytest.param(DAYS.to_period(), marks=pytest.mark.audit),
        pytest.param(DAYS.values, marks=pytest.mark.audit),
        pytest.param(DAYS - DAYS[0], marks=pytest.mark.audit),
        pytest.param(["a", "a", "b"], marks=pytest.mark.audit),
    ],
    ids=["timestamps", "dates", "zoned", "periods", "datetime64", "durations", "repeated"],
)
def test_pymc_predicts_from_the_posterior_whatever_the_labels(labels):
    def write():
        pm.Normal("y", pm.Normal("mu", 0, 100, dims="day"), observed=[50, 60, 70], dims="day")

    fit = approximate(model := built(write, coords={"day": labels}))
    settings = {"random_seed": 0, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    simulated = pm.sample_posterior_predictive(fit.to_arviz(), model, **settings)
    assert_moments(simulated.posterior_predictive["y"].values - fit.draws["mu"], 0, 1)


def test_dates_are_labels_as_numpy_has_them():
    model = built(lambda: pm.Normal("mu", dims="day"), coords={"day": DAYS})
    np.testing.assert_array_equal(sx.from_pymc(model)._subject.labels.coords["day"], DAYS.values)


@pytest.mark.slow
def test_only_what_was_observed_is_scored():
    def write():
        mu, gappy = pm.Normal("mu", 0, 10), np.where(GAPS, np.nan, Y)
        pm.Normal("single", mu, observed=gappy)
        pm.MvNormal("pairs", mu * np.ones(2), np.eye(2), observed=gappy.reshape(10, 2))
        pm.Potential("censored", pm.logp(pm.Normal.dist(mu), Y[:5]))
        pm.Potential("pull", -0.5 * mu**2)

    fit = approximate(built(write))
    loo = quietly(fit.loo)
    assert len(loo.pointwise) == 16 + 6
    first, second = (x.message for x in loo.warnings if x.code == "partial_likelihood")
    assert "'pairs_observed' has 4 vectors" in first
    assert "factor 'censored' seems" in second
    assert fit.summary().row("single[1]")["mcse"] == 0
    assert "partial_likelihood" in warned(quietly(sx.compare, [fit, fit]))


def test_the_prior_has_its_terms_and_its_draws_and_new_data_change_nothing():
    def write():
        pm.Normal("y", pm.Gamma("mu", 3, pm.Data("rate", 2.0)), observed=pm.Data("seen", Y))

    subject = sx.from_pymc(model := built(write))._subject
    pm.set_data({"rate": 9.0, "seen": Y + 1}, model)
    assert follows(subject.draw_prior(0, 2000)["mu"], stats.gamma(3, scale=0.5).cdf)
    parts = jax.jit(subject.at)({"mu": 1.0})
    assert parts.logprior["mu"] == pytest.approx(stats.gamma.logpdf(1, 3, scale=0.5))
    np.testing.assert_allclose(parts.loglikelihood["y"], stats.norm.logpdf(Y, 1))
