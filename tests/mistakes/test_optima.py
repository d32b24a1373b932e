"""Bounds in SciPy's order, saddles, and each verdict on the classic problems in both precisions."""

import os

import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import stochax as sx
from benchmarks import nist_problems as nist
from tests.optim.classics import PROBLEMS, freudenstein_roth, wood
from tests.support import quietly, warned


def bowl(x):
    return jnp.sum((ravel_pytree(x)[0] - 5) ** 2)


@pytest.mark.parametrize("bounds", [((0, 2), (1, 10)), [[0, 2], [1, 10]], ((0, 2), (1, None))])
def test_bounds_that_scipy_reads_otherwise_warn(bounds):
    result = quietly(sx.minimize, bowl, [0.5, 3], bounds=bounds)
    assert "between 0 and 1" in warned(result)["ambiguous_bounds"]
    np.testing.assert_allclose(result.x, [1, 5])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "bounds"),
    [
        ([0.5, 3], (np.array([0, 2]), np.array([1, 10]))),
        ([0.5, 3], ([0, 2], [1, 10])),
        ({"a": 0.5, "b": 3}, ({"a": 0, "b": 2}, {"a": 1, "b": 10})),
        ([0.5, 3], ((0, 0), (1, 10))),
        ([0.5, 3], ((0, 1), (1, 10))),
        ([3, 3], ((0, 2), (4, 10))),
        ([0.5, 3], (0, 10)),
    ],
)
def test_bounds_with_one_reading_are_quiet(start, bounds):
    assert not sx.minimize(bowl, start, bounds=bounds).warnings


@pytest.mark.audit
@pytest.mark.parametrize("method", ["LevenbergMarquardt", "GaussNewton", "LBFGS", "Newton"])
def test_woods_saddle_is_no_minimum(method, x64):
    starts = [-3, -1, -3, -1] * (1 + 0.01 * np.random.default_rng(0).uniform(-1, 1, (41, 4)))
    starts[0] = [-3, -1, -3, -1]
    for start in starts:
        fit = quietly(sx.least_squares, wood, start, method=getattr(sx.optim, method)())
        assert fit.converged
        assert fit.value < 1e-6


@pytest.mark.slow
def test_a_singular_jacobian_at_an_isolated_minimum(x64):
    fit = quietly(sx.least_squares, freudenstein_roth, [0.5, -2])
    valley = quietly(sx.least_squares, lambda p: p[0] * p[1] - np.arange(5), [1, 3])
    assert "isolated minimum" in warned(fit)["not_identifiable"]
    assert "other values fit as well" in warned(valley)["not_identifiable"]
    assert ("x64" in warned(valley)["not_identifiable"]) != x64
    assert 2 * fit.value == pytest.approx(48.9842, rel=1e-5)


@pytest.mark.audit
@pytest.mark.parametrize("method", ["LevenbergMarquardt", "LBFGS"])
def test_the_classics_are_right_or_blame_precision(method, x64):
    for residuals, start, minima in PROBLEMS:
        fit = quietly(sx.least_squares, residuals, start, method=getattr(sx.optim, method)())
        codes = warned(fit)
        right = np.isclose(2 * fit.value, minima, rtol=1e-3, atol=1e-9 if x64 else 1e-5).any()
        assert (right and fit.converged) or (not x64 and "low_precision" in codes), residuals


@pytest.mark.audit
def test_nist_in_float32_is_right_or_blames_precision():
    if nist.folder() is None:
        message = "STOCHAX_NIST does not name a folder with NIST's nonlinear regression data"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(message)
    for name in nist.MODELS:
        problem = nist.load(name)
        for start in problem.starts:
            fit = quietly(sx.least_squares, problem.residuals, start, args=problem.args)
            near = np.all(np.abs(fit.x - problem.certified) < 0.3 * problem.deviations)
            right = near and np.allclose(fit.stderr, problem.deviations, rtol=0.1)
            # Its residuals are 1e-13, so its errors are those of rounding.
            right |= name == "Lanczos1" and nist.digits(fit.x, problem.certified) > 3
            assert right or "low_precision" in warned(fit), name
