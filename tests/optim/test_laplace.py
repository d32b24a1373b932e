"""The Laplace approximation, and the normal law that it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import stochax as sx
from stochax.distributions import MultivariateNormal
from stochax.optim import laplace_approximation
from tests.optim.problems import CENTRE, MATRIX, quadratic
from tests.support import assert_mean, assert_moments

TRUTH = scipy.stats.multivariate_normal(CENTRE, np.linalg.inv(MATRIX))


def logdensity(p, height=0.0):
    return height - quadratic(jnp.append(p["a"], p["b"]))


@pytest.mark.slow
@pytest.mark.float64
def test_it_is_exact_for_a_normal_density():
    mode = sx.maximize(logdensity, {"a": 0, "b": [0, 0]})
    law = laplace_approximation(logdensity, mode, args=(3.0,))
    np.testing.assert_allclose(law.covariance, TRUTH.cov, rtol=1e-10)
    assert law.log_evidence == pytest.approx(3 - TRUTH.logpdf(CENTRE))

    draws = law.sample(jax.random.key(0), (4, 5000))
    flat = np.concatenate([draws["a"][..., None], draws["b"]], axis=-1)
    np.testing.assert_allclose(law.log_prob(draws), TRUTH.logpdf(flat), rtol=1e-6)
    assert_mean(flat, CENTRE)
    assert_mean((flat - CENTRE)[..., None] * (flat - CENTRE)[..., None, :], TRUTH.cov)


def test_it_is_a_proposal_for_a_chain():
    def light_tailed(x):
        return -(x**2) / 2 - x**4 / 4

    grid = np.linspace(-6, 6, 2001)
    variance = np.average(grid**2, weights=np.exp(light_tailed(grid)))
    method = sx.mcmc.Independence(laplace_approximation(light_tailed, 0.0))
    assert_moments(sx.sample(light_tailed, 0.0, method=method, key=0).draws, 0, variance)


@pytest.mark.slow
def test_its_evidence_is_differentiable():
    def log_evidence(rate):
        def gamma(x):
            return 9 * jnp.log(x) - rate * x

        return laplace_approximation(gamma, sx.maximize(gamma, 1.0)).log_evidence

    assert jax.grad(log_evidence)(3.0) == pytest.approx(-10 / 3)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x[0] ** 2 - x[1] ** 2, r"does not curve down along x\[0\]\."),
        (lambda x: -((x[0] + x[1]) ** 2), r"along x\[0\] and x\[1\]"),
        (lambda x: -jnp.sum((x - 1) ** 2), "2 standard deviations from"),
        (lambda x: jnp.log(x).sum(), "not finite at mode"),
    ],
)
def test_a_point_that_is_no_mode_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        laplace_approximation(function, [0.0, 0.0])


def test_a_normal_law_from_its_covariance():
    law = MultivariateNormal(CENTRE, TRUTH.cov)
    assert law.log_prob([0, 1, 2]) == pytest.approx(TRUTH.logpdf([0, 1, 2]))
    assert law.sample(0).shape == (3,)
    with pytest.raises(ValueError, match="positive definite"):
        MultivariateNormal([0, 0], [[1, 2], [2, 1]])
    with pytest.raises(ValueError, match=r"shape \(2, 2\)"):
        MultivariateNormal([0, 0], [1, 2])
    with pytest.raises(ValueError, match=r"structure and shapes \(3,\)"):
        law.log_prob(np.zeros(4))
