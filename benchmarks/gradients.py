"""ESS a gradient on the ten posteriors, warm-up included, beside nutpie's low-rank metric."""

import inspect
import statistics

import jax
import numpy as np

from benchmarks import posteriors
from benchmarks.contenders import (
    CHAINS,
    DRAWS,
    flat_logdensity,
    scattered_starts,
    stochax_sampler,
    target_of,
)
from benchmarks.harness import measure, print_table, serve

KEYS = 3


def nutpie_sampler(model, cores=1):
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    with_gradient = jax.jit(jax.value_and_grad(flat_logdensity(model, model.args)))
    size = scattered_starts(model, 0).shape[1]

    def evaluate(position):
        value, gradient = with_gradient(position)
        return float(value), np.asarray(gradient)

    compiled = from_pyfunc(
        size,
        lambda: evaluate,
        lambda *_: lambda position: {"x": position},
        [np.dtype(float)],
        [(size,)],
        ["x"],
        make_initial_point_fn=lambda seed: scattered_starts(model, seed)[0],
    )

    def run(key, args):
        settings = {"chains": CHAINS, "draws": DRAWS, "cores": cores, "progress_bar": False}
        if "adaptation" in inspect.signature(nutpie.sample).parameters:
            settings["adaptation"] = "low_rank"
        else:  # the last releases for Python 3.11
            settings["low_rank_modified_mass_matrix"] = True
        trace = nutpie.sample(compiled, seed=key + 1, **settings)
        steps = trace.warmup_sample_stats["n_steps"].sum() + trace.sample_stats["n_steps"].sum()
        draws = target_of(model, args).unflatten(trace.posterior["x"].values)
        return draws, {"gradients": int(steps)}

    return run


def runs(contender, name):
    model = posteriors.load(name)
    run = {"stochax": stochax_sampler, "nutpie": nutpie_sampler}[contender](model)
    found = [run(key, model.args) for key in range(KEYS)]
    return [facts | posteriors.score(name, model.report(draws)) for draws, facts in found]


def main():
    rows, ratios = [], []
    for name in posteriors.names():
        ours, theirs = (measure("gradients", "runs", who, name) for who in ("stochax", "nutpie"))
        posteriors.require_right(name, ours)
        theirs = list(filter(posteriors.is_right, theirs))
        rates = [
            statistics.median([run["ess"] / run["gradients"] for run in own] or [np.nan])
            for own in (ours, theirs)
        ]
        ratios.append(rates[0] / rates[1])
        rows.append(
            {
                "Posterior": posteriors.title(name),
                "ESS in 1,000 gradients": f"{1000 * rates[0]:.0f}",
                "nutpie's": f"{1000 * rates[1]:.0f}" if theirs else "–",
                "Its right runs": f"{len(theirs)} of {KEYS}",
                "Ratio": f"{ratios[-1]:.2f}×" if theirs else "–",
            }
        )
    print_table(rows)
    print(f"\nGeometric mean: **{np.exp(np.nanmean(np.log(ratios))):.2f}×**.")


if __name__ == "__main__":
    serve([runs], main, peers=["nutpie"])
