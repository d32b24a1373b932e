"""Ten posteriors from posteriordb, written in JAX, with their reference draws.

The data come from github.com/stan-dev/posteriordb. Point STOCHAX_POSTERIORDB at a copy.
"""

import json
import os
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.stats import cauchy, norm

import stochax as sx

positive = sx.constraints.positive


class Posterior(NamedTuple):
    logdensity: Callable
    init: dict
    args: tuple
    constraints: dict
    report: Callable = dict
    """Maps draws to the quantities of the reference."""


def eight_schools(data):
    def logdensity(p, y, sigma):
        prior = norm.logpdf(p["z"]).sum() + norm.logpdf(p["mu"], 0, 5)
        prior += cauchy.logpdf(p["tau"], 0, 5)
        return prior + norm.logpdf(y, p["mu"] + p["tau"] * p["z"], sigma).sum()

    def report(p):
        theta = p["mu"][..., None] + p["tau"][..., None] * p["z"]
        return {"theta": theta, "mu": p["mu"], "tau": p["tau"]}

    init = {"mu": 0.0, "tau": 1.0, "z": np.zeros(8)}
    return Posterior(logdensity, init, (data["y"], data["sigma"]), {"tau": positive}, report)


def autoregression(data):
    def logdensity(p, lagged, y):
        prior = norm.logpdf(p["alpha"], 0, 10) + norm.logpdf(p["beta"], 0, 10).sum()
        prior += cauchy.logpdf(p["sigma"], 0, 2.5)
        return prior + norm.logpdf(y, p["alpha"] + lagged @ p["beta"], p["sigma"]).sum()

    order, y = int(data["K"]), data["y"]
    lagged = np.stack([y[order - lag : -lag] for lag in range(1, order + 1)], axis=1)
    init = {"alpha": 0.0, "beta": np.zeros(order), "sigma": 1.0}
    return Posterior(logdensity, init, (lagged, y[order:]), {"sigma": positive})


def garch(data):
    """Flat on a triangle: (alpha1, beta1, 1 − alpha1 − beta1) is a simplex."""

    def logdensity(p, y, first_sd):
        def step(variance, shock):
            variance = shock + p["weights"][1] * variance
            return variance, variance

        shocks = p["alpha0"] + p["weights"][0] * (y[:-1] - p["mu"]) ** 2
        _, later = jax.lax.scan(step, first_sd**2, shocks)
        return norm.logpdf(y, p["mu"], jnp.sqrt(jnp.append(first_sd**2, later))).sum()

    def report(p):
        return {**p, "alpha1": p["weights"][..., 0], "beta1": p["weights"][..., 1]}

    init = {"mu": 0.0, "alpha0": 1.0, "weights": np.full(3, 1 / 3)}
    constraints = {"alpha0": positive, "weights": sx.constraints.simplex}
    return Posterior(logdensity, init, (data["y"], data["sigma1"]), constraints, report)


def diamonds(data):
    def logdensity(p, x, y):
        prior = norm.logpdf(p["b"]).sum() + stats.t.logpdf(p["Intercept"], 3, 8, 10)
        prior += stats.t.logpdf(p["sigma"], 3, 0, 10)
        return prior + norm.logpdf(y, p["Intercept"] + x @ p["b"], p["sigma"]).sum()

    x = data["X"][:, 1:] - data["X"][:, 1:].mean(0)
    init = {"b": np.zeros(x.shape[1]), "Intercept": 0.0, "sigma": 1.0}
    return Posterior(logdensity, init, (x, data["Y"]), {"sigma": positive})


def regression(x, y, prior=lambda p: 0.0):
    def logdensity(p, x, y):
        return prior(p) + norm.logpdf(y, x @ p["beta"], p["sigma"]).sum()

    init = {"beta": np.zeros(x.shape[1]), "sigma": 1.0}
    return Posterior(logdensity, init, (x, y), {"sigma": positive})


def correlated_regression(data):
    def prior(p):
        return norm.logpdf(p["beta"], 0, 10).sum() + norm.logpdf(p["sigma"], 0, 10)

    return regression(data["X"], data["y"], prior)


def kilpisjarvi(data):
    def logdensity(p, x, y):
        prior = norm.logpdf(p["alpha"], data["pmualpha"], data["psalpha"])
        prior += norm.logpdf(p["beta"], data["pmubeta"], data["psbeta"])
        return prior + norm.logpdf(y, p["alpha"] + p["beta"] * x, p["sigma"]).sum()

    init = {"alpha": 0.0, "beta": 0.0, "sigma": 1.0}
    return Posterior(logdensity, init, (data["x"], data["y"]), {"sigma": positive})


