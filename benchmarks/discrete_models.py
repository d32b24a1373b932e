"""Five models with discrete unknowns: as a user writes them, and summed out by hand.

``peers`` has the same models for NumPyro and PyMC.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, logsumexp, sigmoid
from jax.scipy.stats import bernoulli, norm, poisson

import stochax as sx

one_of, positive = sx.constraints.one_of, sx.constraints.positive
ordered, simplex = sx.constraints.ordered, sx.constraints.simplex


class Discrete(NamedTuple):
    """The discrete parameter is always called z."""

    joint: Callable[..., Any]
    by_hand: Callable[..., Any]
    init: dict[str, Any]
    constraints: dict[str, Any]
    args: tuple[Any, ...]

    def sample(self, summed=False, **settings):
        init, limits = (
            {name: x for name, x in each.items() if not (summed and name == "z")}
            for each in (self.init, self.constraints)
        )
        density = self.by_hand if summed else self.joint
        return sx.sample(density, init, args=self.args, constraints=limits, **settings)


def mixture(rng, rows=500):
    def prior(p):
        return norm.logpdf(p["mean"], 0, 5).sum() - p["sd"].sum()

    def joint(p, y):
        z = p["z"]
        return prior(p) + jnp.sum(jnp.log(p["share"][z]) + norm.logpdf(y, p["mean"][z], p["sd"][z]))

    def by_hand(p, y):
        each = jnp.log(p["share"]) + norm.logpdf(y[:, None], p["mean"], p["sd"])
        return prior(p) + logsumexp(each, 1).sum()

    z = rng.choice(3, rows, p=[0.3, 0.5, 0.2])
    y = rng.normal(np.array([-3.0, 0, 4])[z], np.array([0.6, 0.8, 1])[z])
    init = {"mean": np.arange(3.0) - 1, "sd": np.ones(3), "share": np.full(3, 1 / 3), "z": 0 * z}
    limits = {"mean": ordered, "sd": positive, "share": simplex, "z": one_of(range(3))}
    return Discrete(joint, by_hand, init, limits, (y,))


def occupancy(rng, rows=300):
    def chances(p, x, w):
        prior = norm.logpdf(p["present"], 0, 2).sum() + norm.logpdf(p["seen"], 0, 2).sum()
        return prior, p["present"][0] + p["present"][1] * x, p["seen"][0] + p["seen"][1] * w

    def joint(p, x, w, y):
        prior, there, seen = chances(p, x, w)
        visits = bernoulli.logpmf(y, p["z"][:, None] * sigmoid(seen))
        return prior + bernoulli.logpmf(p["z"], sigmoid(there)).sum() + visits.sum()

    def by_hand(p, x, w, y):
        prior, there, seen = chances(p, x, w)
        present = log_sigmoid(there) + log_sigmoid((2 * y - 1) * seen).sum(1)
        return (
            prior + jnp.where(y.any(1), present, jnp.logaddexp(present, log_sigmoid(-there))).sum()
        )

    x, w = rng.normal(size=rows), rng.normal(size=(rows, 4))
    y = (rng.logistic(size=rows) < 0.3 + x)[:, None] & (rng.logistic(size=w.shape) < -0.4 + 0.7 * w)
    init = {"present": np.zeros(2), "seen": np.zeros(2), "z": np.ones(rows, int)}
    return Discrete(joint, by_hand, init, {"z": one_of([0, 1])}, (x, w, y.astype(int)))


OCCASIONS = 8


def captures(rng, rows=300):
    """A population of unknown size, padded to ``rows``. Each animal has its own catchability."""

    def parts(p):
        prior = (
            norm.logpdf(p["mean"], 0, 1.5) + norm.logpdf(p["sd"]) + norm.logpdf(p["effect"]).sum()
        )
        return prior, p["mean"] + p["sd"] * p["effect"]

    def joint(p, y):
        prior, logit = parts(p)
        chance = p["z"] * sigmoid(logit)
        caught = jax.scipy.special.xlogy(1.0 * y, chance) + (OCCASIONS - y) * jnp.log1p(-chance)
        return prior + bernoulli.logpmf(p["z"], p["real"]).sum() + caught.sum()

    def by_hand(p, y):
        prior, logit = parts(p)
        alive = jnp.log(p["real"]) + y * log_sigmoid(logit) + (OCCASIONS - y) * log_sigmoid(-logit)
        return prior + jnp.where(y > 0, alive, jnp.logaddexp(alive, jnp.log1p(-p["real"]))).sum()

    y = rng.binomial(OCCASIONS, 1 / (1 + np.exp(0.7 - 0.7 * rng.normal(size=rows))))
    y *= rng.random(rows) < 0.5
    init = {"real": 0.5, "mean": 0.0, "sd": 1.0, "effect": np.zeros(rows), "z": np.ones(rows, int)}
    limits = {"real": sx.constraints.interval(0, 1), "sd": positive, "z": one_of([0, 1])}
    return Discrete(joint, by_hand, init, limits, (y,))


def change_point(rng, rows=200):
    def joint(p, y):
        rate = jnp.where(np.arange(rows) < p["z"], *p["rate"])
        return -p["rate"].sum() / 3 + poisson.logpmf(y, rate).sum()

    def by_hand(p, y):
        early, late = poisson.logpmf(y, p["rate"][:, None])
        return -p["rate"].sum() / 3 + late.sum() + logsumexp(jnp.cumsum(early - late)[:-1])

    y = rng.poisson(np.where(np.arange(rows) < 0.4 * rows, 3.0, 1.5))
    limits = {"rate": positive, "z": one_of(range(1, rows))}
    return Discrete(joint, by_hand, {"rate": np.ones(2), "z": 1}, limits, (y,))


def hidden_markov(rng, rows=300):
    def prior(p):
        return norm.logpdf(p["mean"], 0, 5).sum() - p["sd"]

    def joint(p, y):
        z = p["z"]
        moves = jnp.log(p["move"])[z[:-1], z[1:]]
        return prior(p) + moves.sum() + norm.logpdf(y, p["mean"][z], p["sd"]).sum()

    def by_hand(p, y):
        def step(before, row):
            new = logsumexp(before[:, None] + jnp.log(p["move"]), 0) + row
            return new - (top := jax.lax.stop_gradient(new.max())), top

        each = norm.logpdf(y[:, None], p["mean"], p["sd"])
        last, tops = jax.lax.scan(step, each[0], each[1:])
        return prior(p) + tops.sum() + logsumexp(last)

    z = np.cumsum(rng.choice(3, rows, p=[0.85, 0.1, 0.05])) % 3
    y = rng.normal(np.array([-2.0, 0, 2.5])[z], 0.8)
    init = {"mean": np.arange(3.0) - 1, "sd": 1.0, "move": np.full((3, 3), 1 / 3), "z": 0 * z}
    limits = {"mean": ordered, "sd": positive, "move": simplex, "z": one_of(range(3))}
    return Discrete(joint, by_hand, init, limits, (y,))


MODELS = {x.__name__: x for x in (mixture, occupancy, captures, change_point, hidden_markov)}
