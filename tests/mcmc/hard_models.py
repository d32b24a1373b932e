"""Hierarchies and ridges of many kinds, as people write them, each with a quantity of known law.

A model is a log-density, a start, constraints, and a function from draws to quantities that are
standard normal. Most are priors with no data, for which that function undoes the hierarchy. With
data, the scale's posterior comes from integrating the effects out on a grid.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import gamma, laplace, norm, t
from scipy import stats

import stochax as sx

positive = sx.constraints.positive


class Hard(NamedTuple):
    logdensity: Callable
    init: object
    constraints: object
    standardised: Callable


def scores(grid, log_mass):
    """The function that takes a value to its normal score, under a law given on a grid."""
    mass = np.exp(log_mass - np.max(log_mass))
    below = (np.cumsum(mass) - mass / 2) / mass.sum()
    return lambda x: stats.norm.ppf(np.clip(np.interp(x, grid, below), 1e-9, 1 - 1e-9))


def scale_scores(y, fixed, *parts):
    """For y ~ N(0, fixed + Σ scale²·part) and half-normal scales: the score of each scale."""
    logs = np.linspace(-9, 2, 400 if len(parts) == 1 else 90)
    grids = np.meshgrid(*[logs] * len(parts), indexing="ij")

    def log_mass(at):
        covariance = fixed + sum(np.exp(2 * x) * part for x, part in zip(at, parts, strict=True))
        root = np.linalg.cholesky(covariance)
        fit = -0.5 * np.sum(np.linalg.solve(root, y) ** 2) - np.log(np.diag(root)).sum()
        return fit + sum(x - np.exp(2 * x) / 2 for x in at)

    mass = np.reshape([*map(log_mass, zip(*map(np.ravel, grids), strict=True))], grids[0].shape)
    marginals = [np.moveaxis(mass, k, 0).reshape(len(logs), -1) for k in range(len(parts))]
    found = [scores(logs, np.logaddexp.reduce(each, axis=1)) for each in marginals]
    return lambda *scales: [score(np.log(x)) for score, x in zip(found, scales, strict=True)]


def together(labels):
    return (labels[:, None] == labels).astype(float)


def flat_funnel():
    def logdensity(x):
        return norm.logpdf(x[-1], 0, 3) + norm.logpdf(x[:-1], 0, jnp.exp(x[-1] / 2)).sum()

    return Hard(
        logdensity,
        np.zeros(20),
        None,
        lambda x: [x[..., -1] / 3, x[..., 0] * np.exp(-x[..., -1] / 2)],
    )


def random_intercepts(groups, size, spread):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(groups), size)
    y = spread * rng.normal(size=groups)[group] + rng.normal(size=len(group))

    def logdensity(p):
        total = norm.logpdf(p["mu"], 0, 5) + norm.logpdf(p["spread"]) + norm.logpdf(p["noise"])
        total += norm.logpdf(p["effect"], p["mu"], p["spread"]).sum()
        return total + norm.logpdf(y, p["effect"][group], p["noise"]).sum()

    def standardised(p):
        return score(p["spread"], p["noise"])[:1]

    score = scale_scores(y, 25, together(group), np.eye(len(y)))
    init = {"mu": 0, "spread": 1, "noise": 1, "effect": np.zeros(groups)}
    return Hard(logdensity, init, dict.fromkeys(["spread", "noise"], positive), standardised)


def nested():
    rng, school = np.random.default_rng(0), np.arange(40) // 5
    y = 0.4 * rng.normal(size=8)[school] + 0.4 * rng.normal(size=40) + rng.normal(size=40)

    def logdensity(p):
        total = norm.logpdf(p["mu"], 0, 5) + norm.logpdf(p["between"]) + norm.logpdf(p["within"])
        total += norm.logpdf(p["school"], p["mu"], p["between"]).sum()
        total += norm.logpdf(p["room"], p["school"][school], p["within"]).sum()
        return total + norm.logpdf(y, p["room"]).sum()

    score = scale_scores(y, 25 + np.eye(40), together(school), np.eye(40))
    init = {"mu": 0, "between": 1, "within": 1, "school": np.zeros(8), "room": np.zeros(40)}
    rules = dict.fromkeys(["between", "within"], positive)
    return Hard(logdensity, init, rules, lambda p: score(p["between"], p["within"]))


def crossed():
    rng, (rater, item) = np.random.default_rng(0), np.divmod(np.arange(72), 12)
    y = 0.3 * rng.normal(size=6)[rater] + 0.4 * rng.normal(size=12)[item] + rng.normal(size=72)

    def logdensity(p):
        total = norm.logpdf(p["mu"], 0, 5) + norm.logpdf(p["s"]).sum()
        total += (
            norm.logpdf(p["rater"], 0, p["s"][0]).sum() + norm.logpdf(p["item"], 0, p["s"][1]).sum()
        )
        return total + norm.logpdf(y, p["mu"] + p["rater"][rater] + p["item"][item]).sum()

    score = scale_scores(y, 25 + np.eye(72), together(rater), together(item))
    init = {"mu": 0, "s": [1, 1], "rater": np.zeros(6), "item": np.zeros(12)}
    return Hard(logdensity, init, {"s": positive}, lambda p: score(*np.moveaxis(p["s"], -1, 0)))


def regression_mean():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(30), rng.normal(size=(30, 5))])
    y = x @ rng.normal(size=6) + rng.normal(size=30)

    def logdensity(p):
        total = norm.logpdf(p["gamma"], 0, 5).sum() + norm.logpdf(p["tau"])
        return total + jnp.sum(
            norm.logpdf(p["theta"], x @ p["gamma"], p["tau"]) + norm.logpdf(y, p["theta"])
        )

    score = scale_scores(y, 25 * x @ x.T + np.eye(30), np.eye(30))
    init = {"gamma": np.zeros(6), "tau": 1, "theta": np.zeros(30)}
    return Hard(logdensity, init, {"tau": positive}, lambda p: score(p["tau"]))


def strong_data_non_centred():
    y = np.random.default_rng(0).normal(size=10)

    def logdensity(p):
        total = norm.logpdf(p["mu"], 0, 5) + norm.logpdf(p["tau"]) + norm.logpdf(p["z"]).sum()
        return total + norm.logpdf(y, p["mu"] + p["tau"] * p["z"], 0.02).sum()

    score = scale_scores(y, 25 + 0.02**2 * np.eye(10), np.eye(10))
    init = {"mu": 0, "tau": 1, "z": np.zeros(10)}
    return Hard(logdensity, init, {"tau": positive}, lambda p: score(p["tau"]))


def precision():
    def logdensity(p):
        prior = gamma.logpdf(p["precision"], 0.7) + norm.logpdf(p["mu"])
        return prior + norm.logpdf(p["x"], p["mu"], p["precision"] ** -0.5).sum()

    def standardised(p):
        return [stats.norm.ppf(stats.gamma.cdf(p["precision"], 0.7)), p["mu"]]

    return Hard(
        logdensity,
        {"precision": 1, "mu": 0, "x": np.zeros(12)},
        {"precision": positive},
        standardised,
    )


def with_prior(law, twin):
    def logdensity(p):
        prior = norm.logpdf(p["log_scale"], 0, 1.5) + norm.logpdf(p["mu"])
        return prior + law(p["x"], p["mu"], jnp.exp(p["log_scale"])).sum()

    def standardised(p):
        own = (p["x"][..., 0] - p["mu"]) * np.exp(-p["log_scale"])
        return [p["log_scale"] / 1.5, p["mu"], stats.norm.ppf(twin.cdf(own))]

    return Hard(logdensity, {"log_scale": 0, "mu": 0, "x": np.zeros(12)}, None, standardised)


def student():
    return with_prior(lambda x, mu, scale: t.logpdf(x, 3, mu, scale), stats.t(3))


def lasso():
    return with_prior(laplace.logpdf, stats.laplace())


def smooth_walk():
    """A random walk of the second order, as a smoothing spline is."""
    y = np.sin(np.linspace(0, 2, 40)) + 0.5 * np.random.default_rng(0).normal(size=40)

    def logdensity(p):
        total = norm.logpdf(p["s"]) + norm.logpdf(p["f"][:2], 0, 3).sum()
        return (
            total
            + norm.logpdf(jnp.diff(p["f"], 2), 0, 0.1 * p["s"]).sum()
            + norm.logpdf(y, p["f"], 0.5).sum()
        )

    basis = np.linalg.inv(np.vstack([np.eye(40)[:2], np.diff(np.eye(40), 2, axis=0)]))
    first, rest = basis[:, :2], 0.1 * basis[:, 2:]
    score = scale_scores(y, 9 * first @ first.T + 0.25 * np.eye(40), rest @ rest.T)
    return Hard(logdensity, {"s": 1, "f": np.zeros(40)}, {"s": positive}, lambda p: score(p["s"]))


def ridge(curve, width):
    def logdensity(x):
        return norm.logpdf(x[:2]).sum() + norm.logpdf(x[2], curve(jnp, x[0], x[1]), width)

    def standardised(x):
        a, b, c = np.moveaxis(x, -1, 0)
        return [a, b, (c - curve(np, a, b)) / width]

    return Hard(logdensity, np.zeros(3), None, standardised)


def cubic_ridge():
    return ridge(lambda xp, a, b: a**3 - 2 * a + b, 0.1)


def product_ridge():
    return ridge(lambda xp, a, b: a * b, 0.05)


def wavy_ridge():
    return ridge(lambda xp, a, b: xp.sin(2 * a), 0.1)


def rosenbrock_chain():
    def residuals(x):
        return [x[0] / 0.7, (x[1] - (x[0] + 1) ** 2) / 0.1, (x[2] - x[1] ** 2) / 0.1]

    def logdensity(x):
        return -sum(r**2 for r in residuals(x)) / 2

    return Hard(logdensity, np.zeros(3), None, lambda x: residuals(np.moveaxis(x, -1, 0)))


def many_effects(count=10_000):
    rng = np.random.default_rng(0)
    y = 1 + 0.2 * rng.normal(size=count) + rng.normal(size=count)

    def logdensity(p):
        total = norm.logpdf(p["tau"]) + norm.logpdf(p["theta"], p["mu"], p["tau"]).sum()
        return total + norm.logpdf(y, p["theta"]).sum()

    logs = np.linspace(-12, 1, 4000)
    variance = 1 + np.exp(2 * logs)  # the flat prior on mu takes one degree of freedom
    log_mass = -(count - 1) / 2 * np.log(variance) - count * y.var() / (2 * variance)
    score = scores(logs, log_mass + logs - np.exp(2 * logs) / 2)

    def standardised(p):
        return [
            score(np.log(p["tau"])),
            (p["mu"] - y.mean()) * np.sqrt(count / (1 + p["tau"] ** 2)),
        ]

    return Hard(
        logdensity, {"mu": 0, "tau": 1, "theta": np.zeros(count)}, {"tau": positive}, standardised
    )


KINDS = [
    flat_funnel,
    nested,
    crossed,
    regression_mean,
    strong_data_non_centred,
    precision,
    student,
    lasso,
    smooth_walk,
    cubic_ridge,
    product_ridge,
    wavy_ridge,
    rosenbrock_chain,
]
