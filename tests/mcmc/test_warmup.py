import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochax as sx
from stochax._geometry import linear as metrics
from stochax._geometry.fisher import Scatter
from stochax.mcmc._warmup.adaptive import Phase
from stochax.mcmc._warmup.schedule import Schedule
from tests.support import assert_mean, assert_moments, normal, quietly, two_modes, warned

RNG = np.random.default_rng


def rotated(x, root, loc):
    return normal(root @ (x - loc))


def scatter_of(covariance, length):
    draws = RNG(0).normal(size=(4, length, len(covariance))) @ np.linalg.cholesky(covariance).T
    return Scatter.of(draws, -draws @ np.linalg.inv(covariance))


def whitened_spectrum(metric, covariance):
    metric = jax.device_put(metric)
    factor = jax.vmap(metric.times, out_axes=1)(jnp.eye(len(covariance)))
    rounding = 1e-5 if isinstance(metric, metrics.LowRank) else 1e-9  # its directions are float32
    np.testing.assert_allclose(metric.pull(0, jnp.ones(len(factor))), factor.sum(0), atol=rounding)
    host, z = jax.device_get(metric), RNG(0).normal(size=(3, len(factor)))
    x, log_det = host.forward(z)
    np.testing.assert_allclose(x, z @ factor.T, atol=10 * rounding)
    np.testing.assert_allclose(host.inverse(x), z, atol=100 * rounding)
    assert log_det == pytest.approx(np.linalg.slogdet(factor)[1], abs=100 * rounding)
    inverse = np.linalg.inv(factor)
    return np.linalg.eigvalsh(inverse @ covariance @ inverse.T)


@pytest.mark.float64
def test_a_dense_fit_is_exact_on_a_normal_target():
    root = RNG(1).normal(size=(5, 5))
    metric, _ = metrics.identity(5, np.dtype(float)).refitted(scatter_of(root @ root.T, 20), True)
    np.testing.assert_allclose(whitened_spectrum(metric, root @ root.T), 1, rtol=1e-4)


def test_a_low_rank_fit_finds_wide_and_narrow_directions():
    directions = np.linalg.qr(RNG(1).normal(size=(300, 4)))[0]
    covariance = np.eye(300) + directions * (np.array([400, 100, 0.01, 0.0025]) - 1) @ directions.T
    metric, _ = metrics.identity(300, np.dtype(float)).refitted(scatter_of(covariance, 100), True)
    spectrum = whitened_spectrum(metric, covariance)
    assert spectrum.max() / spectrum.min() < 160_000 / 1000


@pytest.mark.parametrize(
    ("factors", "kept"),
    [([0.5] * 60, 0), ([0.5] * 59 + [3.0], 8), ([0.01, 3.0], 2), ([0.01] * 60, 60), ([], 0)],
)
def test_directions_are_kept_only_where_they_pay(factors, kept):
    order, count = metrics._worth_keeping(np.array(factors), size=3000)
    chosen = order[:count]
    assert len(chosen) == kept
    assert not kept or len(factors) - 1 in chosen


def test_chance_correlations_stay_out_of_a_low_rank_fit():
    covariance = np.diag(np.geomspace(1e-3, 1e3, 300))
    metric, _ = metrics.identity(300, np.dtype(float)).refitted(scatter_of(covariance, 25), True)
    assert metric.used == 0
    widened = metric.scale**2 / np.diag(covariance)  # the few that look widest get a little more
    assert np.sum(~np.isclose(widened, 1, rtol=1e-7)) < 16
    assert 1 - 1e-7 < widened.min() <= widened.max() < 1.3


@pytest.mark.slow
@pytest.mark.parametrize(("condition", "distance"), [(1e8, 0), (10, 1e5)])
@pytest.mark.float64
def test_hard_normals_cost_what_a_standard_one_does(condition, distance):
    scales = np.geomspace(condition**-0.5, condition**0.5, 10)
    root = np.linalg.qr(RNG(0).normal(size=(10, 10)))[0] / scales[:, None]
    loc = np.full(10, float(distance))
    fit = sx.sample(rotated, np.zeros(10), args=(root, loc), key=0)
    assert_moments((fit.draws - loc) @ root.T, 0, 1)
    assert fit.stats["num_gradients"].mean() < 8
    assert fit.num_warmup > sx.sample(rotated, loc, args=(np.eye(10), loc), key=0).num_warmup


@pytest.mark.slow
def test_a_thousand_parameters_are_right_and_quiet():
    def logdensity(x, scales):
        z = x / scales
        return normal(z - 0.99 * z.mean())  # their mean is a hundred times too wide

    scales = np.geomspace(0.01, 100, 1000)
    fit = sx.sample(logdensity, np.zeros(1000), args=(scales,), key=0)
    assert_moments((fit.draws / scales).mean(-1), 0, 100**2 / 1000)
    assert fit.stats["num_gradients"].mean() < 64
    assert len(str(fit).splitlines()) < 40


