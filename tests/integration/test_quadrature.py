"""Deterministic quadrature, against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

import stochax as sx
from benchmarks.classic_integrals import CLASSICS
from stochax.integration import Quadrature
from tests.support import quietly, warned

INF = np.inf
HARD = {
    "a strong pole": (lambda x: x**-0.9, 0, 1, 10),
    "poles at both ends": (lambda x: ((x - 1) * (3 - x)) ** -0.5, 1, 3, np.pi),
    "a pole at zero, inside": (lambda x: abs(x) ** -0.5, -1, 4, 6),
    "nearly a pole": (lambda x: (x + 1e-12) ** -0.5, 0, 1, 2 * (1 + 1e-12) ** 0.5 - 2e-6),
    "a kink": (lambda x: abs(x - 1 / 3), 0, 1, 5 / 18),
    "stairs": (jnp.floor, 0, 10.5, 50),
    "oscillation": (lambda x: jnp.sin(300 * x) ** 2, 0, np.pi, np.pi / 2),
    "mass far away": (lambda x: norm.pdf(x, 1000, 1), -INF, INF, 1),
    "mass near and far": (lambda x: norm.pdf(x) + norm.pdf(x, 116, 1), -INF, INF, 2),
    "a peak in a vast range": (lambda x: norm.pdf(x, 300, 1), -1e8, 1e8, 1),
    "twenty decades": (lambda x: 1 / x, 1e-10, 1e10, 20 * np.log(10)),
    "a layer at an end": (lambda x: 1 + 1e8 * jnp.exp(-1e8 * x), 0, 1, 2),
    "a slow tail": (lambda x: x**-1.1, 1, INF, 10),
    "0·∞ far out": (lambda x: jnp.exp(x) / (1 + jnp.exp(x)) ** 2, -INF, INF, 1),
}


def assert_bounded(estimate, truth, rtol):
    assert np.all((estimate.interval[0] <= truth) & (truth <= estimate.interval[1])), estimate
    np.testing.assert_allclose(estimate.value, truth, rtol)


def all_of(problems):
    """One program serves them all, under a switch."""
    functions = [lambda x, f=f: 1.0 * f(x) for f, *_ in problems]

    def chosen(x, index):
        return jax.lax.switch(index, functions, x)

    for index, (_, low, high, truth) in enumerate(problems):
        yield quietly(sx.integrate, chosen, low, high, args=(index,), key=0), truth


@pytest.mark.audit
@pytest.mark.float64
def test_the_classics_have_ten_digits_or_warn():
    problems = [(functools.partial(f, jnp), *rest) for f, *rest in CLASSICS.values()]
    *solved, (endless, _) = all_of(problems)
    for estimate, truth in solved:
        assert_bounded(estimate, truth, 1e-10)
        assert not estimate.warnings
    assert endless.warnings


@pytest.mark.audit
def test_hard_integrals(x64):
    for name, (estimate, truth) in zip(HARD, all_of(list(HARD.values())), strict=True):
        assert not estimate.warnings, name
        assert_bounded(estimate, truth, 1e-9 if x64 else 3e-4)


@pytest.mark.slow
@pytest.mark.float64
def test_a_formula_that_cancels_at_its_limit_keeps_its_digits():
    estimate = sx.integrate(lambda x: (1 - jnp.cos(x)) / x**2, 0, 1)
    assert_bounded(estimate, special.sici(1)[0] + np.cos(1) - 1, 1e-9)


@pytest.mark.slow
@pytest.mark.float64
def test_no_jump_or_kink_hides_wherever_it_lies():
    def f(x, place):
        return jnp.sin(x) + jnp.array([x < place, 1e-6 * (x < place), abs(x - place)])

    places = np.append(np.random.default_rng(0).random(1000), [0.4873, 0.5, 1e-9, 1 - 1e-7])
    batch = jax.jit(jax.vmap(lambda place: sx.integrate(f, 0, 1, args=(place,))))(places)
    parts = [places, 1e-6 * places, (places**2 + (1 - places) ** 2) / 2]
    assert_bounded(batch, 1 - np.cos(1) + np.transpose(parts), 1e-6)
    assert np.median(batch.stderr) < 1e-11


@pytest.mark.slow
@pytest.mark.float64
def test_a_narrow_peak_on_a_background_is_found_under_jit_too():
    def total(place):
        return sx.integrate(lambda x: 1 + norm.pdf(x, place, 5e-5), 0, 1)

    assert_bounded(jax.lax.map(total, np.random.default_rng(0).uniform(0.1, 0.9, 50)), 2, 1e-10)


@pytest.mark.slow
@pytest.mark.float64
def test_many_waves_fit_the_small_table_of_a_trace():
    waves = jax.jit(lambda k: sx.integrate(lambda x: jnp.sin(k * x) ** 2, 0, np.pi))(500.0)
    assert_bounded(waves, np.pi / 2, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "low", "high", "code"),
    [
        (lambda x: 1 / x, 0, 1, "inexact"),
        (lambda x: 1 / (1 + x), 0, INF, "inexact"),
        (lambda x: 1 / (x - 0.3) ** 2, 0, 1, "inexact"),
        (lambda x: jnp.sqrt(x - 0.1), 0, 1, "not_finite"),
        (lambda x: jnp.sqrt(30 - x) / (1 + x**2), 0, INF, "not_finite"),
        (lambda x: 0 * x, 0, 1, "few_hits"),
    ],
)
@pytest.mark.float64
def test_what_it_cannot_do_warns(f, low, high, code):
    assert list(warned(quietly(sx.integrate, f, low, high))) == [code]


@pytest.mark.slow
@pytest.mark.float64
def test_a_tolerance_and_a_budget_are_kept():
    def step(**settings):
        return quietly(sx.integrate, lambda x: x < 0.3, 0, 1, **settings)

    loose, full, starved = step(rtol=1e-6, n=2**16), step(), step(rtol=1e-12, n=600)
    assert loose.interval[1] - loose.value < 0.3e-6
    assert starved.num_evaluations <= 600 < loose.num_evaluations < full.num_evaluations
    assert list(warned(starved)) == ["budget_spent"]
    assert_bounded(starved, 0.3, 1e-3)
    assert repr(full).startswith("Quadrature: ")


@pytest.mark.slow
def test_a_derivative_survives_an_integrand_that_underflows_at_a_limit():
    def gamma(a):
        return sx.integrate(lambda x: x ** (a - 1) * jnp.exp(-x), 0, INF).value

    shapes = np.arange(2.0, 16)
    slopes = jax.jit(jax.vmap(jax.grad(gamma)))(shapes)
    np.testing.assert_allclose(slopes, special.gamma(shapes) * special.digamma(shapes), 1e-4)


@pytest.mark.slow
@pytest.mark.float64
def test_derivatives_of_any_order_in_args_and_limits():
    def gamma(a):
        return sx.integrate(lambda x: x ** (a - 1) * jnp.exp(-x), 0, INF).value

    def moving_pole(t):
        return sx.integrate(lambda x: (t - x) ** -0.5, 0, t).value

    def over_a_jump(t):
        return sx.integrate(lambda x: jnp.where(x < 0.3, x, x**2), 0, t).value

    shapes = np.array([0.5, 12.0])
    slopes = jax.jit(jax.vmap(jax.grad(gamma)))(shapes)
    np.testing.assert_allclose(slopes, special.gamma(shapes) * special.digamma(shapes), 1e-9)
    assert float(jax.grad(moving_pole)(4.0)) == pytest.approx(0.5, rel=1e-6)
    first = jax.jit(jax.value_and_grad(jax.grad(over_a_jump)))
    np.testing.assert_allclose(first(2.0), [4, 4], 1e-9)
    np.testing.assert_allclose(first(-1.0), [-1, 1], 1e-9)
    assert float(jax.grad(lambda t: sx.integrate(jnp.exp, 1, t).value)(1.0)) == pytest.approx(np.e)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "low", "high", "truth", "rtol"),
    [
        (lambda x: jnp.exp(x.sum()), [0] * 3, 1, np.expm1(1) ** 3, 1e-13),
        (lambda x: jnp.exp(-x @ x), [0, 0], INF, np.pi / 4, 1e-10),
        (lambda x: 1 / jnp.sqrt(x.prod()), [0, 0], 1, 4, 1e-10),
        (lambda x: x[0] * (x[1] < 0.003), [0, 0], 1, 0.0015, 1e-10),
    ],
    ids=["smooth", "endless", "poles", "a jump beside a wall"],
)
@pytest.mark.float64
def test_two_and_three_dimensions(f, low, high, truth, rtol):
    assert_bounded(sx.integrate(f, low, high), truth, rtol)


@pytest.mark.slow
@pytest.mark.float64
def test_a_box_has_derivatives_too():
    def mass(rate, high):
        return sx.integrate(lambda x: jnp.exp(-rate * x.sum()), [0, 0], high).value

    one = -np.expm1(-2)
    slopes = jax.grad(mass, (0, 1))(1.0, 2.0)
    np.testing.assert_allclose(
        slopes, [2 * one * (3 * np.exp(-2) - 1), 2 * one * np.exp(-2)], 1e-10
    )


@pytest.mark.slow
@pytest.mark.float64
def test_the_default_takes_the_rule_only_where_it_is_better():
    def f(x, disc, bump):
        return (
            jnp.exp(x.sum()) + disc * (x @ x < 1) + bump * jnp.exp(-jnp.sum((x - 0.37) ** 2) / 2e-5)
        )

    def estimate(*args):
        return quietly(sx.integrate, f, [0, 0], 1, args=args, key=0)

    smooth, traced = np.expm1(1) ** 2, jax.jit(estimate)(0.0, 0.0)
    for each in (estimate(0.0, 0.0), traced):
        assert repr(each).startswith("Quadrature")
        assert_bounded(each, smooth, 1e-13)
        assert each.num_evaluations <= 2**16
    rough = estimate(1.0, 0.0)
    assert not repr(rough).startswith("Quadrature")
    assert rough.value == pytest.approx(smooth + np.pi / 4, abs=1e-3)


@pytest.mark.slow
def test_points_that_contradict_quadrature_win_though_they_spend_all_of_n():
    def strip_between_the_nodes(x):
        return 1.0 + (jnp.abs(x[1] - 0.545) < 0.025)

    estimate = quietly(sx.integrate, strip_between_the_nodes, [0, 0], 1, key=0, rtol=1e-6, n=10_000)
    assert abs(estimate.value - 1.05) < 4.5 * estimate.stderr < 0.01
    assert [each.code for each in estimate.warnings] == ["budget_spent"]


@pytest.mark.parametrize(
    "call",
    [
        lambda: sx.integrate(jnp.sum, [0] * 4, 1, method=Quadrature()),
        lambda: sx.expectation(jnp.sin, sx.distributions.Normal(), key=0, method=Quadrature()),
    ],
)
def test_it_is_for_a_box_of_few_dimensions(call):
    with pytest.raises(ValueError, match="one to three dimensions"):
        call()
