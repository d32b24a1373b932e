"""Eight hard posteriors as a user first writes them, with the forms that an expert would use.

The data come from posteriordb, and the reference moments from ``moments.json`` in the folder that
STOCHAX_HARD names.
"""

import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm

from benchmarks.posteriors import Posterior, positive, quantity, read_data

EXPERT_RATES = {
    "funnel": 134,
    "eight_schools": 42,
    "radon": 8.2,
    "seeds": 12,
    "horseshoe": 1.6,
    "local_level": 12,
    "banana": 165,
}
"""The smallest bulk ESS in 1,000 gradients of the expert's form, under linear coordinates."""


def expert(model, natural):
    """The same posterior in other parameters. ``natural`` gives the point and the log-Jacobian."""

    def logdensity(p, *args):
        point, log_jacobian = natural(p)
        return model.logdensity(point, *args) + log_jacobian

    def report(draws):
        return model.report(jax.device_get(jax.vmap(jax.vmap(lambda p: natural(p)[0]))(draws)))

    return model._replace(logdensity=logdensity, report=report)


def non_centred(**effects):
    """For each name, ``effect(p)`` gives its mean and scale."""

    def natural(p):
        point, log_jacobian = dict(p), 0.0
        for name, effect in effects.items():
            mean, scale = effect(p)
            point[name] = mean + scale * p[name]
            log_jacobian += jnp.broadcast_to(jnp.log(scale), p[name].shape).sum()
        return point, log_jacobian

    return natural


def with_logs(p):
    return p | {f"log_{name}": np.log(np.abs(value)) for name, value in p.items()}


def funnel():
    def logdensity(p):
        return norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum()

    def report(p):
        return {"v": p["v"], "log_abs_x": np.log(np.abs(p["x"]))}

    model = Posterior(logdensity, {"v": 0.0, "x": np.zeros(9)}, (), {}, report)
    return model, non_centred(x=lambda p: (0, jnp.exp(p["v"] / 2)))


def eight_schools():
    def logdensity(p, y, sigma):
        prior = norm.logpdf(p["mu"], 0, 5) + cauchy.logpdf(p["tau"], 0, 5)
        prior += norm.logpdf(p["theta"], p["mu"], p["tau"]).sum()
        return prior + norm.logpdf(y, p["theta"], sigma).sum()

    data, init = read_data("eight_schools"), {"mu": 0.0, "tau": 1.0, "theta": np.zeros(8)}
    model = Posterior(logdensity, init, (data["y"], data["sigma"]), {"tau": positive}, with_logs)
    return model, non_centred(theta=lambda p: (p["mu"], p["tau"]))


def radon():
    scales = ["sigma_y", "sigma_alpha", "sigma_beta"]

    def logdensity(p, county, floor, y):
        total = sum(norm.logpdf(p[name]) for name in scales)
        for name in ("alpha", "beta"):
            total += norm.logpdf(p[f"mu_{name}"], 0, 10)
            total += norm.logpdf(p[name], p[f"mu_{name}"], p[f"sigma_{name}"]).sum()
        mean = p["alpha"][county] + p["beta"][county] * floor
        return total + norm.logpdf(y, mean, p["sigma_y"]).sum()

    data = read_data("radon_mn")
    args = (data["county_idx"].astype(int) - 1, data["floor_measure"], data["log_radon"])
    init = dict.fromkeys(["alpha", "beta"], np.zeros(int(data["J"])))
    init |= {"mu_alpha": 0.0, "mu_beta": 0.0} | dict.fromkeys(scales, 1.0)
    model = Posterior(logdensity, init, args, dict.fromkeys(scales, positive), with_logs)
    return model, non_centred(
        alpha=lambda p: (p["mu_alpha"], p["sigma_alpha"]),
        beta=lambda p: (p["mu_beta"], p["sigma_beta"]),
    )


def seeds():
    def logdensity(p, design, trials, hits):
        prior = norm.logpdf(p["alpha"], 0, 10).sum() + cauchy.logpdf(p["sigma"])
        logit = design @ p["alpha"] + p["b"]
        fit = jnp.sum(hits * logit - trials * jax.nn.softplus(logit))
        return prior + norm.logpdf(p["b"], 0, p["sigma"]).sum() + fit

    data = read_data("seeds_data")
    design = np.column_stack([np.ones(21), data["x1"], data["x2"], data["x1"] * data["x2"]])
    init = {"alpha": np.zeros(4), "b": np.zeros(21), "sigma": 1.0}
    args = (design, data["N"], data["n"])
    model = Posterior(logdensity, init, args, {"sigma": positive}, with_logs)
    return model, non_centred(b=lambda p: (0, p["sigma"]))


