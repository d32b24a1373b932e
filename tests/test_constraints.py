import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import stochax as sx
from stochax.constraints import (
    cholesky_correlation,
    cholesky_covariance,
    correlation,
    covariance,
    greater_than,
    interval,
    less_than,
    ordered,
    positive,
    positive_ordered,
    simplex,
    sum_to_zero,
    unit_vector,
)
from tests.support import assert_mean, assert_moments, normal

LOW, HIGH = np.array([0, -np.inf, 2, -np.inf]), np.array([3, 1, np.inf, np.inf])


def lower_triangle(offset):
    return lambda x: x[(..., *np.tril_indices(x.shape[-1], offset))]


def is_factor(x):
    return (np.triu(x, 1) == 0).all() and (np.diagonal(x, axis1=-2, axis2=-1) > 0).all()


def is_definite(x):
    return np.allclose(x, x.mT) and (np.linalg.eigvalsh(x) > 0).all()


# The constraint, a point inside, a test of membership, and the entries that carry the density.
CASES = {
    "positive": (positive, np.ones(3), lambda x: (x > 0).all(), lambda x: x),
    "greater_than": (greater_than(-2), np.ones(2), lambda x: (x > -2).all(), lambda x: x),
    "less_than": (less_than([2, 3]), np.ones(2), lambda x: (x < [2, 3]).all(), lambda x: x),
    "interval": (
        interval(LOW, HIGH),
        np.array([[1.0, 0, 3, 0]] * 2),
        lambda x: ((x > LOW) & (x < HIGH)).all(),
        lambda x: x,
    ),
    "ordered": (ordered, np.arange(8.0).reshape(2, 4), lambda x: (np.diff(x) > 0).all(), jnp.ravel),
    "simplex": (
        simplex,
        np.full((2, 4), 0.25),
        lambda x: (x > 0).all() and np.allclose(x.sum(-1), 1),
        lambda x: x[..., :-1],
    ),
    "positive_ordered": (
        positive_ordered,
        np.arange(1.0, 4),
        lambda x: (np.diff(x, prepend=0) > 0).all(),
        jnp.ravel,
    ),
    "sum_to_zero": (
        sum_to_zero,
        np.zeros((2, 4)),
        lambda x: np.allclose(x.sum(-1), 0),
        lambda x: x @ linalg.helmert(4).T,
    ),
    "covariance": (covariance, np.stack([np.eye(3)] * 2), is_definite, lower_triangle(0)),
    "correlation": (
        correlation,
        np.eye(4),
        lambda x: is_definite(x) and np.allclose(np.diag(x), 1),
        lower_triangle(-1),
    ),
    "cholesky_covariance": (
        cholesky_covariance,
        np.stack([np.eye(3)] * 2),
        is_factor,
        lower_triangle(0),
    ),
    "cholesky_correlation": (
        cholesky_correlation,
        np.stack([np.eye(4)] * 2),
        lambda x: is_factor(x) and np.allclose((x**2).sum(-1), 1),
        lower_triangle(-1),
    ),
}


def flat_target(name):
    constraint, inside, *_ = CASES[name]
    target = sx.mcmc.Target(lambda x: 0.0, inside, constraints=constraint)
    return target, target.flatten(inside).size