@given(st.integers(0, 20_000), st.integers(1, 200), st.randoms())
def test_a_given_length_is_kept_exactly(total, stride, random):
    schedule, lengths = Schedule.of(total, stride), []
    while (stage := schedule.next(settled=random.random() < 0.5)).phase is not Phase.SAMPLE:
        lengths.append(stage.steps)
        schedule = schedule.after(stage)
    assert sum(lengths) == total
    assert all(length > 0 for length in lengths)


@pytest.mark.parametrize(("settled", "expected"), [(True, 245), (False, 2025)])
def test_an_open_length_grows_while_unsettled_within_a_bound(settled, expected):
    schedule = Schedule(None, stride=1)
    while (stage := schedule.next(settled)).steps:
        schedule = schedule.after(stage)
    assert schedule.steps == expected


@pytest.mark.parametrize("warmup", [0, 1, 13, 100, 1003])
def test_any_length_of_warmup_samples(warmup):
    fit = sx.sample(normal, [0, 0], key=0, warmup=warmup, draws=2000)
    assert fit.num_warmup == warmup
    assert_moments(fit.draws, 0, 1)


def test_tuning_reaches_the_acceptance_asked_for_and_then_stops():
    fit = sx.sample(normal, [0, 0], key=0, method=sx.mcmc.NUTS(target_acceptance=0.97))
    assert fit.stats["acceptance"].mean() == pytest.approx(0.97, abs=0.015)
    assert np.ptp(fit.stats["step_size"], axis=1).max() == 0


def first_positions(logdensity, init):
    still = sx.mcmc.RandomWalk(1e-30)
    return quietly(sx.sample, logdensity, init, key=0, method=still, warmup=0, draws=1).draws[:, 0]


def test_chains_start_dispersed():
    assert first_positions(normal, np.zeros(20)).std(0).mean() > 0.7


@pytest.mark.parametrize("start", [0.0, 0.005])
def test_chains_start_apart_inside_a_tiny_support(start):
    def box(x):
        return jnp.where(jnp.all((x >= 0) & (x < 0.01)), 0.0, -jnp.inf)

    starts = first_positions(box, np.full(20, start))
    assert np.all((starts >= 0) & (starts < 0.01))
    assert np.ptp(starts, axis=0).max() > 1e-3


def test_starts_given_per_chain_are_not_moved():
    starts = np.array([[1.0, 2], [30, 40], [-5, 6]])
    np.testing.assert_array_equal(first_positions(normal, sx.PerChain(starts)), starts)


@pytest.mark.slow
def test_a_kink_at_the_very_start_is_no_obstacle():
    fit = sx.sample(lambda x: -jnp.linalg.norm(x), np.zeros(3), key=0)
    assert_moments(np.linalg.norm(fit.draws, axis=-1), 3, 3)


@pytest.mark.parametrize("key", range(3))
def test_a_stranded_chain_is_recovered(key):
    fit = sx.sample(two_modes, 0.0, args=(-50.0, 0.1), key=key)
    assert_moments(fit.draws, -1.5, 0.01)
    assert "negligible mass" in str(fit)


def test_a_stranded_chain_that_the_user_placed_is_named():
    starts = sx.PerChain([-1.5, -1.4, 1.5, -1.6])
    fit = quietly(sx.sample, two_modes, starts, args=(-50.0, 0.1), key=0)
    assert warned(fit)["stranded_chain"].startswith("Chain 2 ")
    assert (fit.draws[2] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "log_weight", "scale"), [(1, -4.0, 0.1), (30, 0.0, 0.105), (1, 0.0, 0.03)]
)
def test_a_real_second_mode_is_never_hidden(size, log_weight, scale):
    fit = sx.sample(two_modes, np.zeros(size), args=(log_weight, scale), key=0, chains=8)
    assert_mean(fit.draws.mean(2) > 0, 1 / (1 + np.exp(-log_weight)))


@pytest.mark.slow
def test_a_wide_low_mode_is_not_taken_for_a_negligible_one():
    """Its density is e⁻⁴⁸ of the other's, and its mass the same."""
    starts = sx.PerChain(np.array([-1.5, -1.5, 1.5, 1.5])[:, None] * np.ones(30))
    fit = quietly(sx.sample, two_modes, starts, args=(0.0, 0.5), key=0)
    assert "high_rhat" in warned(fit)
    assert "stranded_chain" not in warned(fit)


@pytest.mark.slow
def test_a_program_that_cannot_thin_warms_up_as_one_that_can():
    """Windows this long are thinned: on the host for the first run, and compiled for the second."""
    settings = {"key": 0, "warmup": 3000, "method": sx.mcmc.NUTS(step_size=0.7)}
    every = sx.sample(normal, np.zeros(2), draws=2000, **settings)
    second = sx.sample(normal, np.zeros(2), draws=1000, thin=2, **settings)
    np.testing.assert_allclose(every.draws[:, 1::2], second.draws, atol=1e-6)
