"""The runs whose files, as each released format wrote them, are kept in ``tests/data``.

``python -m tests.mcmc.released_runs FOLDER NAME...`` writes them with the installed stochax. Do
that once for a new format. Never rewrite the files of a released one.
"""

import dataclasses
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl

import stochax as sx
from stochax import mcmc

DATA, DRAWS = np.arange(12.0), 20
MEAN = 5.5
"""The posterior mean of ``mu``, by symmetry."""


def model(p, y):
    rest = -0.5 * jnp.sum(p["rest"] ** 2) if "rest" in p else 0
    return rest - 0.5 * jnp.sum(((y - p["mu"]) / p["sigma"]) ** 2) - y.size * jnp.log(p["sigma"])


def draw_mu(key, p, y):
    return y.mean() + p["sigma"] * jax.random.normal(key) / jnp.sqrt(y.size)


def propose(key, p):
    first, second = jax.random.normal(key, (2,))
    return {"mu": p["mu"] + 2 * first, "sigma": p["sigma"] + second}


class Wide:
    def __repr__(self):
        return "Wide()"

    def sample(self, key, shape):
        mu, sigma = jax.random.uniform(key, (2, *shape))
        return {"mu": 15 * mu - 2, "sigma": 14 * sigma}

    def log_prob(self, p):
        return 0.0


class Counting(NamedTuple):
    position: Any
    logdensity: Any
    count: Any


@mcmc.method
class OwnKernel(mcmc.Kernel):
    """A user's random walk, with a state of its own making."""

    scale: float

    def init(self, position, target):
        return Counting(position, target.at(position).logdensity, jnp.int32(0))

    def step(self, key, here, target):
        move_key, accept_key = jax.random.split(key)
        there = target.at(here.position + self.scale * jax.random.normal(move_key, (2,)))
        old = mcmc.Point(here.position, here.logdensity)
        new, info = mcmc.metropolis(accept_key, old, there, there.logdensity - old.logdensity)
        return Counting(new.position, new.logdensity, here.count + 1), info


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Fields:
    sigma: Any
    mu: Any


class Pair(NamedTuple):
    sigma: Any
    mu: Any


def by_attribute(p, y):
    return model({"mu": p.mu, "sigma": p.sigma}, y)


def with_a_walk(p, y):
    """Beside the model, a random walk: it needs each kind of learned coordinates."""
    steps = jnp.diff(p["walk"]) * jnp.exp(-p["log_step"])
    prior = p["log_step"] - jnp.exp(2 * p["log_step"]) / 2 - 9 * p["log_step"]
    return model(p, y) + prior - (steps @ steps + p["walk"] @ p["walk"]) / 2


def rows(p, y):
    return -0.5 * ((y - p["mu"]) / p["sigma"]) ** 2


def by_column(p, data):
    effects = p["effect"][data["group"]]
    return model(p, data["y"]) - 0.5 * jnp.sum((effects - data["count"]) ** 2)


def as_matrix(p, data):
    return model(p, data @ jnp.array([1.0, 0.0]))


def numpyro_model():
    import numpyro
    import numpyro.distributions as dist

    def written(y):
        mu = numpyro.sample("mu", dist.Normal(MEAN, 10))
        sigma = numpyro.sample("sigma", dist.HalfNormal(10))
        numpyro.sample("below", dist.Uniform(0, sigma))
        numpyro.sample("shares", dist.Dirichlet(np.full(3, 2.0)))
        numpyro.deterministic("variance", sigma**2)
        with numpyro.plate("row", len(y)):
            numpyro.sample("y", dist.Normal(mu, sigma), obs=y)

    return {"logdensity": sx.from_numpyro(written, DATA)} | IMPORTED


def pymc_model():
    import pymc as pm

    with pm.Model(coords={"kind": list("abc"), "day": pd.date_range("2020", periods=12)}) as model:
        mu, sigma = pm.Normal("mu", MEAN, 10), pm.HalfNormal("sigma", 10)
        pm.Uniform("below", 0, sigma)
        pm.Uniform("between", 2, 3)
        pm.Dirichlet("shares", np.full(3, 2.0), dims="kind")
        pm.Deterministic("variance", sigma**2)
        pm.Normal("y", mu, sigma, observed=DATA, dims="day")
    return {"logdensity": sx.from_pymc(model)} | IMPORTED


