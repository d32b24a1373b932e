"""Least squares with thousands of unknowns, beside SciPy when it is told the sparsity."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import stochax as sx
from benchmarks.harness import measure, print_table, serve

SIZES = [3_000, 30_000]


def broyden(x, y, xp=jnp):
    """Broyden's tridiagonal equations, with the right side y."""
    padded = xp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + y


def smoothing(x, y, xp=jnp):
    """A smooth curve, seen through an exponential of which the last unknown is the offset."""
    curve, offset = x[:-1], x[-1:]
    return xp.concatenate([xp.exp(curve) + offset - y[:-1], 10 * xp.diff(curve, 2), 100 * offset])


def problem(name, size, seed):
    """The residuals, the start, the data, and where the Jacobian is not zero."""
    from scipy import sparse

    noise = np.random.default_rng(seed).normal(0, 0.1, size)
    if name == "broyden":
        band = sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(size, size))
        return broyden, -np.ones(size), 1 + noise, band
    band = sparse.diags_array([1.0] * 3, offsets=[0, 1, 2], shape=(size - 3, size - 1))
    blocks = [[sparse.eye_array(size - 1), np.ones((size - 1, 1))], [band, None], [None, [[1.0]]]]
    y = np.exp(np.sin(np.arange(size) / 50)) + noise
    return smoothing, np.zeros(size), y, sparse.block_array(blocks)


def fit(contender, name, size):
    """A first call, and then five with new data."""
    from scipy.optimize import least_squares

    seconds = []
    for seed in range(6):
        residuals, start, y, pattern = problem(name, size, seed)
        began = time.perf_counter()
        if contender == "stochax":
            x = jax.block_until_ready(sx.least_squares(residuals, start, args=(y,)).x)
        else:
            x = least_squares(residuals, start, jac_sparsity=pattern, args=(y, np)).x
        seconds.append(time.perf_counter() - began)
    slopes = jax.grad(lambda x: jnp.sum(residuals(x, y) ** 2) / 2)(x)
    return {"first": seconds[0], "later": np.median(seconds[1:]), "slope": float(abs(slopes).max())}


def main():
    rows = []
    for name in ["broyden", "smoothing"]:
        for size in SIZES:
            ours, peer = (
                measure("sparse_fits", "fit", x, name, size) for x in ["stochax", "scipy"]
            )
            rows.append(
                {
                    "Problem": name,
                    "Unknowns": f"{size:,}",
                    "Seconds": f"{ours['later']:.2f}",
                    "SciPy's": f"{peer['later']:.2f}",
                    "Ratio": f"{ours['later'] / peer['later']:.2f}",
                    "First call": f"{ours['first']:.1f}",
                    "Largest slope": f"{ours['slope']:.0e}",
                    "SciPy's slope": f"{peer['slope']:.0e}",
                }
            )
    print_table(rows)


if __name__ == "__main__":
    serve([fit], main, peers=["scipy"])
