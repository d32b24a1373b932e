"""Inversion from a quantile function, a CDF or masses; Box-Muller; and changes of variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from scipy import stats

import stochax as sx
from stochax.distributions import Normal
from stochax.exact import from_cdf, from_density, from_pmf, from_quantile, from_weights, transform
from tests.support import assert_share, follows, quietly, warned

U = np.array([1e-12, 0.01, 0.3, 0.5, 0.9, 0.9999])


def exponential_quantile(u, rate):
    return -jnp.log1p(-u) / rate


def exponential_cdf(x, rate):
    return -jnp.expm1(-rate * x)


def exponential_logdensity(x, rate):
    return -rate * x


EXPONENTIALS = {
    "quantile": lambda rate: from_quantile(exponential_quantile, args=(rate,)),
    "newton": lambda rate: from_cdf(exponential_cdf, 0, np.inf, args=(rate,)),
    "bisection": lambda rate: from_cdf(
        exponential_cdf, 0, np.inf, args=(rate,), solver="bisection"
    ),
    "density": lambda rate: from_density(exponential_logdensity, 0, np.inf, args=(rate,)),
}
exponentials = pytest.mark.parametrize("build", EXPONENTIALS.values(), ids=EXPONENTIALS)


@pytest.mark.slow
@exponentials
@pytest.mark.float64
def test_every_form_gives_the_exponential_law(build):
    law, truth = build(2.0), stats.expon(0, 0.5)
    np.testing.assert_allclose(law.quantile(U), -np.log1p(-U) / 2, rtol=1e-5)
    x = np.array([-1, 0.1, 2])
    np.testing.assert_allclose(law.cdf(x), truth.cdf(x), atol=1e-10)
    np.testing.assert_allclose(law.log_prob(x), truth.logpdf(x), atol=1e-9)
    assert follows(jax.jit(lambda law: law.sample(0, 20_000))(law), truth.cdf)


@pytest.mark.slow
@exponentials
def test_draws_have_derivatives_in_the_rate(build):
    draws, slopes = jax.jvp(lambda rate: build(rate).sample(0, 50), (2.0,), (1.0,))
    np.testing.assert_allclose(slopes, -draws / 2, rtol=1e-6)
    curvature = jax.grad(jax.grad(lambda rate: build(rate).quantile(0.5)))(2.0)
    assert float(curvature) == pytest.approx(np.log(2) / 4)


@pytest.mark.slow
@exponentials
def test_new_parameters_compile_nothing(build, compilations):
    build(2.0).sample(0, 10)
    compilations.clear()
    build(3.0).sample(1, 10)
    assert not compilations


@pytest.mark.parametrize("solver", ["newton", "bisection"])
@pytest.mark.float64
def test_jumps_and_flat_parts_give_the_infimum(solver):
    def cdf(x):
        return jnp.clip(x, 0, 1) / 4 + jnp.where(x >= 2, 0.25, 0) + jnp.clip(x - 3, 0, 1) / 2

    x = from_cdf(cdf, solver=solver).quantile([0.125, 0.25, 0.26, 0.5, 0.75, 1])
    np.testing.assert_allclose(x, [0.5, 1, 2, 2, 3.5, 4], rtol=1e-14)
    assert x[2] == 2


@pytest.mark.parametrize(("loc", "scale"), [(0, 1e-30), (1e9, 1), (-5, 1e20)])
@pytest.mark.float64
def test_a_cdf_is_inverted_at_any_place_and_scale(loc, scale):
    law = from_cdf(norm.cdf, args=(float(loc), float(scale)))
    np.testing.assert_allclose(
        law.quantile(U), stats.norm.ppf(U, loc, scale), rtol=1e-11, atol=1e-14 * scale
    )


def test_limits_that_cut_mass_off_warn():
    assert "0.5" in warned(quietly(from_cdf, norm.cdf, 0, np.inf))["mass_outside"]


@pytest.mark.slow
def test_an_event_of_1e_10_is_as_rare_in_float32():
    laws = [
        from_quantile(lambda u: u < 1e-10),
        from_weights([1e-10, 1], [1, 0]),
        from_weights([1, 1e-10]),
    ]
    for law in laws:
        assert sum(int(law.sample(key, 10**7).sum()) for key in range(10)) <= 1


@pytest.mark.slow
@pytest.mark.float64
def test_discrete_laws_are_scipys():
    law, truth, k = (
        from_pmf(poisson.logpmf, args=(9000.0,)),
        stats.poisson(9000),
        np.array([8500, 9000, 9600]),
    )
    np.testing.assert_array_equal(law.quantile(U), truth.ppf(U))
    np.testing.assert_allclose(law.log_prob(k), truth.logpmf(k), rtol=1e-9)
    np.testing.assert_allclose(law.cdf(k + 0.5), truth.cdf(k), rtol=1e-9)
    assert_share(law.sample(0, 10**5) <= 8900, truth.cdf(8900))

    finite = from_weights([0, 3, 0, 1, 0], values=[0, 7, 2, -1, 9])
    assert finite.quantile([0, 0.25, 0.26, 1]).tolist() == [-1, -1, 7, 7]
    np.testing.assert_allclose(np.exp(finite.log_prob([7, 2, 3])), [0.75, 0, 0])


@pytest.mark.float64
def test_a_discrete_quantile_function_has_masses():
    law = from_quantile(lambda u: jnp.ceil(jnp.log1p(-u) / np.log(0.7)).astype(int))
    np.testing.assert_allclose(
        np.exp(law.log_prob([0, 1, 4, 1.5])), stats.geom.pmf([0, 1, 4, 1.5], 0.3)
    )


@pytest.mark.float64
def test_a_table_goes_on_to_a_second_mode():
    law = from_pmf(lambda k: jnp.logaddexp(poisson.logpmf(k, 4.0), poisson.logpmf(k, 6000.0)))
    assert float(law.cdf(100)) == pytest.approx(0.5)


def test_a_point_outside_a_tiny_image_has_no_density():
    law = transform(
        sx.distributions.Exponential(), lambda x: 1e-6 * x**0.5, lambda y: (1e6 * y) ** 2
    )
    np.testing.assert_allclose(law.log_prob([-1e-6, 1e-6]), [-np.inf, np.log(2e6) - 1])


def test_a_tail_too_long_for_a_table_warns():
    assert "mass_outside" in warned(quietly(from_pmf, lambda k: -1.5 * jnp.log(k), 1))


@pytest.mark.slow
def test_box_muller_gives_independent_standard_normals():
    x, y = np.asarray(sx.exact.box_muller(0, (50_000, 2))).T
    assert all(follows(z, stats.norm.cdf) for z in (x, y, (x + y) / 2**0.5))
    assert follows(x**2 + y**2, stats.chi2(2).cdf)
    assert sx.exact.box_muller(0, (3, 1)).shape == (3, 1)


@pytest.mark.slow
def test_maps_compose_into_a_flow():
    lognormal = transform(Normal(0, 0.5), jnp.exp, jnp.log)
    flow = transform(lognormal, lambda x, c: c * x + 1, lambda y, c: (y - 1) / c, args=(3.0,))
    truth, y = stats.lognorm(0.5, 1, 3), np.array([0.5, 2, 7])
    np.testing.assert_allclose(flow.log_prob(y), truth.logpdf(y))
    assert follows(flow.sample(0, 10_000), truth.cdf)


@pytest.mark.slow
def test_a_linear_map_of_normals_is_multivariate_normal():
    matrix, y = np.array([[2.0, 1], [0, -3]]), np.arange(6.0).reshape(3, 2)
    law = transform(Normal([0, 0], 1), lambda x: matrix @ x, lambda y: np.linalg.inv(matrix) @ y)
    np.testing.assert_allclose(
        law.log_prob(y), stats.multivariate_normal(cov=matrix @ matrix.T).logpdf(y)
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: from_cdf(norm.pdf), "must rise from 0 to 1"),
        (lambda: from_cdf(lambda x: x + jnp.sin(2 * np.pi * x) ** 2 / 4, 0, 1), "cdf falls"),
        (lambda: from_cdf(norm.cdf, 1, 0), "lower must be below upper"),
        (lambda: from_cdf(norm.cdf, [0, 0], [1, 1]), "lower must be one number"),
        (lambda: from_cdf(norm.cdf, solver="brent"), "solver must be"),
        (lambda: from_quantile(lambda u: jnp.log(u - 0.5)), "quantile is NaN"),
        (lambda: from_weights([1, -1]), "not negative"),
        (lambda: from_weights([1, 1], [1]), "one length"),
        (lambda: from_pmf(lambda k: -jnp.log(k)), "inf at k = 0"),
        (lambda: transform(Normal(), jnp.square, jnp.sqrt), "not one to one"),
        (lambda: transform(Normal(), jnp.exp).log_prob(1.0), "needs the map's inverse"),
        (lambda: transform(stats.norm(), jnp.exp), "must have sample"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
