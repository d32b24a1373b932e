"""PyMC's models, beside its own sampler."""

import os

import numpy as np
import pymc as pm
import pytest

import stochax as sx
from tests.analysis.test_numpyro import SIGMA, Y
from tests.support import assert_moments, assert_same_law

pytestmark = pytest.mark.float64


def schools():
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5, initval=2.0)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", dims="school"), dims="school")
        pm.Normal("y", theta, pm.Data("sigma", SIGMA, dims="school"), observed=Y, dims="school")
    return model


def structured():
    with pm.Model() as model:
        pm.Multinomial("counts", 9, pm.Dirichlet("weights", np.ones(3)), observed=[1, 3, 5])
        pm.ZeroSumNormal("effects", shape=3)
        pm.Normal("cuts", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
        spread = pm.LogNormal.dist(0, 0.3, shape=2)
        factor = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=spread)[0]
        pm.MvNormal("pairs", 0, chol=factor, observed=np.column_stack([Y, SIGMA - 12]) / 9)
    return model


def moving_limits():
    with pm.Model() as model:
        inside = pm.Uniform("inside", 0, pm.Gamma("top", 4, 2))
        pm.TruncatedNormal("above", 1, 1, lower=inside)
        pm.Potential("pull", -inside * pm.Beta("share", 2, 2))
    return model


@pytest.mark.audit
@pytest.mark.parametrize("make", [schools, structured, moving_limits])
def test_the_draws_are_those_of_pymcs_sampler(make):
    settings = {"chains": 2, "cores": 1, "tune": 500, "random_seed": 0, "progressbar": False}
    settings["compile_kwargs"] = {"mode": "JAX"}  # its C code takes minutes to compile
    ours = sx.sample(sx.from_pymc(make()), key=0)
    theirs = pm.sample(model=make(), compute_convergence_checks=False, **settings).posterior
    assert_same_law(ours.draws, {name: x.values for name, x in theirs.data_vars.items()})


def test_variables_keep_their_names_labels_and_likelihood():
    fit = sx.sample(sx.from_pymc(schools()), key=0)
    assert "device_count=100" not in os.environ["XLA_FLAGS"]
    assert {"tau", "theta[A]", "z[H]"} <= set(fit.summary().names)
    data = fit.to_arviz()
    expected = -0.5 * (((Y - fit.draws["theta"]) / SIGMA) ** 2 + np.log(2 * np.pi * SIGMA**2))
    np.testing.assert_allclose(data.log_likelihood["y"], expected)
    assert data.observed_data["y"].sel(school="C") == -3
    assert data.constant_data["sigma"].sel(school="C") == 16
    assert len(fit.loo().pareto_k) == 8
    simulated = pm.sample_posterior_predictive(data, schools(), random_seed=0, progressbar=False)
    assert_moments(simulated.posterior_predictive["y"].values - fit.draws["theta"], 0, SIGMA**2)


def test_what_cannot_be_sampled_is_named():
    with pm.Model() as model:
        pm.Multinomial("counts", 5, [0.5, 0.5])
    with pytest.raises(
        TypeError, match="'counts' is not observed, and its counts have a fixed total"
    ):
        sx.from_pymc(model)
    with pytest.raises(TypeError, match=r"must be a pymc\.Model"):
        sx.from_pymc(schools)
