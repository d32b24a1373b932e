"""The textbook's stopping rules and schedules, and tests that hold too early."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

import stochax as sx
from stochax.optim import Armijo, GradientDescent, Newton, Status, Tolerance, Zero
from tests.support import quietly, warned

STATUS = {
    "gradient": Status.SMALL_GRADIENT,
    "step": Status.SMALL_STEP,
    "change": Status.SMALL_CHANGE,
}


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def by_hand(move, rule, limit, start=(-1.2, 1.0)):
    path = [np.array(start)]
    while rule != "gradient" or np.linalg.norm(rosen_der(path[-1])) > limit:
        x = path[-1]
        path.append(y := x - move(x, len(path) - 1))
        sizes = {"step": np.linalg.norm(y - x), "change": abs(rosen(y) - rosen(x))}
        if sizes.get(rule, np.inf) <= limit:
            break
    return np.array(path)


METHODS = {
    "fixed": (GradientDescent(1e-3), lambda x, k: 1e-3 * rosen_der(x)),
    "schedule": (
        GradientDescent(lambda k: 1e-3 * (1 + 1 / (k + 2))),
        lambda x, k: 1e-3 * (1 + 1 / (k + 2)) * rosen_der(x),
    ),
    "newton": (Newton(1.0), lambda x, k: np.linalg.solve(rosen_hess(x), rosen_der(x))),
}


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(("rule", "limit"), [("gradient", 1e-6), ("step", 1e-6), ("change", 1e-9)])
def test_the_iterates_and_their_number_are_those_of_a_loop(name, rule, limit):
    (method, move), tolerance = METHODS[name], Tolerance(**{rule: limit}, absolute=True)
    settings = {"method": method, "tolerance": tolerance, "path": True, "max_steps": 10**5}
    result = sx.minimize(rosenbrock, [-1.2, 1.0], **settings)
    expected = by_hand(move, rule, limit)
    assert (result.status, result.num_steps) == (STATUS[rule], len(expected) - 1)
    np.testing.assert_allclose(result.path, expected, rtol=1e-7, atol=1e-9)


def test_absolute_tests_count_from_the_start_and_sweep_under_vmap():
    def steps(limit):
        tolerance = Tolerance(gradient=limit, absolute=True)
        return sx.minimize(lambda x: x * x, 8.0, method=GradientDescent(0.25), tolerance=tolerance)

    assert jax.vmap(steps)(jnp.array([16.0, 8, 1, 0.9])).num_steps.tolist() == [0, 1, 4, 5]


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["gradient", "change"])
@pytest.mark.parametrize(
    ("f", "start"), [(rosenbrock, [-100.0, 100.0]), (lambda x: jnp.cosh(x[0] - 1), [30.0])]
)
def test_a_steep_start_gives_no_false_success(f, start, rule):
    tolerance = Tolerance(**{rule: 1e-6 if rule == "gradient" else 1e-12})
    np.testing.assert_allclose(sx.minimize(f, start, tolerance=tolerance).x, 1, atol=5e-3)
    textbook = quietly(sx.minimize, f, start, tolerance=tolerance, method=Newton(1.0))
    assert np.allclose(textbook.x, 1, atol=5e-3) or {"stopped_early", "stalled"} & {
        *warned(textbook)
    }


def test_a_step_that_is_short_only_because_its_size_is_warns():
    settings = {"method": GradientDescent(1e-8), "tolerance": Tolerance(step=1e-6, absolute=True)}
    result = quietly(sx.minimize, lambda x: (x - 1) ** 2, 0.0, **settings)
    assert (result.num_steps, list(warned(result))) == (1, ["stopped_early"])


@pytest.mark.slow
def test_so_do_a_shallow_slope_and_a_fit_from_a_steep_start():
    settings = {"method": GradientDescent(0.1), "tolerance": Tolerance(1e-3, absolute=True)}
    shallow = quietly(sx.minimize, lambda x: 1e-8 * (x - 1000) ** 2, 0.0, **settings)
    settings = {"method": sx.optim.GaussNewton(1.0), "tolerance": Tolerance(gradient=1e-6)}
    steep = quietly(sx.least_squares, jnp.expm1, [30.0], **settings)
    assert "stopped_early" in warned(shallow).keys() & warned(steep).keys()


def test_a_schedule_may_be_a_negative_power():
    method = GradientDescent(lambda k: 0.1 + 2**-k / 8)
    path = sx.minimize(jnp.square, 1.0, method=method, path=True).path
    np.testing.assert_allclose(path[1:4], np.cumprod(0.8 - 0.25 / 2.0 ** np.arange(3)), rtol=1e-6)


def test_absolute_tests_are_for_plain_descents():
    tolerance = Tolerance(step=2.0, absolute=True)
    for settings in [
        {"method": sx.search.CMAES(), "key": 0},
        {"subject_to": [Zero(jnp.sum)]},
        {"constraints": sx.constraints.interval(-1, 1)},
    ]:
        with pytest.raises(TypeError, match="absolute tolerance"):
            sx.minimize(rosenbrock, [0, 0], tolerance=tolerance, **settings)
    with pytest.raises(TypeError, match="True or False"):
        Tolerance(step=0.1, absolute="yes")
    with pytest.raises(TypeError, match="step"):
        GradientDescent(lambda: 0.1)


@pytest.mark.slow
def test_step_rules_are_told_apart_in_one_plot_and_their_results_still_stack():
    _, axes = plt.subplots()
    results = [
        sx.minimize(lambda x: x @ x, [3, 1], method=GradientDescent(step), path=True)
        for step in (0.1, 0.2, 0.2, Armijo(shrink=0.3))
    ]
    for result in results:
        sx.plot.path(result, axes=axes)
    labels = [
        label.removeprefix("GradientDescent") for label in axes.get_legend_handles_labels()[1]
    ]
    assert labels == ["(step=0.1)", "(step=0.2)", "(step=0.2) #2", "(step=Armijo(shrink=0.3))"]
    assert len({jax.tree.structure(result) for result in results}) == 1
    plt.close()
