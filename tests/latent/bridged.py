"""Latent Gaussian models in NumPyro and in PyMC, on simulated data, with exact posteriors.

Each but the capture counts has a twin in plain JAX, which gives it its data and its reference.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
from scipy import special, stats

import stochax as sx
from benchmarks.latent_posteriors import score_against
from tests.latent import terms
from tests.latent.generated import Generated, levels

GROUPS, RATERS, ITEMS, STEPS = 60, 40, 12, 150


class Bridged(NamedTuple):
    model: Any
    """For ``sx.sample(model, key=...)``."""
    report: Callable
    moments: dict

    def score(self, reported):
        return score_against(self.moments, reported)


@functools.cache
def twin(name):
    m = terms.Draft(np.random.default_rng(0), centred=name != "crossed")
    if name == "slopes":
        terms.correlated_slopes(m, levels(m.rng, GROUPS, 300), GROUPS)
    elif name == "crossed":
        terms.regression(m, 200, 0)
        terms.factor(m, "rater", levels(m.rng, RATERS, 200), RATERS)
        terms.factor(m, "item", m.rng.integers(ITEMS, size=200), ITEMS, dense=True)
    else:
        terms.random_walk(m, np.arange(STEPS), STEPS, order=1)
    return Generated(m, kind=name)


def numpyro_slopes(group, slope_x, y):
    mu = numpyro.sample("mu", dist.Normal(0, jnp.array([3.0, 1.0])).to_event(1))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1).expand([2]).to_event(1))
    root = sigma[:, None] * numpyro.sample("root", dist.LKJCholesky(2, 2.0))
    with numpyro.plate("groups", GROUPS):
        effect = numpyro.sample("effect", dist.MultivariateNormal(mu, scale_tril=root))
    sigma_y = numpyro.sample("sigma_y", dist.HalfNormal(1))
    numpyro.sample("y", dist.Normal(effect[group, 0] + effect[group, 1] * slope_x, sigma_y), obs=y)


def numpyro_crossed(x, rater, item, y):
    mean = x @ numpyro.sample("beta", dist.Normal(0, 3).expand([1]).to_event(1))
    for name, index, size in [("rater", rater, RATERS), ("item", item, ITEMS)]:
        sigma = numpyro.sample(f"sigma_{name}", dist.HalfNormal(1))
        with numpyro.plate(f"{name}s", size):
            mean += sigma * numpyro.sample(name, dist.Normal())[index]
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma_y", dist.HalfNormal(1))), obs=y)


def numpyro_walk(time, y):
    start = numpyro.sample("start", dist.Normal(0, 3))
    sigma = numpyro.sample("sigma_level", dist.HalfNormal(4 / STEPS**0.5))
    later = numpyro.sample("later", dist.GaussianRandomWalk(sigma, STEPS - 1))
    level = numpyro.deterministic("level", start + jnp.append(0, later))
    sigma_y = numpyro.sample("sigma_y", dist.HalfNormal(1))
    numpyro.sample("y", dist.Normal(level[time], sigma_y), obs=y)


def pymc_slopes(group, slope_x, y):
    mu, scales = pm.Normal("mu", 0, [3, 1]), pm.HalfNormal.dist(1, shape=2)
    root, *_ = pm.LKJCholeskyCov("packed", n=2, eta=2, sd_dist=scales)
    effect = pm.MvNormal("effect", mu, chol=root, shape=(GROUPS, 2))
    mean = effect[group, 0] + effect[group, 1] * slope_x
    pm.Normal("y", mean, pm.HalfNormal("sigma_y", 1), observed=y)


def pymc_crossed(x, rater, item, y):
    mean = x @ pm.Normal("beta", 0, 3, shape=1)
    for name, index, size in [("rater", rater, RATERS), ("item", item, ITEMS)]:
        mean += pm.HalfNormal(f"sigma_{name}", 1) * pm.Normal(name, shape=size)[index]
    pm.Normal("y", mean, pm.HalfNormal("sigma_y", 1), observed=y)


def pymc_walk(time, y):
    sigma, first = pm.HalfNormal("sigma_level", 4 / STEPS**0.5), pm.Normal.dist(0, 3)
    level = pm.GaussianRandomWalk("level", sigma=sigma, init_dist=first, shape=STEPS)
    pm.Normal("y", level[time], pm.HalfNormal("sigma_y", 1), observed=y)


def pymc_captures(y, tries):
    omega, p, sigma = pm.Uniform("omega"), pm.Uniform("p"), pm.Uniform("sigma", 0, 5)
    chance = pm.math.sigmoid(pm.math.logit(p) + sigma * pm.Normal("z", shape=len(y)))
    pm.ZeroInflatedBinomial("y", psi=omega, n=tries, p=chance, observed=y)


def through_pymc(write, **data):
    with pm.Model() as model:
        write(**data)
    return sx.from_pymc(model)


def as_twin(draws):
    """Draws, or one point, in the parameters of the twin."""
    p = dict(draws)
    if "later" in p:
        p["level"] = p["start"][..., None] + np.insert(p["later"], 0, 0, axis=-1)
    if "root" in p:
        p["sigma_intercept"], p["sigma_slope"] = np.moveaxis(p["sigma"], -1, 0)
        p["correlation"] = p["root"][..., 1, 0]
    if "packed" in p:
        p["sigma_intercept"], along, across = np.moveaxis(p["packed"], -1, 0)
        p["sigma_slope"] = np.hypot(along, across)
        p["correlation"] = along / p["sigma_slope"]
    return p


MODELS = {
    "numpyro": {"slopes": numpyro_slopes, "crossed": numpyro_crossed, "walk": numpyro_walk},
    "pymc": {"slopes": pymc_slopes, "crossed": pymc_crossed, "walk": pymc_walk},
}
CASES = [(library, name) for library, models in MODELS.items() for name in models]


def load(library, name):
    """PyMC turns on float64, so a test that loads its models needs that mark."""
    plain, convert = twin(name), {"numpyro": sx.from_numpyro, "pymc": through_pymc}[library]
    moments = {quantity: row[:4] for quantity, row in plain.exact.items()}
    model = convert(MODELS[library][name], **plain.args[0])
    return Bridged(model, lambda draws: plain.report(as_twin(draws)), moments)


def capture_moments(y, tries):
    """The posterior of the three hyperparameters on a grid, with each z integrated out."""
    middles = (np.arange(160) + 0.5) / 160
    omega, logit, sigma = middles, 12 * middles - 9, 5 * middles**2
    z = np.linspace(-7, 7, 141)
    chance = special.expit(logit[:, None, None] + sigma[:, None] * z)
    log_mass = stats.logistic.logpdf(logit)[:, None] + np.log(middles)
    for caught, animals in enumerate(np.bincount(y)):
        ways = special.comb(tries, caught) * chance**caught * (1 - chance) ** (tries - caught)
        seen = omega[:, None, None] * (ways @ special.softmax(-(z**2) / 2))
        log_mass = log_mass + animals * np.log(seen + (caught == 0) * (1 - omega[:, None, None]))
    mass, moments = special.softmax(log_mass), {}
    axes = {"omega": omega, "p": special.expit(logit), "log_sigma": np.log(sigma)}
    for axis, (name, x) in enumerate(axes.items()):
        own = np.moveaxis(mass, axis, 0).sum((1, 2))
        mean, quantile = own @ x, np.interp(0.05, np.cumsum(own) - own / 2, x)
        moments[name] = (mean, 0.0, np.sqrt(own @ (x - mean) ** 2), quantile)
    return moments


def captures(y=None, tries=5):
    """How often each animal was caught, through PyMC. Without ``y`` the counts are simulated."""
    if y is None:
        rng = np.random.default_rng(0)
        y = rng.binomial(tries, special.expit(rng.normal(-1.3, 1, 385))) * (rng.random(385) < 0.3)
    y, tries = np.asarray(y, int), int(tries)

    def report(draws):
        return dict(draws) | {"log_sigma": np.log(draws["sigma"])}

    return Bridged(through_pymc(pymc_captures, y=y, tries=tries), report, capture_moments(y, tries))
