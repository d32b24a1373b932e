"""Hierarchical and state-space models of 1,000 to 3,000 parameters, on simulated data."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import stochax as sx
from benchmarks.posteriors import Posterior

positive = sx.constraints.positive


def bernoulli(y, logit):
    return jnp.sum(y * logit - jax.nn.softplus(logit))


def varying_effects(rng):
    """Logistic regression with an intercept and a slope for each of 500 groups."""

    def logdensity(p, group, x, y):
        effects = p["mean"] + p["scale"] * p["z"]
        prior = norm.logpdf(p["z"]).sum() + norm.logpdf(p["mean"], 0, 2).sum()
        prior += norm.logpdf(p["scale"]).sum()
        return prior + bernoulli(y, effects[group, 0] + effects[group, 1] * x)

    group, x = np.repeat(np.arange(500), 12), rng.normal(size=6000)
    effects = rng.normal([-0.5, 1.0], [1.0, 0.6], (500, 2))[group]
    y = 1.0 * (rng.logistic(size=6000) < effects[:, 0] + effects[:, 1] * x)
    init = {"mean": np.zeros(2), "scale": np.ones(2), "z": np.zeros((500, 2))}
    return Posterior(logdensity, init, (group, x, y), {"scale": positive})


def item_response(rng):
    """1,000 people answer 20 questions, each with a difficulty and a discrimination."""

    def logdensity(p, y):
        prior = norm.logpdf(p["ability"]).sum() + norm.logpdf(p["difficulty"], 0, 2).sum()
        prior += norm.logpdf(p["log_slope"], 0, 0.5).sum()
        logit = jnp.exp(p["log_slope"]) * (p["ability"][:, None] - p["difficulty"])
        return prior + bernoulli(y, logit)

    logit = rng.lognormal(0, 0.3, 20) * (rng.normal(size=(1000, 1)) - rng.normal(size=20))
    init = {"difficulty": np.zeros(20), "log_slope": np.zeros(20), "ability": np.zeros(1000)}
    return Posterior(logdensity, init, (1.0 * (rng.logistic(size=(1000, 20)) < logit),), {})


def autoregress(persistence, shocks):
    """The stationary first-order autoregression that these shocks drive."""

    def step(level, shock):
        return (persistence * level + shock,) * 2

    first = shocks[0] / jnp.sqrt(1 - persistence**2)
    return jnp.append(first, jax.lax.scan(step, first, shocks[1:])[1])


def latent_series(rng, length, truth, observe, loglikelihood):
    def logdensity(p, y):
        level = p["mean"] + autoregress(p["persistence"], p["scale"] * p["z"])
        prior = norm.logpdf(p["z"]).sum() + norm.logpdf(p["mean"], 0, 2) + norm.logpdf(p["scale"])
        return prior + loglikelihood(y, level).sum()

    mean, persistence, scale = truth
    level = np.zeros(length)
    for time in range(1, length):
        level[time] = persistence * level[time - 1] + scale * rng.normal()
    init = {"mean": 0.0, "persistence": 0.5, "scale": 1.0, "z": np.zeros(length)}
    constraints = {"persistence": sx.constraints.interval(-1, 1), "scale": positive}
    return Posterior(logdensity, init, (1.0 * observe(mean + level),), constraints)


def volatility(rng):
    """Stochastic volatility over 3,000 days."""
    return latent_series(
        rng,
        2997,
        (-1.0, 0.95, 0.25),
        lambda level: rng.normal(0, np.exp(level / 2)),
        lambda y, level: -0.5 * (level + y**2 * jnp.exp(-level)),
    )


def counts(rng):
    """Poisson counts whose log rate wanders, over 1,500 days."""
    return latent_series(
        rng,
        1500,
        (1.0, 0.9, 0.2),
        lambda level: rng.poisson(np.exp(level)),
        lambda y, level: y * level - jnp.exp(level),
    )


def logistic_regression(rng, rows, size):
    """An intercept and independent predictors, which suit the peers' diagonal metric."""

    def logdensity(weights, x, y):
        return norm.logpdf(weights, 0, 2.5).sum() + bernoulli(y, x @ weights)

    x = rng.normal(size=(rows, size))
    x[:, 0] = 1
    y = rng.logistic(size=rows) < x @ rng.normal(0, size**-0.5, size)
    return Posterior(logdensity, np.zeros(size), (x, 1.0 * y), {})


MODELS = {model.__name__: model for model in [varying_effects, item_response, volatility, counts]}


def load(name):
    rng = np.random.default_rng(0)
    return logistic_regression(rng, 50_000, 30) if name == "long_data" else MODELS[name](rng)
