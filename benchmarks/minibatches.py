"""A logistic regression on a million rows, and a network of 1,021 weights. Both in float32."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import stochax as sx
from benchmarks.harness import measure, print_table, serve

CALLS = {
    "sample": lambda **given: sx.sample(**given),
    "approximate": lambda **given: sx.approximate(**given),
    "approximate(batch_size=1000)": lambda **given: sx.approximate(**given, batch_size=1000),
}


def _bernoulli(beta, x, y):
    logit = x @ beta
    return y * logit - jax.nn.softplus(logit)


LOGISTIC = sx.Model(lambda beta: norm.logpdf(beta).sum(), _bernoulli)


def logistic_data(rows, size):
    """The data, and the mode and standard deviations by Newton's method in float64."""
    rng = np.random.default_rng(0)
    x, beta = rng.normal(size=(rows, size)).astype(np.float32), 0.5 * rng.normal(size=size)
    x[:, 0], x[:, 1] = 1, x[:, 1] + x[:, 2]
    y = (rng.random(rows) < 1 / (1 + np.exp(-x @ beta))).astype(np.float32)
    for _ in range(6):
        chance = 1 / (1 + np.exp(-x @ beta))
        covariance = np.linalg.inv(x.T * (chance * (1 - chance)) @ x + np.eye(size))
        beta = beta + covariance @ (x.T @ (y - chance) - beta)
    return (x, y), beta, np.sqrt(np.diag(covariance))


def million(call):
    args, mean, sd = logistic_data(10**6, 10)
    jax.devices()
    began = time.perf_counter()
    result = CALLS[call](logdensity=LOGISTIC, init=np.zeros(10), args=args, key=0)
    seconds, draws = time.perf_counter() - began, result.draws.reshape(-1, 10).astype(float)
    error = max(np.max(np.abs(draws.mean(0) - mean) / sd), np.max(np.abs(draws.std(0) / sd - 1)))
    return {"seconds": seconds, "error": error, "warnings": len(result.warnings)}


def curve(p, x):
    hidden = jnp.tanh(jnp.tanh(x[:, None] * p["w1"] + p["b1"]) @ p["w2"] + p["b2"])
    return hidden @ p["w3"] + p["b3"]


NETWORK = sx.Model(
    lambda p: sum(norm.logpdf(leaf).sum() for leaf in p.values()),
    lambda p, x, y: norm.logpdf(y, curve(p, x), jnp.exp(p["log_noise"])),
)


def network(rows):
    """The share of held-out points inside their 90% intervals, and the intervals' mean width."""
    rng, width = np.random.default_rng(0), 30
    x = rng.uniform(-2, 2, rows + 2000)
    y = np.sin(3 * x) + 0.3 * x + 0.2 * rng.normal(size=len(x))
    start = {"w1": rng.normal(size=width), "w2": rng.normal(size=(width, width)) / width**0.5}
    start |= {"w3": rng.normal(size=width) / width**0.5, "b3": 0.0, "log_noise": 0.0}
    start |= dict.fromkeys(["b1", "b2"], np.zeros(width))

    def simulate(key, p, x):
        return curve(p, x) + jnp.exp(p["log_noise"]) * jax.random.normal(key, x.shape)

    began = time.perf_counter()
    result = sx.approximate(NETWORK, start, args=(x[:rows], y[:rows]), key=0, batch_size=100)
    seconds = time.perf_counter() - began
    low, high = np.quantile(result.map(simulate, args=(x[rows:],), key=1), [0.05, 0.95], axis=0)
    covered = np.mean((low < y[rows:]) & (y[rows:] < high))
    return {"seconds": seconds, "covered": float(covered), "width": float(np.mean(high - low))}


def main():
    runs = {call: measure("minibatches", "million", call) for call in CALLS}
    print_table(
        {
            "Call": f"`{call}`",
            "Seconds": f"{run['seconds']:.1f}",
            "Worst error": f"{run['error']:.2f}",
            "Warnings": str(run["warnings"]),
            "Sooner by": f"{runs['sample']['seconds'] / run['seconds']:.0f}×",
        }
        for call, run in runs.items()
    )
    runs = {rows: measure("minibatches", "network", rows) for rows in (200, 500, 1000, 10_000)}
    print_table(
        {
            "Points": f"{rows:,}",
            "Seconds": f"{run['seconds']:.0f}",
            "Covered": f"{run['covered']:.1%}",
            "Mean width": f"{run['width']:.2f}",
        }
        for rows, run in runs.items()
    )


if __name__ == "__main__":
    serve([million, network], main, peers=[], x64=False)
