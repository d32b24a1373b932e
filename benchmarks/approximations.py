"""`approximate` on the ordinary and the hard posteriors, and from a cold start beside its peers."""

import statistics
import time

import jax
import numpy as np

import stochax as sx
from benchmarks import hard_posteriors, posteriors
from benchmarks.contenders import flat_logdensity, target_of
from benchmarks.harness import measure, print_table, serve

KEYS, DRAWS = 5, 4000
ACCURATE, WRONG = 0.1, 0.3
PEERS = {
    "NumPyro": ["laplace", "full 5000 0.1", "full 50000 0.1"],
    "BlackJAX": ["pathfinder 1", "pathfinder 4"],
}
"""Each peer's settings, the quickest first. The first that is accurate counts."""


def load(name):
    return (posteriors if name in posteriors.MODELS else hard_posteriors).load(name)


def error(name, reported):
    """The worst error of a mean, in standard deviations, or of a standard deviation."""
    if name in posteriors.MODELS:
        ours, reference = posteriors.beside_reference(name, reported)
        known = zip(ours.T, reference.mean((0, 1)), reference.std((0, 1)), strict=True)
    else:
        known = ((x, mean, sd) for x, mean, _, sd in hard_posteriors.beside_moments(name, reported))
    errors = [
        [abs(np.mean(x, dtype=float) - mean) / sd, abs(np.std(x) / sd - 1)] for x, mean, sd in known
    ]
    return float(np.nan_to_num(np.max(errors), nan=np.inf))


def run(name, key):
    model = load(name)
    settings = {"args": model.args, "constraints": model.constraints, "key": key}
    jax.devices()
    began = time.perf_counter()
    result = sx.approximate(model.logdensity, model.init, **settings)
    return {
        "seconds": time.perf_counter() - began,
        "gradients": result.num_gradients,
        "error": error(name, model.report(result.draws)),
        "warned": bool(result.warnings),
    }


def runs(name):
    return [run(name, key) for key in range(KEYS)]


def numpyro_draws(logdensity, start, guide, steps=0, rate=0):
    import numpyro
    import optax
    from numpyro.infer import SVI, Trace_ELBO, autoguide, init_to_value

    def model():
        flat = numpyro.distributions.ImproperUniform(
            numpyro.distributions.constraints.real_vector, (), start.shape
        )
        numpyro.factor("density", logdensity(numpyro.sample("x", flat)))

    first, key = init_to_value(values={"x": start}), jax.random.key(0)
    if guide == "laplace":
        law = autoguide.AutoLaplaceApproximation(model, init_loc_fn=first)
        optimizer, steps = numpyro.optim.Minimize(), 1
    else:
        law = autoguide.AutoMultivariateNormal(model, init_loc_fn=first)
        optimizer = optax.adam(optax.cosine_decay_schedule(float(rate), int(steps)))
    fitted = SVI(model, law, optimizer, Trace_ELBO()).run(key, int(steps), progress_bar=False)
    return law.sample_posterior(key, fitted.params, sample_shape=(DRAWS,))["x"]


def blackjax_draws(logdensity, start, _, paths):
    from blackjax.vi import multipathfinder, pathfinder

    @jax.jit
    def single(key):
        state, _ = pathfinder.approximate(key, logdensity, start, maxiter=100)
        return pathfinder.sample(key, state, DRAWS)[0]

    @jax.jit
    def several(key):
        starts = start + jax.random.uniform(key, (int(paths), len(start)), minval=-1)
        algorithm = multipathfinder.as_top_level_api(logdensity)
        state, _ = algorithm.init(key, starts, num_samples=DRAWS // 4, maxiter=100)
        return algorithm.sample(key, state, DRAWS)

    return (single if paths == "1" else several)(jax.random.key(0))


def peer(name, library, setting):
    import blackjax  # noqa: F401 (importing is not timed)
    import numpyro.infer  # noqa: F401

    model = load(name)
    target, draw = (
        target_of(model, model.args),
        {"NumPyro": numpyro_draws, "BlackJAX": blackjax_draws},
    )
    logdensity, start = flat_logdensity(model, model.args), target.flatten(model.init)
    jax.devices()
    began = time.perf_counter()
    try:
        positions = np.asarray(draw[library](logdensity, start, *setting.split()))
    except jax.errors.JaxRuntimeError:  # out of memory
        return {"seconds": time.perf_counter() - began, "error": np.inf}
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "error": error(name, model.report(target.unflatten(positions)))}


def best_of(name, library):
    tried = []
    for setting in PEERS[library]:
        tried.append(found := measure("approximations", "peer", name, library, setting))
        if found["error"] < ACCURATE:
            return f"{found['seconds']:.1f} ({setting})"
    closest = min(tried, key=lambda found: found["error"])
    return f"never: off by {closest['error']:.2g} after {closest['seconds']:.1f}"


def row(name):
    found = measure("approximations", "runs", name)
    quiet = [each["error"] for each in found if not each["warned"]]
    cells = {
        "Posterior": posteriors.title(name),
        "Accurate and quiet": f"{sum(each < ACCURATE for each in quiet)} of {KEYS}",
        "Warned": f"{KEYS - len(quiet)}",
        "Worst quiet error": f"{max(quiet):.2f}" if quiet else "–",
        "Gradients": f"{statistics.median(each['gradients'] for each in found):,}",
        "Seconds": f"{found[0]['seconds']:.1f}",
    }
    peers = PEERS if name in posteriors.MODELS else []
    return cells | {f"{library}'s": best_of(name, library) for library in peers}


def main():
    print_table(map(row, posteriors.names()))
    print_table(map(row, hard_posteriors.MODELS))


if __name__ == "__main__":
    serve([runs, peer], main, peers=["numpyro", "blackjax"])
