"""The facts that the textbooks state of each direction, step rule and stopping test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from stochax.optim import (
    LBFGS,
    Armijo,
    Exact,
    GaussNewton,
    GradientDescent,
    Lipschitz,
    Newton,
    Status,
    Tolerance,
    Wolfe,
)
from tests.optim.problems import CENTRE, LIPSCHITZ, MATRIX, quadratic, rosenbrock
from tests.support import quietly, warned

START = np.array([4.0, 3.0, -2.0])


def walk(f, start, method, steps=None):
    """The iterates, with the value and the gradient at each."""
    path = quietly(sx.minimize, f, start, method=method, path=True, max_steps=steps).path
    return path, *map(np.asarray, jax.vmap(jax.value_and_grad(f))(path))


@pytest.mark.slow
@pytest.mark.float64
def test_newton_solves_a_quadratic_in_one_step():
    np.testing.assert_allclose(walk(quadratic, START, Newton(1.0))[0][1], CENTRE, rtol=1e-13)


@pytest.mark.slow
@pytest.mark.float64
def test_newton_converges_quadratically():
    """On eˣ − x the error follows e ↦ e²/2."""
    errors = walk(lambda x: jnp.exp(x) - x, 1.0, Newton(1.0))[0]
    np.testing.assert_allclose(errors[3:6] / errors[2:5] ** 2, 0.5, rtol=0.03)


@pytest.mark.slow
@pytest.mark.float64
def test_gauss_newton_solves_a_linear_fit_in_one_step():
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(20, 3)), rng.normal(size=20)
    fit = sx.least_squares(lambda b: design @ b - y, START, method=GaussNewton(1.0), path=True)
    np.testing.assert_allclose(fit.path[1], np.linalg.lstsq(design, y)[0], rtol=1e-12)


@pytest.mark.slow
def test_a_fixed_step_follows_the_formula():
    path, _, gradients = walk(quadratic, START, GradientDescent(0.1), steps=20)
    np.testing.assert_allclose(path[1:], path[:-1] - 0.1 * gradients[:-1], rtol=1e-13)


@pytest.mark.slow
@pytest.mark.float64
def test_a_fixed_step_converges_below_two_over_l_and_diverges_above():
    below, above = (
        quietly(sx.minimize, quadratic, START, method=GradientDescent(share / LIPSCHITZ))
        for share in (1.95, 2.05)
    )
    assert below.converged
    np.testing.assert_allclose(below.x, CENTRE, rtol=1e-7)
    assert above.status is Status.DIVERGED
    assert "Shorten the step" in warned(above)["diverged"]


@pytest.mark.parametrize("constant", [LIPSCHITZ, None])
@pytest.mark.float64
def test_one_over_l_gains_what_the_bound_promises(constant):
    path, values, gradients = walk(quadratic, START, GradientDescent(Lipschitz(constant)), 15)
    squares = np.sum(gradients[:-1] ** 2, axis=1)
    assert np.all(-np.diff(values) >= squares / (2 * LIPSCHITZ))
    sizes = np.linalg.norm(np.diff(path, axis=0), axis=1) / np.sqrt(squares)
    np.testing.assert_allclose(sizes, 1 / LIPSCHITZ, rtol=1e-9 if constant else 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("f", "start"), [(quadratic, START), (rosenbrock, [-1.2, 1.0])])
@pytest.mark.float64
def test_exact_steps_make_successive_gradients_orthogonal(f, start):
    _, _, gradients = walk(f, start, GradientDescent(Exact()), steps=8)
    units = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
    assert len(units) == 9
    assert np.abs(np.sum(units[1:] * units[:-1], axis=1)).max() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("direction", [GradientDescent, LBFGS])
def test_each_wolfe_step_meets_both_conditions(direction):
    path, values, gradients = walk(rosenbrock, [-1.2, 1.0], direction(Wolfe(0.1, 0.4)), 15)
    before, after = (np.sum(np.diff(path, axis=0) * g, 1) for g in (gradients[:-1], gradients[1:]))
    assert len(path) == 16
    assert np.all(np.diff(values) <= 0.1 * before)
    assert np.all(after >= 0.4 * before)


@pytest.mark.slow
@pytest.mark.float64
def test_armijo_takes_the_first_size_that_gains_enough():
    path, values, gradients = walk(rosenbrock, [-1.2, 1.0], GradientDescent(Armijo(1, 0.5, 0.3)), 9)
    for x, value, gradient, following in zip(path, values, gradients, path[1:], strict=False):
        size = 1.0
        while rosenbrock(x - size * gradient) > value - 0.3 * size * gradient @ gradient:
            size /= 2
        np.testing.assert_allclose(following, x - size * gradient, rtol=1e-12)


@pytest.mark.audit
@pytest.mark.parametrize("rule", [0.2, Lipschitz(), Exact(), Armijo(), Wolfe()], ids=str)
@pytest.mark.parametrize("direction", [GradientDescent, Newton, GaussNewton, LBFGS])
@pytest.mark.float64
def test_any_direction_combines_with_any_rule(direction, rule):
    root = np.linalg.cholesky(MATRIX).T
    fit = sx.least_squares(lambda x: root @ (x - CENTRE), START, method=direction(rule))
    assert fit.converged
    np.testing.assert_allclose(fit.x, CENTRE, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "status"),
    [
        ({"tolerance": Tolerance(gradient=1e-4)}, Status.SMALL_GRADIENT),
        ({"tolerance": Tolerance(step=1e-4)}, Status.SMALL_STEP),
        ({"tolerance": Tolerance(change=1e-8)}, Status.SMALL_CHANGE),
        ({"max_steps": 5}, Status.MAX_STEPS),
        ({"max_evaluations": 5}, Status.MAX_EVALUATIONS),
    ],
    ids=str,
)
def test_the_status_names_the_test_that_ended_the_run(settings, status):
    result = quietly(sx.minimize, quadratic, START, method=GradientDescent(0.1), **settings)
    assert result.status is status
    assert result.converged == ("tolerance" in settings)
    if result.converged:
        assert 1e-6 < np.abs(result.x - CENTRE).max() < 1e-2
    else:
        assert list(warned(result)) == ["budget_spent"]
        assert next(iter(settings)) in warned(result)["budget_spent"]
