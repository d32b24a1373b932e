"""What an approximation can do, and the checks on its call."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import optax
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import integrate, stats

import stochax as sx
from stochax._core.running.progress import Progress
from stochax.variational import ELBO, Laplace
from tests.support import assert_estimates, assert_mean, assert_moments, quietly, two_modes, warned

FRAME = pd.DataFrame({"group": np.arange(40) % 2, "count": np.arange(40) % 5})
MODEL = sx.Model(
    lambda p: -p["rate"].sum(),
    lambda p, data: jax.scipy.stats.poisson.logpmf(data["count"], p["rate"][data["group"]]),
)
MEAN, VARIANCE = 41 / 21, 41 / 21**2


def fit(frame=FRAME, **settings):
    labels = {"dims": {"rate": "site"}, "coords": {"site": ["north", "south"]}}
    given = {"args": (frame,), "constraints": sx.constraints.positive, "key": 0} | labels
    return sx.approximate(MODEL, {"rate": np.ones(2)}, **given | settings)


@pytest.fixture(scope="module")
def result():
    return fit()


def test_it_has_the_tables_and_plots_of_a_fit(result):
    assert_moments(result.draws["rate"][None], MEAN, VARIANCE)
    assert result.summary().names == ["rate[north]", "rate[south]"]
    assert "Pareto k" in repr(result)
    assert "rate[south]" in result._repr_html_()
    assert result.to_pandas().shape == (4000, 2)
    assert result.to_arviz().log_likelihood["obs"].shape == (1, 4000, 40)
    simulated = result.derive(lambda key, p: jax.random.poisson(key, p["rate"][0], (40,)), key=0)
    assert simulated.draws.shape == (4000, 40)
    assert repr(simulated).startswith("Simulated from 4,000 draws.")
    figures = [sx.plot.predictive(simulated, FRAME["count"]), sx.plot.marginals(result)]
    assert [len(figure.axes) for figure in figures] == [1, 2]
    plt.close("all")


def test_loo_agrees_with_exact_refits(result):
    counts = FRAME["count"].to_numpy()
    exact = stats.nbinom.logpmf(counts, 41 - counts, 20 / 21).sum()
    assert result.loo().elpd == pytest.approx(exact, abs=0.2)


def test_copies_of_a_proposal_lower_the_table_s_ess():
    def correlated(x):
        return -(x @ x - 1.2 * x[0] * x[1])

    result = quietly(
        sx.approximate, correlated, [0, 0], key=0, method=ELBO("diagonal"), draws=20_000
    )
    copies = np.unique(result.draws[:, 0], return_counts=True)[1]
    assert copies.max() > 1
    assert result.summary()["ess_bulk"].max() < 1.1 * 20_000**2 / (copies @ copies)


def test_a_key_gives_the_same_draws_and_new_data_compile_nothing(result, compilations):
    fit()
    compilations.clear()
    np.testing.assert_array_equal(fit().draws["rate"], result.draws["rate"])
    assert fit(FRAME + np.array([0, 1]), key=1).draws["rate"].mean() > 2.5
    assert not compilations


def test_it_crosses_between_processes(result):
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result)
    assert copy.distribution.sample(0, 5)["rate"].shape == (5, 2)
    with pytest.raises(ValueError, match="unpickled approximation has no model"):
        copy.loo()


def test_its_distribution_is_normalised_on_the_constrained_values():
    law = sx.approximate(
        jnp.log, 0.5, key=0, constraints=sx.constraints.interval(0, 1)
    ).distribution
    grid = np.linspace(0, 1, 4001)[1:-1]
    cdf = integrate.cumulative_trapezoid(np.exp(law.log_prob(grid)), grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=2e-3)
    assert stats.kstest(law.sample(0, 4000), lambda x: np.interp(x, grid, cdf)).pvalue > 1e-5
    assert law.log_prob(2.0) == -np.inf


@pytest.mark.slow
def test_it_serves_as_a_proposal(result):
    mean = sx.expectation(lambda p, _: p["rate"], MODEL, args=(FRAME,), proposal=result, key=0)
    assert_estimates(mean, np.full(2, MEAN), within=0.01)
    settings = {"args": (FRAME,), "key": 0, "method": sx.mcmc.Independence(result)}
    chains = sx.sample(MODEL, result, **settings)
    assert chains.stats["acceptance"].mean() > 0.8
    assert_moments(chains.draws["rate"], MEAN, VARIANCE)


def test_as_a_start_it_brings_its_constraints_and_labels(result):
    chains = sx.sample(MODEL, result, args=(FRAME,), key=0, chains=3)
    assert chains.summary().names == result.summary().names
    assert chains._samples.space.constraints == (sx.constraints.positive,)
    assert_moments(chains.draws["rate"], MEAN, VARIANCE)


def test_chains_that_start_from_it_are_shown_its_other_modes():
    result = quietly(sx.approximate, two_modes, 1.0, args=(0.0, 0.1), key=0)
    assert_mean(sx.sample(two_modes, result, args=(0.0, 0.1), key=0).draws > 0, 0.5)


def test_a_model_of_numpyro_keeps_its_deterministic_values():
    def model():
        x = numpyro.sample("x", numpyro.distributions.Gamma(3.0, 1.0))
        numpyro.deterministic("twice", 2 * x)

    result = sx.approximate(sx.from_numpyro(model), key=0)
    assert_moments(result.draws["twice"][None], 6, 12)
    assert_moments(sx.sample(sx.from_numpyro(model), result, key=0).draws["x"], 3, 3)


@pytest.mark.slow
def test_an_angle_has_draws_but_no_density():
    result = sx.approximate(
        lambda x: 20 * jnp.cos(x), 3.0, key=0, constraints=sx.constraints.circular
    )
    assert_moments(result.draws[None], 0, stats.vonmises(20).var())
    with pytest.raises(ValueError, match="no density for x"):
        result.distribution.log_prob(0.0)


def test_ctrl_c_returns_the_law_so_far(monkeypatch):
    def advance(self, count, note=""):
        self._done += count
        if self._done > 500:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "advance", advance)
    stopped = quietly(fit, method=ELBO())
    assert list(warned(stopped)) == ["interrupted"]
    assert abs(stopped.draws["rate"].mean() - MEAN) < VARIANCE**0.5


def centred(p):
    return norm.logpdf(p["x"], 0, p["scale"]).sum() - p["scale"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(method=ELBO), "with the brackets"),
        (lambda: fit(method=sx.mcmc.NUTS()), "must come from sx.variational"),
        (lambda: fit(draws=0), "draws must be at least 1"),
        (lambda: fit(batch_size=10, method=Laplace()), "needs the whole data"),
        (lambda: fit(method=ELBO(optimizer=optax.lbfgs())), "no line search"),
        (lambda: ELBO("dense"), "covariance must be"),
        (lambda: ELBO("full", rank=3), "rank is for"),
        (lambda: ELBO(optimizer=0.01), "optimizer must be"),
        (lambda: sx.approximate(jnp.log, -1.0, key=0), "nan at the start"),
        (lambda: sx.approximate(jnp.sin, [1.0, 2.0], key=0), "must return a scalar"),
        (lambda: sx.approximate(None, 1.0, key=0), "must be a function"),
        (lambda: jax.jit(lambda x: sx.approximate(jnp.sin, x, key=0))(1.0), "cannot run under jit"),
        (
            lambda: sx.approximate(
                centred,
                {"x": np.ones(5), "scale": 1.0},
                constraints={"scale": sx.constraints.positive},
                key=0,
                method=Laplace(),
            ),
            "found no mode",
        ),
    ],
)
def test_bad_input_names_the_remedy(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
