"""The eight hard posteriors as written: how often right, at what cost, and beside the peers."""

import statistics
import sys
import time

import jax

import stochax as sx
from benchmarks import hard_posteriors
from benchmarks.contenders import make_sampler, median
from benchmarks.gradients import nutpie_sampler
from benchmarks.hard_posteriors import EXPERT_RATES, MODELS, is_right, score
from benchmarks.harness import measure, print_table, serve

KEYS, COLD_KEYS, TIMEOUT = 20, 2, 40


def runs(name):
    model, found = hard_posteriors.load(name), []
    for key in range(KEYS):
        fit = sx.sample(
            model.logdensity, model.init, args=model.args, constraints=model.constraints, key=key
        )
        facts = {"gradients": fit.num_gradients, "warned": bool(fit.warnings)}
        found.append(facts | score(name, model.report(fit.draws)))
    return found


def cold(contender, name, form, key):
    model = hard_posteriors.load(name, by_expert=form == "expert")
    if contender == "stochax":  # whose phases, with a second compilation, are not the race's
        jax.devices()
        began = time.perf_counter()
        sx.sample(
            model.logdensity, model.init, args=model.args, constraints=model.constraints, key=key
        )
        return {"seconds": time.perf_counter() - began}
    sampler = nutpie_sampler(model) if contender == "nutpie" else make_sampler(contender, model)
    draws, facts = sampler(key, model.args)
    return facts | score(name, model.report(draws))


def verdict(run):
    if run is None:
        return f"over {TIMEOUT} s"
    return f"{'right' if is_right(run) else 'wrong'}, ESS {run['ess']:,.0f}"


def main():
    quality, speed, rates, ratios = [], [], [], []
    for name in MODELS:
        ours = measure("hard", "runs", name)
        good = sum(is_right(run) and not run["warned"] and run["ess"] >= 400 for run in ours)
        rate = statistics.median(1000 * run["ess"] / run["gradients"] for run in ours)
        rates += [rate / EXPERT_RATES[name]] if name in EXPERT_RATES else []
        peers = [
            measure("hard", "cold", who, name, "written", 0, timeout=TIMEOUT)
            for who in ("NumPyro diagonal", "nutpie")
        ]
        quality.append(
            {
                "Posterior": name,
                "Right and quiet": f"{good} of {KEYS}",
                "Wrong and quiet": str(sum(not (is_right(run) or run["warned"]) for run in ours)),
                "ESS in 1,000 gradients": f"{rate:.1f}",
                "Over the expert's": f"{rates[-1]:.1f}×" if name in EXPERT_RATES else "–",
                "NumPyro": verdict(peers[0]),
                "nutpie": verdict(peers[1]),
            }
        )
        pairs = [
            [
                measure("hard", "cold", who, name, form, key)
                for who, form in [("stochax", "written"), ("NumPyro diagonal", "expert")]
            ]
            for key in range(COLD_KEYS)
        ]
        seconds, theirs = (median("seconds", own) for own in zip(*pairs, strict=True))
        ratios.append(seconds / theirs)
        speed.append(
            {
                "Posterior": name,
                "Our seconds, as written": f"{seconds:.1f}",
                "NumPyro's, on the expert's form": f"{theirs:.1f}",
                "Ratio": f"{ratios[-1]:.2f}",
            }
        )
        print(quality[-1], speed[-1], file=sys.stderr, flush=True)
    print_table(quality)
    print(f"\nGeometric mean over the expert's rate: **{statistics.geometric_mean(rates):.1f}×**.")
    print_table(speed)
    print(
        f"\nGeometric mean of the ratios of seconds: **{statistics.geometric_mean(ratios):.2f}**."
    )


if __name__ == "__main__":
    serve([runs, cold], main, peers=["numpyro", "nutpie"])
