"""The evaluations that the evidence takes, beside dynesty's. A gradient counts as three."""

import warnings

import jax
import numpy as np

from benchmarks.evidence_problems import PROBLEMS
from benchmarks.harness import print_table, serve

GRADIENT = 3


def ours(problem):
    fit = problem.sample(0)
    chains = fit._source.run.chains
    before = chains.num_evaluations, chains.num_gradients
    found = fit.evidence()
    evaluations = fit.num_evaluations + chains.num_evaluations - before[0]
    gradients = fit.num_gradients + chains.num_gradients - before[1]
    return found, evaluations + (GRADIENT - 1) * gradients


def nested(problem):
    import dynesty

    compiled, width = jax.jit(problem.loglikelihood), problem.high - problem.low
    sampler = dynesty.NestedSampler(
        lambda x: float(compiled(x)),
        lambda unit: problem.low + width * unit,
        len(width),
        rstate=np.random.default_rng(0),
    )
    sampler.run_nested(print_progress=False)
    results = sampler.results
    return results.logz[-1], results.logzerr[-1], int(np.sum(results.ncall))


def row(name):
    problem = PROBLEMS[name]()
    (found, cost), (value, error, calls) = ours(problem), nested(problem)
    warns = ", warns" * bool(found.warnings)
    return {
        "Problem": name,
        "By a grid": "–" if problem.exact is None else f"{problem.exact:.3f}",
        "`fit.evidence()`": f"{found.log_evidence:.3f} ± {found.stderr:.3f}{warns}",
        "Evaluations": f"{cost:,}",
        "dynesty": f"{value:.2f} ± {error:.2f}",
        "Its evaluations": f"{calls:,}",
        "Ratio, to the same error": f"{calls * error**2 / (cost * found.stderr**2):.3g}×",
    }


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print_table(map(row, PROBLEMS))


if __name__ == "__main__":
    serve([], main, peers=["dynesty"])
