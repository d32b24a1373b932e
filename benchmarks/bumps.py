"""Mixtures of narrow, tilted bumps in the unit cube, beside scrambled Sobol points."""

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

import stochax as sx
from benchmarks.harness import measure, print_table, serve

DIMENSIONS, RUNS, BUDGET = (4, 8, 16), 24, 2**16


def bumps(xp, x, centres, undo, heights):
    z = xp.einsum("kij,...kj->...ki", undo, x[..., None, :] - centres)
    return (heights * xp.exp(-(z**2).sum(-1) / 2)).sum(-1)


def instance(dimension, seed):
    """One to four bumps of widths from 0.01 to 0.05, and their integral.

    Each lies over six of its widths from every wall, so what two walls both cut off is negligible.
    """
    rng, count = np.random.default_rng([dimension, seed]), 1 + seed % 4
    turns = np.linalg.qr(rng.normal(size=(count, dimension, dimension)))[0]
    widths = np.exp(rng.uniform(np.log(0.01), np.log(0.05), (count, dimension)))
    masses = rng.uniform(0.2, 1, count)
    heights = masses / np.prod(widths * np.sqrt(2 * np.pi), axis=1)
    centres, scales = (
        rng.uniform(0.3, 0.7, widths.shape),
        np.linalg.norm(turns * widths[..., None], axis=1),
    )
    cut = (ndtr(-centres / scales) + ndtr((centres - 1) / scales)).sum(1)
    return (centres, turns / widths[..., None], heights), masses @ (1 - cut)


def on_a_point(x, *args):
    return bumps(jnp, x, *args)


def cell(dimension):
    from scipy.stats import qmc

    rows = []
    for seed in range(RUNS):
        args, truth = instance(dimension, seed)
        ours = sx.integrate(on_a_point, np.zeros(dimension), 1, args=args, key=seed, n=BUDGET)
        plain = bumps(np, qmc.Sobol(dimension, seed=seed).random(BUDGET), *args).mean()
        covered = ours.interval[0] <= truth <= ours.interval[1]
        rows.append([ours.value / truth - 1, plain / truth - 1, covered, bool(ours.warnings)])
    return np.array(rows, float).tolist()


def row(dimension):
    ours, plain, covered, warned = np.transpose(measure("bumps", "cell", dimension))
    ours, plain = (np.sqrt(np.mean(errors**2)) for errors in (ours, plain))
    return {
        "Dimensions": str(dimension),
        "Our error": f"{ours:.0e}",
        "Sobol's": f"{plain:.0e}",
        "Less by": f"{plain / ours:,.0f}×",
        "Covered": f"{covered.sum():.0f} of {RUNS}",
        "Warned": f"{warned.sum():.0f}",
    }


if __name__ == "__main__":
    serve([cell], lambda: print_table(map(row, DIMENSIONS)), peers=["scipy"])
