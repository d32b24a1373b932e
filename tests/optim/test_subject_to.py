"""Equalities and inequalities, against closed forms and published optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from benchmarks import constrained
from benchmarks.hock_schittkowski import PROBLEMS
from stochax.optim import LBFGS, NonNegative, Status, Zero
from tests.support import quietly, warned


def distance(x, goal, radius):
    return jnp.sum((x - goal) ** 2) / 2


def in_ball(x, goal, radius):
    return radius**2 - x @ x


def nearest(goal, radius, **settings):
    given = {"args": (goal, radius), "subject_to": [NonNegative(in_ball)]}
    return sx.minimize(distance, jnp.zeros(2), **given | settings)


@pytest.mark.slow
def test_an_inequality_binds_or_not(x64):
    outside, inside = nearest(np.array([3.0, 4]), 1.0), nearest(np.array([3.0, 4]), 9.0)
    close = {"rtol": 1e-12 if x64 else 1e-5}
    np.testing.assert_allclose([*outside.x, *outside.multipliers], [0.6, 0.8, 2], **close)
    np.testing.assert_allclose([*inside.x, *inside.multipliers], [3, 4, 0], **close)


@pytest.mark.slow
def test_jit_vmap_and_derivatives():
    def solved(radius):
        result = nearest(np.array([3.0, 4]), radius)
        return jnp.array([result.x[0], result.value, result.multipliers[0]])

    slopes = jax.jit(jax.vmap(jax.jacrev(solved)))(np.array([2.0, 9.0]))
    np.testing.assert_allclose(slopes, [[0.6, -3, -5 / 8], [0, 0, 0]], rtol=1e-6, atol=1e-9)
    assert float(jax.grad(jax.grad(lambda r: solved(r)[1]))(2.0)) == pytest.approx(1)


@pytest.mark.slow
def test_maximize_with_names_bounds_and_redundant_conditions():
    def budget(p):
        return {
            "once": 12 - p["a"] - 2 * p["b"] - p["c"],
            "again": 24 - 2 * p["a"] - 4 * p["b"] - 2 * p["c"],
        }

    result = sx.maximize(
        lambda p: jnp.log(p["a"] * p["b"] * p["c"]),
        dict.fromkeys("abc", 0.5),
        bounds=(1e-6, {"c": 2}),
        subject_to=[Zero(budget)],
        method=LBFGS(),
        path=True,
    )
    np.testing.assert_allclose(list(result.x.values()), [5, 2.5, 2], 1e-9)
    (prices,) = result.multipliers
    assert prices["once"] + 2 * prices["again"] == pytest.approx(1 / 5)
    assert result.path["a"][-1] == result.x["a"]


@pytest.mark.slow
@pytest.mark.parametrize("units", [(1e8, 1e-6, 1e5), (1e-9, 1e7, 1e-4)])
@pytest.mark.float64
def test_units_change_nothing(units):
    def f(x, of_f, of_g, of_x):
        return of_f * (x[0] / of_x + x[1])

    def circle(x, of_f, of_g, of_x):
        return of_g * ((x[0] / of_x) ** 2 + x[1] ** 2 - 2)

    result = sx.minimize(f, [units[2], 0.5], args=units, subject_to=[Zero(circle)])
    np.testing.assert_allclose(result.x, [-units[2], -1], 1e-9)


@pytest.mark.slow
def test_a_start_on_the_worst_point_is_left():
    result = sx.minimize(jnp.sum, [1.0, 1.0], subject_to=[Zero(lambda x: x @ x - 2)])
    np.testing.assert_allclose(result.x, [-1, -1], 1e-9)


def test_an_infeasible_problem_names_its_conditions():
    def far_right(x, *_):
        return jnp.array([x[1] + 5, x[0] - 3])

    conditions = [NonNegative(lambda x, *_: 9 - x[1]), NonNegative(in_ball), NonNegative(far_right)]
    result = quietly(nearest, np.ones(2), 1.0, subject_to=conditions)
    assert (result.status, result.converged) == (Status.INFEASIBLE, False)
    named = "meets subject_to[1] (in_ball) and subject_to[2] (far_right) at [1],"
    assert named in warned(result)["infeasible"]


@pytest.mark.slow
def test_failures_are_not_called_successes():
    def solve(f, g, **settings):
        return list(warned(quietly(sx.minimize, f, [1.0, 2.0], subject_to=[Zero(g)], **settings)))

    assert solve(jnp.sum, lambda x: x[0] - x[1]) == ["unbounded"]
    assert solve(jnp.sum, lambda x: x @ x + 1) == ["infeasible"]
    assert solve(jnp.sum, lambda x: x @ x - 1, max_evaluations=10) == ["budget_spent"]


@pytest.mark.slow
@pytest.mark.float64
def test_a_fit_under_an_equality_has_the_errors_of_its_reduced_form():
    t = np.linspace(0, 1, 20)
    y = 0.3 + 0.7 * t + 0.05 * np.random.default_rng(0).normal(size=20)
    fit = sx.least_squares(
        lambda p: p[0] + p[1] * t - y, [0, 0], subject_to=[Zero(lambda p: p.sum() - 1)]
    )
    (slope,), (squares,), *_ = np.linalg.lstsq((t - 1)[:, None], y - 1)
    variance = squares / 19 / np.sum((t - 1) ** 2)
    np.testing.assert_allclose(fit.x, [1 - slope, slope], 1e-9)
    np.testing.assert_allclose(fit.covariance, variance * np.array([[1, -1], [-1, 1]]), 1e-7)
    assert fit.degrees_of_freedom == 19


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"subject_to": [in_ball]}, "must be a list such as"),
        ({"subject_to": {"type": "eq", "fun": in_ball}}, "must be a list such as"),
        ({"subject_to": [NonNegative(lambda x, *_: x[0] > 0)]}, "not a comparison"),
        ({"subject_to": [Zero(lambda x: x[0])]}, "does not fit its signature"),
        ({"subject_to": [Zero(lambda x, *_: jnp.log(x[0]))]}, "infinite at the start"),
        ({"method": sx.search.CMAES(), "key": 0}, "cannot obey subject_to"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nearest(np.ones(2), 1.0, **settings)


@pytest.mark.audit
@pytest.mark.parametrize("number", PROBLEMS)
def test_hock_and_schittkowski(number):
    result = constrained.ours(PROBLEMS[number])
    assert result.converged
    assert PROBLEMS[number].is_solved_by(result.x)
