"""Proposals in batches, for a costly target that is nearly normal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import stochax as sx
from stochax._geometry.linear import Dense
from stochax.mcmc._engine import replacing
from stochax.mcmc._kernels.batched import BatchedLaplace
from tests.support import quietly


def checked():
    """The law is off centre, and has lighter tails than the target."""
    draws = np.random.default_rng(0).logistic(size=(20_000, 2))
    law = Dense.of(np.array([0.4, 0], "f4"), np.array([[1.4, 0], [0.5, 1.5]], "f4"))

    def logdensity(x):
        return jax.scipy.stats.logistic.logpdf(x).sum()

    return quietly(sx.mcmc.check_invariance, BatchedLaplace(law, 0.8), logdensity, draws, key=0)


def test_it_leaves_its_target_invariant():
    assert checked()


@pytest.mark.slow
def test_that_check_fails_if_the_ratio_leaves_out_the_law(monkeypatch):
    monkeypatch.setattr(BatchedLaplace, "_weight", lambda _, point: point.logdensity)
    assert not checked()


def counts(log_rates, group, y):
    return jnp.sum(y * log_rates[group] - jnp.exp(log_rates[group]))


def fitted(rates, **settings):
    """Each rate has a gamma posterior."""
    group = np.arange(60_000) % len(rates)
    y = np.random.default_rng(0).poisson(np.array(rates)[group])
    shape, size = np.bincount(group, y), len(y) / len(rates)
    fit = sx.sample(counts, np.zeros(len(rates)), args=(group, y), key=0, **settings)
    summary = fit.summary()
    assert (
        abs(summary["mean"] - special.digamma(shape) + np.log(size)) < 4 * summary["mcse"]
    ).all()
    assert summary["sd"] == pytest.approx(special.polygamma(1, shape) ** 0.5, rel=0.1)
    return fit


@pytest.mark.slow
def test_long_data_need_few_gradients_and_resume(monkeypatch, tmp_path):
    monkeypatch.setattr(replacing, "_REPAYS", 1e5)
    fit = fitted([0.5, 1, 0.1], checkpoint=tmp_path / "run")
    assert (repr(fit.method), len(fit.modes)) == ("BatchedLaplace()", 1)
    assert fit.num_gradients < 2000
    assert fit.step_size() == pytest.approx(fit.summary()["sd"], rel=0.3)
    longer = fitted([0.5, 1, 0.1], checkpoint=tmp_path / "run", draws=1100)
    assert np.array_equal(longer.draws, fit.extend(100).draws)


@pytest.mark.slow
def test_a_skewed_parameter_keeps_the_usual_kernel(monkeypatch):
    monkeypatch.setattr(replacing, "_REPAYS", 1e5)
    assert repr(fitted([0.5, 1, 1e-4]).method) != "BatchedLaplace()"
