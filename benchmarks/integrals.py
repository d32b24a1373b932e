"""The default of `integrate` beside SciPy's `qmc_quad` and `vegas`, at 2¹⁶ evaluations."""

import functools
import time

import jax.numpy as jnp
import numpy as np

import stochax as sx
from benchmarks.harness import measure, print_table, serve
from benchmarks.integrands import ENTANGLED, GENZ

BUDGET, DIMENSIONS, INSTANCES, KEYS = 2**16, (4, 10, 30), 5, 8
FAMILIES = GENZ | ENTANGLED
CONTENDERS = ["stochax", "qmc_quad", "vegas"]


def estimate(contender, family, f, args, seed):
    """A value, its 95% interval, and whether it warned."""
    dimension = len(args[0])
    if contender == "stochax":
        result = sx.integrate(f, np.zeros(dimension), 1, args=args, key=seed, n=BUDGET)
        return result.value, *result.interval, bool(result.warnings)
    if contender == "qmc_quad":
        from scipy import integrate, stats

        value, error = integrate.qmc_quad(
            lambda x: family.f(np, x.T, *args),
            np.zeros(dimension),
            np.ones(dimension),
            n_estimates=8,
            n_points=BUDGET // 8,
            qrng=stats.qmc.Sobol(dimension, seed=seed),
        )
        return value, value - 2.365 * error, value + 2.365 * error, False
    import vegas

    # A quarter of the budget adapts the map and is discarded, as its manual advises.
    integrator = vegas.Integrator(
        [(0, 1)] * dimension, ran_array_generator=np.random.default_rng(seed).random
    )
    batch = vegas.lbatchintegrand(lambda x: family.f(np, x, *args))
    integrator(batch, nitn=8, neval=BUDGET // 32)
    result = integrator(batch, nitn=4, neval=3 * BUDGET // 16)
    return result.mean, result.mean - 1.96 * result.sdev, result.mean + 1.96 * result.sdev, False


def cell(contender, name, dimension):
    family, runs = FAMILIES[name], []
    f = functools.partial(family.f, jnp)
    for seed in range(INSTANCES * KEYS):
        args, began = family.instance(dimension, seed // KEYS), time.perf_counter()
        value, low, high, warned = estimate(contender, family, f, args, seed)
        seconds, exact = time.perf_counter() - began, family.exact(*args)
        runs.append([value / exact - 1, low <= exact <= high, warned, seconds])
    errors, covered, warned, seconds = np.array(runs, float).T
    each = np.sqrt(np.mean(errors.reshape(INSTANCES, KEYS) ** 2, axis=1))
    return [
        np.exp(np.log(each).mean()),
        covered.mean(),
        warned.mean(),
        seconds[0],
        np.median(seconds),
    ]


def cells(contender):
    return [[cell(contender, name, d) for d in DIMENSIONS] for name in FAMILIES]


def _times(gain):
    return f"{gain:.2f}×" if gain < 10 else f"{gain:,.0f}×"


def main():
    figures = np.array([measure("integrals", "cells", contender) for contender in CONTENDERS])
    errors, covered, warned, first, later = np.moveaxis(figures, -1, 0)
    gains = errors[1:].min(0) / errors[0]
    print_table(
        [
            {"Integrand": name}
            | {
                f"{d}: error, gain": f"{errors[0, k, j]:.0e}, {_times(gains[k, j])}"
                for j, d in enumerate(DIMENSIONS)
            }
            for k, name in enumerate(FAMILIES)
        ]
    )
    for title, rows in [("Genz", slice(len(GENZ))), ("The others", slice(len(GENZ), None))]:
        shares = ", ".join(
            f"{name} {covered[c, rows].mean():.1%}" for c, name in enumerate(CONTENDERS)
        )
        print(
            f"\n{title}: gain {np.exp(np.log(gains[rows]).mean()):.1f}×, at least "
            f"{gains[rows].min():.2f}×. Coverage: {shares}. stochax warned in "
            f"{warned[0, rows].mean():.1%}."
        )
    for c, name in enumerate(CONTENDERS):
        print(
            f"\n{name}: first call {np.median(first[c]):.2f} s, later "
            f"{1e3 * np.median(later[c]):.0f} ms."
        )


if __name__ == "__main__":
    serve([cells], main, peers=["scipy", "vegas"])
