"""Integrands may hold typed keys, and JAX's default generator may be any."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm

import stochax as sx
from stochax.distributions import Normal
from tests.integration.peaked import first_in_ci
from tests.support import assert_estimates

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("dimension", first_in_ci([4, 1, 2]))
def test_typed_keys_in_an_integrand(dimension):
    captured = jax.random.key(1)

    def f(x):
        keys = captured, jax.random.fold_in(jax.random.key(2), 3)
        centres = [jax.random.uniform(key, x.shape, minval=0.3, maxval=0.7) for key in keys]
        return sum(norm.pdf(x, centre, 0.01).prod() for centre in centres)

    assert_estimates(sx.integrate(f, np.zeros(dimension), 1, key=0), 2, within=0.01)


@pytest.mark.audit
def test_a_derivative_of_an_integrand_with_a_typed_key():
    key = jax.random.key(1)

    def value(t):
        return sx.integrate(
            lambda x: jnp.where(x < t, t - x, 0) * jax.random.uniform(key), 0, 1
        ).value

    # The mesh resolves the kink to rounding, and so its slope to the square root of that.
    assert float(jax.grad(value)(0.5)) == pytest.approx(float(jax.random.uniform(key)) / 2, 1e-3)


CALLS = {
    "expectation": (lambda key: sx.expectation(jnp.square, dist.Normal(), key=key), 1),
    "integrate": (lambda key: sx.integrate(jnp.sum, [0] * 4, 1, key=key), 2),
    "traced": (jax.jit(lambda key: sx.integrate(jnp.sum, [0] * 4, 1, key=key, n=4096)), 2),
    "proposal": (
        lambda key: sx.expectation(jnp.square, Normal(), proposal=Normal(0, 2), key=key),
        1,
    ),
    "rare_event": (
        lambda key: sx.integration.rare_event(jnp.sum, 4.0, Normal(), key=key, n=50_000),
        3.16712e-5,
    ),
}


@pytest.mark.parametrize("name", first_in_ci(CALLS))
def test_rbg_as_the_default_generator(name):
    call, truth = CALLS[name]
    with jax.default_prng_impl("rbg"):
        for key in (0, jax.random.key(0), jax.random.PRNGKey(0)):
            assert_estimates(call(key), truth)


@pytest.mark.audit
def test_tempered_smc_with_rbg_and_a_typed_key():
    with jax.default_prng_impl("rbg"):
        key = jax.random.key(1)
        result = sx.integration.tempered_smc(
            lambda x: norm.logpdf(jax.random.normal(key), x), Normal(), key=key, particles=1024
        )
        truth = norm.logpdf(jax.random.normal(key), 0, 2**0.5)
    assert abs(result.log_evidence - truth) < 4.5 * result.stderr
