"""The microcanonical kernel, where it is the default, and the start from curvature."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import stochax as sx
from benchmarks import large_models
from stochax.mcmc import HMC, NUTS, Gibbs, Microcanonical, ParallelTempering
from stochax.mcmc._kernels.microcanonical import _Ray
from stochax.mcmc._saving import checkpoint
from tests.mcmc.test_checkpoints import assert_same
from tests.mcmc.test_hard import LOG_TAU, sample_schools
from tests.support import assert_mean, assert_moments, normal, quietly, two_modes, warned

LONG = np.random.default_rng(0).normal(3, 2, 20_000)


@pytest.mark.parametrize("strength", [1e-3, 1, 30])
@pytest.mark.float64
def test_a_turn_solves_its_differential_equation(strength):
    rng = np.random.default_rng(0)
    direction, force = stats.uniform_direction(5).rvs(random_state=rng), rng.normal(0, strength, 5)

    def rate(_, now):
        along = now[:5] @ force
        return np.append((force - along * now[:5]) / 4, along)

    end = integrate.solve_ivp(rate, (0, 1), np.append(direction, 0), rtol=1e-11, atol=1e-13).y
    ray = _Ray(None, jnp.asarray(direction), 0.0).turned(jnp.asarray(force))
    np.testing.assert_allclose(np.append(ray.direction, ray.work), end[:, -1], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2, 30])
def test_it_is_tuned_to_skewed_laws_of_unlike_scales(size, x64):
    law, scales = stats.loggamma(3), np.geomspace(0.01, 100, size)

    def logdensity(x):
        return jnp.sum(3 * x / scales - jnp.exp(x / scales))

    fit = sx.sample(logdensity, np.zeros(size), method=Microcanonical(), key=0)
    assert_moments(fit.draws / scales, law.mean(), law.var())
    assert set(fit.stats) == set(sx.sample(normal, 0.0, key=0).stats)


@pytest.mark.slow
def test_it_needs_fewer_gradients_than_nuts_in_many_dimensions():
    def rate(method):
        fit = sx.sample(normal, np.zeros(200), method=method, key=0)
        return min(fit.summary()[f"ess_{x}"].min() for x in ("bulk", "tail")) / fit.num_gradients

    assert rate(None) > 1.5 * rate(NUTS())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "settings", "kind"),
    [
        (99, {}, NUTS),
        (100, {}, Microcanonical),
        (100, {"warmup": 100}, NUTS),
        (100, {"warmup": sx.Warmup(reparameterize=False)}, NUTS),
        (100, {"chains": 128}, HMC),
    ],
)
def test_it_is_the_default_only_with_a_warmup_that_could_see_trouble(size, settings, kind):
    assert (
        type(quietly(sx.sample, normal, np.zeros(size), key=0, draws=5, **settings).method) is kind
    )


def funnel(x):
    return normal(x[0], 0, 3) + normal(x[1:], 0, jnp.exp(x[0] / 2)) - x[0] * (len(x) - 1) / 2


@pytest.mark.slow
def test_a_hard_target_goes_back_to_nuts_and_resumes_from_any_moment(tmp_path, monkeypatch):
    path, moments, save = tmp_path / "run.stochax", [], checkpoint.Checkpoint.save

    def run():
        return sx.sample(funnel, np.zeros(100), key=0, draws=500, checkpoint=path)

    def save_and_copy(self, get):
        save(self, get())
        moments.append((sx.load(path).method, path.read_bytes()))

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "save_if_due", save_and_copy)
        whole = run()
    assert_moments(whole.draws[..., 0], 0, 9)
    last_of_each = dict(moments)
    assert [name.partition("(")[0] for name in last_of_each] == ["Microcanonical", "NUTS"]
    for moment in [*last_of_each.values(), moments[len(moments) // 2][1]]:
        path.write_bytes(moment)
        assert_same(run(), whole)


@pytest.mark.slow
def test_given_by_name_it_gets_the_coordinates_or_a_warning():
    fit = sample_schools(method=Microcanonical())
    assert isinstance(fit.method, Microcanonical)
    assert_moments(np.log(fit.draws["tau"]), *LOG_TAU)
    plain = quietly(sample_schools, method=Microcanonical(), warmup=sx.Warmup(reparameterize=False))
    assert {"divergences", "missed_neck"} & set(warned(plain))


@pytest.mark.slow
def test_a_wall_and_an_improper_target_get_their_warnings():
    def walled(x):
        return jnp.where(x[0] > 0, normal(x), -jnp.inf)

    assert "divergences" in warned(quietly(sx.sample, walled, np.ones(100), key=0))
    improper = quietly(sx.sample, lambda x: normal(x[1:]), np.ones(100), key=0, draws=200)
    assert any("x[0]" in message for message in warned(improper).values())


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [Gibbs({"a": Microcanonical(), "b": Microcanonical()}), ParallelTempering(Microcanonical())],
    ids=["Gibbs", "tempering"],
)
def test_it_nests_in_other_kernels(method):
    fit = sx.sample(
        lambda p: normal(p["a"]) + normal(p["b"]), {"a": [0, 0], "b": 0}, method=method, key=0
    )
    assert_moments(fit.draws["a"], 0, 1)


@pytest.mark.audit
@pytest.mark.parametrize("name", large_models.MODELS)
def test_it_agrees_with_nuts_on_the_large_models_in_float32(name):
    model = large_models.load(name)
    settings = {"args": model.args, "constraints": model.constraints, "key": 0}
    ours, other = (
        sx.sample(model.logdensity, model.init, method=method, **settings)
        for method in (None, NUTS())
    )
    assert isinstance(ours.method, Microcanonical)
    ours, other = ours.summary(), other.summary()
    gaps = (ours["mean"] - other["mean"]) / np.hypot(ours["mcse"], other["mcse"])
    assert np.abs(gaps).max() < stats.norm.isf(1e-4 / len(gaps))


def location_and_scale(p, y):
    return normal(y, p["mu"], p["sigma"]) - (y.size + 1) * jnp.log(p["sigma"])


@pytest.mark.slow
def test_long_data_start_from_the_curvature_at_the_mode(x64):
    settings = {"args": (LONG,), "constraints": {"sigma": sx.constraints.positive}, "key": 0}
    fit = sx.sample(location_and_scale, {"mu": 0.0, "sigma": 1.0}, **settings)
    assert fit.num_warmup < 150
    mu = stats.t(len(LONG) - 1, LONG.mean(), stats.sem(LONG))
    assert_moments(fit.draws["mu"].astype(float), mu.mean(), mu.var())
    precision = stats.gamma((len(LONG) - 1) / 2, scale=2 / (len(LONG) * LONG.var()))
    assert_mean(fit.draws["sigma"].astype(float) ** -2, precision.mean())


def test_that_start_hides_no_second_mode():
    def logdensity(x, y):
        return two_modes(x, 0.0, 0.1) + 1e-9 * normal(y, x)

    assert_mean(sx.sample(logdensity, 0.0, args=(LONG,), key=0).draws > 0, 0.5)


@pytest.mark.slow
def test_chains_that_share_a_large_matrix_are_evaluated_together():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2**16, 32)), rng.normal(size=2**16)
    settings = {"args": (x, y), "draws": 400, "method": sx.mcmc.Microcanonical()}
    fit = sx.sample(lambda w, x, y: normal(y, x @ w), np.zeros(32), key=0, **settings)
    assert "vectorised" in str(fit)
    covariance = np.linalg.inv(x.T @ x)
    assert_moments(fit.draws, covariance @ x.T @ y, np.diag(covariance))
