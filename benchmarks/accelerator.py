"""Check and measure every way of sampling on whichever device JAX finds, beside NumPyro.

All is in float32 and is compared with closed forms, so it needs no data. Each case runs in a new
process, and the whole takes under eight minutes. It exits with an error if an answer of stochax is
wrong or missing. ``python -m benchmarks.accelerator main 64`` runs it with 64 times fewer chains
and data sets.
"""

import os
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import stochax as sx
from benchmarks.conjugate import CONSTRAINTS, MOST_ERRORS, Data, logdensity, verdict
from benchmarks.harness import measure, peak_megabytes, print_table, serve

ALL_SECONDS, CASE_SECONDS = 450, 120
CHAINS, SETS, MEMBERS, LATTICE = 1024, 512, 64, 16_384
ROWS, SIZE = 200, 8


def timed(run, standardised):
    """The seconds of a first call of ``run(key)`` and of a second, and the second's verdict."""
    seconds = []
    for key in (0, 1):
        began = time.perf_counter()
        draws = jax.device_get(run(jax.random.key(key)))
        seconds.append(time.perf_counter() - began)
    return {"cold": seconds[0], "warm": seconds[1], **verdict(standardised(draws))}


def sample(data, key, y=None, **settings):
    args = data.x, data.y[0] if y is None else y
    return sx.sample(logdensity, data.init, key=key, args=args, constraints=CONSTRAINTS, **settings)


def plain(_):
    data = Data.simulated(1, ROWS, SIZE)
    found = timed(lambda key: sample(data, key).draws, data.standardised)
    group = np.arange(5000) % 20  # its gradient is a scatter, which a GPU may add in any order

    def grouped(x):
        return norm.logpdf(x[group], np.cos(group), 15).sum()

    first, second = (sx.sample(grouped, np.zeros(20), key=0, draws=100).draws for _ in range(2))
    repeats = "repeats" if np.array_equal(first, second) else "does not repeat"
    return found | {"note": f"The same key {repeats}"}


def under_jit(_):
    data = Data.simulated(1, ROWS, SIZE)
    fit = jax.jit(lambda key, y: sample(data, key, y).draws)
    return timed(lambda key: fit(key, data.y[0]), data.standardised)


