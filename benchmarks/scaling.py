"""How time and memory grow with chains, draws, steps and the number of leaves.

Each figure comes from a new process, and leaves compilation out unless it says otherwise.
"""

import os
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np

import stochax as sx
from benchmarks.harness import measure, peak_megabytes, print_table, serve


def normal(x):
    return -0.5 * jnp.sum(x**2)


def timed(*arguments, **settings):
    began, used = time.perf_counter(), time.process_time()
    fit = sx.sample(*arguments, key=0, **settings)
    seconds = time.perf_counter() - began
    kept = sum(array.nbytes for array in jax.tree.leaves((fit.draws, fit.stats)))
    return {"seconds": seconds, "cores": (time.process_time() - used) / seconds, "kept": kept / 1e6}


def run(size, chains, draws, warmup="tuned", thin=1):
    jnp.zeros(1)  # JAX has started before the call, as it usually has
    settings = {"chains": chains, "draws": draws, "thin": thin}
    settings["warmup"] = None if warmup == "tuned" else warmup
    timed(normal, np.zeros(size), **settings)
    peak = peak_megabytes()
    return {**timed(normal, np.zeros(size), **settings), "peak": peak}


def leaves(form):
    def scalars(p):
        return normal(jnp.stack(list(p.values())))

    problem = (normal, np.zeros(100))
    if form == "dict":
        problem = (scalars, {f"p{index}": 0.0 for index in range(100)})
    first = timed(*problem)["seconds"]
    return {"first": first, "again": min(timed(*problem)["seconds"] for _ in range(5))}


def interrupt():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    began = time.perf_counter()
    threading.Timer(10, os.kill, (os.getpid(), signal.SIGINT)).start()
    fit = sx.sample(normal, np.zeros(10), key=0, draws=5_000_000)
    assert fit.partial
    return {"seconds": time.perf_counter() - began - 10, "draws": fit.draws.shape[1]}


RUNS = [
    *[(20, chains, 1000) for chains in (4, 16, 64, 256, 1024, 4096)],
    *[(10, 4, draws) for draws in (50_000, 500_000)],
    *[(10_000, 4, 20, warmup, thin) for warmup, thin in [(200, 1), (2000, 1), (200, 100)]],
]


def main():
    rows = []
    for settings in RUNS:
        size, chains, draws, warmup, thin = (*settings, "tuned", 1)[:5]
        found = measure("scaling", "run", *settings)
        rows.append(
            {
                "Dimension": f"{size:,}",
                "Chains": f"{chains:,}",
                "Draws": f"{draws:,}" + (f", thin {thin}" if thin > 1 else ""),
                "Warm-up": str(warmup),
                "Seconds": f"{found['seconds']:.2f}",
                "µs a draw": f"{1e6 * found['seconds'] / (chains * draws):,.1f}",
                "Cores busy": f"{found['cores']:.1f}",
                "Kept MB": f"{found['kept']:,.0f}",
                "Peak MB": f"{found['peak']:,.0f}",
            }
        )
    print_table(rows)

    vector, scalars = (measure("scaling", "leaves", form) for form in ("vector", "dict"))
    first, again = (scalars[call] / vector[call] for call in ("first", "again"))
    print(f"\n100 scalars against one vector: {first:.1f}× with compilation, {again:.1f}× without.")
    stop = measure("scaling", "interrupt")
    print(f"Ctrl-C after {stop['draws']:,} draws a chain: they return in {stop['seconds']:.2f} s.")


if __name__ == "__main__":
    serve([run, leaves, interrupt], main, peers=[])
