"""`minimize` at its defaults beside SciPy's L-BFGS-B, which gets the same compiled gradient."""

import time

import jax
import numpy as np

import stochax as sx
from benchmarks.harness import measure, print_table, serve
from benchmarks.smooth_problems import PROBLEMS

TIGHT = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 20_000, "maxfun": 20_000}
CONTENDERS = ["stochax", "L-BFGS-B", "tight"]


def solve(contender):
    from scipy.optimize import minimize

    def run(f, with_gradient, start):
        if contender == "stochax":
            result = sx.minimize(f, start)
            return float(result.value), result.num_evaluations, result.converged
        options = TIGHT if contender == "tight" else {}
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

    def row(title, cell):
        return {"Problem and size": title} | {name: cell(c) for c, name in enumerate(CONTENDERS)}

    def run(c, k):
        return f"{1e3 * seconds[c, k]:,.1f} ms, {evaluations[c, k]:,.0f}" + " ✗" * int(
            ~solved[c, k]
        )

    print_table(
        [
            *(row(name, lambda c, k=k: run(c, k)) for k, name in enumerate(PROBLEMS)),
            row("solved", lambda c: f"{solved[c].sum()}"),
            row("false successes", lambda c: f"{np.sum(~solved[c] & (claimed[c] > 0))}"),
            row("solved, but not claimed", lambda c: f"{np.sum(solved[c] & (claimed[c] == 0))}"),
            row(
                "time, geometric mean",
                lambda c: f"{np.exp(np.log(seconds[c] / seconds[0]).mean()):.1f}×",
            ),
            row("median first call", lambda c: f"{np.median(first[c]):.2f} s"),
        ]
    )


if __name__ == "__main__":
    serve([solve], main, peers=["scipy"])
