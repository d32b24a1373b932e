"""Models whose gradients are the cost, beside NumPyro. Each run is a new process."""

import statistics
import sys

import jax
import numpy as np

import stochax as sx
from benchmarks import large_models
from benchmarks.contenders import make_sampler, median, rate, with_limit
from benchmarks.harness import measure, print_table, serve
from benchmarks.phases import phase_cells

KEYS = 3


def run(contender, name, key):
    model = large_models.load(name)
    draws, measured = make_sampler(contender, model)(key, model.args)
    measured = with_limit(model, measured) if contender == "stochax" else measured
    flat = np.concatenate([x.reshape(*x.shape[:2], -1) for x in jax.tree.leaves(draws)], axis=2)
    return {
        **measured,
        "ess": sx.diagnostics.ess(flat).min(),
        "tail": sx.diagnostics.ess(flat, "tail").min(),
        "means": flat.mean((0, 1)).tolist(),
        "errors": sx.diagnostics.mcse(flat).tolist(),
    }


def disagreement(first, second):
    """The largest gap between two runs' means, in standard errors. Chance gives about 4."""
    gaps = np.subtract(first["means"], second["means"])
    return np.max(np.abs(gaps) / np.hypot(first["errors"], second["errors"]))


def worse(runs):
    return rate([run | {"ess": min(run["ess"], run["tail"])} for run in runs])


def main(names=tuple(large_models.MODELS)):
    rows, phases, ratios = [], [], []
    for name in names:
        ours, theirs = (
            [measure("large", "run", contender, name, key) for key in range(KEYS)]
            for contender in ("stochax", "NumPyro diagonal")
        )
        if max(map(disagreement, ours, theirs)) > 5.5:
            sys.exit(f"stochax and NumPyro disagree on {name}, so neither has a speed.")
        ratios.append(rate(ours) / rate(theirs))
        title = {"Model": name.replace("_", " ")}
        phases.append(title | phase_cells(ours, digits=1))
        rows.append(
            {
                **title,
                "Parameters": f"{len(ours[0]['means']):,}",
                "Seconds": f"{median('seconds', ours):.1f}",
                "ESS": f"{median('ess', ours):,.0f}",
                "NumPyro's seconds": f"{median('seconds', theirs):.1f}",
                "Its ESS": f"{median('ess', theirs):,.0f}",
                "Ratio": f"{ratios[-1]:.1f}×",
                "By the worse of bulk and tail": f"{worse(ours) / worse(theirs):.1f}×",
            }
        )
    print_table(rows)
    mean = f"Geometric mean: **{statistics.geometric_mean(ratios):.1f}×**. " * (len(ratios) > 1)
    print(f"\n{mean}Our seconds:")
    print_table(phases)


if __name__ == "__main__":
    serve([run], main, peers=["numpyro"])
