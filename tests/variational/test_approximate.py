"""The fits and their verdicts, against closed forms."""

import os

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy import stats
from jax.scipy.stats import norm
from scipy import special

import stochax as sx
from benchmarks import approximations, hard_posteriors, posteriors
from stochax.variational import ELBO, Laplace, _pool
from tests.support import SIGMAS, assert_moments, quietly, two_modes, warned

MEAN = np.array([300.0, -2.0, 1e-3])
ROOT = np.array([[50.0, 0, 0], [0.8, 0.6, 0], [-1e-4, 1e-4, 1e-4]])
SD = np.linalg.norm(ROOT, axis=1)


def tilted(x):
    """Normalised, correlated, and with scales far apart."""
    z = jnp.linalg.inv(ROOT) @ (x - MEAN)
    return norm.logpdf(z).sum() - np.linalg.slogdet(ROOT)[1]


def gamma(x, shape):
    return (shape - 1) * jnp.log(x) - x


def funnel(p):
    return norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum()


def skewed(**settings):
    return sx.approximate(gamma, 1.0, args=(2.0,), constraints=sx.constraints.positive, **settings)


def assert_evidence(result, truth):
    assert abs(result.log_evidence - truth) < SIGMAS * result.stderr < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, Laplace(), ELBO()], ids=["default", "Laplace", "ELBO"])
def test_a_badly_scaled_normal_law_needs_no_settings(method, x64):
    result = sx.approximate(tilted, np.zeros(3), key=0, method=method)
    assert (result.draws.shape, result.draws.itemsize) == ((4000, 3), 8 if x64 else 4)
    assert_moments(result.draws[None], MEAN, SD**2)
    assert_evidence(result, 0)
    assert result.pareto_k < 0.5
    assert result.num_gradients < (50_000 if isinstance(method, ELBO) else 1000)


def test_the_weights_correct_a_skewed_law_and_the_test_sees_wrong_ones(monkeypatch):
    result = skewed(key=0, draws=20_000)
    assert_moments(result.draws[None], 2, 2)
    assert_evidence(result, special.gammaln(2))
    monkeypatch.setattr(_pool, "log_proposal", _pool.log_normal)
    with pytest.raises(AssertionError):
        assert_moments(quietly(skewed, key=0, draws=20_000).draws[None], 2, 2)


@pytest.mark.slow
def test_the_evidence_s_error_is_honest():
    results = [skewed(key=key, draws=10) for key in range(40)]
    scores = np.array([each.log_evidence / each.stderr for each in results])
    assert abs(scores.mean()) < SIGMAS / np.sqrt(40)
    assert abs(scores.std() - 1) < SIGMAS / np.sqrt(80)


@pytest.mark.float64
def test_laplace_is_the_textbook_s():
    """In u = log x the density is exp(2u − eᵘ): its mode is log 2, and its curvature 2."""
    law = skewed(key=0, method=Laplace()).distribution._space.learned.parts[-1]
    np.testing.assert_allclose([law.centre[0], law.matrix.item() ** 2], [np.log(2), 0.5], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.sgd(optax.cosine_decay_schedule(0.01, 8000))])
def test_the_diagonal_elbo_finds_the_conditional_variances(optimizer):
    precision = np.linalg.inv([[1, 0.8], [0.8, 1]])
    method = ELBO("diagonal", optimizer=optimizer, steps=8000)
    result = quietly(
        sx.approximate, lambda x: -(x - 1) @ precision @ (x - 1) / 2, [0, 0], key=0, method=method
    )
    law = result.distribution._space.learned.parts[-1]
    np.testing.assert_allclose(law.centre, 1, atol=1e-3)
    np.testing.assert_allclose(law.scale, 0.6, atol=SIGMAS * 0.6 / np.sqrt(1000))
    assert 16_000 < result.num_gradients < 17_000


@pytest.mark.slow
def test_a_low_rank_covariance_finds_a_common_factor_that_a_diagonal_misses():
    def one_factor(x):
        return -(x @ x - x.sum() ** 2 / (1 + len(x))) / 2  # the covariance is I + 11ᵀ

    result = sx.approximate(one_factor, np.ones(300), key=0, method=ELBO(rank=2))
    assert_moments(result.draws.sum(1)[None], 0, 300 * 301)
    poor = quietly(sx.approximate, one_factor, np.ones(300), key=0, method=ELBO())
    assert list(warned(poor)) == ["approximate_only"]


