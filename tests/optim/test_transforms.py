"""Solves under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from stochax.optim import LBFGS, GradientDescent, Newton, Status
from tests.optim.problems import CENTRE, decay, decay_data, quadratic, rosenbrock
from tests.support import quietly, warned


def quartic(x, theta):
    return x**4 / 4 - theta * x


@pytest.mark.slow
@pytest.mark.parametrize("method", [LBFGS(), sx.search.CMAES()], ids=["LBFGS", "CMAES"])
@pytest.mark.float64
def test_first_and_second_derivatives_of_a_solution(method):
    def root(theta):
        return sx.minimize(quartic, 1.0, args=(theta,), method=method, key=0).x

    def orders(theta):
        (x, first), (_, second) = jax.jvp(jax.value_and_grad(root), (theta,), (1.0,))
        return x, first, second

    np.testing.assert_allclose(orders(8.0), [2, 1 / 12, -1 / 144], rtol=1e-6)


@pytest.mark.slow
def test_the_value_follows_the_envelope_theorem_through_a_closure():
    def best(theta):
        return sx.maximize(lambda x: -quartic(x, theta), 1.0).value

    assert jax.jit(jax.grad(best))(8.0) == pytest.approx(2)


@pytest.mark.slow
def test_a_parameter_on_its_bound_moves_with_the_bound():
    def solution(theta, high):
        def f(x):
            return (x[0] - theta) ** 2 + (x[1] - theta * x[0]) ** 2 + x[1] ** 2

        return sx.minimize(f, [0.0, 0.0], bounds=(None, [high, None])).x  # (high, θ·high / 2)

    by_theta, by_high = jax.jacobian(solution, (0, 1))(2.0, 0.25)
    np.testing.assert_allclose([by_theta, by_high], [[0, 0.125], [1, 1]], atol=1e-9)


@pytest.mark.slow
@pytest.mark.float64
def test_derivatives_of_a_large_solution():
    size = 400
    differences = np.diff(np.eye(size), axis=0)
    y = np.random.default_rng(0).normal(size=size)

    def middle(y):
        return sx.minimize(lambda x: jnp.sum((x - y) ** 2) + 9 * jnp.sum(jnp.diff(x) ** 2), y).x[99]

    truth = np.linalg.inv(np.eye(size) + 9 * differences.T @ differences)[99]
    np.testing.assert_allclose(jax.grad(middle)(y), truth, atol=1e-10)


@pytest.mark.slow
def test_an_unfinished_solve_has_no_derivative():
    def root(theta):
        return sx.minimize(quartic, 9.0, args=(theta,), max_steps=2).x

    assert np.isnan(jax.grad(root)(8.0))


@pytest.mark.slow
@pytest.mark.float64
def test_one_bad_fit_in_a_batch_spoils_no_other():
    def rate(y):
        fit = sx.least_squares(decay, [1, 1, 0], args=(decay_data()[0], y))
        return fit.x[1], fit

    data = np.stack([decay_data(seed)[1] for seed in range(100)])
    data[17, 3] = np.nan
    both = jax.jit(jax.value_and_grad(rate, has_aux=True))
    (rates, fits), gradients = jax.vmap(both)(data)
    assert np.flatnonzero(~fits.converged).tolist() == [17]
    assert fits.status[17] == Status.NOT_FINITE
    assert warned(fits)["not_finite"].startswith("In 1 of 100 solves, first at [17]")
    assert "99 of 100 solves converged" in str(fits)
    for index in set(range(100)) - {17}:
        (alone, _), gradient = both(data[index])
        np.testing.assert_allclose([rates[index], *gradients[index]], [alone, *gradient], atol=1e-9)

    nudge = 1e-5 * np.eye(40)[5]
    central = (both(data[0] + nudge)[0][0] - both(data[0] - nudge)[0][0]) / 2e-5
    assert gradients[0, 5] == pytest.approx(float(central), rel=1e-4)


@pytest.mark.slow
@pytest.mark.float64
def test_standard_errors_are_differentiable():
    t, y = decay_data()

    def error(stretch):
        return sx.least_squares(decay, [1, 1, 0], args=(stretch * t, y)).stderr[1]

    value, slope = jax.value_and_grad(error)(1.0)  # a rate's error falls as 1 / stretch
    assert slope == pytest.approx(-float(value))


@pytest.mark.slow
@pytest.mark.float64
def test_vmap_sweeps_a_setting():
    def solve(size):
        return sx.minimize(quadratic, np.zeros(3), method=GradientDescent(size), max_steps=400)

    results = jax.vmap(solve)(np.array([0.001, 0.2, 0.9]))
    assert results.converged.tolist() == [False, True, False]
    assert results.status[0] == Status.MAX_STEPS
    assert results.status[2] == Status.DIVERGED
    np.testing.assert_allclose(results.x[1], CENTRE, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.float64
def test_a_path_under_jit_is_the_eager_one():
    def solve(start):
        return sx.minimize(rosenbrock, start, method=Newton(), path=True, max_steps=40)

    start = np.array([-1.2, 1.0])
    eager, traced = quietly(solve, start), jax.jit(solve)(start)
    assert traced.status is eager.status
    np.testing.assert_allclose(traced.path[: len(eager.path)], eager.path, rtol=1e-9)
    assert np.isnan(traced.path[len(eager.path) :]).all()
    with pytest.raises(ValueError, match="path=True needs max_steps"):
        jax.jit(lambda x: sx.minimize(rosenbrock, x, path=True))(start)


@pytest.mark.parametrize("method", [None, sx.search.CMAES()], ids=["LM", "CMAES"])
def test_a_solve_lowers_for_cuda(method):
    def solve(y):
        return sx.least_squares(decay, [1, 1, 0], args=(y, y), method=method, key=0).x

    exported = jax.export.export(jax.jit(solve), platforms=["cuda"])(np.ones(9))
    assert exported.platforms == ("cuda",)


@pytest.mark.slow
def test_a_solution_on_a_kink_has_no_derivative():
    def solve(c, slope):
        def f(x):
            return slope * jnp.abs(x - c) + (x - c) ** 2

        return sx.minimize(f, 0.0, method=sx.search.CMAES(restarts=0, polish=False), key=0).x

    smooth, kinked = jax.vmap(jax.grad(solve), (None, 0))(2.0, np.array([0.0, 1.0]))
    assert float(smooth) == pytest.approx(1)
    assert np.isnan(kinked)


@pytest.mark.slow
def test_traced_bounds_that_cross_are_a_failure():
    solve = jax.vmap(lambda low: sx.minimize(lambda x: (x - 1) ** 2, 0.0, bounds=(low, 2.0)))
    assert solve(np.array([0.0, 3.0])).converged.tolist() == [True, False]
