"""The eight hard posteriors as written: how often right, and from how many gradients."""

import statistics

import stochax as sx
from benchmarks import hard_posteriors
from benchmarks.contenders import make_sampler
from benchmarks.gradients import nutpie_sampler
from benchmarks.hard_posteriors import EXPERT_RATES, MODELS, is_right, score
from benchmarks.harness import measure, print_table, serve

KEYS, TIMEOUT = 20, 90


def runs(name):
    model, found = hard_posteriors.load(name), []
    for key in range(KEYS):
        fit = sx.sample(
            model.logdensity, model.init, args=model.args, constraints=model.constraints, key=key
        )
        facts = {"gradients": fit.num_gradients, "warned": bool(fit.warnings)}
        found.append(facts | score(name, model.report(fit.draws)))
    return found


def peer(contender, name):
    model = hard_posteriors.load(name)
    sampler = nutpie_sampler(model) if contender == "nutpie" else make_sampler(contender, model)
    draws, _ = sampler(0, model.args)
    return score(name, model.report(draws))


def verdict(run):
    if run is None:
        return "not finished"
    return f"{'right' if is_right(run) else 'wrong'}, ESS {run['ess']:,.0f}"


def main():
    quality, rates = [], []
    for name in MODELS:
        ours = measure("hard", "runs", name)
        good = sum(is_right(run) and not run["warned"] and run["ess"] >= 400 for run in ours)
        rate = statistics.median(1000 * run["ess"] / run["gradients"] for run in ours)
        rates += [rate / EXPERT_RATES[name]] if name in EXPERT_RATES else []
        peers = [
            measure("hard", "peer", who, name, timeout=TIMEOUT)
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
    print_table(quality)
    print(f"\nGeometric mean over the expert's rate: **{statistics.geometric_mean(rates):.1f}×**.")


if __name__ == "__main__":
    serve([runs, peer], main, peers=["numpyro", "nutpie"])
