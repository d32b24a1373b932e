"""No wrong answer without a warning. That healthy runs are quiet is checked by every other test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import binom, cauchy, norm

import stochax as sx
from stochax.mcmc import NUTS, RandomWalk
from tests.support import assert_mean, normal, quietly, warned

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
LINEAR = sx.Warmup(reparameterize=False)


def centred_schools(p):
    prior = norm.logpdf(p["mu"], 0, 5) + cauchy.logpdf(p["tau"], 0, 5)
    prior += norm.logpdf(p["theta"], p["mu"], p["tau"]).sum()
    return prior + norm.logpdf(EFFECTS, p["theta"], ERRORS).sum()


def funnel(p):
    return norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum()


@pytest.mark.slow
@pytest.mark.parametrize("key", range(3))
def test_centred_schools_diverge_where_tau_is_low(key):
    init = {"mu": 0.0, "tau": 1.0, "theta": np.zeros(8)}
    constraints = {"tau": sx.constraints.positive}
    fit = quietly(sx.sample, centred_schools, init, constraints=constraints, key=key, warmup=LINEAR)
    assert "tau is low" in warned(fit)["divergences"]


@pytest.mark.slow
@pytest.mark.parametrize("key", range(3))
@pytest.mark.float64
def test_a_funnel_diverges_in_its_neck(key):
    fit = quietly(sx.sample, funnel, {"v": 0.0, "x": np.zeros(9)}, key=key, warmup=LINEAR)
    assert "v is low" in warned(fit)["divergences"]
    assert "follows v" in warned(fit)["low_bfmi"]


@pytest.mark.slow
@pytest.mark.parametrize("key", range(3))
def test_a_steep_wall_gets_shorter_steps_and_no_warning(key):
    fit = sx.sample(normal, np.ones(3), constraints=sx.constraints.positive, key=key)
    assert fit.stats["acceptance"].mean() > 0.9
    assert_mean(fit.draws, np.sqrt(2 / np.pi))


@pytest.mark.slow
def test_an_improper_target_ends_and_warns(x64):
    fit = quietly(sx.sample, jax.nn.log_sigmoid, 0.0, key=0, draws=100)
    assert "improper" in warned(fit)["unsettled_warmup"]
    assert np.isfinite(fit.draws).all()


def test_the_depth_limit_names_the_slow_parameter():
    method = NUTS(0.5, max_depth=2)
    fit = quietly(sx.sample, normal, [0, 0], args=(0.0, np.array([1.0, 100])), key=0, method=method)
    assert "x[1] mixes slowest" in warned(fit)["depth_limit"]
    assert "for x[1]" in warned(fit)["high_rhat"]
    assert "for x[1]" in warned(fit)["low_ess"]
    assert "x[0]" not in warned(fit)["low_ess"]


def spiked(x):
    return jnp.where(x == 0.125, 100.0, normal(x))


@pytest.mark.parametrize(("starts", "chain"), [([0.125], 0), ([-1, 1, 0.125, 0], 2)])
def test_a_frozen_chain_is_named_and_has_no_healthy_ess(starts, chain):
    fit = quietly(sx.sample, spiked, sx.PerChain(starts), key=0, method=RandomWalk(2.0))
    assert warned(fit)["stuck_chain"].startswith(f"Chain {chain} never moved")
    assert "low_precision" not in warned(fit)
    assert fit.summary()["ess_bulk"] == 0


def test_a_nan_region_is_reported_by_a_metropolis_kernel():
    fit = quietly(sx.sample, lambda x: jnp.log(x) - x, 1.0, key=0, method=RandomWalk())
    assert "NaN" in warned(fit)["invalid_density"]
    assert_mean(fit.draws, 2)


@pytest.mark.parametrize("draws", [1, 3, 4, 20])
def test_a_short_run_warns_and_prints(draws):
    fit = quietly(sx.sample, normal, [0, 0], key=0, draws=draws)
    assert "low_ess" in warned(fit)
    assert "[low_ess]" in str(fit)


def test_each_warning_is_issued_once_at_the_callers_line():
    with pytest.warns(sx.StochaxWarning) as caught:
        fit = sx.sample(normal, [0, 0], key=0, draws=20)
    assert [str(warning.message) for warning in caught] == list(map(str, fit.warnings))
    assert {warning.filename for warning in caught} == {__file__}


class TestFloat32:
    def test_a_large_binomial_is_right(self):
        limits = sx.constraints.interval(0, 1)
        fit = sx.sample(lambda p: binom.logpmf(3849, 5e6, p), 0.5, constraints=limits, key=0)
        assert_mean(fit.draws, 3850 / 5_000_002)

    @pytest.mark.parametrize(
        ("logdensity", "init", "constraint", "sign"),
        [
            (lambda x: normal(x) - 1e8, 0.0, None, "rounding changes"),
            (lambda x: jax.lax.optimization_barrier(normal(x) + 1e8) - 1e8, 0.0, None, "rounding"),
            (lambda x: normal(x, 1e8), 1e8, None, "too few distinct values for x"),
            (lambda x: -0.9 * jnp.log1p(-x), 0.5, sx.constraints.interval(0, 1), "onto a limit"),
        ],
        ids=["large result", "cancellation", "large mean", "mass at a limit"],
    )
    def test_too_little_precision_is_named_as_the_cause(self, logdensity, init, constraint, sign):
        fit = quietly(sx.sample, logdensity, init, constraints=constraint, key=0, draws=300)
        assert sign in warned(fit)["low_precision"]
        assert "jax_enable_x64" in warned(fit)["low_precision"]

    def test_kinks_and_jumps_are_not_taken_for_rounding(self):
        fit = sx.sample(lambda x: -jnp.sum(jnp.abs(x) + 0.2 * (x > 1)), np.zeros(5), key=0)
        assert fit.warnings == []