IMPORTED = {"init": None, "args": (), "constraints": None}
GROUPS, COUNTS = ["b", "a", "c"] * 4, np.arange(12) % 2
GROUPED = {
    "logdensity": by_column,
    "init": {"sigma": 1.0, "mu": 0.0, "effect": np.zeros(3)},
    "dims": {"effect": "group"},
    "coords": {"group": ["a", "b", "c"]},
}
COLUMNS = {"y": DATA, "count": COUNTS, "note": GROUPS, "odd": COUNTS == 1}
TABLE = pd.DataFrame(COLUMNS | {"group": pd.Categorical(GROUPS)})
UNUSUAL = TABLE.astype({"count": "Int8", "y": "Float32"}).assign(z=pd.arrays.SparseArray(DATA))


def with_a_free_walk(p, y):
    steps = jnp.diff(p["walk"], prepend=0) / jnp.exp(p["log_step"])
    return model(p, y) - (jnp.sum(steps**2) + p["log_step"] ** 2) / 2 - 12 * p["log_step"]


SINCE_FORMAT_2 = {
    "coordinates": {
        "logdensity": with_a_walk,
        "init": {"sigma": 1.0, "mu": 0.0, "log_step": 0.0, "walk": np.zeros(10)},
    }
}
SINCE_FORMAT_3 = {
    "microcanonical": {"method": mcmc.Microcanonical()},
    "from-curvature": {"args": (np.resize(DATA, 12_000),)},
    "changed-to-nuts": SINCE_FORMAT_2["coordinates"] | {"args": (np.resize(DATA, 12_000),)},
}
"""Later formats only add to format 2, so each has files of its new runs alone."""
SINCE_FORMAT_4 = {
    "sgld": {
        "logdensity": sx.Model(lambda p: model(p, DATA) - rows(p, DATA).sum(), rows),
        "init": sx.PerChain({"sigma": np.full(4, 2.0), "mu": np.full(4, 5.0)}),
        "method": mcmc.ULA(0.01, batch_size=4),
    },
    "frame": GROUPED | {"args": (TABLE,)},
    "frame-of-other-dtypes": GROUPED | {"args": (UNUSUAL,)},
    "frame-of-numbered-groups": GROUPED
    | {"args": (TABLE.drop(columns=["note", "odd"]).assign(group=pd.Categorical([1, 0, 2] * 4)),)},
    "frame-polars": GROUPED
    | {
        "args": (
            pl.DataFrame(COLUMNS | {"group": GROUPS}).cast(
                {"count": pl.UInt32, "group": pl.Enum(["a", "b", "c"])}
            ),
        )
    },
    "frame-as-matrix": {"logdensity": as_matrix, "args": (TABLE[["y", "count"]],)},
    "series": {"args": (pl.Series(DATA).cast(pl.UInt32),)},
    "numpyro": numpyro_model,
    "pymc": pymc_model,
    "learned-coordinates": SINCE_FORMAT_2["coordinates"],
    "many-constraints": {
        "logdensity": lambda p, y: model(p, y) - sum(jnp.sum(p[name] ** 2) for name in "abcd"),
        "init": {"sigma": 1.0, "mu": 0.0, "a": 0.5, "b": 0.5, "c": 0.5, "d": np.arange(2.0)},
        "constraints": {
            "sigma": sx.constraints.positive,
            "a": sx.constraints.interval(0, 1),
            "b": sx.constraints.positive,
            "c": sx.constraints.interval(0, 2),
            "d": sx.constraints.ordered,
        },
    },
}
SINCE_FORMAT_5 = {
    "schema-and-keys": GROUPED
    | {
        "logdensity": lambda p, data: by_column(p, data) - sum(x**2 for x in p["more"].values()),
        "init": GROUPED["init"] | {"more": dict.fromkeys(np.unique([3, 7]), 0.0)},
        "args": (TABLE,),
    },
}
SINCE_FORMAT_6 = {
    "nested-laplace": {
        "logdensity": with_a_free_walk,
        "init": {"sigma": 1.0, "mu": 0.0, "walk": np.zeros(12), "log_step": 0.0},
    },
}


def with_two_modes(p, y):
    return model(p, y) + jnp.logaddexp(-8 * (p["side"] + 2) ** 2, -8 * (p["side"] - 2) ** 2)


