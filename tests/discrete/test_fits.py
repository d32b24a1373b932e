"""Discrete parameters in `sample`, and in all that a result does."""

import pickle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import stochax as sx
from benchmarks.discrete_models import MODELS
from tests.support import SIGMAS, assert_mean, quietly, warned

one_of = sx.constraints.one_of
Y = np.array([-1.2, 0.1, 0.9, 1.4, 2.2, 3.1, 0.4, 1.9])
INIT, LIMITS = {"shift": 0.0, "z": np.zeros(8, int)}, {"z": one_of([0, 1])}
MODEL = sx.Model(
    lambda p: norm.logpdf(p["shift"], 1) + jnp.log(jnp.where(p["z"], 0.6, 0.4)).sum(),
    lambda p, y: norm.logpdf(y, p["shift"] * p["z"]),
)


def exact(y=Y):
    """The mean of the shift, the chance of each indicator, and the log evidence, by a grid."""
    grid, step = np.linspace(-6, 8, 2001, retstep=True)
    on, off = 0.6 * stats.norm.pdf(y, grid[:, None]), 0.4 * stats.norm.pdf(y)
    logs = stats.norm.logpdf(grid, 1) + np.log(on + off).sum(1)
    shares = special.softmax(logs)
    return shares @ grid, shares @ (on / (on + off)), special.logsumexp(logs) + np.log(step)


def fitted(model=MODEL, init=INIT, **settings):
    return sx.sample(model, init, **{"args": (Y,), "constraints": LIMITS, "key": 0} | settings)


def assert_right(draws, y=Y):
    """Draws cannot show the error of a value that they seldom hold, so its count is binomial."""
    (shift, chances, _), z = exact(y), np.asarray(draws["z"])
    count = z[..., 0].size
    rare = count * np.minimum(chances, 1 - chances) < 20
    assert_mean(draws["shift"], shift)
    assert_mean(z[..., ~rare], chances[~rare])
    for hits, chance in zip(z.sum((0, 1))[rare], chances[rare], strict=True):
        assert stats.binomtest(int(hits), count, chance).pvalue > 2 * stats.norm.sf(SIGMAS)


def test_the_draws_hold_the_discrete_values(x64):
    fit = fitted(dims={"z": "row"}, coords={"row": [*"abcdefgh"]})
    assert_right(fit.draws)
    assert fit.draws["z"].dtype.kind == "i"
    assert "sum over z" in str(fit)
    shares = fit.summary().probabilities["z[b]"]
    assert shares == pytest.approx({k: np.mean(fit.draws["z"][..., 1] == k) for k in (0, 1)})
    assert f"1: {shares[1]:.2f}" in str(fit)
    assert_mean(fit.derive(lambda p: p["z"].sum()).draws, exact()[1].sum())
    assert abs(fit.evidence().log_evidence - exact()[2]) < SIGMAS * fit.evidence().stderr


@pytest.mark.slow
def test_loo_sums_out_each_rows_own_indicator():
    fit = fitted()
    truth = [exact()[2] - exact(np.delete(Y, row))[2] for row in range(len(Y))]
    np.testing.assert_allclose(fit.loo().pointwise, truth, atol=0.05)
    shift = fit.draws["shift"][..., None]
    rows = np.log(0.6 * stats.norm.pdf(Y, shift) + 0.4 * stats.norm.pdf(Y))
    np.testing.assert_allclose(fit.to_arviz().log_likelihood["obs"], rows, atol=1e-4)


@pytest.mark.slow
def test_loo_of_rows_that_share_an_indicator_and_can_rule_it_out():
    y = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 0, 0], [0, 1, 1], [1, 1, 1]] * 3)
    model = sx.Model(
        lambda p: 0.0, lambda p, y: jax.scipy.stats.bernoulli.logpmf(y, p["z"][:, None] * p["seen"])
    )
    limits = LIMITS | {"seen": sx.constraints.interval(0, 1)}
    fit = fitted(model, {"seen": 0.5, "z": np.ones(len(y))}, args=(y,), constraints=limits)
    grid = np.linspace(0, 1, 2001)[1:-1, None, None]

    def log_evidence(kept):
        present = (stats.bernoulli.pmf(y, grid) ** kept).prod(2)
        return special.logsumexp(np.log(present + ~(y * kept).any(1)).sum(1))

    left = [log_evidence(1 - row.reshape(y.shape)) for row in np.eye(y.size, dtype=int)]
    np.testing.assert_allclose(fit.loo().pointwise, log_evidence(1) - np.array(left), atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior", [lambda z: jnp.sum(z[1:] == z[:-1]), lambda z: -((z.sum() - 4.0) ** 2) / 4]
)
def test_loo_refuses_indicators_that_depend_on_each_other(prior):
    fit = fitted(sx.Model(lambda p: MODEL.logprior(p) + prior(p["z"]), MODEL.loglikelihood))
    with pytest.raises(ValueError, match="cannot sum each row's own entry of z"):
        fit.loo()
    assert "log_likelihood" not in fit.to_arviz()


@pytest.mark.slow
def test_a_fit_is_saved_resumed_extended_and_started_from(tmp_path):
    whole, path = fitted(draws=600), tmp_path / "run.stochax"
    fitted(draws=400, checkpoint=path)
    others = fitted(draws=600, checkpoint=path), fitted(draws=400).extend(200)
    for other in (*others, sx.load(path), pickle.loads(pickle.dumps(whole))):
        np.testing.assert_array_equal(other.draws["z"], whole.draws["z"])
        assert other.summary().probabilities == whole.summary().probabilities
    assert_right(fitted(init=whole, constraints=None).draws)
    assert_right(fitted(init=sx.load(path)).draws)
    with pytest.raises(ValueError, match="lost its constraints"):
        fitted(init=sx.load(path), constraints=None)


