"""Functions that call NumPy, and so have no gradient."""

import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import stochax as sx
from benchmarks.outside_problems import Counted, curve
from stochax._conditional.mixture import Mixture
from stochax._core.trees.arrays import narrowed
from stochax.mcmc._kernels.fitted import FittedProposals
from tests.support import assert_mean, assert_moments, normal, quietly, warned

SHAPES = np.array([3.0, 8, 20])


def log_gammas(x):
    return SHAPES @ x - np.exp(x).sum()


def assert_gammas(fit):
    assert_moments(fit.draws, special.digamma(SHAPES), special.polygamma(1, SHAPES))


def test_the_default_needs_no_gradient(x64):
    density = Counted(log_gammas)
    fit = sx.sample(density.boxed, np.zeros(3), key=0)
    assert "FittedProposals" in str(fit)
    assert_gammas(fit)
    assert density.calls < 8 * fit.summary()["ess_bulk"].min()
    assert density.calls == pytest.approx(fit.num_evaluations, rel=0.02)


def checked():
    mixture = Mixture.of(
        np.array([0.3, 0.7]),
        np.array([[1.0, 0], [-0.5, 0.5]]),
        np.stack([np.eye(2), np.eye(2) / 2]),
    )
    kernel = FittedProposals(narrowed(mixture, np.dtype("f4")), np.int32(2), 1.0)
    draws = np.random.default_rng(0).normal(size=(20_000, 2))
    return quietly(sx.mcmc.check_invariance, kernel, normal, draws, key=0)


def test_its_kernel_leaves_its_target_invariant():
    assert checked()


@pytest.mark.slow
def test_that_check_fails_without_the_proposals_density(monkeypatch):
    monkeypatch.setattr(FittedProposals, "_log_proposal", lambda *_: np.zeros(2))
    assert not checked()


@pytest.mark.slow
def test_a_kink_and_a_wall_are_fitted_from_the_walk():
    density = Counted(lambda x: np.where(x[0] > 0, -np.abs(x).sum(), -np.inf))
    assert_moments(sx.sample(density.boxed, np.ones(2), key=0).draws, [1, 0], [1, 2])


@pytest.mark.slow
def test_two_modes_get_their_weights():
    density = Counted(
        lambda x: np.logaddexp(-8 * (x + 2) @ (x + 2), np.log(3) - 8 * (x - 2) @ (x - 2))
    )
    assert_mean(sx.sample(density.boxed, np.full(2, 0.1), key=0).draws[..., 0] > 0, 0.75)


@pytest.mark.slow
def test_a_funnel_is_right_or_warns():
    density = Counted(lambda x: -(x[0] ** 2) / 18 - 2 * x[0] - x[1:] @ x[1:] / np.exp(x[0]) / 2)
    fit = quietly(sx.sample, density.boxed, np.full(5, 0.1), key=0, max_evaluations=120_000)
    if not fit.warnings:
        assert_moments(fit.draws[..., 0], 0, 9)


@pytest.mark.slow
def test_it_resumes_and_runs_under_jit(tmp_path):
    given = {"logdensity": Counted(log_gammas).boxed, "init": np.zeros(3), "key": 0}
    whole = sx.sample(**given, draws=600)
    sx.sample(**given, draws=400, checkpoint=tmp_path / "run")
    resumed = sx.sample(**given, draws=600, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.draws, whole.draws)
    assert_gammas(jax.device_get(jax.jit(lambda: sx.sample(**given))()))


@pytest.mark.parametrize("safe", [False, True])
def test_callbacks_take_turns_unless_they_are_marked_safe(safe):
    busy, overlaps = threading.Lock(), []

    def simulate(x):
        if not (alone := busy.acquire(blocking=False)):
            overlaps.append(x)
        time.sleep(1e-3)
        if alone:
            busy.release()
        return np.asarray(x)

    simulate.thread_safe = safe

    @jax.custom_jvp
    def outside(x):
        return jax.pure_callback(simulate, jax.typeof(x), x)

    outside.defjvps(
        lambda tangent, _, x: tangent * (1 + 0 * jax.pure_callback(simulate, jax.typeof(x), x))
    )
    quietly(sx.sample, lambda x: normal(outside(x)), 0.0, key=0, warmup=10, draws=10)
    assert bool(overlaps) == safe


@pytest.mark.slow
def test_an_error_outside_keeps_the_draws_and_gives_the_cure():
    def fragile(x):
        if density.calls > limit:
            raise ArithmeticError("the grid is too coarse")
        return log_gammas(x)

    density, limit = Counted(fragile), 7000
    fit = quietly(sx.sample, density.boxed, np.zeros(3), key=0, draws=4000)
    assert "ArithmeticError: the grid is too coarse\nHave it return NaN" in warned(fit)["failed"]
    assert fit.partial
    limit = np.inf
    assert_gammas(fit.extend())
    limit = 0
    with pytest.raises(Exception, match="Have it return NaN"):
        sx.sample(density.boxed, np.zeros(3), key=0)


def test_the_error_for_numpy_shows_the_way():
    with pytest.raises(TypeError, match=r"jax\.pure_callback\(simulate"):
        sx.sample(lambda x: -np.linalg.norm(x), np.zeros(2), key=0)


def test_least_squares_takes_differences(x64):
    residuals, start = curve("oscillation")
    ours, theirs = Counted(residuals, (66,)), Counted(residuals, (66,))
    found, known = sx.least_squares(ours.boxed, start), optimize.least_squares(theirs, start)
    errors = np.diag(np.linalg.inv(known.jac.T @ known.jac) * 2 * known.cost / 60) ** 0.5
    assert "with finite differences" in str(found)
    assert (np.abs(found.x - known.x) < errors / 50).all()
    np.testing.assert_allclose(found.stderr, errors, rtol=0.02)
    assert ours.calls < 1.5 * theirs.calls


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e5])
def test_maximize_takes_differences_in_any_units(scale):
    density = Counted(lambda x: log_gammas(x / scale))
    found = sx.maximize(density.boxed, np.full(3, scale), stderr=True)
    np.testing.assert_allclose(found.x / scale, np.log(SHAPES), atol=0.005)
    np.testing.assert_allclose(found.stderr / scale, SHAPES**-0.5, rtol=0.03)


def test_differences_stay_within_the_bounds():
    def roots(x):
        assert (x >= 0).all()
        assert (x <= 1).all()
        return x - np.array([-1, 2, 0.5])

    residuals = Counted(roots, (3,))
    fitted = quietly(sx.least_squares, residuals.boxed, np.full(3, 0.3), bounds=(0, 1))
    found = quietly(
        sx.minimize, lambda x: jnp.sum(residuals.boxed(x) ** 2), np.full(3, 0.3), bounds=(0, 1)
    )
    np.testing.assert_allclose([fitted.x, found.x], [[0, 1, 0.5]] * 2, atol=2e-3)
