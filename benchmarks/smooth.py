"""`minimize` at its defaults beside SciPy's L-BFGS-B, which gets the same compiled gradient."""

import time

import jax
import numpy as np

import stochax as sx
from benchmarks.harness import measure, print_table, serve
from benchmarks.smooth_problems import PROBLEMS

TIGHT = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 20_000, "maxfun": 20_000}
PEERS = {"L-BFGS-B": {}, "L-BFGS-B, tight": TIGHT}
CONTENDERS = ["stochax", *PEERS]


def solve(contender):
    from scipy.optimize import minimize

    def run(f, with_gradient, start):
        if contender == "stochax":
            result = sx.minimize(f, start)
            return float(result.value), result.num_evaluations, result.converged
        options = PEERS[contender]
        result = minimize(with_gradient, start, jac=True, method="L-BFGS-B", options=options)
        return float(result.fun), result.nfev, bool(result.success)

    rows = []
    for f, start in PROBLEMS.values():
        with_gradient, seconds = jax.jit(jax.value_and_grad(f)), []
        for _ in range(4):
            began = time.perf_counter()
            outcome = run(f, with_gradient, start)
            seconds.append(time.perf_counter() - began)
        rows.append([*outcome, seconds[0], np.median(seconds[1:])])
    return rows


def main():
    values, evaluations, claimed, first, seconds = np.transpose(
        [measure("smooth", "solve", contender) for contender in CONTENDERS], (2, 0, 1)
    )
    solved = values - values.min(0) <= 1e-8 * np.maximum(np.abs(values.min(0)), 1)

    def run(c, k):
        mark = "" if solved[c, k] else " ✗"
        return f"{1e3 * seconds[c, k]:,.1f} ms ({evaluations[c, k]:,.0f}){mark}"

    print_table(
        [
            {
                "Method": name,
                f"Solved of {len(PROBLEMS)}": f"{solved[c].sum()}",
                "False successes": f"{np.sum(~solved[c] & (claimed[c] > 0))}",
                "Solved, but not claimed": f"{np.sum(solved[c] & (claimed[c] == 0))}",
                "Time over ours": f"{np.exp(np.log(seconds[c] / seconds[0]).mean()):.1f}×",
                "Median first call": f"{np.median(first[c]):.2f} s",
            }
            for c, name in enumerate(CONTENDERS)
        ]
    )
    print_table(
        [
            {"Problem and size": problem} | {name: run(c, k) for c, name in enumerate(CONTENDERS)}
            for k, problem in enumerate(PROBLEMS)
        ]
    )


if __name__ == "__main__":
    serve([solve], main, peers=["scipy"])
