"""Accept-reject and importance resampling."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
import pytest
from jax.scipy.stats import binom, norm
from scipy import stats

import stochax as sx
from stochax.distributions import Laplace, Normal, StudentT, Uniform
from stochax.exact import Family, accept_reject, importance_resample, uniform_on
from tests.support import SIGMAS, assert_share, follows, quietly, warned

BEST = np.sqrt(2 * np.e / np.pi)


def hump(x, n):
    return n * (jnp.log(x) + jnp.log1p(-x))


@pytest.mark.slow
@pytest.mark.float64
def test_trials_are_geometric_with_the_bound_as_their_mean():
    result = accept_reject(norm.logpdf, Laplace(), key=0, n=50_001)
    assert result.draws.shape == (50_001,)
    assert follows(result.draws, stats.norm.cdf)
    assert np.exp(result.log_bound) == pytest.approx(BEST, rel=1e-9)
    error = np.sqrt((1 - 1 / BEST) / BEST / result.num_proposals)
    assert abs(result.acceptance_rate - 1 / BEST) < SIGMAS * error
    np.testing.assert_array_equal(
        accept_reject(norm.logpdf, Laplace(), key=0, n=50_001).draws, result.draws
    )


def test_a_bound_that_is_too_low_warns_and_fails_that_test():
    result = quietly(accept_reject, norm.logpdf, Laplace(), key=0, n=50_001, log_bound=-0.2)
    assert "a ratio of 1.315" in warned(result)["bound_too_low"]
    assert not follows(result.draws, stats.norm.cdf)


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 40])
def test_the_bound_of_a_hump_under_a_uniform(n):
    result = accept_reject(hump, Uniform(), key=0, n=5000, args=(float(n),))
    assert result.log_bound == pytest.approx(-n * np.log(4))
    assert follows(result.draws, stats.beta(n + 1, n + 1).cdf)


@pytest.mark.slow
def test_a_bound_on_the_edge_of_a_foreign_proposal():
    result = accept_reject(
        lambda x: 3 * jnp.log(x), numpyro.distributions.Uniform(0, 1), key=0, n=5000
    )
    assert result.log_bound == pytest.approx(0, abs=1e-6)
    assert follows(result.draws, stats.beta(4, 1).cdf)


@pytest.mark.slow
def test_a_peak_that_the_search_missed_raises_the_bound():
    def spiked(x):
        return jnp.where(jnp.abs(x - 0.6) < 2e-5, np.log(20), 0)

    result = accept_reject(spiked, Uniform(), key=0, n=100_000)
    assert result.log_bound == pytest.approx(np.log(20))
    assert_share(np.abs(result.draws - 0.6) < 2e-5, 8e-4 / (1 + 7.6e-4))


def test_the_best_of_a_family_is_found():
    family = Family(lambda p: Laplace(p["loc"], p["scale"]), {"loc": 1.0, "scale": 3.0})
    result = accept_reject(norm.logpdf, family, key=0, n=5000)
    assert result.parameters == pytest.approx({"loc": 0, "scale": 1}, abs=0.02)
    assert np.exp(result.log_bound) == pytest.approx(BEST, rel=3e-4)
    assert follows(result.draws, stats.norm.cdf)


@pytest.mark.slow
def test_a_pytree_of_several_dimensions():
    def logdensity(p):
        return norm.logpdf(p["a"], 1).sum() + norm.logpdf(p["b"], p["a"][0])

    result = accept_reject(
        logdensity, {"a": StudentT(4, [1, 1]), "b": StudentT(4, 1, 1.5)}, key=0, n=5000
    )
    assert follows(result.draws["b"] - result.draws["a"][:, 0], stats.norm.cdf)
    assert follows(result.draws["a"][:, 1], stats.norm(1).cdf)


@pytest.mark.slow
def test_a_discrete_target():
    result = accept_reject(
        binom.logpmf, sx.exact.from_weights(np.ones(11)), key=0, n=20_000, args=(10, 0.3)
    )
    assert_share(result.draws == 3, stats.binom.pmf(3, 10, 0.3))


@pytest.mark.slow
def test_squeezes_save_real_evaluations():
    calls = []

    def costly(x):
        jax.debug.callback(lambda x: calls.append(np.size(x)), x)
        return -(x**2) / 2

    squeeze = (lambda x: jnp.log1p(-(x**2) / 2), lambda x: -jnp.log1p(x**2 / 2))
    result = accept_reject(
        costly, Uniform(-1, 1), key=0, n=3000, log_bound=np.log(2), squeeze=squeeze
    )
    jax.effects_barrier()
    assert sum(calls) == result.num_evaluations < result.num_proposals / 8
    assert follows(result.draws, stats.truncnorm(-1, 1).cdf)


@pytest.mark.parametrize("squeeze", [(lambda x: -(x**2) / 4, None), (None, lambda x: -(x**2))])
def test_a_false_squeeze_warns(squeeze):
    settings = {"key": 0, "n": 1000, "log_bound": np.log(2), "squeeze": squeeze}
    result = quietly(accept_reject, lambda x: -(x**2) / 2, Uniform(-1, 1), **settings)
    assert "squeeze_crossed" in warned(result)


@pytest.mark.parametrize("outside", [-np.inf, np.nan])
def test_a_hopeless_run_stops_at_its_budget(outside):
    def logdensity(x, outside):
        return jnp.where(x > 5, 0, outside)

    result = quietly(
        accept_reject, logdensity, Uniform(), key=0, n=10, args=(outside,), max_proposals=10**5
    )
    assert "accepted 0 of the 10 draws in 100,000" in warned(result)["budget_spent"]
    assert ("invalid_density" in warned(result)) == np.isnan(outside)
    assert result.draws.shape == (0,)


def test_uniform_draws_on_the_disc_and_under_a_curve():
    disc = uniform_on(lambda x: x @ x < 1, [-1, -1], 1, key=0, n=20_000)
    assert abs(disc.acceptance_rate - np.pi / 4) < SIGMAS * 0.411 / disc.num_proposals**0.5
    assert follows((disc.draws**2).sum(1), stats.uniform.cdf)
    under = uniform_on(lambda p: p["y"] < p["x"] ** 2, 0, {"x": 1, "y": 1}, key=0, n=5000)
    assert follows(under.draws["x"], stats.beta(3, 1).cdf)


def test_resampling_converges_to_the_target():
    result = importance_resample(lambda x: 900 - 2 * (x - 1) ** 2, Laplace(0, 2), key=0, n=5000)
    assert follows(result.draws, stats.norm(1, 0.5).cdf)
    assert result.log_evidence == pytest.approx(
        900 + np.log(np.pi / 2) / 2, abs=SIGMAS / result.ess**0.5
    )


def test_resampling_from_too_narrow_a_proposal_warns():
    assert "heavy_tails" in warned(
        quietly(importance_resample, norm.logpdf, Normal(0, 0.3), key=0, n=1000)
    )


def test_log_weights_of_any_size():
    np.testing.assert_allclose(
        sx.exact.normalize_weights([-1000, -1001]), [0.731, 0.269], atol=1e-3
    )
    picks = jax.jit(lambda logs: sx.exact.resample(0, logs, 8))(
        np.array([-np.inf, 0, np.log(3), -np.inf])
    )
    assert np.bincount(picks).tolist() == [0, 2, 6]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: accept_reject(norm.logpdf, Normal(0, 0.5), key=0, n=10), "heavier tails"),
        (lambda: accept_reject(norm.logpdf, Normal, key=0, n=10), "proposal must be an instance"),
        (lambda: accept_reject(norm.logpdf, Laplace(), key=0, n=0), "n must be at least 1"),
        (lambda: accept_reject(norm.logpdf, Laplace(), key=0, n=9, log_bound=np.nan), "log_bound"),
        (lambda: accept_reject(norm.logpdf, Laplace(), key=0, n=9, squeeze=jnp.sin), "a pair"),
        (lambda: accept_reject(norm.logpdf, Laplace([0, 0]), key=0, n=9), "must return a scalar"),
        (
            lambda: jax.jit(lambda k: accept_reject(norm.logpdf, Laplace(), key=k, n=9))(0),
            "under jit",
        ),
        (lambda: uniform_on(lambda x: x < 1, 0, np.inf, key=0, n=9), "must be finite"),
        (lambda: uniform_on(lambda x: x < 1, [0, 0], 2, key=0, n=9), "one Boolean"),
        (lambda: sx.exact.normalize_weights([-np.inf, -np.inf]), "all -inf"),
        (lambda: importance_resample(lambda x: jnp.log(0 * x), Normal(), key=0, n=9), "at all"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
def test_a_bound_that_cannot_hold_everywhere_says_what_it_leaves_out():
    result = sx.exact.accept_reject(norm.logpdf, sx.distributions.Normal(0, 0.99), key=0, n=1000)
    reach = np.sqrt(2 * (result.log_bound - np.log(0.99)) / (0.99**-2 - 1))
    assert 1 < result.mass_left_out / (2 * stats.norm.sf(reach)) < 1000
    assert "leaves out up to about" in str(result)

    wide = sx.distributions.Normal(0, 2)
    low = quietly(sx.exact.accept_reject, norm.logpdf, wide, key=0, n=20_000, log_bound=0.0)
    crossing = np.sqrt(8 / 3 * np.log(2))
    above = 2 * (stats.norm.cdf(crossing) - stats.norm.cdf(crossing / 2))
    assert low.mass_left_out == pytest.approx(above, rel=0.03)


def test_the_proposals_that_were_needed_can_be_read():
    result = sx.exact.accept_reject(norm.logpdf, sx.distributions.Laplace(0, 1), key=0, n=1000)
    bound = np.sqrt(2 * np.e / np.pi)
    assert abs(result.num_needed - 1000 * bound) < 4.5 * np.sqrt(1000 * bound * (bound - 1))
    assert result.num_needed < result.num_proposals
    assert result.mass_left_out == 0
