"""The hard posteriors from a cold start: as written, beside NumPyro on the expert's form."""

import statistics
import time

import jax

import stochax as sx
from benchmarks import hard_posteriors
from benchmarks.contenders import make_sampler, median
from benchmarks.harness import measure, print_table, serve

KEYS = 3


def ours(name, key):
    model = hard_posteriors.load(name)
    jax.devices()
    began = time.perf_counter()
    sx.sample(model.logdensity, model.init, args=model.args, constraints=model.constraints, key=key)
    return {"seconds": time.perf_counter() - began}


def theirs(name, key):
    model = hard_posteriors.load(name, by_expert=True)
    return make_sampler("NumPyro diagonal", model)(key, model.args)[1]


def main():
    seconds = {}
    for name in hard_posteriors.MODELS:
        pairs = [
            [measure("hard_race", who, name, key) for who in ("ours", "theirs")]
            for key in range(KEYS)
        ]
        seconds[name] = [median("seconds", runs) for runs in zip(*pairs, strict=True)]
    print_table(
        {
            "Posterior": name,
            "Our seconds": f"{own:.1f}",
            "NumPyro's": f"{other:.1f}",
            "Ours over NumPyro's": f"{own / other:.2f}",
        }
        for name, (own, other) in seconds.items()
    )
    mean = statistics.geometric_mean(own / other for own, other in seconds.values())
    print(f"\nGeometric mean: **{mean:.2f}**.")


if __name__ == "__main__":
    serve([ours, theirs], main, peers=["numpyro"])
