"""Global search on ten landscapes in 10 dimensions, beside pycma and SciPy; and on tours."""

import contextlib
import time

import jax.numpy as jnp
import numpy as np

import stochax as sx
from benchmarks.harness import measure, print_table, serve
from benchmarks.landscapes import (
    LANDSCAPES,
    LIMIT,
    grid_tour,
    instance,
    moved,
    reverse_segment,
    tour_length,
)

BUDGET, TARGET, SEEDS = 200_000, 1e-4, 3
PAIRS = {
    "CMAES": "pycma",
    "SimulatedAnnealing": "dual_annealing",
    "Genetic": "differential_evolution",
}


class Spent(Exception):
    pass


def peer(name, f, start, seed):
    """The lowest value that a peer finds by its own stopping rule, or within the budget."""
    import cma
    from scipy import optimize

    values = []

    def counted(x):
        if len(values) == BUDGET:
            raise Spent
        values.append(f(np.asarray(x)))
        return values[-1]

    bounds = [(-LIMIT, LIMIT)] * len(start)
    with contextlib.suppress(Spent):
        if name == "pycma":  # it has no rule to end its restarts, so it is told the target
            options = {
                "bounds": [-LIMIT, LIMIT],
                "ftarget": TARGET,
                "seed": seed + 1,
                "verbose": -9,
            }
            cma.fmin2(counted, start, LIMIT / 2, options, restarts=9)
        else:
            getattr(optimize, name)(counted, bounds, x0=start, seed=seed, maxiter=BUDGET)
    return min(values)


def landscape(contender, name):
    ours = moved(LANDSCAPES[name], jnp)
    values, seconds = [], []
    for seed in range(SEEDS):
        start, *args = instance(seed)
        began = time.perf_counter()
        if contender in PAIRS:
            settings = {"bounds": (-LIMIT, LIMIT), "key": seed, "max_evaluations": BUDGET}
            method = getattr(sx.search, contender)()
            value = sx.minimize(ours, start, args=tuple(args), method=method, **settings).value
        else:
            value = peer(
                contender, lambda x, a=args: moved(LANDSCAPES[name], np)(x, *a), start, seed
            )
        values.append(float(value))
        seconds.append(time.perf_counter() - began)
    return {"solved": sum(value < TARGET for value in values), "seconds": seconds}


def tour(contender, rows, columns):
    method = sx.search.Genetic("permutation")
    if contender == "SimulatedAnnealing":
        method = sx.search.SimulatedAnnealing(reverse_segment)
    start, args = np.arange(rows * columns), (grid_tour(rows, columns),)
    found = [sx.minimize(tour_length, start, args=args, method=method, key=k) for k in range(SEEDS)]
    return sum(float(result.value) < rows * columns + 1e-9 for result in found)


def main():
    contenders = [name for pair in PAIRS.items() for name in pair]
    runs = {c: [measure("search", "landscape", c, name) for name in LANDSCAPES] for c in contenders}

    def row(contender):
        solved = np.array([run["solved"] for run in runs[contender]])
        seconds = np.array([run["seconds"] for run in runs[contender]])
        missed = [
            f"{name} ({SEEDS - n})" for name, n in zip(LANDSCAPES, solved, strict=True) if n < SEEDS
        ]
        return {
            "Method": f"`{contender}`",
            f"Solved of {seconds.size}": f"{solved.sum()}",
            "First run": f"{seconds[:, 0].mean():.1f} s",
            "Later run": f"{seconds[:, 1:].mean():.2f} s",
            "All runs": f"{seconds.sum():.0f} s",
            "Missed (instances)": ", ".join(missed) or "none",
        }

    print_table([row(contender) for contender in contenders])
    print_table(
        [
            {f"Shortest tour found, of {SEEDS} keys": f"{rows} × {columns} grid"}
            | {
                f"`{name}`": f"{measure('search', 'tour', name, rows, columns)}"
                for name in list(PAIRS)[1:]
            }
            for rows, columns in [(4, 5), (6, 6), (8, 8)]
        ]
    )


if __name__ == "__main__":
    serve([landscape, tour], main, peers=["scipy", "cma"])
