"""With 1,024 chains: how much sooner than NumPyro's vectorised NUTS does stochax reach an ESS?

NumPyro runs first, with a short warm-up and few draws. stochax then runs at its defaults until its
bulk and tail ESS pass NumPyro's bulk ESS. Each run is a new process, compilation included.
"""

import time

import jax
import numpy as np

import stochax as sx
from benchmarks import posteriors
from benchmarks.contenders import flat_logdensity, scattered_starts, target_of
from benchmarks.harness import measure, print_table, serve

CHAINS, PEER_WARMUP, PEER_DRAWS = 1024, 200, 25
NAMES = ["eight_schools-eight_schools_noncentered", "arK-arK", "mesquite-logmesquite"]


def numpyro(name):
    from numpyro.infer import MCMC, NUTS

    model = posteriors.load(name)
    logdensity, starts = flat_logdensity(model, model.args), scattered_starts(model, 0, CHAINS)
    unflatten = target_of(model, model.args).unflatten
    began = time.perf_counter()
    lengths = {"num_warmup": PEER_WARMUP, "num_samples": PEER_DRAWS, "num_chains": CHAINS}
    kernel = NUTS(potential_fn=lambda position: -logdensity(position))
    mcmc = MCMC(kernel, **lengths, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0), init_params=starts)
    draws = unflatten(np.asarray(mcmc.get_samples(group_by_chain=True)))
    return {"seconds": time.perf_counter() - began, **posteriors.score(name, model.report(draws))}


def stochax(name, ess):
    model = posteriors.load(name)
    settings = {"args": model.args, "constraints": model.constraints, "key": 0}
    began = time.perf_counter()
    fit = sx.sample(model.logdensity, model.init, chains=CHAINS, draws=sx.Until(ess), **settings)
    seconds = time.perf_counter() - began
    return {"seconds": seconds, **posteriors.score(name, model.report(fit.draws))}


def main():
    rows = []
    for name in NAMES:
        peer = measure("many_chains", "numpyro", name)
        ours = measure("many_chains", "stochax", name, round(peer["ess"]))
        posteriors.require_right(name, [ours])
        rows.append(
            {
                "Posterior": posteriors.title(name),
                "NumPyro's seconds": f"{peer['seconds']:.1f}",
                "Its ESS": f"{peer['ess']:,.0f}",
                "Our seconds": f"{ours['seconds']:.1f}",
                "Our ESS": f"{ours['ess']:,.0f}",
                "Sooner by": f"{peer['seconds'] / ours['seconds']:.1f}×",
            }
        )
    print_table(rows)


if __name__ == "__main__":
    serve([numpyro, stochax], main, peers=["numpyro"])
