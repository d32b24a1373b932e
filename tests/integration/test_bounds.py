"""Quiet intervals hold: on many peaks, in any code, and at the ends of the range of floats."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import stochax as sx
from stochax._conditional.logs import in_logs
from stochax.integration import MonteCarlo, SelfNormalized, Sobol
from tests.integration.peaked import Family, first_in_ci
from tests.support import SIGMAS, assert_estimates, quietly, warned

pytestmark = pytest.mark.slow

FAMILIES = [
    Family(1, 40),
    Family(2, 40),
    Family(4, 40),
    Family(16, 40),
    Family(1, 8, bounded=False),
    Family(2, 3, bounded=False),
    Family(3, 40, bounded=False),
    Family(8, 40, bounded=False),
    Family(6, 8, "student"),
    Family(3, 8, "flat"),
    Family(4, 40, "logistic"),
    Family(5, 8, "laplace", bounded=False),
    Family(12, 8, "logistic", bounded=False),
]


def assert_coverage(family, seeds):
    misses = []
    for seed in seeds:
        args, truth = family.instance(seed)
        estimate = quietly(sx.integrate, family.f, *family.limits, args=args, key=seed)
        assert estimate.num_evaluations <= 2**16
        if not estimate.warnings:
            misses.append(abs(estimate.value - truth) / (np.ptp(estimate.interval) / 2))
    assert len(misses) >= 0.7 * len(seeds)
    assert np.sum(np.array(misses) > 1) <= stats.binom.isf(stats.norm.sf(SIGMAS), len(misses), 0.05)
    assert max(misses) < 5  # in half-widths: Student's t(5) goes so far once in 20,000 runs


def test_quiet_intervals_cover_on_a_sample():
    assert_coverage(Family(4, 40), range(4))


@pytest.mark.audit
@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_quiet_intervals_cover_on_random_peaks(family, x64):
    assert_coverage(family, range(100, 130))


def two_on_each_axis(x):
    return jnp.prod(norm.pdf(x, 0.3, 0.01) + norm.pdf(x, 0.7, 0.01))


def test_a_product_of_sums_has_all_its_peaks():
    estimate = sx.integrate(two_on_each_axis, np.zeros(4), 1, key=0)
    assert_estimates(estimate, 16, within=0.01)
    assert repr(estimate).startswith("Sobol at 16 peaks")


@pytest.mark.audit
@pytest.mark.parametrize(("axes", "n"), [(6, 2**14), (8, 2**16), (14, 2**16)])
def test_more_peaks_than_the_budget_allows_warn(axes, n):
    estimate = quietly(sx.integrate, two_on_each_axis, np.zeros(axes), 1, key=0, n=n)
    assert {"uncovered", "found_once"} & set(warned(estimate))


@pytest.mark.parametrize("dimension", first_in_ci([1, 2, 5]))
def test_a_narrow_peak_on_a_background_is_found(dimension):
    def f(x):
        return 1 + jnp.prod(norm.pdf(x, 0.0183, 1e-5 if dimension == 1 else 1e-3))

    key = None if dimension == 1 else 0
    assert_estimates(sx.integrate(f, np.zeros(dimension), 1, key=key), 2, within=0.01)


@pytest.mark.float64
@pytest.mark.parametrize("count", first_in_ci([8, 200]))
def test_the_bound_holds_where_a_tail_reaches_into_a_large_box(count):
    def density(x, means, deviations):
        return jnp.prod(norm.pdf(x, means, deviations))

    rng = np.random.default_rng(0)
    bumps = zip(
        rng.uniform(-200, 200, (count, 2)), 10 ** rng.uniform(0, 2, (count, 2)), strict=True
    )
    quiet = 0
    for args in [(np.array([189.0, 30]), np.array([41.6, 1.3])), *bumps]:
        estimate = quietly(sx.integrate, density, [-np.inf] * 2, np.inf, args=args)
        assert estimate.warnings or estimate.interval[0] <= 1 <= estimate.interval[1], args
        quiet += not estimate.warnings
    assert quiet > 0.7 * count


ORDINARY = {
    "decays": (lambda x: jnp.exp(-x) + jnp.exp(-3 * x), 0, np.inf, 4 / 3),
    "a pole": (lambda x: x**-0.5 + jnp.exp(x), 0, 1, 1 + np.e),
    "cancels": (lambda x: (1 - jnp.exp(-x)) * jnp.exp(-x), 0, np.inf, 0.5),
    "Planck": (
        lambda x: x**3 / (jnp.exp(x) - 1) + 1 / (1 + x**2),
        0,
        np.inf,
        np.pi**4 / 15 + np.pi / 2,
    ),
    "waves": (
        lambda x: jnp.exp(-x) * jnp.sin(9 * x) + jnp.exp(-x * x),
        0,
        np.inf,
        9 / 82 + np.pi**0.5 / 2,
    ),
    "a sliver": (
        lambda x: jnp.where(x < 0.02, jnp.exp(-9 * x), 0) + 1,
        0,
        1,
        1 - np.expm1(-0.18) / 9,
    ),
    "corners": (
        lambda x: jnp.exp(-20 * x.sum()) + jnp.exp(-20 * (1 - x).sum()),
        [0] * 4,
        1,
        2 / 20**4,
    ),
    "additive": (
        lambda x: jnp.sum(jnp.exp(x) + 1 / (1 + x)),
        [0] * 8,
        1,
        8 * (np.e - 1 + np.log(2)),
    ),
    "a product": (lambda x: jnp.prod(1 + jnp.exp(-x)), [0] * 10, 1, (2 - 1 / np.e) ** 10),
    "half-lines": (
        lambda x: jnp.exp(-x.sum()) * (1 + 1 / (1 + x[0]) ** 2),
        [0] * 4,
        np.inf,
        1.40365264,
    ),
}


@pytest.mark.audit
@pytest.mark.parametrize("name", ORDINARY)
def test_a_sum_without_narrow_peaks_is_right_and_quiet(name):
    f, low, high, truth = ORDINARY[name]
    assert_estimates(sx.integrate(f, low, high, key=0), truth, within=truth / 300)


CENTRES = np.array([[0.2, 0.3, 0.8, 0.4], [0.7, 0.6, 0.3, 0.5], [0.4, 0.8, 0.5, 0.2]], np.float32)


def log_bump(x, centre):
    return norm.logpdf(x, centre, 0.004).sum()


def bump(x, centre):
    return jnp.exp(log_bump(x, centre))


def bumps(x):
    return sum(bump(x, centre) for centre in CENTRES)


def with_a_rule(x):
    wrapped = jax.custom_vjp(bumps)
    wrapped.defvjp(lambda x: (bumps(x), x), lambda x, g: (g * jax.grad(bumps)(x),))
    return wrapped(x)


def in_a_while_loop(x):
    def step(state):
        return state[0] + 1, state[1] + bump(x, jnp.asarray(CENTRES)[state[0]])

    return jax.lax.while_loop(lambda state: state[0] < 3, step, (0, 0.0))[1]


WRITINGS = {
    "checkpoint": jax.checkpoint(bumps),
    "cond": lambda x: jax.lax.cond(x[0] < 2, bumps, jnp.sum, x),
    "scan": lambda x: jax.lax.scan(lambda s, c: (s + bump(x, c), None), 0.0, CENTRES)[0],
    "map": lambda x: jax.lax.map(lambda c: bump(x, c), CENTRES).sum(),
    "while": in_a_while_loop,
    "custom_vjp": with_a_rule,
    "logsumexp": lambda x: jnp.exp(jax.nn.logsumexp(jax.vmap(log_bump, (None, 0))(x, CENTRES))),
    "logaddexp": lambda x: (
        jnp.exp(jnp.logaddexp(log_bump(x, CENTRES[0]), log_bump(x, CENTRES[1])))
        + bump(x, CENTRES[2])
    ),
    "max": lambda x: jax.vmap(bump, (None, 0))(x, CENTRES).max(),
    "matrix": lambda x: (jnp.eye(3) @ jax.vmap(bump, (None, 0))(x, CENTRES))[::-1].sum(),
}


@pytest.mark.parametrize("name", WRITINGS)
def test_each_term_is_followed_however_the_sum_is_written(name):
    x = np.full(4, 0.5, np.float32)
    closed = jax.make_jaxpr(WRITINGS[name])(x)
    log = jax.jit(jax.vmap(lambda choice: in_logs(closed, x, choice).log))(
        np.arange(1, 61, dtype="u4")
    )
    terms = stats.norm.logpdf(x, CENTRES, 0.004).sum(1)
    np.testing.assert_allclose(np.unique(log.term), np.sort(terms), rtol=1e-5)
    np.testing.assert_allclose(log.whole, terms.max(), rtol=1e-5)
    assert len(np.unique(log.label)) == 3


@pytest.mark.audit
@pytest.mark.parametrize("name", WRITINGS)
def test_peaks_are_found_however_the_sum_is_written(name):
    assert_estimates(sx.integrate(WRITINGS[name], np.zeros(4), 1, key=0), 3, within=0.003)


def scaled(x, side, height):
    return height * (1 + jnp.sum(x / side))


@pytest.mark.parametrize(
    ("dimension", "method"),
    [
        (4, Sobol()),
        *(
            pytest.param(*x, marks=pytest.mark.audit)
            for x in [(4, None), (4, MonteCarlo()), (3, None), (1, None)]
        ),
    ],
)
def test_an_integral_beyond_float32_is_right_or_names_it(dimension, method):
    key = 0 if dimension > 3 else None
    for side in (1e-12, 1e-9, 1.0, 1e12):
        for height in (1e-37, 1e-30, 1e-10, 1.0, 1e20, 1e37):
            truth, args = height * side**dimension * (1 + dimension / 2), (side, height)
            low = np.zeros(dimension)
            estimate = quietly(sx.integrate, scaled, low, side, args=args, key=key, method=method)
            if estimate.warnings and not 1e-30 < truth < 1e36 and height > 0:
                assert "float32" in estimate.warnings[0].message, args
            elif height > 1e-37 or not estimate.warnings:
                assert not estimate.warnings, args
                assert abs(float(estimate.value) - truth) <= 7 * float(estimate.stderr), args


@pytest.mark.audit
def test_a_weighted_mean_over_a_tiny_box_names_float32():
    proposal = sx.distributions.Uniform(np.zeros(4), 1e-12)
    settings = {"args": (1e-12, 1.0), "key": 0, "proposal": proposal, "method": SelfNormalized()}
    assert (
        "float32"
        in warned(quietly(sx.integrate, scaled, [0] * 4, 1e-12, **settings))["low_precision"]
    )


@pytest.mark.audit
def test_a_peak_whose_tails_underflow_names_float32():
    estimate = quietly(
        sx.integrate, lambda x: jnp.exp(norm.logpdf(x, 0, 50).sum()), [-np.inf] * 16, np.inf, key=0
    )
    assert "float32" in warned(estimate)["low_precision"]
