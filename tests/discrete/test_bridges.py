"""NumPyro and PyMC models declare their discrete variables by themselves."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import stochax as sx
from tests.discrete.test_fits import Y, assert_right, exact
from tests.support import SIGMAS, assert_mean

pytestmark = [pytest.mark.slow, pytest.mark.float64]

COUNTS, SEEN = np.array([4, 5, 3, 6, 1, 2, 0, 1, 2, 1]), np.array([3, 5, 4])


def by_numpyro(name):
    def mixture():
        shift = numpyro.sample("shift", dist.Normal(1))
        with numpyro.plate("row", len(Y)):
            law = dist.Categorical(np.array([0.4, 0.6]))
            z = numpyro.sample("z", law, infer={"enumerate": "parallel"})
            numpyro.deterministic("mean", shift * z)
            numpyro.sample("y", dist.Normal(jnp.stack([0, shift])[z], jnp.ones(2)[z]), obs=Y)

    def change():
        z = numpyro.sample("z", dist.DiscreteUniform(1, 9))
        rate = numpyro.sample("rate", dist.Exponential(np.ones(2)))
        numpyro.sample("y", dist.Poisson(jnp.where(np.arange(10) < z, *rate)), obs=COUNTS)

    def abundance():
        total = numpyro.sample("total", dist.Poisson(10.0))
        seen = numpyro.sample("seen", dist.Beta(2, 2))
        numpyro.sample("y", dist.Binomial(total, seen), obs=SEEN)

    return sx.from_numpyro(locals()[name])


def by_pymc(name):
    import pymc as pm

    with pm.Model() as model:
        if name == "mixture":
            shift, z = pm.Normal("shift", 1), pm.Categorical("z", [0.4, 0.6], shape=len(Y))
            pm.Deterministic("mean", shift * z)
            scales = pm.math.stack([1.0, pm.math.exp(1e-9 * shift)])
            pm.Normal("y", pm.math.stack([0, shift])[z], scales[z], observed=Y)
        elif name == "change":
            z, rate = pm.DiscreteUniform("z", 1, 9), pm.Exponential("rate", 1, shape=2)
            pm.Poisson("y", pm.math.switch(np.arange(10) < z, rate[0], rate[1]), observed=COUNTS)
        else:
            pm.Binomial("y", pm.Poisson("total", 10), pm.Beta("seen", 2, 2), observed=SEEN)
    return sx.from_pymc(model)


both = pytest.mark.parametrize("bridge", [by_numpyro, by_pymc])


@both
def test_a_mixture(bridge):
    fit = sx.sample(bridge("mixture"), key=0)
    assert "sum over z" in str(fit)
    assert_right(fit.draws)
    np.testing.assert_allclose(fit.draws["mean"], fit.draws["shift"][..., None] * fit.draws["z"])
    truth = [exact()[2] - exact(np.delete(Y, row))[2] for row in range(len(Y))]
    np.testing.assert_allclose(fit.loo().pointwise, truth, atol=0.05)


@both
def test_a_change_point(bridge):
    fit, places = sx.sample(bridge("change"), key=0), np.arange(1, 10)
    early = np.cumsum(COUNTS)[:-1]
    parts = (early, places), (COUNTS.sum() - early, 10 - places)
    logs = sum(special.gammaln(total + 1) - (total + 1) * np.log(rows + 1) for total, rows in parts)
    assert "sum over z" in str(fit)
    assert_mean(fit.draws["z"], special.softmax(logs) @ places)


@both
def test_a_count_without_end_is_moved(bridge):
    fit, totals = sx.sample(bridge("abundance"), key=0, draws=4000), np.arange(5, 80)
    logs = stats.poisson.logpmf(totals, 10) + np.log(special.comb(totals[:, None], SEEN)).sum(1)
    logs += special.betaln(2 + SEEN.sum(), 2 + 3 * totals - SEEN.sum())
    assert "moves total" in str(fit)
    assert_mean(fit.draws["total"], special.softmax(logs) @ totals)


def test_a_hidden_markov_model_in_a_scan():
    moves = jnp.array([[0.8, 0.2], [0.3, 0.7]])

    def model():
        shift = numpyro.sample("shift", dist.Normal(1))

        def step(before, y):
            z = numpyro.sample("z", dist.Categorical(moves[before]))
            numpyro.sample("y", dist.Normal(shift * z), obs=y)
            return z, None

        scan(step, 0, Y)

    fit = sx.sample(sx.from_numpyro(model), key=0)
    paths = np.indices([2] * len(Y)).reshape(len(Y), -1).T
    logs = np.log(np.asarray(moves))[np.pad(paths, [(0, 0), (1, 0)])[:, :-1], paths].sum(1)
    logs += [stats.multivariate_normal.logpdf(Y, z, np.eye(len(Y)) + np.outer(z, z)) for z in paths]
    assert "sum over z" in str(fit)
    assert_mean(fit.draws["z"], special.softmax(logs) @ paths)


def test_missing_counts_are_imputed():
    import pymc as pm

    counts = np.ma.masked_equal([3, -1, 5, 4, -1], -1)
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        pm.Poisson("y", pm.Exponential("rate", 1), observed=counts)
    assert_mean(sx.sample(sx.from_pymc(model), key=0).draws["y_unobserved"], 13 / 4)


def test_padding_adds_nothing_to_the_evidence():
    def model(y):
        shift = numpyro.sample("shift", dist.Normal(1))
        with numpyro.plate("row", len(y)), numpyro.handlers.mask(mask=np.arange(len(y)) < len(Y)):
            numpyro.sample(
                "y", dist.Normal(shift * numpyro.sample("z", dist.Bernoulli(0.6))), obs=y
            )

    found = sx.sample(sx.from_numpyro(model, np.pad(Y, (0, 5))), key=0).evidence()
    assert abs(found.log_evidence - exact()[2]) < SIGMAS * found.stderr


def test_indicators_in_a_loop_are_summed_out_of_their_rows():
    def model():
        shift = numpyro.sample("shift", dist.Normal(1))
        for row, y in enumerate(Y):
            z = numpyro.sample(f"z{row}", dist.Bernoulli(0.6))
            numpyro.sample(f"y{row}", dist.Normal(shift * z), obs=y)

    truth = [exact()[2] - exact(np.delete(Y, row))[2] for row in range(len(Y))]
    np.testing.assert_allclose(
        sx.sample(sx.from_numpyro(model), key=0).loo().pointwise, truth, atol=0.05
    )


def test_a_ceiling_lets_a_count_be_summed_out():
    import pymc as pm

    with pm.Model() as model:
        total = pm.Truncated("total", pm.Poisson.dist(10), upper=40, shape=2)
        pm.Binomial("y", total, pm.Beta("seen", 2, 2), observed=[3, 5])
    assert sx.from_pymc(model).constraints["total"].values == tuple(range(41))
    assert "sum over total" in str(sx.sample(sx.from_pymc(model), key=0))
