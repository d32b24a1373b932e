"""The calls that a black box of six parameters gets, beside emcee and SciPy."""

import warnings

import jax
import numpy as np
from scipy import optimize

import stochax as sx
from benchmarks.harness import print_table, serve
from benchmarks.outside_problems import CURVES, Counted, curve

SEED, WALKERS, STEPS, BURN_IN = 7, 32, 3000, 300


def ours(logdensity, start):
    fit = sx.sample(logdensity.boxed, start, key=SEED)
    return logdensity.calls / fit.summary()["ess_bulk"].min(), bool(fit.warnings)


def by_emcee(logdensity, start, move):
    import emcee

    sampler = emcee.EnsembleSampler(WALKERS, 6, logdensity, moves=getattr(emcee.moves, move)())
    sampler.random_state = np.random.RandomState(SEED).get_state()
    sampler.run_mcmc(start + 0.01 * np.random.default_rng(SEED).normal(size=(WALKERS, 6)), STEPS)
    draws = sampler.get_chain(discard=BURN_IN).swapaxes(0, 1)
    return logdensity.calls / sx.diagnostics.ess(draws).min()


def row(name):
    residuals, start = curve(name, SEED)

    def logdensity():
        return Counted(lambda x: -np.sum(residuals(x) ** 2) / 2)

    cost, warns = ours(logdensity(), start)
    peers = {x: by_emcee(logdensity(), start, x) for x in ("StretchMove", "DEMove", "KDEMove")}
    best = min(peers, key=peers.get)
    first, second = (Counted(residuals, residuals(start).shape) for _ in range(2))
    found, known = sx.least_squares(first.boxed, start), optimize.least_squares(second, start)
    assert found.converged
    assert found.value < known.cost + 1e-4
    return {
        "Curve": name,
        "Calls for an effective draw": f"{cost:.1f}{', warns' * warns}",
        **{move.removesuffix("Move"): f"{each:.1f}" for move, each in peers.items()},
        "Ours over the best": f"{cost / peers[best]:.2f}",
        "Calls of `least_squares`": f"{first.calls}",
        "SciPy's": f"{second.calls}",
    }


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print_table(map(row, CURVES))


if __name__ == "__main__":
    serve([], main, peers=["emcee", "scipy"])