@pytest.mark.slow
def test_keep_sees_the_discrete_values():
    z = fitted().draws["z"]
    np.testing.assert_array_equal(fitted(keep=["z"]).draws["z"], z)
    np.testing.assert_array_equal(fitted(keep=lambda p: p["z"].sum()).draws, z.sum(-1))
    assert [*fitted(keep=["shift"]).draws] == ["shift"]


@pytest.mark.slow
@pytest.mark.parametrize("keep", [None, lambda p: p])
def test_each_data_set_gets_its_own_draws(keep):
    fits = fitted(args=(sx.Each(np.stack([Y, Y[::-1]])),), keep=keep)
    assert_right(fits[0].draws)
    assert_right(fits[1].draws, Y[::-1])


@pytest.mark.slow
def test_vectorised_data_sets_get_their_own_draws():
    shifts = np.linspace(0, 1, 48)[:, None]
    fits = quietly(fitted, args=(sx.Each(Y * (1 + shifts)),))
    assert_right(fits[47].draws, 2 * Y)


@pytest.mark.slow
def test_it_runs_under_jit_and_vmap():
    fits = jax.jit(jax.vmap(lambda y: fitted(args=(y,))))(np.stack([Y, Y[::-1]]))
    assert fits.converged.all()
    assert_right(jax.device_get(fits[1].draws), Y[::-1])
    assert "z[3]" in fits[0].summary().probabilities
    assert_right(fitted(init=fits[0], constraints=None).draws)


@pytest.mark.slow
def test_approximate_sums_them_out_too():
    fit = sx.approximate(MODEL, INIT, args=(Y,), constraints=LIMITS, key=0)
    np.testing.assert_allclose(fit.draws["z"].mean(0), exact()[1], atol=SIGMAS * 0.5 / 1000**0.5)
    assert abs(fit.log_evidence - exact()[2]) < SIGMAS * fit.stderr
    assert_right(fitted(init=fit, constraints=None).draws)


class Pair(NamedTuple):
    shift: Any
    z: Any


@pytest.mark.slow
def test_any_pytree_any_method_and_a_data_frame_will_do():
    import pandas as pd

    def logdensity(p, data):
        return MODEL(p._asdict(), data["y"] - data["y"].mean() + Y.mean())

    start = sx.PerChain(Pair(np.arange(4.0), np.eye(4, 8)))
    given = {"args": (pd.DataFrame({"y": Y}),), "method": sx.mcmc.Slice()}
    assert_right(fitted(logdensity, start, **given).draws._asdict())


@pytest.mark.slow
def test_a_users_own_update_is_obeyed():
    def update(key, p, y):
        odds = np.log(1.5) + norm.logpdf(y, p["shift"]) - norm.logpdf(y)
        return jax.random.bernoulli(key, jax.nn.sigmoid(odds)).astype(int)

    fit = fitted(method=sx.mcmc.Gibbs({"shift": sx.mcmc.NUTS(), "z": update}))
    assert "sum over" not in str(fit)
    assert_right(fit.draws)
    assert "given_indicators" in warned(quietly(fitted(method=fit.method, constraints=None).loo))


@pytest.mark.slow
def test_a_model_with_no_real_parameter():
    fit = sx.sample(
        lambda z: jnp.sum(z[1:] * z[:-1]) / 2, np.ones(30), constraints=one_of([-1, 1]), key=0
    )
    assert_mean(fit.draws[..., 1:] * fit.draws[..., :-1], np.tanh(0.5))
    assert abs(fit.evidence().log_evidence - np.log(2) - 29 * np.log(2 * np.cosh(0.5))) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_usual_models_agree_with_their_sums_by_hand(name):
    model = MODELS[name](np.random.default_rng(1), 120)
    fit, known = (model.sample(summed, key=summed + 1) for summed in (False, True))
    ours, theirs = fit.summary(), known.summary()
    rows = [ours.names.index(row) for row in theirs.names]
    errors = np.hypot(ours["mcse"][rows], theirs["mcse"])
    assert (np.abs(ours["mean"][rows] - theirs["mean"]) < SIGMAS * errors).all()


@pytest.mark.parametrize("values", [[], "ab", [[0, 1]], 3, ["a", "b"]], ids=str)
def test_values_must_be_a_list_of_numbers(values):
    with pytest.raises(TypeError, match="values must be a list of numbers"):
        one_of(values)


@pytest.mark.parametrize("values", [[1, 1], [0, np.nan], [0, 2**40], [1, 1 + 1e-12]], ids=str)
def test_values_must_differ(values):
    with pytest.raises(ValueError, match="List each value once"):
        one_of(values)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r'init\["z"\] .* must be one of'):
        fitted(init=INIT | {"z": np.full(8, 0.5)})
    with pytest.raises(ValueError, match=r"NaN where z\[0\] is 0.*xlogy"):
        fitted(lambda p, y: jnp.sum(p["z"] * jnp.log(p["z"] * jnp.exp(p["shift"]))))
    with pytest.raises(TypeError, match="discrete"):
        sx.maximize(MODEL, INIT, args=(Y,), constraints=LIMITS)


def test_a_value_that_indexes_past_the_end_is_named():
    def logdensity(p):
        return -jnp.sum((p["mean"][p["z"]] - 1) ** 2) - p["mean"] @ p["mean"]

    init, limits = {"mean": np.zeros(2), "z": np.ones(3)}, {"z": one_of([1, 2, 3])}
    with pytest.raises(ValueError, match="index 3 along an axis of length 2"):
        sx.sample(logdensity, init, constraints=limits, key=0)
