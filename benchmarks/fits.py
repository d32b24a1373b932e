"""Least squares: NIST's certified problems beside SciPy, and 10,000 fits beside Optimistix."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import stochax as sx
from benchmarks import nist_problems as nist
from benchmarks.harness import measure, print_table, serve

FITS, POINTS = 10_000, 64
GRID = np.linspace(-5, 5, POINTS)


def certified(contender):
    """All 54 starts at default settings. SciPy gets the same exact Jacobian."""
    from scipy.optimize import least_squares

    rows = []
    for problem in map(nist.load, nist.MODELS):
        residuals, jacobian = jax.jit(problem.residuals), jax.jit(jax.jacfwd(problem.residuals))
        for start in problem.starts:
            if contender == "stochax":
                fit = sx.least_squares(problem.residuals, start, args=problem.args)
                claimed, errors = fit.converged, fit.stderr
            else:
                fit = least_squares(residuals, start, jacobian, args=problem.args)
                variance = 2 * fit.cost / (len(fit.fun) - len(start))
                claimed = fit.success
                errors = np.sqrt(variance * np.sum(np.linalg.pinv(fit.jac) ** 2, axis=1))
            digits = nist.digits(fit.x, problem.certified), nist.digits(errors, problem.deviations)
            rows.append([bool(claimed), *digits])
    return rows


def peak(p, y):
    return p[0] * jnp.exp(-0.5 * ((GRID - p[1]) / p[2]) ** 2) + p[3] - y


def peak_data():
    """Noisy peaks, each with a start read off its data."""
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, -2, 0.5, -1], [5, 2, 1.5, 1], (FITS, 4))
    data = np.asarray(jax.vmap(peak, (0, None))(truth, 0.0)) + rng.normal(0, 0.1, (FITS, POINTS))
    starts = np.column_stack([np.ptp(data, 1), GRID[data.argmax(1)], np.ones(FITS), data.min(1)])
    return starts, data


def peaks(contender):
    from scipy.optimize import least_squares

    if contender == "stochax":

        def fit(start, y):
            result = sx.least_squares(peak, start, args=(y,))
            return result.x, result.converged
    else:
        import optimistix as optx

        def fit(start, y):
            solver = optx.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
            result = optx.least_squares(peak, solver, start, args=y, throw=False)
            return result.value, result.result == optx.RESULTS.successful

    starts, data = peak_data()
    run, seconds = jax.jit(jax.vmap(fit)), []
    for _ in range(6):
        began = time.perf_counter()
        found, converged = jax.block_until_ready(run(starts, data))
        seconds.append(time.perf_counter() - began)

    # The distance to the optimum is the Gauss-Newton step that is left, by NumPy's own solver.
    jacobians = np.asarray(jax.vmap(jax.jacfwd(peak))(found, data))
    left = np.linalg.pinv(jacobians) @ np.asarray(jax.vmap(peak)(found, data))[..., None]
    costs = np.sum(np.asarray(jax.vmap(peak)(found, data)) ** 2, axis=1) / 2
    residuals = jax.jit(peak)
    checks = [least_squares(residuals, starts[k], args=(data[k],)).cost for k in range(200)]
    return {
        "first": seconds[0],
        "seconds": np.median(seconds[1:]),
        "converged": int(converged.sum()),
        "error": float(np.abs(left).max()),
        "worse": int(np.sum(costs[:200] > np.array(checks) * (1 + 1e-6))),
    }


def main():
    rows = []
    for contender in ["stochax", "scipy"] if nist.folder() else []:
        claimed, digits, deviations = np.array(measure("fits", "certified", contender)).T
        rows.append(
            {
                "NIST, 54 starts": contender,
                "Solved": f"{np.sum((claimed > 0) & (digits >= 4))}",
                "Mean digits": f"{digits.mean():.1f}",
                "False successes": f"{np.sum((claimed > 0) & (digits < 4))}",
                "Deviations to 4 digits": f"{np.sum(deviations >= 4)}",
            }
        )
    if rows:
        print_table(rows)
    else:
        print("Set STOCHAX_NIST to the folder of NIST's .dat files to run those problems too.")

    runs = {name: measure("fits", "peaks", name) for name in ["stochax", "optimistix"]}
    print_table(
        [
            {
                f"{FITS:,} peak fits": name,
                "Seconds": f"{run['seconds']:.2f}",
                "Ratio": f"{run['seconds'] / runs['stochax']['seconds']:.1f}",
                "First call": f"{run['first']:.1f}",
                "Converged": f"{run['converged']:,}",
                "Largest error": f"{run['error']:.0e}",
                "Worse than SciPy, of 200": f"{run['worse']}",
            }
            for name, run in runs.items()
        ]
    )


if __name__ == "__main__":
    serve([certified, peaks], main, peers=["scipy", "optimistix"])
