"""Least squares: solutions, standard errors, robust losses and NIST's certified values."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import stochax as sx
from benchmarks import nist_problems as nist
from stochax.optim import GaussNewton, LevenbergMarquardt, Status
from tests.optim.problems import Recorder, decay, decay_data, rosenbrock_residuals
from tests.support import SIGMAS, quietly, warned

methods = pytest.mark.parametrize("method", [LevenbergMarquardt(), GaussNewton()], ids=["LM", "GN"])
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


@pytest.mark.slow
@methods
def test_rosenbrock(method, x64):
    dtype = np.float64 if x64 else np.float32
    with jax.numpy_dtype_promotion("strict"):
        for start in [(-1.2, 1), (0, 0)]:
            fit = sx.least_squares(rosenbrock_residuals, np.array(start, dtype), method=method)
            assert fit.converged
            assert fit.x.dtype == fit.covariance.dtype == dtype
            np.testing.assert_allclose(fit.x, 1, rtol=1e-5)


@pytest.mark.slow
@methods
@pytest.mark.float64
def test_units_change_nothing(method):
    fit = sx.least_squares(lambda p: (p[0] - 1, p[1] / 1e6 - 1), [0, 0], method=method)
    np.testing.assert_allclose(fit.x, [1, 1e6], rtol=1e-12)

    def rescaled(p, units, factor):
        return factor * decay(p / units, *decay_data())

    units = np.array([2.0**-30, 2.0**20, 1])
    plain = sx.least_squares(rescaled, np.ones(3), args=(np.ones(3), 1.0), method=method)
    other = sx.least_squares(rescaled, units, args=(units, 2.0**40), method=method)
    assert other.num_evaluations == plain.num_evaluations
    np.testing.assert_allclose([other.x, other.stderr] / units, [plain.x, plain.stderr], rtol=1e-12)


@pytest.mark.slow
@methods
def test_a_solution_a_hair_from_its_bound(method):
    for start in (1.1e-12, 0):
        fit = sx.least_squares(lambda x: x - 1e-12, start, bounds=(0, np.inf), method=method)
        assert fit.converged
        assert fit.x == pytest.approx(1e-12, rel=1e-9, abs=0)


@pytest.mark.slow
@methods
@pytest.mark.float64
def test_a_step_into_nan_is_taken_back(method):
    fit = sx.least_squares(jnp.log, 10, method=method)
    assert fit.converged
    assert fit.x == pytest.approx(1, rel=1e-10)


@pytest.mark.slow
@methods
def test_a_tolerance_beyond_float32_ends_promptly_and_says_why(method):
    t, y = decay_data()
    fit = sx.least_squares(decay, [1, 1, 0], args=(t, y), tolerance=1e-12, method=method)
    truth = scipy.optimize.least_squares(lambda p: p[0] * np.exp(-p[1] * t) + p[2] - y, [1, 1, 0])
    assert (fit.status, fit.converged) == (Status.PRECISION, True)
    assert fit.num_evaluations < 50
    np.testing.assert_allclose(fit.x, truth.x, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, 0.05])
@pytest.mark.float64
def test_the_covariance_is_curve_fits(noise):
    t, y = decay_data()
    known = {} if noise is None else {"sigma": np.full(40, noise), "absolute_sigma": True}
    x, covariance = scipy.optimize.curve_fit(lambda t, *p: decay(p, t, 0), t, y, [1, 1, 0], **known)
    fit = sx.least_squares(decay, [1, 1, 0], args=(t, y), noise=noise)
    np.testing.assert_allclose(fit.x, x, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert fit.value == pytest.approx(np.sum(decay(x, t, y) ** 2) / 2)


@pytest.mark.slow
@methods
@pytest.mark.float64
def test_bounded_fits_are_scipys_and_keep_to_bounds_and_budget(method):
    args, bounds = decay_data(), ([0, 1.0, -1], [2.9, 5, 1])
    truth = scipy.optimize.least_squares(decay, [1, 2, 0], args=args, bounds=bounds, **TIGHT)
    recorder, settings = Recorder(decay), {"args": args, "bounds": bounds, "method": method}
    fit, points = recorder.run(sx.least_squares, [1, 2, 0], **settings)
    assert fit.converged
    np.testing.assert_allclose(fit.x, truth.x, rtol=1e-6)
    assert np.all((bounds[0] <= points) & (points <= bounds[1]))
    assert len(points) == fit.num_evaluations
    assert str(fit).count("on a bound") == 2
    fit, points = recorder.run(sx.least_squares, [1, 2, 0], max_evaluations=3, **settings)
    assert (fit.status, len(points)) == (Status.MAX_EVALUATIONS, 3)


@pytest.mark.slow
def test_a_fixed_parameter_has_no_error_and_costs_no_freedom():
    args, bounds = decay_data(), ([None, None, 0.5], [None, None, 0.5])
    fixed = sx.least_squares(decay, [1, 1, 0.5], args=args, bounds=bounds)
    without = sx.least_squares(lambda p, *args: decay([*p, 0.5], *args), [1, 1], args=args)
    np.testing.assert_allclose(fixed.stderr, [*without.stderr, 0], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
@pytest.mark.float64
def test_robust_losses_are_scipys(loss):
    t, y = decay_data()
    y[::7] += 2
    truth = scipy.optimize.least_squares(
        decay, [1, 1, 0], args=(t, y), loss=loss, f_scale=0.1, **TIGHT
    )
    fit = sx.least_squares(decay, [1, 1, 0], args=(t, y), loss=loss, loss_scale=0.1)
    assert fit.converged
    np.testing.assert_allclose([*fit.x, fit.value], [*truth.x, truth.cost], rtol=1e-6)


@pytest.mark.slow
def test_robust_standard_errors_match_the_spread_of_estimates():
    count, t = 2000, np.linspace(-1, 1, 400)
    data = np.random.default_rng(0).standard_t(3, (count, 400))

    def fit(y):
        return sx.least_squares(lambda p: p[0] + p[1] * t - y, [1.0, 1.0], loss="huber")

    fits = jax.vmap(fit)(data)
    assert fits.converged.all()
    squares = np.mean((fits.x / fits.stderr) ** 2, axis=0)
    np.testing.assert_allclose(squares, 1, atol=SIGMAS * np.sqrt(2 / count))


@pytest.mark.slow
@methods
@pytest.mark.float64
def test_parameters_that_the_data_cannot_tell_apart_are_named(method):
    def line(p, x, y):
        return (p["a"] + p["b"]) * x + p["c"] - y

    x = np.linspace(0, 1, 20)
    y = 2 * x + 1 + 0.1 * np.random.default_rng(0).normal(size=20)
    (slope, intercept), covariance = np.polyfit(x, y, 1, cov=True)
    for scale in (1, 1e6):
        start = {"a": 1, "b": 2, "c": 0}
        fit = quietly(sx.least_squares, line, start, args=(scale * x, y), method=method)
        assert "do not determine a and b:" in warned(fit)["not_identifiable"]
        found = [(fit.x["a"] + fit.x["b"]) * scale, fit.x["c"], fit.stderr["c"]]
        np.testing.assert_allclose(found, [slope, intercept, covariance[1, 1] ** 0.5], rtol=1e-6)
        assert fit.stderr["a"] == fit.stderr["b"] == np.inf


@pytest.mark.slow
@pytest.mark.float64
def test_a_fit_of_many_parameters_is_numpys():
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(200, 30)), rng.normal(size=200)
    fit = sx.least_squares(lambda b: design @ b - y, np.zeros(30))
    np.testing.assert_allclose(fit.x, np.linalg.lstsq(design, y)[0], rtol=1e-9)
    truth = 2 * fit.value / 170 * np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(fit.covariance, truth, rtol=1e-8)


@pytest.mark.audit
@pytest.mark.float64
def test_nists_certified_values():
    if nist.folder() is None:
        message = "STOCHAX_NIST does not name a folder with NIST's nonlinear regression data"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(message)
    digits = []
    for name in nist.MODELS:
        problem = nist.load(name)
        for start in problem.starts:
            fit = sx.least_squares(problem.residuals, start, args=problem.args)
            digits.append(nist.digits(fit.x, problem.certified))
            assert fit.converged, name
            # The residuals of Lanczos1 are 1e-13, so float64 holds three digits of each.
            assert nist.digits(fit.stderr, problem.deviations) >= (2 if name == "Lanczos1" else 8)
    assert len(digits) == 54
    assert min(digits) >= 8
    assert np.mean(digits) >= 10


def test_data_that_float32_would_blur_are_refused():
    def residuals(p, t):
        return jnp.exp(-(t - t[0]) / p) - 0.5

    with pytest.raises(ValueError, match=r"would round args\[0\].*Subtract an offset"):
        sx.least_squares(residuals, 80.0, args=(1.7e9 + np.arange(0, 600, 5.0),))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-12, 1e-18, 1e-20])
def test_residuals_whose_squares_underflow_warn(unit):
    data = unit * np.array([2.1, 3.9, 6.2, 7.8, 10.1])
    fit = quietly(sx.least_squares, lambda p, y: p * np.arange(1.0, 6) - y, unit, args=(data,))
    assert ("low_precision" in warned(fit)) == (unit < 1e-16)


def test_a_loss_scale_far_below_the_noise_warns():
    t, y = decay_data(noise=0.05)
    fit = quietly(sx.least_squares, decay, [1, 1, 0], args=(t, y), loss="huber", loss_scale=5e-3)
    assert list(warned(fit)) == ["small_loss_scale"]


@pytest.mark.slow
def test_a_fit_leaves_a_saddle_on_which_symmetry_holds_it():
    fit = sx.least_squares(lambda p: (p[0] + 1, 2 * p[0] ** 2 + p[0] - 1, p[1] - 1), [0, 0])
    assert fit.value < 0.98  # it is 1 on the saddle
    between = quietly(sx.least_squares, lambda m: m - np.array([-5, -5, 5, 5]), 0, loss="cauchy")
    assert abs(float(between.x)) == pytest.approx(24**0.5)
