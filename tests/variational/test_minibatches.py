"""Stochastic ELBO ascent and stochastic-gradient Langevin dynamics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import stochax as sx
from benchmarks import minibatches
from stochax._core.compiling.jaxprs import largest_array
from stochax._model.minibatch import estimated
from stochax.mcmc import ULA, Target
from tests.support import SIGMAS, assert_moments, quietly, warned

X = np.random.default_rng(0).normal(size=20_000)
Y = 2 * X + np.random.default_rng(1).normal(size=len(X))
PRECISION = X @ X + 100**2
MEAN = X @ Y / PRECISION
"""The prior holds a third of the precision, so scaling it with the rows would show."""
LINE = sx.Model(lambda b: norm.logpdf(b, 0, 0.01), lambda b, x, y: norm.logpdf(y, b * x))
CALLS = {
    "ELBO": lambda model, *args, size=50: sx.approximate(
        model, 0.0, args=args, key=0, batch_size=size
    ),
    "SGLD": lambda model, *args, size=50: sx.sample(
        model, 0.0, args=args, key=0, method=ULA(0.4 / PRECISION, batch_size=size)
    ),
}


@pytest.mark.slow
def test_the_estimate_is_unbiased_and_reads_only_its_rows():
    target = Target(LINE, 0.0, args=(X, Y))
    anchor, position = target.at(jnp.zeros(1), gradient=True), jnp.ones(1)

    def estimate(key, target):
        point = estimated(target, key, 50, anchor).at(position, gradient=True)
        return jnp.append(point.gradient, point.logdensity)

    keys = jax.random.split(jax.random.key(0), 4000)
    found = jax.vmap(estimate, (0, None))(keys, target)
    truth = [PRECISION * (MEAN - 1), LINE(1.0, X, Y)]
    assert np.all(np.abs(found.mean(0) - np.array(truth)) < SIGMAS * found.std(0) / np.sqrt(4000))
    assert largest_array(jax.make_jaxpr(estimate)(keys[0], target).jaxpr, inputs=False) < 1000


@pytest.mark.slow
def test_the_stochastic_elbo_finds_the_posterior(x64):
    result = CALLS["ELBO"](LINE, X, Y)
    assert repr(result).startswith("ELBO ascent")
    assert_moments(result.draws[None].astype(float), MEAN, 1 / PRECISION)


def test_sgld_has_the_bias_of_ula_and_hardly_more(x64):
    """Without the control variate, the variance would be about fifty times as large."""
    fit = quietly(CALLS["SGLD"], LINE, X, Y)
    assert list(warned(fit)) == ["biased_method"]
    assert "SGLD" in warned(fit)["biased_method"]
    assert_moments(fit.draws.astype(float), MEAN, 1 / PRECISION / (1 - 0.2))


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_new_data_compile_nothing(call, compilations):
    quietly(CALLS[call], LINE, X, Y)
    compilations.clear()
    quietly(CALLS[call], LINE, X, -Y)
    assert not compilations


def flat(_):
    return 0.0


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda b, x, y: LINE(b, x, y), "Pass sx.Model"),
        (sx.Model(flat, lambda b, x, y: -((y - b * X) ** 2)), "fails on 50 rows"),
        (sx.Model(flat, lambda b, x, y: -((y - b * (x - x.mean())) ** 2)), "other terms"),
        (sx.Model(flat, lambda b, x, y: -((y[1:] - b * x[:-1]) ** 2)), "one term for each row"),
        (sx.Model(flat, lambda b, x, y: [-((y - b) ** 2), x[:5]]), "arrays of one length"),
    ],
    ids=["summed", "captured", "centred", "lagged", "two lengths"],
)
def test_a_model_that_minibatches_would_change_is_refused(call, model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        quietly(CALLS[call], model, X, Y)


@pytest.mark.parametrize("call", CALLS)
def test_a_batch_is_no_larger_than_the_data(call):
    with pytest.raises(ValueError, match="at most the 20,000 rows"):
        CALLS[call](LINE, X, Y, size=20_001)


@pytest.mark.audit
@pytest.mark.parametrize("call", ["approximate", "approximate(batch_size=1000)"])
def test_a_million_rows(call):
    args, mean, sd = minibatches.logistic_data(10**6, 10)
    result = minibatches.CALLS[call](
        logdensity=minibatches.LOGISTIC, init=0 * mean, args=args, key=0
    )
    assert_moments(result.draws[None].astype(float), mean, sd**2)


@pytest.mark.audit
def test_a_network_s_intervals_cover_new_points():
    found = quietly(minibatches.network, 1000)
    assert 0.85 < found["covered"] < 0.95
    assert found["width"] < 1.5 * 0.66  # which the noise alone gives
