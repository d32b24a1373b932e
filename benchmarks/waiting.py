"""How many of the evaluations that vectorised chains make are used. It counts, and times nothing.

The plan for an accelerator is forced, so the counts are those of a GPU on any machine.
"""

import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import stochax as sx
from benchmarks.harness import measure, print_table, serve
from stochax._core.running import execution
from stochax._core.running.progress import Pace
from stochax.mcmc import _scan
from stochax.mcmc._engine.rounds import Rounds

CHAINS = 1024


def logistic():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 8)) + rng.normal(size=(100, 1))
    signs = np.where(rng.logistic(size=100) < x @ rng.normal(size=8) / 2, 1, -1)
    signed = (signs[:, None] * x).astype(np.float32)
    return lambda w: jax.nn.log_sigmoid(signed @ w).sum() - w @ w / 8, np.zeros(8)


def student():
    scales = np.geomspace(0.1, 10, 20, dtype=np.float32)
    return lambda x: -4 * jnp.log1p((x / scales) ** 2 / 7).sum(), np.zeros(20)


MODELS = {"Logistic regression, 8 coefficients": logistic, "Student's t, 20 scales": student}


def count(logdensity, init, method, draws):
    """The evaluations that a run's chains used, and those that it made under vmap."""
    used, made, run = [], [], Rounds.run

    @jax.custom_batching.custom_vmap
    def tally(x):
        return x

    @tally.def_vmap
    def _(size, batched, x):
        jax.debug.callback(lambda: made.append(size))
        return x, True

    def counted(x):
        return logdensity(x) + 0 * tally(jax.lax.stop_gradient(x)).sum()

    def watched(*given):
        for held, trace in run(*given):
            used.append(int(trace.info._evaluations.sum()))
            yield held, trace

    def unhurried(pace):  # an accelerator fills its buffer before the clock would end a call
        pace.work, pace._fixed = 10**6, True

    with (
        mock.patch.object(execution, "_is_accelerator", return_value=True),
        mock.patch.object(Pace, "start", unhurried),
        mock.patch.object(Rounds, "run", watched),
        warnings.catch_warnings(action="ignore"),
    ):
        sx.sample(counted, init, method=method, chains=CHAINS, draws=draws, key=0)
    jax.effects_barrier()
    return sum(used), sum(made)


def share(model, method, draws):
    """The method "waiting" is NUTS with no pauses, as in a plain vmap of its step."""
    pause_of = (lambda *_: None) if method == "waiting" else _scan.pause_of
    with mock.patch.object(_scan, "pause_of", pause_of):
        used, made = count(*MODELS[model](), None if method == "default" else sx.mcmc.NUTS(), draws)
    return f"{used / made:.0%}"


def main():
    columns = {"Default (HMC)": "default", "NUTS": "nuts", "NUTS with no pauses": "waiting"}
    logistic, student = MODELS
    print_table(
        {"Target": model, "Draws": f"{draws:,}"}
        | {title: measure("waiting", "share", model, x, draws) for title, x in columns.items()}
        for model, draws in [(logistic, 1000), (logistic, 100), (student, 1000)]
    )


if __name__ == "__main__":
    serve([share], main, [], x64=False)
