"""1,024 MALA chains in 50 dimensions and float32, beside BlackJAX under ``vmap``. Both compiled."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import stochax as sx
from benchmarks.harness import measure, print_table, serve
from benchmarks.large_models import bernoulli
from benchmarks.phases import PHASES, bare_seconds, phase_cells, timed_sample

CHAINS, SIZE, ROWS, STEPS, KEYS = 1024, 50, 200, 1000, 5


def gaussian():
    return (lambda x: -0.5 * jnp.sum(x**2)), (), 0.3


def logistic():
    def logdensity(weights, x, y):
        return bernoulli(y, x @ weights) - 0.5 * jnp.sum(weights**2)

    rng = np.random.default_rng(0)
    x = rng.normal(0, SIZE**-0.5, (ROWS, SIZE))
    y = rng.logistic(size=ROWS) < x @ rng.normal(size=SIZE)
    return logdensity, (x.astype(np.float32), y.astype(np.float32)), 0.15


TARGETS = {"Gaussian": gaussian, "logistic": logistic}


def blackjax_run(logdensity, step_size, starts, thin):
    import blackjax

    kernel = blackjax.mala(logdensity, step_size)

    @jax.jit
    def chains(key, starts):
        def step(states, key):
            return jax.vmap(kernel.step)(jax.random.split(key, CHAINS), states)[0], None

        def draw(states, keys):
            states, _ = jax.lax.scan(step, states, keys)
            return states, states.position

        keys = jax.random.split(key, (STEPS // thin, thin))
        return jax.lax.scan(draw, jax.vmap(kernel.init)(starts), keys)[1]

    def run(key):
        began = time.perf_counter()
        draws = np.asarray(chains(jax.random.key(key), starts))
        return draws[-1], {"seconds": time.perf_counter() - began}

    return run


def both(name, thin):
    """The two take turns, so that they share the machine's moods."""
    jax.config.update("jax_enable_x64", False)
    logdensity, args, step_size = TARGETS[name]()
    start = np.zeros(SIZE, np.float32)
    settings = {"method": sx.mcmc.MALA(step_size), "chains": CHAINS, "warmup": 0, "args": args}

    def ours(key):
        lengths = {"draws": STEPS // thin, "thin": thin}
        fit, seconds = timed_sample(logdensity, start, key=key, **settings, **lengths)
        return fit.draws[:, -1].copy(), seconds

    starts = np.tile(start, (CHAINS, 1))
    theirs = blackjax_run(lambda x: logdensity(x, *args), step_size, starts, thin)
    runs = [(ours(key), theirs(key)) for key in range(KEYS + 1)][1:]
    first, second = (np.concatenate([pair[side][0] for pair in runs]) for side in (0, 1))
    for ends in [(first, second), (first**2, second**2)]:  # the last draws are independent
        error = np.sqrt((ends[0].var(0) + ends[1].var(0)) / len(first))
        if np.max(np.abs(ends[0].mean(0) - ends[1].mean(0)) / error) > 4.5:
            sys.exit(f"stochax and BlackJAX disagree on {name}, so neither has a speed.")
    halves = starts.reshape(2, -1, SIZE)
    limit = {"bare gradients": bare_seconds(lambda x: logdensity(x, *args), halves, CHAINS * STEPS)}
    return [{**own | limit, "peer": peer["seconds"]} for (_, own), (_, peer) in runs]


def main():
    def row(name, thin):
        runs = measure("langevin", "both", name, thin)
        ours, theirs = (np.median([run[field] for run in runs]) for field in ("seconds", "peer"))
        return {
            "Target": name,
            "Draws kept": f"{STEPS // thin:,}",
            "BlackJAX's seconds": f"{theirs:.2f}",
            "Our seconds": f"{ours:.2f}",
            **phase_cells(runs, phases=PHASES[3:]),
            "Ratio": f"{theirs / ours:.1f}×",
        }

    print_table(row(name, thin) for name in TARGETS for thin in (100, 10, 1))


if __name__ == "__main__":
    serve([both], main, peers=["blackjax"])
