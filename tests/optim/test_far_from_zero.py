"""Fits to data far from the origin, in float32: the errors are right, or a warning names it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import stochax as sx
from stochax.optim import NonNegative
from tests.support import quietly, warned


def line(p, t):
    return p[0] + p[1] * t


def misfit(p, t, y):
    return line(p, t) - y


def blames_float32(fit):
    cause = warned(fit).get("low_precision", "")
    return "float32" in cause and "Centre" in cause and "not_identifiable" not in warned(fit)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 2000, 46_000, 200_000, 3e6])
def test_the_band_of_a_line(offset):
    steps = np.arange(31.0)
    y = 0.1 * steps + np.random.default_rng(0).normal(size=31)
    fit = quietly(sx.least_squares, misfit, [0, 0], args=(offset + steps, y), noise=1)
    if offset > 10**5 and fit.warnings:
        assert blames_float32(fit)
        return
    truth = np.sqrt(1 / 31 + (steps - 15) ** 2 / np.sum((steps - 15) ** 2))
    np.testing.assert_allclose(fit.derive(line, args=(offset + steps,)).stderr, truth, rtol=0.01)
    assert not fit.warnings


def logistic(p, t, y):
    return jnp.sum(y * line(p, t) - jax.nn.softplus(line(p, t)))


def check_logistic(offset, seed):
    rng = np.random.default_rng(seed)
    steps = rng.integers(0, 11, 500).astype(float)
    y = (rng.random(500) < expit(0.3 * (steps - 5))).astype(float)
    fit = quietly(sx.maximize, logistic, [0, 0], args=(offset + steps, y), stderr=True)
    if offset > 100 and fit.warnings:
        assert blames_float32(fit), fit
        return fit, (offset + steps, y)
    design, best = np.column_stack([np.ones(500), steps]), np.zeros(2)
    for _ in range(10):
        chance = expit(design @ best)
        covariance = np.linalg.inv(design.T * chance * (1 - chance) @ design)
        best += covariance @ design.T @ (y - chance)
    assert fit.stderr[1] == pytest.approx(covariance[1, 1] ** 0.5, rel=0.05), fit
    assert abs(fit.x[1] - best[1]) < 0.2 * fit.stderr[1], fit
    assert not fit.warnings
    return fit, None


@pytest.mark.slow
def test_logistic_regression_on_years():
    check_logistic(50, seed=0)
    fit, args = check_logistic(2010, seed=0)
    with pytest.raises(ValueError, match=r"float32 is too low.*Centre"):
        sx.optim.laplace_approximation(logistic, fit, args=args)


@pytest.mark.audit
@pytest.mark.parametrize("offset", [100, 300, 600, 800, 1200, 2010, 46_000])
def test_logistic_regression_at_any_offset(offset):
    for seed in range(1, 5):
        check_logistic(offset, seed)


@pytest.mark.slow
def test_a_curved_valley_is_not_blamed_on_float32():
    def f(p):
        return 50 * (p[0] * p[1] - 1.3) ** 2 + (p[2] - p[0] * p[1]) ** 2

    assert list(warned(quietly(sx.minimize, f, [1, 3, 0], stderr=True))) == ["not_identifiable"]


@pytest.mark.parametrize(
    "conditions",
    [[NonNegative(lambda x: jnp.arange(1e5) - x)], [NonNegative(jnp.cos)] * 10**5],
    ids=["one array", "a list"],
)
def test_too_many_conditions_are_refused(conditions):
    with pytest.raises(ValueError, match=r"subject_to with 100,000 conditions.*`bounds`"):
        sx.minimize(jnp.square, 1.0, subject_to=conditions)
