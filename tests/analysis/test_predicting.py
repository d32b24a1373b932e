"""Predictions from both bridges, ArviZ's checks on the export, and the options of a table."""

import functools

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from numpyro.contrib.control_flow import scan
from scipy import stats

import stochax as sx
from stochax._core.reporting.words import percent
from tests.support import assert_moments, normal

pytestmark = [pytest.mark.slow, pytest.mark.float64]

FARM, Y = np.array([0, 0, 1, 1, 1]), np.array([1.0, 2, -1, 0, -2])
COVARIANCE = 4 + np.eye(3)


def exact(farms):
    """The mean and the variance of a new row on each farm. The third farm is new."""
    cross = COVARIANCE[farms][:, FARM]
    gain = cross @ np.linalg.inv(COVARIANCE[FARM][:, FARM] + 0.25 * np.eye(5))
    return gain @ Y, 5.25 - np.sum(gain * cross, 1)


def by_numpyro():
    def model(farm, farms, y):
        mean = numpyro.sample("mean", dist.Normal(0, 2))
        with numpyro.plate("farm", farms):
            level = numpyro.sample("level", dist.Normal(mean))
        with numpyro.plate("row", len(farm)):
            numpyro.sample("y", dist.Normal(level[farm], 0.5), obs=y)

    fit = sx.sample(sx.from_numpyro(model, FARM, 2, Y), coords={"farm": ["Ash", "Elm"]}, key=0)
    return fit, {"farms": 3}


def by_pymc():
    import pymc as pm

    with pm.Model(coords={"farm": ["Ash", "Elm"]}) as model:
        level, farm = pm.Normal("level", pm.Normal("mean", 0, 2), dims="farm"), pm.Data("of", FARM)
        pm.Normal("y", level[farm], 0.5, observed=Y, shape=farm.shape)
    return sx.sample(sx.from_pymc(model), key=0), {}


@pytest.mark.parametrize("bridge", [by_numpyro, by_pymc])
def test_predictions_for_old_rows_new_groups_and_the_prior(bridge):
    fit, more = bridge()
    predict, name = functools.partial(fit.predict, key=1), "farm" if more else "of"
    assert [*predict().draws] == ["y"]
    assert_moments(predict().draws["y"], *exact(FARM))
    np.testing.assert_array_equal(predict().draws["y"], predict().draws["y"])
    assert_moments(predict(prior=True).draws["y"], 0, 5.25)

    new = predict({name: np.array([2, 0, 2])} | more, coords={"farm": ["Ash", "Elm", "Yew"]})
    assert_moments(new.draws["y"], *exact([2, 0, 2]))
    assert_moments(new.draws["y"][..., 0] - new.draws["y"][..., 2], 0, 0.5)
    np.testing.assert_array_equal(new.draws["level"][..., :2], fit.draws["level"])
    assert "level[Yew]" in new.summary().names
    assert predict().draws["y"].shape == (4, 1000, 5)

    with pytest.raises(ValueError, match="must begin with the fit's labels"):
        predict({name: FARM} | more, coords={"farm": ["Yew", "Ash", "Elm"]})
    with pytest.raises(ValueError, match="data names 'frm'"):
        predict({"frm": FARM})
    assert_checks_run(fit.to_arviz(predicted=predict()), "y")


def test_rows_with_no_plate_and_a_scan_are_simulated():
    def model(y):
        def step(before, row):
            level = numpyro.sample("level", dist.Normal(before))
            numpyro.sample("y", dist.Normal(level, 0.5), obs=row)
            return level, None

        numpyro.sample("other", dist.Normal(scan(step, 0.0, y)[0]), obs=y)

    fit = sx.sample(sx.from_numpyro(model, Y), key=0)
    drawn = fit.predict(key=0).draws
    assert_moments(drawn["y"] - fit.draws["level"], 0, 0.25)
    assert_moments(drawn["other"] - fit.draws["level"][..., -1:], np.zeros(5), 1)


def assert_checks_run(exported, name):
    if az.__version__.startswith("0."):
        assert np.isfinite(az.loo_pit(exported, y=name)).all()
        assert np.isfinite(az.psens(exported, component="prior").to_array()).all()
        az.plot_ppc(exported, num_pp_samples=5, var_names=[name])
    else:
        assert np.isfinite(az.loo_pit(exported)[name]).all()
        assert np.isfinite(az.psense_summary(exported)[["prior", "likelihood"]]).all(axis=None)
        az.plot_ppc_dist(exported, num_samples=5, var_names=[name])
        az.plot_ppc_tstat(exported, var_names=[name])
    plt.close("all")


def test_arviz_checks_a_model_in_plain_jax():
    y = np.random.default_rng(0).normal(size=30)
    model = sx.Model(norm.logpdf, lambda mean, y: norm.logpdf(y, mean))
    fit = sx.sample(model, 0.0, args=(y,), key=0)
    simulated = fit.derive(lambda key, mean: {"y": mean + jax.random.normal(key, (30,))}, key=1)
    exported = fit.to_arviz(predicted=simulated)
    np.testing.assert_allclose(exported.log_prior["prior"], stats.norm.logpdf(fit.draws))
    assert_checks_run(exported, "y")
    with pytest.raises(ValueError, match=r"fit\.derive with a key"):
        fit.predict(key=0)


def test_angles_are_exported_in_one_piece():
    fit = sx.sample(
        lambda x: -20 * jax.numpy.cos(x), 3.0, constraints=sx.constraints.circular, key=0
    )
    assert fit.to_arviz().posterior["x"].std() < 0.3 < fit.draws.std()


def test_a_table_has_chosen_rows_a_median_and_a_shortest_interval():
    limits = {"rate": sx.constraints.positive}
    fit = sx.sample(
        lambda p: normal(p["b"]) - p["rate"],
        {"b": np.zeros(2), "rate": 1.0},
        constraints=limits,
        key=0,
    )
    table, rates = (
        fit.summary(names=["rate", "b[1]"], median=True, hdi=True),
        fit.draws["rate"].ravel(),
    )
    assert table.names == ["rate", "b[1]"]
    assert table["median"][0] == np.median(rates)
    assert table["ess_bulk"][1] == fit.summary().row("b[1]")["ess_bulk"]
    shortest = az.hdi(rates, 0.9)
    np.testing.assert_allclose([table["low"][0], table["high"][0]], shortest)
    assert str(table).split()[:7] == ["mean", "median", "sd", "90%", "HDI", "from", "to"]
    with pytest.raises(ValueError, match="Did you mean rate"):
        fit.summary(names="rat")


def test_a_long_deterministic_stays_out_of_the_first_view():
    def model():
        numpyro.deterministic("curve", numpyro.sample("slope", dist.Normal()) * np.arange(1000))

    fit = sx.sample(sx.from_numpyro(model), key=0)
    assert fit.draws["curve"].shape == (4, 1000, 1000)
    assert "curve[" not in str(fit)
    assert "32 MB, which `keep` would save" in str(fit)


def test_a_share_is_never_in_scientific_notation():
    assert [*map(percent, (0.9999, 0.371, 0.0025))] == ["100%", "37%", "0.25%"]