@pytest.mark.slow
def test_a_funnel_is_fitted_in_learned_coordinates_and_a_plain_law_says_that_it_fails():
    start = {"v": 0.0, "x": np.zeros(9)}
    result = sx.approximate(funnel, start, key=0)
    assert_moments(result.draws["v"][None], 0, 9)
    assert_evidence(result, 0)
    assert "x was rescaled by v" in repr(result)
    with pytest.warns(sx.StochaxWarning, match="only an approximation.*sx.sample"):
        assert list(warned(sx.approximate(funnel, start, key=0, method=ELBO()))) == [
            "approximate_only"
        ]


@pytest.mark.parametrize(
    "logdensity",
    [lambda x: stats.cauchy.logpdf(x).sum(), lambda x: -(x[0] ** 2), lambda x: x @ x],
    ids=["no variance", "improper", "wrong sign"],
)
def test_what_no_normal_law_covers_is_not_passed(logdensity):
    assert "approximate_only" in warned(quietly(sx.approximate, logdensity, [1.0, 1.0], key=0))


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, Laplace(), ELBO()], ids=["default", "Laplace", "ELBO"])
def test_two_modes_warn_and_the_heavier_is_kept(method):
    result = quietly(sx.approximate, two_modes, -1.5, args=(np.log(3), 0.1), key=0, method=method)
    assert list(warned(result)) == ["multiple_modes"]
    share = float(warned(result)["multiple_modes"].split("about ")[1].split("%")[0])
    assert abs(share - 25) < 4
    assert_moments(result.draws[None], 1.5, 0.01)


def test_a_negligible_mode_raises_no_alarm_even_if_the_start_is_in_it():
    result = sx.approximate(two_modes, 1.5, args=(-30.0, 0.1), key=0)
    assert_moments(result.draws[None], -1.5, 0.01)


def test_given_starts_are_searched_too():
    def far_apart(x):
        return jnp.logaddexp(norm.logpdf(x, 100), norm.logpdf(x, 200))

    result = quietly(sx.approximate, far_apart, sx.PerChain([90.0, 210.0]), key=0)
    assert list(warned(result)) == ["multiple_modes"]


def test_nan_and_rounding_are_reported():
    result = quietly(sx.approximate, gamma, 1.0, args=(2.0,), key=0)
    assert list(warned(result)) == ["invalid_density"]
    coarse = quietly(sx.approximate, lambda x: norm.logpdf(x, 1e5, 0.01), 1e5, key=0)
    assert "low_precision" in warned(coarse)


@pytest.mark.audit
@pytest.mark.parametrize("covariance", ["diagonal", "low_rank"])
def test_a_hundred_thousand_parameters(covariance):
    scales = np.random.default_rng(0).lognormal(size=100_000)
    result = sx.approximate(
        lambda x, scales: norm.logpdf(x, 3, scales).sum(),
        np.zeros(len(scales)),
        args=(scales,),
        key=0,
        method=ELBO(covariance),
        draws=50,
    )
    z = (result.draws - 3) / scales
    assert abs(z.mean()) < SIGMAS / np.sqrt(z.size)
    assert abs(z.std() - 1) < SIGMAS / np.sqrt(2 * z.size)


@pytest.mark.slow
def test_a_hierarchy_of_a_thousand_effects():
    def logdensity(p, y):
        effects = norm.logpdf(p["effect"], 0, jnp.exp(p["log_scale"]))
        return norm.logpdf(p["log_scale"]) + jnp.sum(effects + norm.logpdf(y, p["effect"]))

    y, grid = 1.3 * np.random.default_rng(0).normal(size=1000), np.linspace(-3, 1, 2001)
    logs = norm.logpdf(grid) + norm.logpdf(y[:, None], 0, np.hypot(1, np.exp(grid))).sum(0)
    result = sx.approximate(logdensity, {"log_scale": 0.0, "effect": 0 * y}, args=(y,), key=0)
    mean = special.softmax(logs) @ grid
    assert_moments(
        result.draws["log_scale"][None], mean, special.softmax(logs) @ (grid - mean) ** 2
    )
    assert_evidence(result, special.logsumexp(logs) + np.log(grid[1] - grid[0]))


@pytest.mark.audit
def test_real_posteriors_are_accurate_or_warn(x64):
    if posteriors.database() is None or "STOCHAX_HARD" not in os.environ:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the reference data are absent")
    names = [*posteriors.MODELS, *hard_posteriors.MODELS]
    runs = [quietly(approximations.run, name, int(x64)) for name in names]
    assert sum(run["error"] < 0.1 and not run["warned"] for run in runs[:10]) >= 9
    assert np.median([run["gradients"] for run in runs[:10]]) < 3000
    assert all(run["warned"] or run["error"] < 0.3 for run in runs)
    assert sum(not run["warned"] for run in runs[10:]) >= 5