@pytest.mark.parametrize("name", CASES)
@given(seed=st.integers(0, 10**6))
@pytest.mark.float64
def test_every_position_maps_inside_and_back(name, seed):
    target, size = flat_target(name)
    position = np.random.default_rng(seed).normal(scale=2, size=size)
    point = target.unflatten(position)
    assert CASES[name][2](point)
    np.testing.assert_allclose(target.flatten(point), position, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.float64
def test_the_jacobian_is_that_of_autodiff(name):
    target, size = flat_target(name)

    @jax.jit
    def evaluate(position):
        jacobian = jax.jacfwd(lambda u: CASES[name][3](target.unflatten(u)).ravel())(position)
        point = target.unflatten(position)
        exact = jnp.linalg.slogdet(jacobian)[1]
        return target.at(position, gradient=True), exact, point, target.flatten(point)

    for position in [np.zeros(size), np.random.default_rng(0).normal(size=size)]:
        here, exact, point, back = evaluate(position)
        assert here.logdensity == pytest.approx(float(exact), abs=1e-10)
        np.testing.assert_allclose(point, target.unflatten(position), atol=1e-12)
        np.testing.assert_allclose(back, position, atol=1e-10)
        nudge = 1e-6 * np.arange(1, size + 1) / size
        change = evaluate(position + nudge)[1] - evaluate(position - nudge)[1]
        assert 2 * nudge @ here.gradient == pytest.approx(float(change), abs=1e-11)


@pytest.mark.slow
def test_an_interval_holds_far_out_in_float32():
    low, high = np.array([0, -1, 5]), np.array([1, 0, 6])
    target = sx.mcmc.Target(normal, [0.5, -0.5, 5.5], constraints=interval(low, high))
    for far in (-200, 200):
        position = np.full(3, far, np.float32)
        point = jax.jit(target.unflatten)(position)
        assert np.all((low < point) & (point < high))
        assert np.isfinite(target.at(position, gradient=True).gradient).all()
    assert target.unflatten(np.float32([0, 30, 0]))[1] == pytest.approx(
        -np.exp(-30), rel=1e-5, abs=0
    )


@pytest.mark.slow
def test_draws_follow_closed_forms_under_every_constraint():
    def logdensity(p):
        gamma = 2 * jnp.log(p["gamma"]) - p["gamma"]
        dirichlet = jnp.log(p["weights"]) @ jnp.array([1.0, 2, 4])
        lkj = jnp.log(jnp.diag(p["correlation"])) @ jnp.array([0.0, 3, 2])  # LKJ(2)
        wishart = jnp.log(jnp.diag(p["scatter"])) @ jnp.array([5.0, 4]) + normal(p["scatter"])
        return gamma + dirichlet + lkj + wishart + normal(p["sorted"]) + normal(p["cut"])

    init = {"gamma": 1.0, "weights": np.ones(3) / 3, "correlation": np.eye(3)}
    init |= {"scatter": np.eye(2), "sorted": [0, 1], "cut": [1, 0, 3, 0]}
    constraints = {"gamma": positive, "weights": simplex, "correlation": cholesky_correlation}
    constraints |= {"scatter": cholesky_covariance, "sorted": ordered, "cut": interval(LOW, HIGH)}
    fit = sx.sample(logdensity, init, constraints=constraints, key=0, draws=2000)

    def product(factor):
        return factor @ np.swapaxes(factor, -1, -2)

    assert (fit.draws["gamma"] > 0).all()
    assert_moments(fit.draws["gamma"], 3, 3)  # the mean would be 2 without the Jacobian
    dirichlet, cut = stats.dirichlet([2, 3, 5]), stats.truncnorm(LOW, HIGH)
    assert_moments(fit.draws["weights"], dirichlet.mean(), dirichlet.var())
    assert_moments(fit.draws["cut"], cut.mean(), cut.var())
    assert_moments(lower_triangle(-1)(product(fit.draws["correlation"])), 0, 1 / 6)
    assert_mean(product(fit.draws["scatter"]), 6 * np.eye(2))
    assert_mean(fit.draws["sorted"], np.array([-1, 1]) / np.sqrt(np.pi))
    assert "correlation[1,0]" in fit.summary().names
    assert "correlation[0,0]" not in fit.summary().names


@pytest.mark.slow
def test_vectors_and_whole_matrices_follow_known_laws(x64):
    def logdensity(p):
        wishart = 1.5 * jnp.linalg.slogdet(p["scatter"])[1] - jnp.trace(p["scatter"]) / 2
        lkj = jnp.linalg.slogdet(p["correlation"])[1]
        return wishart + lkj + normal(p["effects"]) + 4 * p["direction"][2] - p["waits"].sum()

    init = {"scatter": np.eye(2), "correlation": np.eye(3), "effects": np.zeros(4)}
    init |= {"direction": [1, 0, 0], "waits": [1, 2, 3]}
    rules = [covariance, correlation, sum_to_zero, unit_vector, positive_ordered]
    fit = sx.sample(logdensity, init, constraints=dict(zip(init, rules, strict=True)), key=0)
    wishart, spacings = stats.wishart(6, np.eye(2)), 1 / np.array([3, 2, 1])
    assert_moments(fit.draws["scatter"], wishart.mean(), wishart.var())
    assert_moments(lower_triangle(-1)(fit.draws["correlation"]), 0, 1 / 6)
    assert_moments(fit.draws["effects"], 0, 3 / 4)
    assert_mean(fit.draws["direction"], [0, 0, 1 / np.tanh(4) - 1 / 4])  # von Mises and Fisher's
    assert_moments(fit.draws["waits"], spacings.cumsum(), (spacings**2).cumsum())
    assert "correlation[1,1]" not in fit.summary().names


def test_a_constraint_reaches_all_leaves_below_its_path():
    like = {"scales": {"a": 1.0, "b": 1.0}, "pair": (1.0, 1.0)}
    constraints = {"scales": positive, "pair": (None, less_than(2))}
    target = sx.mcmc.Target(lambda p: 0.0, like, constraints=constraints)
    assert target.unflatten(np.zeros(4)) == {"scales": {"a": 1, "b": 1}, "pair": (0, 1)}


@pytest.mark.parametrize(
    ("value", "constraint", "message"),
    [
        (0.0, positive, "be positive"),
        (1.0, interval(0, 1), "strictly between 0.0 and 1.0"),
        ([0, 0], ordered, "increase strictly"),
        ([0.5, 0.6], simplex, "sum to 1"),
        ([[1, 0.5], [0.5, 1]], cholesky_covariance, "lower triangular"),
        ([[1, 0], [0.5, 1]], cholesky_correlation, "rows of length 1"),
        ([[1, 0], [0, -1]], cholesky_correlation, "positive diagonal"),
        ([1, 1], sum_to_zero, "sum to 0"),
        ([1, 1], unit_vector, "length 1"),
        ([-1, 1], positive_ordered, "be positive"),
        ([[1, 2], [2, 1]], covariance, "positive definite"),
        ([[1, 0], [0.5, 1]], covariance, "symmetric"),
        ([[2, 0], [0, 1]], correlation, "ones on its diagonal"),
        (1.0, ordered, "needs a vector"),
        ([1.0], simplex, "at least two"),
        (np.ones((2, 3)), cholesky_covariance, "square matrix"),
        ([1, 1], interval(0, [2, 3, 4]), r"limits, of shape \(3,\)"),
    ],
)
def test_a_start_that_does_not_fit_is_named(value, constraint, message):
    with pytest.raises(ValueError, match=rf'init\["p"\].*{message}'):
        sx.sample(lambda p: 0.0, {"p": value}, constraints={"p": constraint}, key=0)


@pytest.mark.parametrize(
    ("low", "high", "error", "message"),
    [
        (1, 1, ValueError, "low must be below high"),
        (0, np.nan, ValueError, "low must be below high"),
        ([0, 0], [1, 1, 1], ValueError, "broadcast together"),
        (0, None, TypeError, "high must be a number"),
        ("0", 1, TypeError, "low must be a number"),
    ],
)
def test_bad_limits(low, high, error, message):
    with pytest.raises(error, match=message):
        interval(low, high)
