"""A derivative is right, or refused because a jump moves with the parameter."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import expon, norm
from scipy import stats

import stochax as sx
from stochax.distributions import Normal
from stochax.integration import MonteCarlo, Sobol
from tests.integration.peaked import first_in_ci

pytestmark = pytest.mark.slow


def on_a_line(f, **settings):
    return lambda t: sx.integrate(f, 0, 1, args=(t,), **settings).value


def by_points(f, dimension=1):
    def value(t):
        low = np.zeros(dimension).squeeze()
        return sx.integrate(f, low, 1, args=(t,), key=0, method=Sobol(), n=2**14).value

    return value


def mean(h, law, method=None):
    return lambda t: sx.expectation(h, law(t), key=0, method=method or Sobol(), n=2**14).value


def looped(x, t):
    return jax.lax.fori_loop(0, 3, lambda _, y: jax.lax.cond(y < t, jnp.sin, jnp.cos, y * t), x)


MOVING = {
    "heaviside": on_a_line(lambda x, t: jnp.heaviside(t - x, 0.5)),
    "with a slope": by_points(lambda x, t: t * x + (x < t)),
    "a digital option": mean(lambda x: x * (x > 1), Normal),
    "small": by_points(lambda x, t: jnp.exp(3 * t * x) + 0.02 * (x < t)),
    "floor": by_points(lambda x, t: t * jnp.floor(5 * t * x)),
    "sign": by_points(lambda x, t: t * jnp.sign(x - 0.5 + t - 0.4)),
    "an index": by_points(lambda x, t: t * jnp.arange(9.0)[(9 * t * x).astype(int)]),
    "in a loop": by_points(looped),
    "a half-space": by_points(lambda x, t: t * (x.sum() < 10 * t), 8),
    "a ball": by_points(lambda x, t: t * (x @ x < t), 3),
    "in boxes": lambda t: sx.integrate(lambda x: t * (x.sum() < t), [0, 0], 1).value,
    "a limit": lambda t: sx.integrate(lambda x: x + (x < 0.2), 0, t, key=0, method=Sobol()).value,
    "NumPyro": mean(lambda x: x * (x > 1), dist.Normal, MonteCarlo()),
    "a kink, twice": jax.grad(by_points(lambda x, t: jnp.abs(x - t) + t**3)),
}


@pytest.mark.parametrize("name", first_in_ci(MOVING))
def test_a_moving_jump_is_refused(name):
    with pytest.raises(TypeError, match="jump that moves"):
        jax.grad(MOVING[name])(0.4)


def test_under_jit_it_is_refused_when_the_program_runs():
    slope = jax.jit(jax.vmap(jax.grad(by_points(lambda x, t: t * (x < t)))))
    np.testing.assert_allclose(slope(np.array([2.0, 3.0])), 1, rtol=1e-5)
    with pytest.raises(Exception, match="jump that moves"):
        slope(np.array([2.0, 0.4])).block_until_ready()


def straight_through(x, t):
    soft = jax.nn.sigmoid((t - x) / 0.01)
    return soft + jax.lax.stop_gradient((x < t) - soft)


STILL = {
    "branches that meet": (by_points(lambda x, t: jnp.where(x < t, t - x, 0)), 0.4),
    "a jump that stays": (
        by_points(lambda x, t: expon.pdf(x, 0.5, t)),
        -0.5 / 0.4**2 * np.exp(-0.5 / 0.4),
    ),
    "steep": (by_points(lambda x, t: norm.cdf(t, x, 0.002)), 1),
    "a root": (on_a_line(lambda x, t: jnp.where(x < t, jnp.abs(t - x) ** 1.5, 0)), 0.4**1.5),
    "a call option": (mean(lambda x: jnp.where(x > 1, x - 1, 0), Normal), stats.norm.sf(0.6)),
    "straight through": (by_points(straight_through), 1),
    "a height that dies": (
        by_points(lambda x, t: jnp.where(t * (x - 0.3) < 0, jnp.exp(-1e3 * (t - 0.41) ** 2), 0)),
        0.3 * 20 * np.exp(-0.1),
    ),
}


@pytest.mark.parametrize("name", first_in_ci(STILL))
def test_code_that_branches_without_a_moving_jump_has_its_derivative(name):
    value, slope = STILL[name]
    assert float(jax.grad(value)(0.4)) == pytest.approx(slope, rel=5e-3)


@pytest.mark.audit
def test_the_check_compiles_once_and_works_in_both_precisions(x64, compilations):
    slope = jax.grad(by_points(lambda x, t: t * (x < t)))
    assert float(slope(2.0)) == pytest.approx(1)
    compilations.clear()
    with pytest.raises(TypeError, match="jump that moves"):
        slope(0.4)
    assert not compilations
