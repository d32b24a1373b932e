import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import stochax as sx
from stochax._core.running import progress
from stochax._results.summarising import summarise
from stochax.mcmc import HMC, RandomWalk
from tests.support import SIGMAS, assert_moments, normal, quietly, two_modes, warned


def assert_chains_agree(values, expected):
    """The error of a mean over independent chains follows from their spread."""
    means = np.mean(values, axis=1)
    error = means.std(0, ddof=1) / np.sqrt(len(means))
    assert np.all(np.abs(means.mean(0) - expected) < SIGMAS * error)


def skewed(x, root):
    z = root @ x
    return jnp.sum(5 * z - jnp.exp(z))


ROOT = np.random.default_rng(0).normal(size=(6, 6)) * np.geomspace(0.01, 100, 6)


@pytest.mark.slow
@pytest.mark.parametrize("draws", [1, 30])
def test_a_thousand_short_chains_run_vectorised_hmc_and_are_quiet(draws):
    fit = sx.sample(skewed, np.zeros(6), args=(ROOT,), key=0, chains=1001, draws=draws)
    assert str(fit).startswith("HMC, vectorised")
    assert fit.method == HMC()
    assert "nested_rhat" in str(fit)
    assert len(np.unique(fit.draws[:, -1, 0])) == 1001
    gammas = np.exp(fit.draws @ ROOT.T)
    assert_chains_agree(gammas, 5)
    assert_chains_agree((gammas - 5) ** 2, 5)
    assert np.ptp(fit.stats["num_gradients"]) == 0  # so no chain waits for another
    assert draws == 1 or fit.summary()["ess_bulk"].min() > 0.4 * 1001 * draws


def test_nested_rhat_sees_chains_that_remember_their_start():
    fit = quietly(
        sx.sample, normal, 0.0, key=0, chains=256, draws=5, warmup=5, method=RandomWalk(0.3)
    )
    assert "nested R-hat" in warned(fit)["high_rhat"]


@pytest.mark.slow
def test_many_chains_do_not_hide_two_modes():
    settings = {"key": 0, "chains": 256, "draws": 50, "warmup": sx.Warmup(reparameterize=False)}
    fit = quietly(sx.sample, two_modes, 0.0, args=(-1.0, 0.1), **settings)
    assert "ParallelTempering" in warned(fit)["high_rhat"]


@pytest.mark.parametrize("widest", [1.0, 30.0])
def test_chees_finds_a_quarter_orbit_of_the_widest_direction(widest):
    scales = np.array([widest, 1, 1, 1])
    method = HMC(step_size=0.25)
    fit = sx.sample(
        normal, np.zeros(4), args=(0.0, scales), key=0, chains=128, draws=40, method=method
    )
    mean_duration = 0.75 * 0.25 * fit.stats["num_gradients"].mean()
    assert mean_duration / widest == pytest.approx(np.pi / 2, rel=0.3)
    assert_chains_agree(fit.draws**2, scales**2)


@pytest.mark.slow
@pytest.mark.parametrize("method", [HMC(), HMC(num_steps=3)], ids=repr)
def test_hmc_also_serves_four_chains(method):
    fit = sx.sample(
        normal, np.zeros(4), args=(0.0, np.array([0.1, 1, 10, 100])), key=0, method=method
    )
    assert_moments(fit.draws, 0, np.array([0.1, 1, 10, 100]) ** 2)


def test_mixing_estimated_on_part_of_a_large_run_agrees_with_the_whole():
    fit = sx.sample(normal, 0.0, key=0, chains=1024, draws=600, method=RandomWalk(2.4))
    assert fit.summary()["mean"] == pytest.approx(fit.draws.mean())
    assert fit.summary()["ess_bulk"] == pytest.approx(sx.diagnostics.ess(fit.draws), rel=0.06)


@pytest.fixture(scope="module")
def autoregressions():
    """So many draws that their summary comes from parts. Their ESS is a third of their number."""
    noise = np.random.default_rng(0).normal(size=(130, 700, 3))
    return signal.lfilter([1], [1, -0.5], noise, axis=1)[:, 100:]


def summary_of(draws):
    return summarise(draws, np.arange(3), list("abc"), 0.9, superchains=16)


def test_a_summary_from_parts_estimates_that_of_the_whole(autoregressions):
    summary, flat = summary_of(autoregressions), autoregressions.reshape(-1, 3)
    np.testing.assert_allclose(summary["mean"], flat.mean(0))
    np.testing.assert_allclose(summary["sd"], flat.std(0, ddof=1))
    np.testing.assert_allclose(summary["high"], np.quantile(flat, 0.95, axis=0))
    # From 29,000 draws, a sum of about ten autocorrelations has a relative error near 4%.
    np.testing.assert_allclose(summary["ess_bulk"], len(flat) / 3, rtol=4.5 * 0.04)
    assert summary == pickle.loads(pickle.dumps(summary)) != summary_of(2 * autoregressions)


def test_a_summary_from_parts_sees_faults_in_the_chains_that_it_leaves_out(autoregressions):
    draws = autoregressions.copy()
    draws[[7, 15, 23], :, 0] = 0.5
    draws[7, 301, 1] = np.nan
    draws[7, :, 2] += 10
    summary = summary_of(draws)
    assert summary["ess_bulk"][0] == 0
    assert np.isnan([summary["ess_bulk"][1], summary["rhat"][1]]).all()
    assert summary["rhat"][2] > 1.01


def test_the_cost_of_many_calls_does_not_shrink_a_chunk_to_one_step(monkeypatch):
    clock, pace = [0.0], progress.Pace(calls=1024)
    monkeypatch.setattr(progress.time, "perf_counter", lambda: clock[0])
    for _ in range(10):
        pace.start()
        clock[0] += 1024 * (3e-4 + 2e-5 * pace.work)  # each call, and each step in it
        pace.stop(pace.work)
    assert 2e-5 * pace.work > 5 * 3e-4
