"""The default's search for peaks, and the mixture that it fits to them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import stochax as sx
from benchmarks import bumps
from benchmarks.integrands import two_peaks, two_peaks_exact
from stochax._conditional.logs import in_logs
from tests.support import SIGMAS, assert_estimates, quietly


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "log"),
    [
        (lambda x: 3 * jnp.exp(-x).prod() / 2, np.log(1.5) - 3000),
        (lambda x: jnp.exp(-x[0]) + jnp.exp(-x[0]) ** 2, -1000),
        (lambda x: jnp.array([2.0, 5.0]) @ jnp.exp(-x), np.log(2) - 1000),
        (lambda x: jax.scipy.stats.norm.pdf(x).sum(), stats.norm.logpdf(1000)),
        (lambda x: jnp.where(x[0] > 0, jnp.exp(-x[1]), 0), -2000),
        (lambda x: jnp.sin(x[0]), np.log(abs(np.sin(1000)))),
    ],
)
def test_the_logarithm_of_what_underflows(f, log):
    x = jnp.array([1000.0, 2000.0])
    assert float(in_logs(jax.make_jaxpr(f)(x), x, jnp.uint32(0)).log.whole) == pytest.approx(log)


@pytest.mark.slow
def test_four_narrow_tilted_bumps(x64):
    args, truth = bumps.instance(8, 103)
    estimate = sx.integrate(bumps.on_a_point, np.zeros(8), 1, args=args, key=0)
    assert repr(estimate).startswith("Sobol at 4 peaks")
    assert estimate.num_evaluations <= 2**16
    assert_estimates(estimate, truth, within=1e-3)


def test_peaks_that_the_walls_cut():
    shape = np.zeros(10), None
    estimate = sx.integrate(lambda x: two_peaks(jnp, x, *shape), shape[0], 1, key=0)
    assert_estimates(estimate, two_peaks_exact(*shape), within=1e-3 * two_peaks_exact(*shape))


@pytest.mark.slow
def test_a_tilted_peak_that_is_not_normal_far_out_on_an_endless_range():
    root = np.triu(np.ones((4, 4))) * 5

    def f(x):
        return (1 + jnp.sum((root @ (x - 30)) ** 2) / 12) ** -8

    truth = (12 * np.pi) ** 2 * special.gamma(6) / special.gamma(8) / 5**4
    assert_estimates(sx.integrate(f, [-np.inf] * 4, np.inf, key=0), truth, within=truth / 300)


@pytest.mark.audit
@pytest.mark.parametrize("width", [1e-9, 1e-10, 1e-13])
@pytest.mark.float64
def test_a_ridge_too_thin_for_its_covariance_is_right_or_warns(width):
    def ridge(x, width):
        across, along = (x[0] + 0.7 * x[1] - 0.1) / width, (x[0] - x[1]) / 0.1
        return jnp.exp(-(across**2 + along**2) / 2)

    estimate = quietly(sx.integrate, ridge, [-1, -1], 1, args=(width,), key=0)
    if width >= 1e-9 or not estimate.warnings:
        assert_estimates(estimate, 2 * np.pi * width * 0.1 / 1.7, within=width / 100)


@pytest.mark.slow
def test_an_integrand_with_no_derivative_gets_the_usual_points():
    def f(x):
        return jax.pure_callback(
            lambda x: np.exp(-30 * x.sum(-1)), x[0], x, vmap_method="expand_dims"
        )

    assert_estimates(sx.integrate(f, [0] * 4, 1, key=0), 30.0**-4, within=1e-9)


@pytest.mark.audit
def test_intervals_hold_on_many_mixtures():
    covered = []
    for seed in range(200, 260):
        args, truth = bumps.instance(6, seed)
        estimate = quietly(sx.integrate, bumps.on_a_point, np.zeros(6), 1, args=args, key=seed)
        covered.append(estimate.interval[0] <= truth <= estimate.interval[1])
        assert abs(estimate.value / truth - 1) < 1e-3
    assert np.mean(covered) > 0.95 - SIGMAS * np.sqrt(0.95 * 0.05 / len(covered))
