"""The samplers that race. Each draws four chains of 1,000 on all cores, from the same log-density.

A sampler is made from a model. It takes a key and the data, and returns draws on the host with what
it measured. The clock covers warm-up, any compilation, and for stochax also its diagnostics.
"""

import functools
import time

import jax
import numpy as np

import stochax as sx
from benchmarks.phases import bare_seconds, timed_sample

CHAINS, DRAWS, PEER_WARMUP = 4, 1000, 1000


def stochax_sampler(model):
    def run(key, args):
        settings = {"args": args, "constraints": model.constraints}
        fit, seconds = timed_sample(model.logdensity, model.init, key=key, **settings)
        return fit.draws, seconds | work_of([fit])

    return run


def jitted_sampler(model):
    @jax.jit
    def program(key, args):
        settings = {"args": args, "constraints": model.constraints}
        return sx.sample(model.logdensity, model.init, key=key, **settings)

    def run(key, args):
        began = time.perf_counter()
        fit = program(key, args)
        draws, converged = jax.device_get(fit.draws), bool(fit.converged)
        return draws, {"seconds": time.perf_counter() - began, "converged": converged}

    return run


def work_of(fits):
    """`Microcanonical` needs no value beside most of its gradients."""
    values = not isinstance(fits[0].method, sx.mcmc.Microcanonical)
    return {"gradients": sum(fit.num_gradients for fit in fits), "values": values}


def target_of(model, args):
    return sx.mcmc.Target(model.logdensity, model.init, args=args, constraints=model.constraints)


def flat_logdensity(model, args):
    target = target_of(model, args)
    return lambda position: target.at(position).logdensity


def scattered_starts(model, key, chains=CHAINS):
    """Unconstrained starts, as Stan scatters them."""
    size = target_of(model, model.args).flatten(model.init).size
    return np.random.default_rng(key).uniform(-2, 2, (chains, size))


def with_limit(model, measured):
    """Add the time that a run's gradients would take with no sampler round them.

    That is the sooner of a thread for each chain, and all chains under ``vmap``.
    """
    starts, logdensity = 0.1 * scattered_starts(model, 0), flat_logdensity(model, model.args)
    work = measured["gradients"], measured["values"]
    bare = min(bare_seconds(logdensity, laid, *work) for laid in (starts, starts[None]))
    return {**measured, "bare gradients": bare}


def peer(model, draw):
    """A sampler from ``draw(key, starts, args)``, which gives unconstrained draws."""

    def run(key, args):
        starts, began = scattered_starts(model, key), time.perf_counter()
        positions = np.asarray(draw(jax.random.PRNGKey(key), starts, args))
        seconds = time.perf_counter() - began
        return target_of(model, args).unflatten(positions), {"seconds": seconds}

    return run


def device_for_each_chain():
    """True on a CPU, which `make_sampler` splits. On fewer accelerators the peers vectorise."""
    return jax.local_device_count() >= CHAINS


def numpyro_sampler(model, dense):
    from numpyro.infer import MCMC, NUTS

    def draw(key, starts, args):
        logdensity = flat_logdensity(model, args)
        kernel = NUTS(potential_fn=lambda position: -logdensity(position), dense_mass=dense)
        lengths = {"num_warmup": PEER_WARMUP, "num_samples": DRAWS, "num_chains": CHAINS}
        layout = "parallel" if device_for_each_chain() else "vectorized"
        mcmc = MCMC(kernel, **lengths, chain_method=layout, progress_bar=False)
        mcmc.run(key, init_params=starts)
        return mcmc.get_samples(group_by_chain=True)

    return peer(model, draw)


def blackjax_chain(model, metric):
    """BlackJAX's warm-up and NUTS, as a pure function of a key, a start and the data."""
    import blackjax

    adapt = functools.partial(
        blackjax.window_adaptation, is_mass_matrix_diagonal=metric == "diagonal"
    )
    adapt = blackjax.window_adaptation_low_rank if metric == "low-rank" else adapt
    no_history = blackjax.adaptation.base.get_filter_adapt_info_fn(adapt_state_keys={"mu_star"})

    def chain(key, start, args):
        logdensity = flat_logdensity(model, args)
        warmup_key, key = jax.random.split(key)
        warmup = adapt(blackjax.nuts, logdensity, adaptation_info_fn=no_history)
        (state, parameters), _ = warmup.run(warmup_key, start, num_steps=PEER_WARMUP)
        kernel = blackjax.nuts(logdensity, **parameters)

        def step(state, key):
            state, _ = kernel.step(key, state)
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, DRAWS))[1]

    return chain


def blackjax_sampler(model, metric):
    chain, axes = blackjax_chain(model, metric), {"in_axes": (0, 0, None)}
    chains = (
        jax.pmap(chain, **axes) if device_for_each_chain() else jax.jit(jax.vmap(chain, **axes))
    )
    return peer(model, lambda key, *rest: chains(jax.random.split(key, CHAINS), *rest))


CONTENDERS = {
    "stochax": stochax_sampler,
    "stochax under jit": jitted_sampler,
    "NumPyro diagonal": functools.partial(numpyro_sampler, dense=False),
    "NumPyro dense": functools.partial(numpyro_sampler, dense=True),
    "BlackJAX diagonal": functools.partial(blackjax_sampler, metric="diagonal"),
    "BlackJAX dense": functools.partial(blackjax_sampler, metric="dense"),
    "BlackJAX low-rank": functools.partial(blackjax_sampler, metric="low-rank"),
}


def make_sampler(contender, model):
    """Start JAX as suits it: the peers need a device for each chain to use every core."""
    if not contender.startswith("stochax"):
        jax.config.update("jax_num_cpu_devices", CHAINS)
    jax.devices()
    return CONTENDERS[contender](model)


def rate(runs):
    """Smallest bulk ESS a second: the median over keys."""
    return np.median([run["ess"] / run["seconds"] for run in runs])


def median(field, runs):
    return np.median([run[field] for run in runs])
