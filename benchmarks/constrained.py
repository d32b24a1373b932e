"""`subject_to` beside SciPy's SLSQP and trust-constr, which get the same exact derivatives."""

import jax
import numpy as np

import stochax as sx
from benchmarks.harness import measure, print_table, serve
from benchmarks.hock_schittkowski import PROBLEMS

CONTENDERS = ["stochax", "SLSQP", "trust-constr"]


def ours(problem, **settings):
    kinds = {True: sx.optim.Zero, False: sx.optim.NonNegative}
    conditions = [kinds[equality](function) for equality, function in problem.conditions()]
    start, bounds = np.array(problem.start, float), tuple(map(np.array, problem.bounds))
    return sx.minimize(problem.objective, start, bounds=bounds, subject_to=conditions, **settings)


def theirs(problem, method, tolerance):
    from scipy import optimize

    exact, conditions = method == "trust-constr", []
    for equality, function in problem.conditions():
        slopes = {"jac": jax.jit(jax.jacfwd(function))}
        if exact:
            slopes["hess"] = jax.jit(jax.hessian(lambda x, v, g=function: v @ g(x)))
        limit = 0 if equality else np.inf
        conditions.append(optimize.NonlinearConstraint(jax.jit(function), 0, limit, **slopes))
    start = np.array(problem.start, float)
    gradient = jax.jit(jax.grad(problem.objective))
    return optimize.minimize(
        jax.jit(problem.objective),
        start,
        method=method,
        jac=lambda x: np.array(gradient(x)),
        hess=jax.jit(jax.hessian(problem.objective)) if exact else None,
        bounds=optimize.Bounds(*np.broadcast_arrays(*problem.bounds, start)[:2]),
        constraints=conditions,
        tol=tolerance,
        options={"maxiter": 3000},
    )


def outcomes(contender):
    """For each problem, whether it claimed success and whether it was right."""
    found = []
    for problem in PROBLEMS.values():
        if contender == "stochax":
            result = ours(problem)
            found.append([result.converged, problem.is_solved_by(result.x)])
            continue
        for tolerance in (None, 1e-9, 1e-12):
            result = theirs(problem, contender, tolerance)
            if all(outcome := [bool(result.success), problem.is_solved_by(result.x)]):
                break
        found.append(outcome)
    return found


def main():
    rows, numbers = [], np.array(list(PROBLEMS))
    for contender in CONTENDERS:
        claimed, right = np.array(measure("constrained", "outcomes", contender)).T
        rows.append(
            {
                f"Of {len(numbers)}": contender,
                "Solved": str(np.sum(claimed & right)),
                "Claimed, but not the published minimum": ", ".join(
                    map(str, numbers[claimed & ~right])
                )
                or "none",
                "Gave up": ", ".join(map(str, numbers[~claimed])) or "none",
            }
        )
    print_table(rows)


if __name__ == "__main__":
    serve([outcomes], main, peers=["scipy"])
