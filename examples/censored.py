"""Gibbs sampling with latent variables: the mean of a normal, from censored measurements.

An instrument reads no higher than ``limit``. Given the mean, each censored value is a truncated
normal. Given those values, the mean is normal. No log-density is needed.
"""

import jax
import jax.numpy as jnp
import numpy as np

import stochax as sx

limit = 3.5
values = np.random.default_rng(0).normal(3.0, 1.0, size=40)
observed, censored = values[values < limit], np.sum(values >= limit)


def draw_hidden(key, p, observed, limit):
    return p["mu"] + jax.random.truncated_normal(key, limit - p["mu"], jnp.inf, p["hidden"].shape)


def draw_mean(key, p, observed, limit):
    complete = jnp.concatenate([observed, p["hidden"]])
    return complete.mean() + jax.random.normal(key) / jnp.sqrt(complete.size)


fit = sx.sample(
    None,
    {"mu": 0.0, "hidden": np.full(censored, limit)},
    args=(observed, limit),
    method=sx.mcmc.Gibbs({"hidden": draw_hidden, "mu": draw_mean}),
    key=0,
)
print(fit)
