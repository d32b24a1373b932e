"""Random small log-densities of some discrete entries, in many ways of writing them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import multivariate_normal

import stochax as sx
from stochax.mcmc._problem import Problem

ROWS = 4


def _scan(carried, p, y, reverse=False):
    def step(carry, row):
        (before, total), (z, own) = carry, row
        return (z, carried(total, p["x"][before] * (z + 1) * own)), None

    return lax.scan(step, (0, 0 * y[0]), (p["z"], y), reverse=reverse)[0][1]


def _loop(p, y):
    def turn(t, total):
        return total + jnp.sin(p["x"][p["z"][t]] - p["z"][t - 1] * y[t])

    return lax.fori_loop(1, ROWS, turn, 0 * y[0])


def _normal(p, y):
    covariances = jnp.eye(2) * jnp.exp(p["x"])[:, None, None] + 0.3
    rows = jnp.stack([y, y**2], 1)
    return multivariate_normal.logpdf(rows, jnp.zeros(2), covariances[p["z"]]).sum()


def _while(p, y):
    return lax.while_loop(
        lambda s: s[0] < p["z"][0] + p["z"][1] * p["z"][2],
        lambda s: (s[0] + 1, s[1] + 0.3),
        (0, 0.0),
    )[1]


SEPARATE = {
    "lookup": lambda p, y, g: -jnp.sum((y - p["x"][p["z"]]) ** 2),
    "where": lambda p, y, g: jnp.where(p["z"] > 0, p["x"][0] * y, jnp.cos(y)).mean(),
    "one_hot": lambda p, y, g: jnp.tanh(jax.nn.one_hot(p["z"], 3) @ p["x"]) @ y,
    "along": lambda p, y, g: jnp.take_along_axis(y[:, None] * p["x"], p["z"][:, None], 1).sum(),
    "by group": lambda p, y, g: jnp.sum(jnp.sin(p["z"][g] * p["x"][1])),
    "segments": lambda p, y, g: jax.ops.segment_sum(p["x"][p["z"]] * y, g[:ROWS], ROWS) @ y,
    "visits": lambda p, y, g: jnp.sin(p["z"][:, None] * p["x"]).sum(1).sum() * p["x"][0],
    "counts": lambda p, y, g: (p["z"] == 1).sum() * p["x"][2],
    "impossible": lambda p, y, g: jnp.log(jnp.where(y > 0, p["z"], 1) * jnp.exp(p["x"][0])).sum(),
    "masked": lambda p, y, g: jnp.where(y > 0, jnp.log(y * (1 + p["z"])), 0).sum(),
    "mapped": lambda p, y, g: jax.vmap(
        lambda z, y: lax.cond(z > 0, jnp.sin, jnp.cos, y * p["x"][z])
    )(p["z"], y).sum(),
    "branch": lambda p, y, g: lax.cond(p["z"][0] > 0, lambda: p["x"][0], lambda: y[0]),
    "placed": lambda p, y, g: jnp.sin(jnp.pad(y.at[1:3].set(p["x"][p["z"][:2]]), 1)).sum(),
    "no rows": lambda p, y, g: jnp.where(y > 0, jnp.outer(p["z"], y).sum(1) / (y > 0), 0).sum(),
    "overflow": lambda p, y, g: -jnp.exp(4000 * (1 + p["x"][0] ** 2) * (p["z"] == 2)).sum(),
    "matrices": lambda p, y, g: _normal(p, y),
    "softplus": lambda p, y, g: -jax.nn.softplus(p["z"] * p["x"][0] + y).sum(),
}
LINKED = {
    "chain": lambda p, y, g: jnp.sin(jnp.outer(p["x"], y[:3]))[p["z"][:-1], p["z"][1:]].sum(),
    "spins": lambda p, y, g: p["x"][0] * jnp.sum(p["z"][1:] * p["z"][:-1]),
    "rows of a matrix": lambda p, y, g: jnp.outer(p["x"], y[:3])[p["z"][:-1]][
        np.arange(ROWS - 1), p["z"][1:]
    ].sum(),
    "scan": lambda p, y, g: _scan(jnp.add, p, y),
    "scan backward": lambda p, y, g: _scan(jnp.subtract, p, y, reverse=True),
    "loop": lambda p, y, g: _loop(p, y),
    "one pair": lambda p, y, g: p["x"][0] * (p["z"][1] == 2 * p["z"][2]),
    "forbidden": lambda p, y, g: jnp.log((jnp.diff(p["z"]) >= 0) * jnp.exp(p["x"][0])).sum(),
}
COUPLED = {
    "total": lambda p, y, g: -0.3 * (p["z"].sum() - p["x"][0]) ** 2,
    "ring": lambda p, y, g: p["x"][0] * jnp.sum(p["z"] * jnp.roll(p["z"], 1)),
    "star": lambda p, y, g: jnp.sum(jnp.cos(p["z"] * p["z"][0])),
    "rare": lambda p, y, g: jnp.where((p["z"] == 2).all() & (p["x"][0] > 30), 5.0, 0),
    "maximum": lambda p, y, g: jnp.max(p["z"] * y),
    "sorted": lambda p, y, g: jnp.sort(p["z"]) @ y,
    "running": lambda p, y, g: jnp.sin(jnp.cumsum(p["z"])).sum(),
    "memory": lambda p, y, g: _scan(lambda total, new: jnp.tanh(total) + new, p, y),
    "doubling": lambda p, y, g: _scan(lambda total, new: total * total + new, p, y) / 100,
    "while": lambda p, y, g: _while(p, y),
    "pointer": lambda p, y, g: jnp.sum(p["z"][p["z"]] * y),
    "sizes": lambda p, y, g: jnp.log1p(jnp.bincount(p["z"], length=3)).sum(),
    "scaled": lambda p, y, g: jnp.sum(p["z"] * y) * p["z"][0] * p["z"][3],
    "truncated": lambda p, y, g: jnp.sum(p["z"] * y).astype(int) * p["x"][0],
}
PARTS = SEPARATE | LINKED | COUPLED


def case(names, seed=0):
    """The log-density that adds these parts, a start, the constraints and the data."""
    rng = np.random.default_rng(seed)

    def logdensity(p, y, g):
        return sum(PARTS[name](p, y, g) for name in names) - p["x"] @ p["x"] / 2

    data = rng.normal(size=ROWS), rng.permutation(np.arange(6) % ROWS)
    init = {"x": rng.normal(size=3), "z": np.ones(ROWS, int)}
    return logdensity, init, {"z": sx.constraints.one_of(range(3))}, data


def reduced(logdensity, init, constraints, args):
    problem = Problem.of(logdensity, init, args, constraints, None, None)
    return problem.subject.reduction, problem.space.point(problem.starts[0])


def all_points(init, constraints):
    """Every combination of the discrete values, along a leading axis."""
    shapes = {name: np.shape(init[name]) for name in constraints}
    each = [
        [
            np.reshape(x, shape)
            for x in itertools.product(constraints[name].values, repeat=int(np.prod(shape)))
        ]
        for name, shape in shapes.items()
    ]
    return dict(
        zip(shapes, map(np.array, zip(*itertools.product(*each), strict=True)), strict=True)
    )


def brute_force(logdensity, x, points, args):
    """The log-density at all ``points``, and its sum's gradient, as a mean over them."""
    args = jax.tree.map(jnp.asarray, args)
    each = jax.value_and_grad(lambda x, own: logdensity({"x": x} | own, *args))
    logs, slopes = map(np.asarray, jax.jit(jax.vmap(each, (None, 0)))(x, points))
    shares = np.exp(logs - np.logaddexp.reduce(logs))
    return logs, shares[shares > 0] @ slopes[shares > 0]