SINCE_FORMAT_7 = {
    "jumping": {"logdensity": with_two_modes, "init": {"sigma": 1.0, "mu": 0.0, "side": 0.5}},
}


def by_numpy(p, y):
    def squares(mu, sigma, y):
        return np.sum(((np.asarray(y) - np.asarray(mu)) / np.asarray(sigma)) ** 2)

    total = jax.pure_callback(squares, jax.typeof(p["mu"]), p["mu"], p["sigma"], y)
    return -total / 2 - y.size * jnp.log(p["sigma"])


SINCE_FORMAT_8 = {
    "fitted-proposals": {"logdensity": by_numpy},
    "with-likelihood": {"logdensity": SINCE_FORMAT_4["sgld"]["logdensity"]},
}
RUNS = {
    **SINCE_FORMAT_8,
    **SINCE_FORMAT_7,
    **SINCE_FORMAT_6,
    **SINCE_FORMAT_5,
    **SINCE_FORMAT_4,
    **SINCE_FORMAT_3,
    **SINCE_FORMAT_2,
    "nuts": {},
    "nuts-warming-up": {},
    "nuts-given": {"method": mcmc.NUTS(0.2, max_depth=6)},
    "nuts-careful": {"method": mcmc.NUTS(target_acceptance=0.95), "warmup": 200},
    "nuts-low-rank": {"init": {"sigma": 1.0, "mu": 0.0, "rest": np.zeros(256)}, "chains": 1},
    "float32": {"init": {"sigma": np.float32(1), "mu": np.float32(0)}},
    "named-tuple": {"logdensity": by_attribute, "init": Pair(1.0, 0.0)},
    "dataclass": {"logdensity": by_attribute, "init": Fields(1.0, 0.0)},
    "hmc": {"method": mcmc.HMC()},
    "hmc-warming-up": {"method": mcmc.HMC()},
    "hmc-given": {"method": mcmc.HMC(0.25, 7)},
    "hmc-given-step": {"method": mcmc.HMC(0.25)},
    "many-chains": {"chains": 128, "draws": 4},
    "mala": {"method": mcmc.MALA()},
    "ula": {"method": mcmc.ULA(0.03)},
    "random-walk": {"method": mcmc.RandomWalk(), "thin": 3},
    "slice": {"method": mcmc.Slice()},
    "independence": {"method": mcmc.Independence(Wide())},
    "hastings": {"method": mcmc.MetropolisHastings(propose)},
    "gibbs": {"method": mcmc.Gibbs({"mu": draw_mu, "sigma": mcmc.HMC()})},
    "tempering": {"method": mcmc.ParallelTempering(mcmc.MALA(), rungs=3)},
    "tempering-warming-up": {"method": mcmc.ParallelTempering(mcmc.MALA(), rungs=3)},
    "tempered-gibbs": {
        "method": mcmc.ParallelTempering(
            mcmc.Gibbs({"mu": mcmc.RandomWalk(), "sigma": mcmc.MALA(0.03)}), [1, 1.5]
        )
    },
    "own-kernel": {"method": OwnKernel(0.5)},
    "own-kernel-tempered": {"method": mcmc.ParallelTempering(OwnKernel(0.5), [1, 1.5])},
}


def sample(name, path, **changes):
    settings = {"logdensity": model, "init": {"sigma": 1.0, "mu": 0.0}, "key": 0, "draws": DRAWS}
    settings |= {"args": (DATA,), "constraints": {"sigma": sx.constraints.positive}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sx.StochaxWarning)
        own = RUNS[name]() if callable(RUNS[name]) else RUNS[name]
        return sx.sample(**settings | own | changes, checkpoint=path)


def interrupted(name):
    """The run as Ctrl-C leaves it, some way into warm-up."""
    progress = sys.modules[sx.sample.__module__].Progress
    steps = []

    def advance(self, count, note=""):
        steps.append(count)
        if sum(steps) > 130:
            raise KeyboardInterrupt

    with mock.patch.object(progress, "advance", advance):
        return sample(name, None)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[2:] or RUNS:
        fit = interrupted(name) if name.endswith("warming-up") else sample(name, None)
        fit.save(Path(sys.argv[1]) / f"{name}.stochax")
