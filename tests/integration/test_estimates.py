"""Every method finds known integrals, with intervals that hold."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
import pytest
from scipy import stats

import stochax as sx
from benchmarks.integrands import ENTANGLED, GENZ
from stochax.distributions import Exponential, MultivariateNormal, Normal, Uniform
from stochax.integration import HitOrMiss, MonteCarlo, Sobol, Vegas
from stochax.integration._sobol import net
from tests.support import SIGMAS, assert_estimates, quietly

METHODS = {"default": None, "plain": MonteCarlo(), "Sobol": Sobol(), "Vegas": Vegas()}
methods = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def growth(x):
    return jnp.exp(x.sum())


CALLS = []


def counted(x):
    return jax.pure_callback(lambda x: CALLS.append(x.size) or x, x, x, vmap_method="expand_dims")


def over_keys(count, call):
    return jax.jit(lambda keys: jax.lax.map(call, keys))(jnp.arange(count))


def coverage(estimates, truth):
    return np.mean((estimates.interval[0] <= truth) & (truth <= estimates.interval[1]))


@pytest.mark.audit
@pytest.mark.parametrize("method", [*METHODS.values(), MonteCarlo(True), Sobol(True)], ids=repr)
def test_intervals_have_their_stated_coverage(method):
    estimates = over_keys(
        500,
        lambda key: sx.integrate(growth, [0] * 3, 1, key=key, n=2**13, method=method, level=0.8),
    )
    assert abs(coverage(estimates, np.expm1(1) ** 3) - 0.8) < SIGMAS * np.sqrt(0.16 / 500)
    assert not estimates.warnings


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 30])
def test_the_plain_error_is_sigma_over_root_n(dimension):
    estimate = sx.integrate(jnp.sum, np.zeros(dimension), 1, key=0, n=10**5, method=MonteCarlo())
    assert estimate.num_evaluations == 10**5
    assert estimate.stderr == pytest.approx(np.sqrt(dimension / 12 / 10**5), rel=0.01)
    assert_estimates(estimate, dimension / 2)


@pytest.mark.slow
def test_hit_or_miss_finds_the_area_between_two_curves():
    def between(p):
        return jnp.abs(p[1] - 2 * jnp.sin(p[0])) <= 3 * jnp.abs(jnp.cos(p[0]))

    for proposal in (None, Normal([1.5, 1], [1, 2])):
        area = sx.integrate(between, [0, -3], [3, 4], key=0, method=HitOrMiss(), proposal=proposal)
        assert_estimates(area, 6 * (2 - np.sin(3)), within=0.07)


@pytest.mark.slow
@methods
def test_infinite_boxes_and_pytrees(method):
    def f(p):
        density = jnp.exp(-(p["a"] ** 2) - p["b"][0] + p["b"][1] - 2)
        return density * p["b"], density

    lower, upper = {"a": -np.inf, "b": [1, -np.inf]}, {"a": np.inf, "b": [np.inf, 2]}
    estimate = sx.integrate(f, lower, upper, key=0, method=method)
    value, stderr = np.hstack(estimate.value), np.hstack(estimate.stderr)
    assert np.all(np.abs(value - np.sqrt(np.pi) / np.e * np.array([2, 1, 1])) < 7 * stderr)
    assert stderr.max() < (0.02 if isinstance(method, MonteCarlo) else 5e-4)


@pytest.mark.audit
@pytest.mark.parametrize(
    ("law", "h", "truth", "within"),
    [
        (Normal(1, 2), jnp.square, 5, 1e-3),
        ({"a": Exponential(2), "b": Uniform([0, 0], 2)}, lambda p: p["a"] * p["b"].sum(), 1, 2e-4),
        (MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]]), jnp.prod, 0.5, 1e-3),
        (sx.exact.from_weights([1, 3]), lambda k: jnp.array([2.0, 6.0])[k], 5, 1e-3),
        (numpyro.distributions.Gamma(3.0), jnp.log, 0.9227843, 3e-3),
    ],
)
def test_expectations_under_any_law(law, h, truth, within):
    assert_estimates(sx.expectation(h, law, key=0), truth, within)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "gain"),
    [
        (MonteCarlo(antithetic=True), 5),
        (MonteCarlo(control=lambda x: jnp.array([x, x**2]), control_mean=[1 / 2, 1 / 3]), 70),
    ],
    ids=["antithetic", "control"],
)
def test_variates_cut_the_error(method, gain):
    sigma = np.sqrt(np.expm1(2) / 2 - np.expm1(1) ** 2)
    assert_estimates(
        sx.integrate(jnp.exp, 0, 1, key=0, method=method), np.expm1(1), sigma / 256 / gain
    )


def test_the_nets_are_scipys():
    index = np.arange(2**12, dtype=np.uint32)
    digits = np.asarray(net(40, index ^ index >> 1)).T[..., None] >> np.arange(32) & 1
    np.testing.assert_array_equal(
        digits @ 0.5 ** np.arange(1, 33), stats.qmc.Sobol(40, scramble=False).random(2**12)
    )


@pytest.mark.slow
def test_the_default_finds_a_narrow_peak_far_away():
    def estimate(key):
        return sx.integrate(
            lambda x: jax.scipy.stats.norm.pdf(x, 20, 0.5).prod(), [-np.inf] * 2, np.inf, key=key
        )

    assert_estimates(found := estimate(0), 1, within=1e-3)
    assert str(found).startswith("Sobol at 1 peak")
    assert_estimates(jax.jit(estimate)(0), 1, within=1e-3)


@pytest.mark.slow
@methods
@pytest.mark.parametrize("n", [2048, 9999])
def test_evaluations_are_counted_and_within_n(method, n):
    CALLS.clear()
    estimate = sx.integrate(counted, 0, 1, key=0, n=n, method=method)
    assert (0.88 * n if method else 0) < sum(CALLS) == estimate.num_evaluations <= n


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, MonteCarlo()], ids=["default", "plain"])
def test_a_tolerance_is_met_and_not_far_passed(method):
    tolerance = 3e-3 if method else 1e-6
    estimate = sx.integrate(growth, [0] * 4, 1, key=0, method=method, rtol=tolerance)
    assert tolerance / 6 < (estimate.interval[1] - estimate.value) / estimate.value <= tolerance
    assert_estimates(estimate, np.expm1(1) ** 4)


@pytest.mark.slow
def test_an_integrand_alone_and_as_one_of_200():
    rates = np.linspace(-20, 20, 200)
    truth = (np.expm1(rates) / rates) ** 2
    assert_estimates(
        sx.integrate(lambda x: jnp.exp(rates * x.sum()), [0, 0], 1, key=0), truth, truth / 300
    )
    assert_estimates(sx.integrate(lambda x: jnp.exp(-20 * x.sum()), [0, 0], 1, key=0), truth[0])


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_float32_values_of_any_size(size):
    estimate = sx.integrate(lambda x, c: c * growth(x), [0] * 3, 1, key=0, args=(size,))
    assert estimate.value.dtype == np.float32
    assert_estimates(estimate, size * np.expm1(1) ** 3, size * 1e-4)


@pytest.mark.slow
def test_no_float32_sobol_point_is_zero_or_one():
    def edges(u):
        return jnp.sum(jax.scipy.special.ndtri(u) ** 2)

    estimates = over_keys(
        20, lambda key: sx.integrate(edges, np.zeros(64), 1, key=key, method=Sobol())
    )
    np.testing.assert_allclose(estimates.value, 64, rtol=1e-3)


@pytest.mark.audit
def test_a_float32_mean_of_a_billion_values():
    estimate = sx.integrate(lambda x: 1 + x / 1000, 0, 1, key=0, n=10**9, method=MonteCarlo())
    assert estimate.interval[0] < 1.0005 < estimate.interval[1]
    assert 6e-8 < estimate.stderr < 1e-6


@pytest.mark.audit
@pytest.mark.parametrize("families", [GENZ, ENTANGLED], ids=["Genz", "entangled"])
def test_the_defaults_intervals_hold_on_hard_families(families):
    covered = []
    for family in families.values():
        f = functools.partial(family.f, jnp)
        for seed in range(100, 160):
            args = family.instance(10, seed)
            low, high = quietly(sx.integrate, f, np.zeros(10), 1, args=args, key=seed).interval
            covered.append(low <= family.exact(*args) <= high)
    assert abs(np.mean(covered) - 0.95) < SIGMAS * np.sqrt(0.95 * 0.05 / len(covered))
