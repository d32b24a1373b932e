"""Where the time of a call of `sx.sample` goes, and the least that its gradients could take."""

import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import numpy as np

import stochax as sx
from stochax.mcmc._driver import launch, sample

PHASES = ["tracing", "compiling", "warm-up", "drawing", "diagnostics"]


def timed_sample(*arguments, **settings):
    """A fit, and its seconds in all and by phase. Compiling is the wait after tracing."""
    ends, survey = [], launch.survey

    def traced(*inputs):
        ends.append(time.perf_counter())
        return survey(*inputs)

    class Clock(sample.Progress):
        def start(self, *_, **__):
            ends.append(time.perf_counter())

        __exit__ = start

    with (
        mock.patch.object(launch, "survey", traced),
        mock.patch.object(sample, "Progress", Clock),
    ):
        began = time.perf_counter()
        fit = sx.sample(*arguments, **settings)
        spans = np.diff([began, *ends, time.perf_counter()]).tolist()
    return fit, {"seconds": sum(spans), **dict(zip(PHASES, spans, strict=True))}


def bare_seconds(logdensity, positions, count, values=True):
    """The time of ``count`` gradients in compiled loops, with a thread for each of ``positions``.

    A position with two axes is a batch under ``vmap``.
    """
    with_gradient = jax.value_and_grad(logdensity)
    with_gradient = jax.vmap(with_gradient) if positions.ndim == 3 else with_gradient

    @jax.jit
    def loop(position, turns):
        def turn(_, carry):  # each point depends on the last, so that nothing is hoisted
            value, gradient = with_gradient(carry[0])
            return carry[0] + 1e-30 * gradient, carry[1] + (value.sum() if values else 0)

        return jax.lax.fori_loop(0, turns, turn, (position, 0 * position.sum()))

    def seconds(turns):
        with ThreadPoolExecutor(len(positions)) as threads:
            began = time.perf_counter()
            list(threads.map(lambda start: jax.block_until_ready(loop(start, turns)), positions))
            return time.perf_counter() - began

    turns = count // positions[..., 0].size
    tried = min(turns, 5000, max(100, int(0.3 * 20 / min(seconds(20), seconds(20)))))
    return min(seconds(tried) for _ in range(3)) * turns / tried


def phase_cells(runs, scale=1, digits=2, phases=PHASES):
    """Table cells with the median of each phase, and of the bare gradients."""
    return {
        name.capitalize(): f"{scale * np.median([run[name] for run in runs]):,.{digits}f}"
        for name in [*phases, "bare gradients"]
    }
