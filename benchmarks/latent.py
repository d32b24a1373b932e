"""Nine latent Gaussian models from a cold start, beside the release 21d7130, NumPyro and nutpie.

To run a part, set LATENT_MODELS or LATENT_CONTENDERS to names with commas between them,
LATENT_LIMIT to the seconds after which a run is stopped, or LATENT_KEYS to the number of our runs.
"""

import importlib.util
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import stochax as sx
from benchmarks import latent_posteriors
from benchmarks.harness import DOCS, core_count, measure, print_table, serve
from benchmarks.latent_posteriors import is_right, load, moments, score
from benchmarks.posteriors import quantity


def chosen(variable, known):
    names = os.environ.get(variable, ",".join(known)).split(",")
    if unknown := set(names) - set(known):
        sys.exit(f"{variable} has {', '.join(unknown)}. Choose from: {', '.join(known)}.")
    return names


RELEASE, TITLES = "21d7130", {"release": "The release", "numpyro": "NumPyro", "nutpie": "nutpie"}
MODELS = chosen("LATENT_MODELS", latent_posteriors.MODELS)
CONTENDERS = chosen("LATENT_CONTENDERS", ["sample", "approximate", *TITLES])
PEERS = [
    who for who in ("numpyro", "nutpie") if who in CONTENDERS and importlib.util.find_spec(who)
]
LIMIT, KEYS = float(os.environ.get("LATENT_LIMIT", 300)), int(os.environ.get("LATENT_KEYS", 10))
FIRST_KEY = 100
"""No setting was tuned on the keys from this one on."""
QUICK = 30
"""A release that takes fewer seconds is run with three keys, since its time varies much."""
UNTIMED = 20
"""The seconds that a process is allowed beyond the limit, to import and to score."""
STOPPED_ESS = 4000
"""A release that was stopped is credited with this ESS, one for each draw, at the limit."""
OUT_OF_THE_RACE, LEAST_LIMIT = 3, 30
"""A peer is stopped once that ESS would leave it so many times behind, but gets so many seconds."""


def timed(verb, name, key):
    model = load(name)
    jax.devices()
    began = time.perf_counter()
    fit = verb(
        model.logdensity, model.init, args=model.args, constraints=model.constraints, key=key
    )
    facts = {"seconds": time.perf_counter() - began, "warned": bool(fit.warnings)}
    chained = jax.tree.map(lambda x: x[None], fit.draws) if verb is sx.approximate else fit.draws
    return facts, model.report(chained)


def sample(name, key):
    facts, reported = timed(sx.sample, name, key)
    return facts | score(name, reported) | {"source": sx.__file__}


def approximate(name, key):
    facts, reported = timed(sx.approximate, name, key)
    beside = [(quantity(reported, column), *known) for column, known in moments(name).items()]
    errors = [[abs(x.mean() - mean) / sd, abs(x.std() / sd - 1)] for x, mean, _, sd, _ in beside]
    return facts | {"error": float(np.nan_to_num(np.max(errors), nan=np.inf))}


def peer(name, who):
    # These use modules that the release lacks, and its runs load this file too.
    from benchmarks.contenders import make_sampler
    from benchmarks.gradients import nutpie_sampler

    model = load(name)
    if who == "nutpie":
        sampler = nutpie_sampler(model, cores=core_count())
    else:
        sampler = make_sampler("NumPyro diagonal", model)
    began = time.perf_counter()
    try:
        draws, facts = sampler(0, model.args)
    except RuntimeError:  # it found no start, or ran out of memory
        return None
    seconds = facts.get("seconds", time.perf_counter() - began)
    return {"seconds": seconds} | score(name, model.report(draws))


def cold(*arguments, limit=LIMIT):
    """A run in a new process, or None if it gave no result within the limit."""
    run = measure("latent", *arguments, timeout=limit + UNTIMED)
    return run if run and run["seconds"] <= limit else None


def released(name):
    root = DOCS.resolve().parent
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "stochax"], cwd=root)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        path = os.pathsep.join([folder, str(root), *filter(None, [os.environ.get("PYTHONPATH")])])
        with mock.patch.dict(os.environ, PYTHONPATH=path, PYTHONSAFEPATH="1"):
            runs = [cold("sample", name, FIRST_KEY)]
            if runs[0] and runs[0]["seconds"] < QUICK:
                runs += [cold("sample", name, FIRST_KEY + k) for k in (1, 2)]
    assert all(Path(run["source"]).is_relative_to(folder) for run in runs if run)
    return sorted(runs, key=rate)[len(runs) // 2]


def rate(run):
    return run["ess"] / run["seconds"] if run else 0.0


def verdict(run):
    if run is None:
        return "not finished"
    outcome = ("right" if is_right(run) else "wrong") + ", warns" * run.get("warned", False)
    return f"{outcome}; ESS {run['ess']:,.0f} in {run['seconds']:.1f} s"


def race(name):
    """Our median run, the cells of a row, and our rate over the release's."""
    cells, ours, others, ratio = {"Model": name}, None, {}, None
    if "sample" in CONTENDERS:
        runs = [cold("sample", name, key) for key in range(FIRST_KEY, FIRST_KEY + KEYS)]
        good = sum(is_right(r) and not r["warned"] and r["ess"] >= 400 for r in runs if r)
        ours = sorted(runs, key=rate)[(KEYS - 1) // 2]
        cells["Right and quiet"] = f"{good} of {KEYS}"
        cells |= {"Median run": verdict(ours), "ESS a second": f"{rate(ours):,.0f}"}
    if "release" in CONTENDERS:
        others["release"] = released(name)
    limit = min(LIMIT, OUT_OF_THE_RACE * STOPPED_ESS / rate(ours)) if ours else LIMIT
    others |= {who: cold("peer", name, who, limit=max(limit, LEAST_LIMIT)) for who in PEERS}
    cells |= {TITLES[who]: verdict(run) for who, run in others.items()}
    if "sample" in CONTENDERS and "release" in others:
        ratio = rate(ours) / (rate(others["release"]) or STOPPED_ESS / LIMIT)
        cells["Over the release"] = f"{'' if others['release'] else 'over '}{ratio:.1f}×"
    if "sample" in CONTENDERS and PEERS:
        right = [rate(others[who]) for who in PEERS if others[who] and is_right(others[who])]
        cells["Over the better peer"] = f"{rate(ours) / max(right):.1f}×" if right else "–"
    return ours, cells, ratio


def approximation(name, sampled):
    run = cold("approximate", name, 0)
    return {
        "Model": name,
        "Worst error of `approximate`": f"{run['error']:.2f}" if run else "not finished",
        "Quiet": "yes" if run and not run["warned"] else "no",
        "Seconds": f"{run['seconds']:.1f}" if run else "–",
        "Share of the time of `sample`": (
            f"{run['seconds'] / sampled['seconds']:.2f}" if run and sampled else "–"
        ),
    }


def main():
    ours, rows, ratios = zip(*map(race, MODELS), strict=True)
    if len(rows[0]) > 1:
        print_table(rows)
    if None not in ratios:
        mean = statistics.geometric_mean(ratios) if all(ratios) else 0.0
        print(
            f"\nGeometric mean over the release: **{mean:.1f}×**. The least is {min(ratios):.1f}×."
        )
    if "approximate" in CONTENDERS:
        print_table(map(approximation, MODELS, ours))


if __name__ == "__main__":
    serve([sample, approximate, peer], main, peers=PEERS)
