"""Models written with their discrete unknowns, beside sums by hand and two peers. Cold starts."""

import time

import jax
import numpy as np

import stochax as sx
from benchmarks.discrete_models import MODELS
from benchmarks.discrete_peers import for_numpyro, for_pymc
from benchmarks.harness import measure, print_table, serve

SEED, SIZES = 7, (1000, 10_000)
LIMIT, LONG_LIMIT = 60, 180  # seconds for a peer, and for a fit to more rows


def run(name, contender, rows=0):
    """The seconds, and the smallest bulk ESS of the real parameters. Imports are not timed."""
    model = MODELS[name](np.random.default_rng(SEED), *[rows] * bool(rows))
    if contender == "numpyro":
        import numpyro
        import numpyro.contrib.funsor

        numpyro.set_host_device_count(4)
    elif contender == "pymc":
        import pymc
    jax.devices()
    began, warns = time.perf_counter(), False
    if contender == "numpyro":
        kernel = numpyro.infer.NUTS(for_numpyro(name, *model.args))
        mcmc = numpyro.infer.MCMC(
            kernel, num_warmup=1000, num_samples=1000, num_chains=4, progress_bar=False
        )
        mcmc.run(jax.random.key(SEED))
        draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    elif contender == "pymc":
        settings = {
            "chains": 4,
            "cores": 2,
            "progressbar": False,
            "compute_convergence_checks": False,
        }
        draws = pymc.sample(
            model=for_pymc(name, *model.args), random_seed=SEED, **settings
        ).posterior
    else:
        fit = model.sample(summed=contender == "hand", key=SEED)
        draws, warns = fit.draws, bool(fit.warnings)
    seconds = time.perf_counter() - began
    ess = min(sx.diagnostics.ess(np.asarray(draws[k])).min() for k in model.init if k != "z")
    return {"seconds": seconds, "ess": float(ess), "warns": warns}


def row(name):
    ours = measure("discrete", "run", name, "ours")
    rate = ours["ess"] / ours["seconds"]

    def ratio(contender):
        """A peer that runs out of time is granted an ESS of 8,000 in that time."""
        if found := measure("discrete", "run", name, contender, timeout=LIMIT):
            times = rate * found["seconds"] / found["ess"]
            return f"{times:,.0f}×" if times > 100 else f"{times:.2g}×"
        return f"over {rate * LIMIT / 8000:.2g}×"

    larger = {n: measure("discrete", "run", name, "ours", n, timeout=LONG_LIMIT) for n in SIZES}
    return {
        "Model": name.replace("_", " "),
        "Seconds": seconds(ours),
        "ESS": f"{ours['ess']:,.0f}",
        "Over the sum by hand": ratio("hand"),
        "Over NumPyro": ratio("numpyro"),
        "Over PyMC": ratio("pymc"),
        **{f"Seconds for {size:,} rows": seconds(found) for size, found in larger.items()},
    }


def seconds(found):
    if found is None:
        return f"over {LONG_LIMIT}"
    return f"{found['seconds']:.1f}{', warns' * found['warns']}"


if __name__ == "__main__":
    serve([run], lambda: print_table(map(row, MODELS)), peers=["numpyro", "pymc"])