def horseshoe():
    def logdensity(p, x, y):
        prior = cauchy.logpdf(p["lam"]).sum() + cauchy.logpdf(p["tau"])
        prior += (
            norm.logpdf(p["sigma"], 0, 2) + norm.logpdf(p["beta"], 0, p["tau"] * p["lam"]).sum()
        )
        return prior + norm.logpdf(y, x @ p["beta"], p["sigma"]).sum()

    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 30))
    y = x[:, :3] @ [3, -2, 1] + rng.normal(size=60)
    init = {"beta": np.zeros(30), "lam": np.ones(30), "tau": 1.0, "sigma": 1.0}
    constraints = dict.fromkeys(["lam", "tau", "sigma"], positive)
    model = Posterior(logdensity, init, (x, y), constraints, with_logs)
    return model, non_centred(beta=lambda p: (0, p["tau"] * p["lam"]))


def local_level():
    def logdensity(p, y):
        prior = norm.logpdf(p["sigma_level"]) + norm.logpdf(p["sigma_y"])
        prior += norm.logpdf(p["level"][0], 0, 5)
        prior += norm.logpdf(jnp.diff(p["level"]), 0, p["sigma_level"]).sum()
        return prior + norm.logpdf(y, p["level"], p["sigma_y"]).sum()

    def natural(p):
        steps = jnp.append(p["level"][0], p["sigma_level"] * p["level"][1:])
        return p | {"level": jnp.cumsum(steps)}, 99 * jnp.log(p["sigma_level"])

    rng = np.random.default_rng(0)
    y = np.cumsum(0.05 * rng.normal(size=100)) + 0.5 * rng.normal(size=100)
    init = {"level": np.zeros(100), "sigma_level": 1.0, "sigma_y": 1.0}
    constraints = dict.fromkeys(["sigma_level", "sigma_y"], positive)
    return Posterior(logdensity, init, (y,), constraints, with_logs), natural


def banana():
    def bend(p):
        return 0.03 * (p["x"] ** 2 - 100)

    def logdensity(p):
        return norm.logpdf(p["x"], 0, 10) + norm.logpdf(p["y"], bend(p))

    def report(p):
        return p | {"offset": p["y"] - bend(p)}

    model = Posterior(logdensity, {"x": 0.0, "y": 0.0}, (), {}, report)
    return model, non_centred(y=lambda p: (bend(p), 1.0))


def gp_pois():
    data = read_data("gp_pois_regr")

    def latent(p, x, xp=jnp):
        alpha, rho = p["alpha"][..., None, None], p["rho"][..., None, None]
        kernel = alpha**2 * xp.exp(-((x[:, None] - x) ** 2) / (2 * rho**2))
        return (xp.linalg.cholesky(kernel + 1e-10 * xp.eye(len(x))) @ p["z"][..., None])[..., 0]

    def logdensity(p, x, counts):
        prior = 24 * jnp.log(p["rho"]) - 4 * p["rho"] + norm.logpdf(p["alpha"], 0, 2)
        f = latent(p, x)
        return prior + norm.logpdf(p["z"]).sum() + jnp.sum(counts * f - jnp.exp(f))

    def report(p):
        return with_logs(p) | {"f": latent(jax.tree.map(np.float64, p), data["x"], np)}

    init, constraints = (
        {"rho": 1.0, "alpha": 1.0, "z": np.zeros(11)},
        dict.fromkeys(["rho", "alpha"], positive),
    )
    return Posterior(logdensity, init, (data["x"], data["k"]), constraints, report), non_centred()


MODELS = {
    make.__name__: make
    for make in [funnel, eight_schools, radon, seeds, horseshoe, local_level, banana, gp_pois]
}


def load(name, by_expert=False):
    model, natural = MODELS[name]()
    return expert(model, natural) if by_expert else model


def read_moments(variable, name):
    """The reference of a posterior, from the folder that an environment variable names."""
    return json.loads((Path(os.environ[variable]) / "moments.json").read_text())[name]["moments"]


def beside_moments(name, reported):
    """Our draws of each quantity, and the reference's mean, its error and its sd."""
    for column, known in read_moments("STOCHAX_HARD", name).items():
        yield np.asarray(quantity(reported, column), float), *known


def score(name, reported):
    return worst_errors(beside_moments(name, reported))


def worst_errors(beside):
    """The worst error of a mean in standard errors, the worst of an sd, and the smallest ESS."""
    import arviz

    found = []
    for draws, mean, error, sd in beside:
        miss = abs(draws.mean() - mean) / np.hypot(np.asarray(arviz.mcse(draws)).item(), error)
        found.append([miss, abs(draws.std() / sd - 1), -float(arviz.ess(draws))])
    mean_error, sd_error, ess = np.max(found, axis=0).tolist()
    return {"mean_error": mean_error, "sd_error": sd_error, "ess": -ess}


def is_right(score):
    return score["mean_error"] < 4.5 and score["sd_error"] < 0.18
