"""Nine latent Gaussian models as a user first writes them, and one of capture counts.

The data come from posteriordb, and the reference moments from ``moments.json`` in the folder that
STOCHAX_LATENT names.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import beta, binom, gamma, multivariate_normal, norm, poisson

import stochax as sx
from benchmarks import hard_posteriors
from benchmarks.posteriors import Posterior, positive, quantity, read_data

unit = sx.constraints.interval(0, 1)


def posterior(logdensity, args, sizes, scales, shares=()):
    """Start with zeros of these sizes, scales of one, and shares of a half."""

    def report(draws):
        flat = {name: np.asarray(x, float) for name, x in draws.items()}
        flat = {name: x.reshape(*x.shape[:2], -1) if x.ndim > 3 else x for name, x in flat.items()}
        return flat | {f"log_{name}": np.log(flat[name]) for name in scales}

    init = {name: np.zeros(size) for name, size in sizes.items()}
    init |= dict.fromkeys(scales, 1.0) | dict.fromkeys(shares, 0.5)
    constraints = dict.fromkeys(scales, positive) | dict.fromkeys(shares, unit)
    return Posterior(logdensity, init, args, constraints, report)


def indices(labels):
    return labels.astype(int) - 1


def slopes():
    scales = ["sigma_intercept", "sigma_slope", "sigma_y"]

    def logdensity(p, county, floor, y):
        total = norm.logpdf(p["mu"], 0, 10).sum() + sum(norm.logpdf(p[name]) for name in scales)
        total += beta.logpdf(p["share"], 2, 2)  # LKJ(2) in two dimensions
        sd, r = jnp.array([p["sigma_intercept"], p["sigma_slope"]]), 2 * p["share"] - 1
        covariance = jnp.outer(sd, sd) * jnp.array([[1, r], [r, 1]])
        total += multivariate_normal.logpdf(p["effect"], p["mu"], covariance).sum()
        mean = p["effect"][county, 0] + p["effect"][county, 1] * floor
        return total + norm.logpdf(y, mean, p["sigma_y"]).sum()

    data = read_data("radon_mn")
    args = (indices(data["county_idx"]), data["floor_measure"], data["log_radon"])
    return posterior(logdensity, args, {"effect": (int(data["J"]), 2), "mu": 2}, scales, ["share"])


def pilots():
    def logdensity(p, group, scenario, y):
        total = norm.logpdf(p["sigma_y"], 0, 50)
        for name in ("a", "b"):
            mu, sigma = p[f"mu_{name}"], p[f"sigma_{name}"]
            total += norm.logpdf(mu, 0, 10) + norm.logpdf(sigma, 0, 50)
            total += norm.logpdf(p[name], mu, sigma).sum()
        return total + norm.logpdf(y, p["a"][group] + p["b"][scenario], p["sigma_y"]).sum()

    data = read_data("pilots")
    args = (indices(data["group_id"]), indices(data["scenario_id"]), data["y"])
    sizes = {"a": int(data["n_groups"]), "b": int(data["n_scenarios"]), "mu_a": (), "mu_b": ()}
    return posterior(logdensity, args, sizes, ["sigma_a", "sigma_b", "sigma_y"])


def election():
    factors = ["age", "edu", "age_edu", "state", "region_full"]

    def logdensity(p, x, levels, y):
        total, logit = norm.logpdf(p["beta"], 0, 100).sum(), x @ p["beta"]
        for name in factors:
            total += norm.logpdf(p[f"sigma_{name}"], 0, 50)
            total += norm.logpdf(p[name], 0, p[f"sigma_{name}"]).sum()
            logit += p[name][levels[name]]
        return total + jnp.sum(y * logit - jax.nn.softplus(logit))

    data = read_data("election88")
    black, female = data["black"], data["female"]
    x = np.column_stack([np.ones_like(black), black, female, data["v_prev_full"], female * black])
    args = (x, {name: indices(data[name]) for name in factors}, data["y"])
    sizes = {"beta": 5} | {name: int(data[f"n_{name}"]) for name in factors}
    return posterior(logdensity, args, sizes, [f"sigma_{name}" for name in factors])


def peregrines():
    def logdensity(p, x, counts):
        total = norm.logpdf(p["beta"], 0, 10).sum() + norm.logpdf(p["sigma"], 0, 2)
        total += norm.logpdf(p["eps"], 0, p["sigma"]).sum()
        return total + poisson.logpmf(counts, jnp.exp(x @ p["beta"] + p["eps"])).sum()

    data = read_data("GLMM_Poisson_data")
    args = (np.vander(data["year"], 4, increasing=True), data["C"])
    return posterior(logdensity, args, {"beta": 4, "eps": int(data["n"])}, ["sigma"])


def radon_all():
    def logdensity(p, county, x, y):
        total = norm.logpdf(p["mu"], 0, 10) + norm.logpdf(p["beta"], 0, 10).sum()
        total += norm.logpdf(p["sigma_alpha"]) + norm.logpdf(p["sigma_y"])
        total += norm.logpdf(p["alpha"], p["mu"], p["sigma_alpha"]).sum()
        return total + norm.logpdf(y, p["alpha"][county] + x @ p["beta"], p["sigma_y"]).sum()

    data = read_data("radon_all")
    x = np.column_stack([data["log_uppm"], data["floor_measure"]])
    args = (indices(data["county_idx"]), x, data["log_radon"])
    sizes = {"alpha": int(data["J"]), "beta": 2, "mu": ()}
    return posterior(logdensity, args, sizes, ["sigma_alpha", "sigma_y"])


def drivers():
    scales = ["sigma_level", "sigma_season", "sigma_y"]

    def logdensity(p, x, y):
        level, season = p["level"], p["season"]
        total = sum(norm.logpdf(p[name]) for name in scales) + norm.logpdf(p["beta"], 0, 10).sum()
        total += norm.logpdf(level[0], 0, 10) + norm.logpdf(season[:11], 0, 10).sum()
        total += norm.logpdf(jnp.diff(level), 0, p["sigma_level"]).sum()
        yearly = jnp.convolve(season, jnp.ones(12), mode="valid")
        total += norm.logpdf(yearly, 0, p["sigma_season"]).sum()
        return total + norm.logpdf(y, level + season + x @ p["beta"], p["sigma_y"]).sum()

    data = read_data("uk_drivers")
    args, n = (np.column_stack([data["x"], data["w"]]), data["y"]), int(data["n"])
    return posterior(logdensity, args, {"level": n, "season": n, "beta": 2}, scales)


def accidents():
    def logdensity(p, node1, node2, scaling, exposure, y):
        theta, phi, rho = p["theta"], p["phi"], p["rho"]
        total = norm.logpdf(p["beta"]) + norm.logpdf(p["sigma"]) + beta.logpdf(rho, 0.5, 0.5)
        total += norm.logpdf(theta).sum() + norm.logpdf(phi[node1] - phi[node2]).sum()
        total += norm.logpdf(phi.sum(), 0, 0.001 * len(phi))
        effect = p["sigma"] * (jnp.sqrt(1 - rho) * theta + jnp.sqrt(rho / scaling) * phi)
        return total + poisson.logpmf(y, exposure * jnp.exp(p["beta"] + effect)).sum()

    data = read_data("traffic_accident_nyc")
    edges, n = (indices(data["node1"]), indices(data["node2"])), int(data["N"])
    args = (*edges, data["scaling_factor"], data["E"], data["y"])
    return posterior(logdensity, args, {"theta": n, "phi": n, "beta": ()}, ["sigma"], ["rho"])


def process():
    def logdensity(p, x, counts):
        total = norm.logpdf(p["mean"], 0, 2) + norm.logpdf(p["size"])
        total += gamma.logpdf(p["length"], 4, scale=1 / 2)
        r = 3**0.5 * jnp.abs(x[:, None] - x) / p["length"]
        covariance = p["size"] ** 2 * (1 + r) * jnp.exp(-r) + 1e-6 * jnp.eye(len(x))
        total += multivariate_normal.logpdf(p["f"], jnp.full(len(x), p["mean"]), covariance)
        return total + poisson.logpmf(counts, jnp.exp(p["f"])).sum()

    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 10, 80))
    args = (x, rng.poisson(np.exp(1 + np.sin(x))).astype(float))
    return posterior(logdensity, args, {"f": 80, "mean": ()}, ["size", "length"])


def ratings():
    scales = ["sigma_rater", "sigma_item", "sigma_y"]

    def logdensity(p, i, j, y):
        total = norm.logpdf(p["mu"], 0, 10) + sum(norm.logpdf(p[name]) for name in scales)
        total += norm.logpdf(p["rater"], 0, p["sigma_rater"]).sum()
        total += norm.logpdf(p["item"], 0, p["sigma_item"]).sum()
        return total + norm.logpdf(y, p["mu"] + p["rater"][i] + p["item"][j], p["sigma_y"]).sum()

    rng = np.random.default_rng(0)
    i, j = rng.integers(2000, size=30000), rng.integers(300, size=30000)
    y = 3 + 0.3 * rng.normal(size=2000)[i] + 0.5 * rng.normal(size=300)[j]
    y += 1.2 * rng.normal(size=30000)
    return posterior(logdensity, (i, j, y), {"rater": 2000, "item": 300, "mu": ()}, scales)


def captures():
    """How often each animal was caught, with its existence summed out. It has no reference."""

    def logdensity(p, tries, y):
        chance = jax.nn.sigmoid(jax.scipy.special.logit(p["p"]) + p["sigma"] * p["z"])
        exists = jnp.log(p["omega"]) + binom.logpmf(y, tries, chance)
        either = jnp.where(y > 0, exists, jnp.logaddexp(exists, jnp.log1p(-p["omega"])))
        return norm.logpdf(p["z"]).sum() + either.sum()

    data = read_data("Mh_data")
    sizes = {"z": int(data["M"])}
    model = posterior(logdensity, (data["T"], data["y"]), sizes, ["sigma"], ["omega", "p"])
    return model._replace(constraints=model.constraints | {"sigma": sx.constraints.interval(0, 5)})


NINE = [slopes, pilots, election, peregrines, radon_all, drivers, accidents, process, ratings]
MODELS = {make.__name__: make for make in NINE}


def load(name):
    return captures() if name == "captures" else MODELS[name]()


def moments(name):
    """For each quantity: its mean, the error of that, its sd and its 5% quantile."""
    return hard_posteriors.read_moments("STOCHAX_LATENT", name)


def score_against(moments, reported):
    """The score of the hard posteriors, with the least share of draws below a 5% quantile."""
    beside = [(np.asarray(quantity(reported, name), float), *row) for name, row in moments.items()]
    below = min(float(np.mean(draws < quantile)) for draws, *_, quantile in beside)
    return hard_posteriors.worst_errors(row[:-1] for row in beside) | {"below": below}


def score(name, reported):
    return score_against(moments(name), reported)


def is_right(score):
    return hard_posteriors.is_right(score) and score["below"] >= 0.02