def gaussian_process(data):
    def logdensity(p, x, y):
        kernel = p["alpha"] ** 2 * jnp.exp(-((x[:, None] - x) ** 2) / (2 * p["rho"] ** 2))
        covariance = kernel + p["sigma"] * jnp.eye(len(x))
        prior = stats.gamma.logpdf(p["rho"], 25, scale=1 / 4) + norm.logpdf(p["alpha"], 0, 2)
        prior += norm.logpdf(p["sigma"])
        return prior + stats.multivariate_normal.logpdf(y, jnp.zeros_like(y), covariance)

    init = {"rho": 1.0, "alpha": 1.0, "sigma": 1.0}
    return Posterior(logdensity, init, (data["x"], data["y"]), dict.fromkeys(init, positive))


def mixture(data):
    def logdensity(p, y):
        first = jnp.log(p["theta"]) + norm.logpdf(y, p["mu"][0], p["sigma"][0])
        second = jnp.log1p(-p["theta"]) + norm.logpdf(y, p["mu"][1], p["sigma"][1])
        prior = norm.logpdf(p["mu"], 0, 2).sum() + norm.logpdf(p["sigma"], 0, 2).sum()
        return prior + stats.beta.logpdf(p["theta"], 5, 5) + jnp.logaddexp(first, second).sum()

    init = {"mu": np.array([0.0, 1.0]), "sigma": np.ones(2), "theta": 0.5}
    constraints = {
        "mu": sx.constraints.ordered,
        "sigma": positive,
        "theta": sx.constraints.interval(0, 1),
    }
    return Posterior(logdensity, init, (data["y"],), constraints)


def mesquite(data):
    sizes = ["diam1", "diam2", "canopy_height", "total_height", "density"]
    columns = [np.ones_like(data["group"]), *(np.log(data[name]) for name in sizes), data["group"]]
    return regression(np.stack(columns, axis=1), np.log(data["weight"]))


def election(data):
    ages = [data["age_discrete"] == level for level in (2, 3, 4)]
    columns = [np.ones_like(data["gender"]), data["real_ideo"], data["race_adj"], *ages]
    columns += [data["educ1"], data["gender"], data["income"]]
    return regression(np.stack(columns, axis=1), data["partyid7"])


MODELS = {
    "eight_schools-eight_schools_noncentered": eight_schools,
    "arK-arK": autoregression,
    "garch-garch11": garch,
    "diamonds-diamonds": diamonds,
    "sblrc-blr": correlated_regression,
    "kilpisjarvi_mod-kilpisjarvi": kilpisjarvi,
    "gp_pois_regr-gp_regr": gaussian_process,
    "low_dim_gauss_mix-low_dim_gauss_mix": mixture,
    "mesquite-logmesquite": mesquite,
    "nes2000-nes": election,
}


def database():
    """The folder of the database, or None where there is no copy."""
    root = os.environ.get("STOCHAX_POSTERIORDB")
    folder = Path(root or "") / "posterior_database"
    return folder if root and folder.is_dir() else None


def names():
    if database() is None:
        sys.exit("Set STOCHAX_POSTERIORDB to a copy of github.com/stan-dev/posteriordb.")
    return list(MODELS)


def title(name):
    return name.partition("-")[0]


def _read(path):
    with zipfile.ZipFile(database() / f"{path}.json.zip") as archive:
        return json.loads(archive.read(archive.namelist()[0]))


def read_data(name):
    data = _read(f"data/data/{name}")
    return {field: np.asarray(values, float) for field, values in data.items()}


def load(name):
    return MODELS[name](read_data(title(name)))


def quantity(reported, column):
    """The draws of a column such as ``beta[1]``, which counts from 1."""
    variable, _, index = column.rstrip("]").partition("[")
    return reported[variable][..., int(index) - 1] if index else reported[variable]


def beside_reference(name, reported):
    """Our draws and the reference's, as two arrays with axes (chain, draw, quantity)."""
    chains = _read(f"reference_posteriors/draws/draws/{name}")
    reference = np.array([[chain[column] for column in chains[0]] for chain in chains])
    return np.stack([quantity(reported, column) for column in chains[0]], -1), reference.transpose(
        0, 2, 1
    )


def score(name, reported):
    """The worst error of a mean in standard errors, the worst of an sd, and the smallest ESS."""
    import arviz

    ours, reference = (np.asarray(a, float) for a in beside_reference(name, reported))

    def each(estimator, draws):
        return np.ravel([estimator(draws[..., k]) for k in range(draws.shape[-1])])

    error = np.hypot(each(arviz.mcse, ours), each(arviz.mcse, reference))
    return {
        "mean_error": float(np.max(np.abs(ours.mean((0, 1)) - reference.mean((0, 1))) / error)),
        "sd_error": float(np.max(np.abs(ours.std((0, 1)) / reference.std((0, 1)) - 1))),
        "ess": float(each(arviz.ess, ours).min()),
    }


def is_right(score):
    return score["mean_error"] < 4.5 and score["sd_error"] < 0.15 and score["ess"] >= 400


def require_right(name, scores):
    if not all(score and is_right(score) for score in scores):
        sys.exit(f"stochax was wrong on {name}, so it has no speed: {scores}")