def under_vmap(fewer):
    data = Data.simulated(max(MEMBERS // fewer, 2), ROWS, SIZE)
    fit = jax.jit(jax.vmap(lambda key, y: sample(data, key, y).draws))
    return timed(lambda key: fit(jax.random.split(key, len(data.y)), data.y), data.standardised)


def each(fewer):
    data = Data.simulated(SETS // fewer, 40, 2)
    return timed(lambda key: sample(data, key, sx.Each(data.y)).draws, data.standardised)


def many_chains(fewer, method=None):
    data, chains = Data.simulated(1, ROWS, SIZE), CHAINS // fewer
    settings = {"chains": chains, "draws": max(100, 4000 // chains), "method": method}
    return timed(lambda key: sample(data, key, **settings).draws, data.standardised)


def many_nuts(fewer):
    return many_chains(fewer, sx.mcmc.NUTS())


def funnel(_):
    """Warm-up learns coordinates here, from probes that are evaluated on the device."""

    def neal(x):
        return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()

    return timed(
        lambda key: sx.sample(neal, np.zeros(10), key=key).draws, lambda x: x[None, ..., :1] / 3
    )


def keep(fewer):
    size = LATTICE // fewer

    def run(key):
        settings = {"key": key, "keep": lambda x: jnp.stack([x[0], x.sum() / np.sqrt(size)])}
        return sx.sample(lambda x: norm.logpdf(x).sum(), np.zeros(size), **settings).draws

    return timed(run, lambda kept: kept[None]) | {"note": f"{peak_megabytes():,.0f} MB on the host"}


def budget(_):
    """A run that stops at a limit and is then finished, and one that only the clock ends."""
    data, most, kept = Data.simulated(1, ROWS, SIZE), 5000, []

    def run(key):
        stopped = sample(data, key, method=sx.mcmc.HMC(num_steps=5), max_evaluations=most)
        kept.append(stopped.partial and most <= stopped.num_evaluations < most + 4 * 5)
        return stopped.extend().draws

    found, began = timed(run, data.standardised), time.perf_counter()
    endless = sample(data, 0, method=sx.mcmc.HMC(num_steps=5), thin=10**6, max_seconds=2)
    note = f"max_seconds=2 took {time.perf_counter() - began:.1f} s"
    return found | {"right": found["right"] and all(kept) and endless.partial, "note": note}


def approximate(_):
    data, errors = Data.simulated(1, ROWS, SIZE), []

    def run(key):
        settings = {"key": key, "args": (data.x, data.y[0]), "constraints": CONSTRAINTS}
        result = sx.approximate(logdensity, data.init, **settings)
        errors.append(abs(result.log_evidence - data.log_evidence()) / (result.stderr + 1e-3))
        return jax.tree.map(lambda leaf: leaf[None], result.draws)

    found = timed(run, data.standardised)
    return found | {"right": found["right"] and bool(max(errors) < MOST_ERRORS)}


def numpyro(sets, rows, size, chains, draws):
    """NumPyro's NUTS under ``jit``, vectorised over chains and data sets, as suits a GPU."""
    from numpyro.infer import MCMC, NUTS

    data = Data.simulated(sets, rows, size)

    def fit(key, y):
        target = sx.mcmc.Target(logdensity, data.init, args=(data.x, y), constraints=CONSTRAINTS)
        kernel = NUTS(potential_fn=lambda position: -target.at(position).logdensity)
        lengths = {"num_warmup": 500, "num_samples": draws, "num_chains": chains}
        mcmc = MCMC(kernel, **lengths, chain_method="vectorized", progress_bar=False)
        start, key = jax.random.split(key)
        mcmc.run(
            key, init_params=jax.random.uniform(start, (chains, size + 1), minval=-2, maxval=2)
        )
        return target.unflatten(mcmc.get_samples(group_by_chain=True))

    fits = jax.jit(jax.vmap(fit))
    return timed(lambda key: fits(jax.random.split(key, sets), data.y), data.standardised)


def cases(fewer):
    """Each case's title, its function, and the arguments of `numpyro` for the same work.

    Those that compile longest come last.
    """
    members, sets, chains = max(MEMBERS // fewer, 2), SETS // fewer, CHAINS // fewer
    one, many = (1, ROWS, SIZE, 4, 1000), (1, ROWS, SIZE, chains, max(100, 4000 // chains))
    return [
        ("One fit", plain, one),
        (f"{chains:,} chains of the default", many_chains, many),
        (f"{chains:,} chains of NUTS", many_nuts, many),
        ("A funnel", funnel, None),
        (f"`keep`, with {LATTICE // fewer:,} parameters", keep, None),
        ("A budget", budget, None),
        ("`approximate`", approximate, None),
        ("Under `jit`", under_jit, one),
        (f"{members} fits under `vmap`", under_vmap, (members, *one[1:])),
        (f"{sets} data sets with `Each`", each, (sets, 40, 2, 4, 1000)),
    ]


def attempt(deadline, *arguments):
    """What a case measured, or only a note on why it did not."""
    seconds = min(CASE_SECONDS, deadline - time.monotonic())
    try:
        found = measure("accelerator", *arguments, timeout=seconds) if seconds > 1 else None
    except SystemExit as failure:
        print(failure, file=sys.stderr)
        return {"fault": "failed"}
    return found or {"fault": "out of time"}


def described(found):
    """A wrong run has no speed."""
    if not found.get("right"):
        return found.get("fault", "**wrong**") if found else ""
    return f"{found['cold']:.1f} s, then {found['warm']:.2f} s; {found['ess'] / found['warm']:,.0f}"


def main(fewer=1):
    """All of stochax's cases go first, so that only a peer's can be left without time."""
    deadline, listed = time.monotonic() + ALL_SECONDS, cases(fewer)
    ours = [attempt(deadline, case.__name__, fewer) for _, case, _ in listed]
    works = dict.fromkeys(work for _, _, work in listed if work)
    theirs = {work: attempt(deadline, "numpyro", *work) for work in works}
    print("Each cell has the time of a first call and of a second, and the second's ESS a second.")
    print_table(
        {
            "Case": title,
            "stochax": described(found),
            "NumPyro": described(theirs.get(work, {})),
            "Note": found.get("note", ""),
        }
        for (title, _, work), found in zip(listed, ours, strict=True)
    )
    if faults := [
        case[0] for case, found in zip(listed, ours, strict=True) if not found.get("right")
    ]:
        sys.exit(f"\nWrong or missing: {'; '.join(faults)}.")


if __name__ == "__main__":
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the cases need the GPU too
    serve([main, numpyro, *(case for _, case, _ in cases(1))], main, peers=["numpyro"], x64=False)
