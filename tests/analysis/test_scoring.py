"""Which terms cross-validation scores, of which model, and when it doubts its weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats

import stochax as sx
from stochax._results import pointwise
from tests.support import SIGMAS, normal, quietly, warned

Y = np.random.default_rng(0).normal(size=60)


def fitted(loglikelihood, *args, start=0.0):
    return quietly(sx.approximate, sx.Model(normal, loglikelihood), start, args=args, key=0)


def exact_loo(scale):
    variance = 1 / (1 + 59 / scale**2)
    return stats.norm.logpdf(Y, (Y.sum() - Y) / scale**2 * variance, np.sqrt(scale**2 + variance))


def assert_exact(loo, scale=1.0):
    """Row i's log-weights have the spread |yᵢ − ȳ|/(scale·√60), and the errors may all agree."""
    error = np.abs(Y - Y.mean()).sum() / scale / np.sqrt(60 * 2000)
    assert abs(loo.elpd - exact_loo(scale).sum()) < SIGMAS * error


@pytest.mark.parametrize("verb", [sx.approximate, pytest.param(sx.sample, marks=pytest.mark.slow)])
def test_each_fit_is_scored_as_it_was_made(verb, monkeypatch):
    fits, offset = {}, np.zeros(60, np.float32)
    model = sx.Model(normal, lambda mu, data: norm.logpdf(data["y"] + offset[0], mu, scale))
    for scale in (1.0, 3.0):
        fits[scale] = verb(model, 0.0, args=(pd.DataFrame({"y": Y}),), key=0)
    offset += 5
    assert sx.compare(fits)["difference"][1] > 30
    expected = stats.norm.logpdf(Y, fits[1.0].draws[..., None]).reshape(-1, 60)
    found = fits[1.0].to_arviz().log_likelihood["obs"].values.reshape(-1, 60)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    monkeypatch.setattr(pointwise, "_BLOCK_SIZE", 4000 * 25)
    assert_exact(fits[1.0].loo())
    scale = None
    assert_exact(fits[3.0].loo(), 3.0)


def test_captured_data_may_be_edited_after_the_fit(x64):
    y = Y.astype(float if x64 else np.float32)
    fit = fitted(lambda mu: norm.logpdf(y, mu))
    y += 5
    assert_exact(fit.loo())


@pytest.mark.audit
def test_a_change_of_precision_does_not_change_the_model():
    settings = {"scale": 1.0}
    fit = fitted(lambda mu, y: norm.logpdf(y, mu, settings["scale"]), Y)
    settings["scale"] = 3.0
    with jax.enable_x64(True):
        assert_exact(fit.loo())


def masked(mu, y, real):
    return jnp.where(real, norm.logpdf(y, mu), 0)


@pytest.mark.parametrize("mask", [masked, lambda mu, y, real: real * norm.logpdf(y, mu)])
def test_padding_is_no_observation(mask):
    real, y = np.arange(120) % 2 == 1, np.repeat(Y, 2)
    loo = fitted(mask, y, real).loo()
    assert_exact(loo)
    assert loo.stderr == pytest.approx(np.sqrt(60 * exact_loo(1.0).var()), rel=0.02)
    assert list(loo.to_pandas().index) == list(range(1, 120, 2))
    whole = fitted(masked, Y, np.ones(60, bool))
    assert sx.compare([loo, whole])["difference"][1] < 0.5
    fewer = fitted(mask, y, real & (np.arange(120) != 7))
    assert "observation 7" in warned(quietly(sx.compare, [loo, fewer]))["different_data"]


def test_a_row_that_is_all_but_certain_counts_and_is_quiet():
    def loglikelihood(mu, y):
        rounded = jnp.log(jax.nn.sigmoid(10 * mu))
        return jnp.append(norm.logpdf(y, mu), jnp.array([rounded, -1e-10 * jnp.exp(40 * (mu - 3))]))

    loo = fitted(loglikelihood, Y + 3).loo()
    assert len(loo.pointwise) == 62
    assert loo.pareto_k.max() < 0.7


@pytest.mark.parametrize(("edge", "doubtful"), [(2.7, True), (0.0, False)])
def test_tied_weights_are_judged_by_their_error(edge, doubtful):
    fit = fitted(lambda mu: jnp.zeros(1) - 1 + 0 * mu)
    step = sx.Model(normal, lambda mu: jnp.where(mu > edge, -9.0, -1.0)[None])
    fit._subject = fit._subject._replace(parts=step._parts)
    assert ("high_pareto_k" in warned(quietly(fit.loo))) == doubtful


def test_empty_arrays():
    start = {"mu": 0.0, "none": np.zeros(0)}
    model = sx.Model(
        lambda p: normal(p["mu"]), lambda p, y: {"y": norm.logpdf(y, p["mu"]), "no": p["none"]}
    )
    fit = sx.approximate(model, start, args=(Y,), key=0)
    assert fit.to_arviz().posterior["none"].shape == (1, 4000, 0)
    assert_exact(fit.loo())
    empty = sx.approximate(model, start, args=(Y[:0],), key=0)
    assert empty.to_arviz().log_likelihood["y"].shape == (1, 4000, 0)
    with pytest.raises(ValueError, match="no observation to score"):
        empty.loo()
