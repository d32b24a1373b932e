"""JAX's debugging settings stop no verb on a healthy problem."""

import jax
import jax.numpy as jnp
import pytest

import stochax as sx
from tests.support import run_python

EVERY_VERB = """
    import warnings
    import jax, jax.numpy as jnp, numpy as np, stochax as sx
    jax.config.update("jax_debug_nans", True)
    jax.config.update("jax_debug_infs", True)
    jax.config.update("jax_disable_jit", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    warnings.simplefilter("error", sx.StochaxWarning)

    def logdensity(x):
        return -0.5 * jnp.sum((x - 1) ** 2)

    Normal, start = sx.distributions.Normal, np.zeros(2)
    fit = sx.sample(logdensity, start, key=0, method=sx.mcmc.MALA(), thin=3)
    target, kernel = sx.mcmc.Target(logdensity, start), sx.mcmc.RandomWalk(1.5)
    state = kernel.init(target.flatten(start), target)
    ones = [
        sx.sample(logdensity, start, key=0).extend(10).draws.mean(),
        fit.map(jnp.mean).mean(),
        sx.mcmc.scan(kernel, 0, state, target, 10_000)[1].mean(),
        sx.maximize(logdensity, start).x[0],
        sx.maximize(logdensity, start, method=sx.search.CMAES(), key=0).x[0],
        sx.least_squares(lambda x: jnp.append(x - 1, 0.1), start).x[0],
        sx.optim.laplace_approximation(logdensity, np.ones(2)).sample(0, (9000,)).mean(),
        sx.integrate(lambda x: jnp.sum(x), start, 1, key=0).value,
        sx.expectation(jnp.mean, Normal(np.ones(2), 1), key=0).value,
        sx.exact.from_density(logdensity).sample(0, 9000).mean(),
        sx.exact.from_cdf(jax.scipy.stats.expon.cdf, 0).sample(0, 9000).mean(),
        sx.exact.accept_reject(logdensity, Normal(0, 3), n=9000, key=0).draws.mean(),
        sx.exact.importance_resample(logdensity, Normal(0, 3), n=9000, key=0).draws.mean(),
        2 * sx.integration.tempered_smc(logdensity, Normal(start, 1), key=0).draws.mean(),
        44 * sx.integration.rare_event(lambda x: x, 2.0, Normal(), key=0).value,
    ]
    assert jax.config.jax_debug_nans and jax.config.jax_disable_jit
    print(np.abs(np.array(ones) - 1).max())
"""


@pytest.mark.slow
def test_every_verb_runs():
    assert float(run_python(EVERY_VERB)) < 0.1  # 4.5 standard errors of the noisiest, the scan


def test_the_users_own_function_is_still_held_to_their_rank_setting():
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        sx.sample(lambda x: -jnp.sum((x - jnp.ones((3, 2))) ** 2), [0, 0], key=0)
