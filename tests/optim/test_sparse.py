"""Large problems whose sparsity is found with no hint, against SciPy and dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import stochax as sx
from benchmarks.sparse_fits import problem, smoothing
from stochax.optim._large import driver

SIZE = 520
_, START, Y, PATTERN = problem("smoothing", SIZE, 0)


def is_sparse(fit):
    return "spread" in fit._findings


def dense_covariance(residuals, x, *args):
    jacobian = np.asarray(jax.jacfwd(residuals)(jnp.asarray(x), *args), float)
    left, rank = np.asarray(residuals(x, *args), float), np.linalg.matrix_rank(jacobian, rtol=1e-6)
    root = np.linalg.pinv(jacobian, rtol=1e-6)
    return left @ left / (len(left) - rank) * root @ root.T


def by_scipy(y=Y, start=START, **options):
    def jacobian(x):
        rows = np.zeros(PATTERN.shape)
        rows[: SIZE - 1] = np.column_stack([np.diag(np.exp(x[:-1])), np.ones(SIZE - 1)])
        rows[SIZE - 1 : -1, :-1], rows[-1, -1] = 10 * np.diff(np.eye(SIZE - 1), 2, 0), 100
        return rows

    tight = {"ftol": 1e-13, "xtol": 1e-13, "gtol": 1e-7}
    return optimize.least_squares(
        lambda x: smoothing(x, y, np), start, jacobian, **tight, **options
    )


@pytest.mark.slow
def test_a_banded_fit_agrees_with_scipy(x64):
    fit, known = sx.least_squares(smoothing, START, args=(Y,), path=True), by_scipy()
    assert is_sparse(fit)
    assert fit.converged
    assert fit.x.dtype == fit.value.dtype == jnp.zeros(1).dtype
    np.testing.assert_allclose(fit.x, known.x, atol=1e-6 if x64 else 1e-5)
    assert fit.value == pytest.approx(known.cost, rel=1e-6)
    assert fit.path.shape[0] == fit.num_steps + 1
    assert (fit.num_residuals, fit.degrees_of_freedom) == (2 * SIZE - 3, SIZE - 3)
    covariance = 2 * known.cost / (SIZE - 3) * np.linalg.inv(known.jac.T @ known.jac)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=1e-4)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3, atol=1e-8)
    assert fit.derive(jnp.sum).stderr == pytest.approx(np.sqrt(covariance.sum()), rel=1e-4)
    assert "stderr" in str(fit)


def test_new_data_compile_nothing(compilations):
    sx.least_squares(smoothing, START, args=(Y,), path=True)
    compilations.clear()
    assert sx.least_squares(smoothing, START, args=(Y + 0.1,), path=True).converged
    assert not compilations


def test_a_small_problem_seeks_no_pattern(monkeypatch):
    monkeypatch.setattr(driver, "find_sparsity", None)
    assert sx.least_squares(lambda x: x - 1, np.zeros(2)).converged


@pytest.mark.slow
def test_bounds_and_a_robust_loss_agree_with_scipy():
    y, options = np.where(np.arange(SIZE) % 50, Y, 9), {"bounds": (-0.8, 0.8), "loss": "soft_l1"}
    fit = sx.least_squares(smoothing, START, args=(y,), loss_scale=0.3, **options)
    known = by_scipy(
        y, np.clip(np.round(np.asarray(fit.x, float), 2), -0.8, 0.8), f_scale=0.3, **options
    )
    assert is_sparse(fit)
    assert fit.value == pytest.approx(known.cost, rel=1e-6)
    np.testing.assert_allclose(fit.x, known.x, atol=1e-3)


def linked(x, pairs, y):
    return jnp.concatenate([x[pairs[0]] - x[pairs[1]] - y, x[-1:] - 1, x[-1:] - 2])


@pytest.mark.slow
def test_the_pattern_follows_the_indices_and_a_null_space_is_named():
    rng = np.random.default_rng(0)
    for part in (SIZE, SIZE - 5):  # in the second, nothing ties the first five to the rest
        order = np.r_[np.arange(SIZE - part), SIZE - part + rng.permutation(part)]
        pairs = np.tile([order[:-1], order[1:]], 2)
        pairs[:, (pairs < SIZE - part).sum(0) == 1] = [[0], [1]]
        data = pairs, rng.normal(size=pairs.shape[1])
        if part == SIZE:
            fit = sx.least_squares(linked, START, args=data)
        else:
            with pytest.warns(sx.StochaxWarning, match=r"not_identifiable.*x\[3\] and x\[4\]:"):
                fit = sx.least_squares(linked, START, args=data)
        known = np.sqrt(np.diag(dense_covariance(linked, fit.x, *data)))
        known[: SIZE - part] = np.inf
        assert is_sparse(fit)
        assert fit.converged
        np.testing.assert_allclose(fit.stderr, known, rtol=1e-4)


@pytest.mark.slow
def test_an_entry_that_is_zero_near_the_start_is_found_at_the_end():
    def residuals(x, y):
        awake = jnp.maximum(x - 1, 0) ** 2
        return jnp.concatenate([x - y, awake[7:] - awake[:-7]])

    fit = sx.least_squares(residuals, START, args=(Y + 2,))
    slopes = jax.grad(lambda x: jnp.sum(residuals(x, Y + 2) ** 2))(fit.x)
    assert is_sparse(fit)
    assert fit.converged
    assert np.abs(slopes).max() < 1e-2
    known = np.sqrt(np.diag(dense_covariance(residuals, fit.x, Y + 2)))
    np.testing.assert_allclose(fit.stderr, known, rtol=1e-4)


@pytest.mark.slow
def test_constraints_and_their_limits():
    def residuals(p, y):
        curve = p["curve"]
        return curve - y, jnp.diff(curve), p["rate"] + 1, p["scale"] - curve[:2]

    start = {"curve": START, "rate": 1.0, "scale": 1.0}
    rules = {"rate": sx.constraints.positive, "scale": sx.constraints.positive}
    with pytest.warns(sx.StochaxWarning, match="on_limit.*of rate,"):
        fit = sx.least_squares(residuals, start, args=(Y,), constraints=rules)

    def others(x):
        parts = residuals({"curve": x[:-1], "rate": jnp.zeros(1), "scale": x[-1]}, Y)
        return jnp.concatenate(parts)

    known = np.sqrt(np.diag(dense_covariance(others, np.r_[fit.x["curve"], fit.x["scale"]])))
    assert is_sparse(fit)
    assert fit.converged
    assert np.isnan(fit.stderr["rate"])
    np.testing.assert_allclose(np.r_[fit.stderr["curve"], fit.stderr["scale"]], known, rtol=1e-3)


@pytest.mark.slow
def test_newton_solves_a_stiff_quadratic_in_one_step_with_standard_errors():
    def f(x, y):
        return (jnp.sum((x - y) ** 2) + 1e3 * jnp.sum(jnp.diff(x, 2) ** 2)) / 2

    fit = sx.minimize(f, START, args=(Y,), method=sx.optim.Newton(), stderr=True, path=True)
    second = np.diff(np.eye(SIZE), 2, 0)
    covariance = np.linalg.inv(np.eye(SIZE) + 1e3 * second.T @ second)
    assert is_sparse(fit)
    assert fit.converged
    np.testing.assert_allclose(fit.path[1], covariance @ Y, atol=1e-5)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=1e-5)


@pytest.mark.slow
def test_newton_goes_downhill_where_the_hessian_is_indefinite():
    def f(x):
        return jnp.sum((x**2 - 1) ** 2) + 1e-3 * jnp.sum(jnp.diff(x) ** 2)

    fit = sx.minimize(f, np.r_[0, np.ones(SIZE - 1)], method=sx.optim.Newton())
    assert fit.converged
    assert np.abs(fit.x).min() > 0.9


@pytest.mark.audit
def test_thirty_thousand_unknowns_form_no_matrix():
    """The Jacobian would take 7 GB."""
    residuals, start, y, _ = problem("smoothing", 30_000, 0)
    fit = sx.least_squares(residuals, start, args=(y,))
    assert fit.converged
    assert "stderr" in str(fit)
    assert 0 < fit.stderr.min() < fit.stderr.max() < 0.1
