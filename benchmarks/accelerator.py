"""For a machine with a GPU. It runs on whichever device JAX finds, and needs no reference data.

It shows what the loop of `sx.sample` costs beside one compiled scan of the same tuned kernel, and
then runs the races that a GPU should change most.
"""

import os
import time

import jax
import numpy as np

import stochax as sx
from benchmarks import langevin, large
from benchmarks.harness import measure, print_table, serve
from benchmarks.large_models import logistic_regression
from benchmarks.phases import timed_sample

DRAWS = 200
RUNS = [(1024, 200, 200), (128, 5000, 30), (4, 50_000, 30)]
"""Chains, rows and coefficients of a logistic regression."""


def loop(chains, rows, size):
    jax.config.update("jax_enable_x64", False)
    model = logistic_regression(np.random.default_rng(0), rows, size)
    settings = {"args": model.args, "chains": chains, "draws": DRAWS, "key": 0}
    fit, seconds = timed_sample(model.logdensity, model.init, **settings)
    kernel, states, target = fit.tuned()
    scan = jax.jit(jax.vmap(lambda key, state: sx.mcmc.scan(kernel, key, state, target, DRAWS)[1]))
    keys = jax.random.split(jax.random.key(0), chains)
    np.asarray(scan(keys, states))
    began = time.perf_counter()
    np.asarray(scan(keys, states))
    scanned = time.perf_counter() - began
    return {
        "Run": str(fit).partition(" after")[0],
        "Rows × coefficients": f"{rows:,} × {size}",
        "Seconds of drawing": f"{seconds['drawing']:.2f}",
        "Of one scan": f"{scanned:.2f}",
        "Ours over the scan's": f"{seconds['drawing'] / scanned:.2f}",
    }


def main():
    print_table(measure("accelerator", "loop", *run) for run in RUNS)
    if jax.default_backend() != "cpu":  # the page has these already for the CPU
        langevin.main()
        large.main(["long_data"])


if __name__ == "__main__":
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the runs need the GPU too
    serve([loop], main, peers=["numpyro", "blackjax"])
