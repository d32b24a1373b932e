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
    }
}
RUNS = {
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
        return sx.sample(**settings | RUNS[name] | changes, checkpoint=path)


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
