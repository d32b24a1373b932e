"""Hard inputs for the local methods of `minimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import stochax as sx
from stochax.optim import LBFGS, GradientDescent, Newton, Optax, Status
from tests.optim.problems import CENTRE, MATRIX, Recorder, quadratic, rosenbrock
from tests.support import quietly, warned

ADAM = Optax(optax.adam(optax.cosine_decay_schedule(0.1, 5000, 0.01)))
METHODS = {
    "LBFGS": LBFGS(),
    "Newton": Newton(),
    "GradientDescent": GradientDescent(),
    "adam": ADAM,
    "optax.lbfgs": Optax(optax.lbfgs()),
}


def methods(*names):
    names = names or METHODS
    return pytest.mark.parametrize("method", [METHODS[name] for name in names], ids=names)


@pytest.mark.slow
@methods("LBFGS", "Newton")
def test_rosenbrock(method, x64):
    dtype = np.float64 if x64 else np.float32
    with jax.numpy_dtype_promotion("strict"):
        for start in [(-1.2, 1), (0, 0)]:
            result = sx.minimize(rosenbrock, np.array(start, dtype), method=method)
            assert result.converged
            assert result.x.dtype == result.value.dtype == dtype
            np.testing.assert_allclose(result.x, 1, rtol=1e-7 if dtype is np.float64 else 1e-4)


def rescaled(x, units, factor, offset):
    return factor * rosenbrock(x / units) + offset


@pytest.mark.slow
@methods("LBFGS", "Newton")
@pytest.mark.float64
def test_units_change_no_answer(method):
    cases = [([1, 1], 1, 0), ([1e-6, 1e6], 1, 0), ([1e9, 1e9], 1e-20, 0), ([1e-9, 1], 1e20, 1e22)]
    steps = []
    for units, *rest in cases:
        units = np.array(units, float)
        args = (units, *map(float, rest))
        result = sx.minimize(rescaled, units * [-1.2, 1], args=args, method=method)
        assert result.converged
        np.testing.assert_allclose(result.x, units, rtol=1e-6)
        steps.append(result.num_steps)
    assert isinstance(method, LBFGS) or np.ptp(steps) <= 1


def saddle(x):
    return jnp.sum(x[:-1] ** 2) - x[-1] ** 2 + x[-1] ** 4


@pytest.mark.slow
@methods("LBFGS", "Newton")
@pytest.mark.parametrize("size", [2, 300])
def test_a_saddle_is_escaped(method, size):
    for start in [np.append(np.ones(size - 1), 0), np.zeros(size)]:
        result = sx.minimize(saddle, start, method=method)
        assert result.converged
        assert abs(result.x[-1]) == pytest.approx(0.5**0.5)


@pytest.mark.slow
def test_the_textbook_newton_stops_on_the_saddle_and_says_so():
    result = quietly(sx.minimize, saddle, [1, 0], method=Newton(step=1.0))
    assert result.status is Status.SADDLE
    assert list(warned(result)) == ["saddle"]


@pytest.mark.slow
@pytest.mark.float64
def test_newton_forms_no_hessian_of_a_large_problem():
    """The matrix would take 320 GB."""
    weights = np.geomspace(1e-3, 1e3, 200_000)

    def f(x):
        return jnp.sum(weights * jnp.cosh(x - 1)) + jnp.sum(jnp.diff(x) ** 2) / 100

    result = sx.minimize(f, np.zeros(200_000), method=Newton())
    assert result.converged
    assert result.num_steps < 15
    np.testing.assert_allclose(result.x, 1, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("step", [None, 1.0])
def test_lbfgs_stays_finite_past_the_minimum(step):
    result = quietly(sx.minimize, quadratic, [3, 3, 3], method=LBFGS(step), tolerance=0, path=True)
    assert result.status is Status.PRECISION
    assert np.isfinite(result.path).all()
    np.testing.assert_allclose(result.x, CENTRE, rtol=1e-5)


@pytest.mark.audit
@methods()
@pytest.mark.float64
def test_bounds_give_scipys_solution_and_are_never_crossed(method):
    low, high = np.array([-np.inf, -1, 0.6]), np.array([0.5, 4, np.inf])
    truth = scipy.optimize.lsq_linear(
        (root := np.linalg.cholesky(MATRIX).T), root @ CENTRE, (low, high), "bvls"
    ).x
    recorder, settings = Recorder(quadratic), {"bounds": (low, high), "method": method}
    result, points = recorder.run(sx.minimize, [0, 3, 3], **settings)
    assert result.converged
    np.testing.assert_allclose(result.x, truth, rtol=1e-6)
    assert np.all((low <= points) & (points <= high))
    assert len(points) == result.num_evaluations

    for budget in (21, 24):
        result, points = recorder.run(sx.minimize, [0, 3, 3], max_evaluations=budget, **settings)
        assert len(points) == result.num_evaluations <= budget
        assert result.value == pytest.approx(float(quadratic(result.x)))


@pytest.mark.slow
@methods("LBFGS", "Newton", "GradientDescent")
def test_a_minimum_on_the_edge_of_the_domain(method):
    result, points = Recorder(lambda x: x**1.5 + x).run(
        sx.minimize, 0.7, bounds=(0, 1), method=method
    )
    assert (result.x, result.converged, result.warnings) == (0, True, [])
    assert np.all((points >= 0) & (points <= 1))


@pytest.mark.slow
@methods("LBFGS", "Newton")
@pytest.mark.float64
def test_random_boxes_end_where_the_projected_gradient_is_zero(method):
    def f(x, matrix, centre):
        return jnp.sum(jnp.sqrt(1 + (matrix @ (x - centre)) ** 2)) + jnp.sum(x**2) / 100

    rng = np.random.default_rng(0)
    for _ in range(40):
        args = rng.normal(size=(12, 12)) * np.geomspace(0.1, 10, 12), 2 * rng.normal(size=12)
        result = sx.minimize(f, rng.uniform(-1, 1, 12), args=args, bounds=(-1, 1), method=method)
        moved = np.clip(result.x - jax.grad(f)(result.x, *args), -1, 1)
        assert result.converged
        np.testing.assert_allclose(moved, result.x, atol=1e-5)


@pytest.mark.slow
@pytest.mark.float64
def test_bounds_by_name_and_fixed_parameters():
    def f(p):
        return (p["a"] - 5) ** 2 + jnp.sum((p["b"] - p["a"]) ** 2) + (p["c"] + 3) ** 2

    bounds = ({"a": 2, "b": [None, 4]}, {"a": 2})
    result = sx.minimize(f, {"c": 0, "a": 0, "b": [9, 9]}, bounds=bounds)
    assert result.converged
    np.testing.assert_allclose([result.x["a"], *result.x["b"], result.x["c"]], [2, 2, 4, -3])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "start", "status"),
    [
        (lambda x: -jnp.sum(x), [1, 2], Status.UNBOUNDED),
        (lambda x: jnp.log(x), 1.0, Status.STALLED),
        (lambda x: jnp.sum(jnp.floor(x) ** 2), [3.5, 2.5], Status.FLAT),
        (lambda x: jnp.where(x < 1, jnp.nan, x**2), 3.0, Status.STALLED),
        (lambda x: jnp.abs(x[0] - x[1]) * 10 + (x[0] + x[1] - 20) ** 2 / 100, [0, 1], None),
    ],
    ids=["plane", "logarithm", "steps", "cliff", "kink"],
)
@pytest.mark.float64
def test_no_success_is_claimed_where_the_point_is_not_stationary(f, start, status):
    result = quietly(sx.minimize, f, start)
    if status is None and result.converged:
        np.testing.assert_allclose(result.x, 10, rtol=1e-4)
    else:
        assert not result.converged
        assert result.status is (status or result.status)
        assert len(result.warnings) == 1


@pytest.mark.slow
def test_a_parameter_that_changes_nothing_is_named():
    result = quietly(sx.minimize, lambda p: (p["a"] - 1) ** 2, {"a": 0, "unused": 5})
    assert "flat in unused" in warned(result)["flat"]


@pytest.mark.slow
@pytest.mark.float64
def test_functions_that_have_only_one_kind_of_derivative():
    def looped(x):
        return jax.lax.while_loop(lambda y: y > 1e9, jnp.sqrt, jnp.sum((x - 2) ** 2))

    @jax.custom_vjp
    def reverse_only(x):
        return jnp.sum((x - 2) ** 2)

    reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, g: (2 * g * (x - 2),))
    for f in (looped, reverse_only):
        result = sx.minimize(f, [0, 5])
        assert result.converged
        np.testing.assert_allclose(result.x, 2)


def test_a_missing_hessian_gets_a_remedy_that_applies():
    @jax.custom_jvp
    def once(x):
        return x**2

    @once.defjvp
    def _(primals, tangents):
        (x,), (dx,) = primals, tangents
        slope = jax.pure_callback(lambda x: 2 * x, jax.ShapeDtypeStruct((), x.dtype), x)
        return x**2, slope * dx

    with pytest.raises(TypeError, match=r"(?s)Newton needs second derivatives.*LBFGS"):
        sx.minimize(once, 1.0, method=Newton())
    assert sx.minimize(once, 1.0, stderr=True).stderr == pytest.approx(0.5**0.5, rel=1e-3)


@pytest.mark.float64
def test_optax_takes_its_own_steps_on_the_starts_structure():
    def f(p):
        return quadratic(p["x"]) + p["y"] ** 2

    optimiser = optax.multi_transform(
        {"x": optax.adam(0.1), "y": optax.sgd(0.2, momentum=0.5)}, {"x": "x", "y": "y"}
    )
    point = {"x": jnp.zeros(3), "y": jnp.array(1.0)}
    result = quietly(sx.minimize, f, point, method=Optax(optimiser), max_steps=6)
    state = optimiser.init(point)
    for _ in range(6):
        updates, state = optimiser.update(jax.grad(f)(point), state)
        point = optax.apply_updates(point, updates)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10), result.x, point)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_slope_without_measurable_curvature_is_no_minimum(seed):
    """On separable data, a logistic loss falls to zero along a nearly singular direction."""

    def loss(b, age):
        logit = b[0] + b[1] * age
        return jnp.sum(jnp.logaddexp(0, logit) - (age > 45) * logit)

    age = np.random.default_rng(seed).normal(45, 12, 2000)
    result = quietly(sx.minimize, loss, [0, 0], args=(age,))
    assert result.warnings or result.value < 1e-3


@pytest.mark.slow
def test_a_bound_that_bars_one_way_off_a_saddle_hides_no_other():
    def f(x):
        return x[0] ** 2 + x[1] ** 2 + 4 * x[0] * x[1] - x[2] ** 2 / 2

    np.testing.assert_allclose(sx.minimize(f, [0.5, 0.3, 0], bounds=(0, 1)).x, [0, 0, 1], atol=1e-8)
