"""One small logistic regression on 500 data sets, beside BlackJAX under ``vmap``. Cold starts."""

import sys
import time

import jax
import numpy as np

import stochax as sx
from benchmarks.contenders import CHAINS, blackjax_chain, median, rate, with_limit, work_of
from benchmarks.harness import measure, print_table, serve
from benchmarks.large import disagreement
from benchmarks.large_models import logistic_regression

SETS, SIZE, KEYS = 500, 5, 3
ROWS = [100, 40]
"""With 40 rows, many posteriors are far enough from normal for warm-up to ask for coordinates."""


def problem(rows):
    rng = np.random.default_rng(0)
    models = [logistic_regression(rng, rows, SIZE) for _ in range(SETS)]
    return models[0], tuple(map(np.stack, zip(*(model.args for model in models), strict=True)))


def scored(draws, seconds):
    """Draws have axes (data set, chain, draw, coefficient). Each set counts its smallest ESS."""
    draws = np.moveaxis(draws, 0, 2)
    return {
        "seconds": seconds,
        "ess": sx.diagnostics.ess(draws).min(1).sum(),
        "means": draws.mean((0, 1)).tolist(),
        "errors": sx.diagnostics.mcse(draws).tolist(),
    }


def stochax(rows, key):
    model, data = problem(rows)
    began = time.perf_counter()
    fits = sx.sample(model.logdensity, model.init, args=tuple(map(sx.Each, data)), key=key)
    found = scored(fits.draws, time.perf_counter() - began)
    return with_limit(model, found | work_of(fits))


def blackjax(rows, key):
    """Each chain has a device, so that both cores work, and runs all data sets under ``vmap``."""
    jax.config.update("jax_num_cpu_devices", CHAINS)
    model, data = problem(rows)
    starts = np.random.default_rng(key).uniform(-2, 2, (CHAINS, SETS, SIZE))
    began = time.perf_counter()
    chains = jax.pmap(jax.vmap(blackjax_chain(model, "diagonal")), in_axes=(0, 0, None))
    draws = np.asarray(chains(jax.random.split(jax.random.key(key), (CHAINS, SETS)), starts, data))
    return scored(draws.swapaxes(0, 1), time.perf_counter() - began)


def row(rows):
    ours, theirs = (
        [measure("each", who, rows, key) for key in range(KEYS)] for who in ("stochax", "blackjax")
    )
    if max(map(disagreement, ours, theirs)) > 5.5:
        sys.exit("stochax and BlackJAX disagree, so neither has a speed.")
    return {
        "Rows": str(rows),
        "Seconds": f"{median('seconds', ours):.1f}",
        "ESS a data set": f"{median('ess', ours) / SETS:,.0f}",
        "Bare gradients": f"{median('bare gradients', ours):.1f}",
        "BlackJAX's seconds": f"{median('seconds', theirs):.1f}",
        "Its ESS": f"{median('ess', theirs) / SETS:,.0f}",
        "Ratio": f"**{rate(ours) / rate(theirs):.1f}×**",
    }


def main():
    print_table(map(row, ROWS))


if __name__ == "__main__":
    serve([stochax, blackjax], main, peers=["blackjax"])
