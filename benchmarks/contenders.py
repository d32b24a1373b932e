"""One timed run of one sampler on one posterior, in this process. Prints a line of JSON.

    python -m benchmarks.contenders POSTERIOR CONTENDER KEY

The clock starts after the imports and the loading of data, and stops when all draws are on the
host. It covers tracing, compiling and warm-up, and for stochax also its diagnostics. All samplers
get the same unconstrained log-density, in float64, and draw four chains of 1,000 on all cores.
"""

import json
import sys
import time
import warnings

import jax
import numpy as np

import stochax as sx
from benchmarks import posteriors

CHAINS, DRAWS, PEER_WARMUP = 4, 1000, 1000


def stochax_sampler(model):
    def run(key):
        settings = {"args": model.args, "constraints": model.constraints}
        fit = sx.sample(model.logdensity, model.init, key=key, **settings)
        return fit.draws, fit.num_gradients

    return run


def flat_problem(model, chains=CHAINS):
    """The log-density on a vector, a maker of starts as Stan scatters them, and the way back."""
    settings = {"args": model.args, "constraints": model.constraints}
    target = sx.mcmc.Target(model.logdensity, model.init, **settings)
    size = target.flatten(model.init).size

    def starts(key):
        return np.random.default_rng(key).uniform(-2, 2, (chains, size))

    return (lambda position: target.at(position).logdensity), starts, target.unflatten


def device_for_each_chain():
    """True on a CPU, which `main` splits. On fewer accelerators the peers vectorise instead."""
    return jax.local_device_count() >= CHAINS


def numpyro_sampler(model, dense):
    from numpyro.infer import MCMC, NUTS

    logdensity, starts, unflatten = flat_problem(model)

    def run(key):
        kernel = NUTS(potential_fn=lambda position: -logdensity(position), dense_mass=dense)
        lengths = {"num_warmup": PEER_WARMUP, "num_samples": DRAWS, "num_chains": CHAINS}
        layout = "parallel" if device_for_each_chain() else "vectorized"
        mcmc = MCMC(kernel, **lengths, chain_method=layout, progress_bar=False)
        mcmc.run(jax.random.PRNGKey(key), init_params=starts(key))
        return unflatten(np.asarray(mcmc.get_samples(group_by_chain=True))), None

    return run


def blackjax_sampler(model, dense):
    import blackjax

    logdensity, starts, unflatten = flat_problem(model)

    def chain(key, start):
        warmup_key, key = jax.random.split(key)
        warmup = blackjax.window_adaptation(
            blackjax.nuts,
            logdensity,
            is_mass_matrix_diagonal=not dense,
            adaptation_info_fn=blackjax.adaptation.base.get_filter_adapt_info_fn(),
        )
        (state, parameters), _ = warmup.run(warmup_key, start, num_steps=PEER_WARMUP)
        kernel = blackjax.nuts(logdensity, **parameters)

        def step(state, key):
            state, _ = kernel.step(key, state)
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, DRAWS))[1]

    def run(key):
        keys = jax.random.split(jax.random.PRNGKey(key), CHAINS)
        chains = jax.pmap(chain) if device_for_each_chain() else jax.jit(jax.vmap(chain))
        return unflatten(np.asarray(chains(keys, starts(key)))), None

    return run


CONTENDERS = {
    "stochax": stochax_sampler,
    "NumPyro diagonal": lambda model: numpyro_sampler(model, dense=False),
    "NumPyro dense": lambda model: numpyro_sampler(model, dense=True),
    "BlackJAX diagonal": lambda model: blackjax_sampler(model, dense=False),
    "BlackJAX dense": lambda model: blackjax_sampler(model, dense=True),
}


def main(name, contender, key):
    jax.config.update("jax_enable_x64", True)
    if contender != "stochax":  # the peers need a device for each chain to use every core
        jax.config.update("jax_num_cpu_devices", CHAINS)
    warnings.simplefilter("ignore", sx.StochaxWarning)
    model = posteriors.load(name)
    run = CONTENDERS[contender](model)
    jax.devices()

    began = time.perf_counter()
    draws, gradients = run(int(key))
    seconds = time.perf_counter() - began
    score = posteriors.score(name, model.report(draws))
    print(json.dumps({"seconds": seconds, "gradients": gradients, **score}))


if __name__ == "__main__":
    main(*sys.argv[1:])
