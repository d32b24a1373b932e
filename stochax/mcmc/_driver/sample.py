"""`sample`: check the input, start the chains, warm up, draw, and judge the result."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from stochax._core.auditing.audit import audit
from stochax._core.auditing.binding import Bound
from stochax._core.compiling.cache import user_code
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.checks import check_count, require_concrete
from stochax._core.inputs.keys import draw_key_words, seed_from
from stochax._core.inputs.values import as_args
from stochax._core.running.execution import Execution
from stochax._core.running.machine import collecting_later
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import AnyArray, Key, PyTree, snapshot_of
from stochax._core.trees.settings import usual_settings
from stochax._model.target import Target, checked_logdensity
from stochax._results.archive import as_path
from stochax.mcmc._driver.job import Job
from stochax.mcmc._driver.result import Fit
from stochax.mcmc._driver.run import Run
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.programs import Compiler, Model
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._engine.starts import MANY_CHAINS, count_superchains, place_chains
from stochax.mcmc._engine.warmup import Adaptation
from stochax.mcmc._judging.limits import check_scale
from stochax.mcmc._judging.until import Until, check_draws
from stochax.mcmc._kernel import Kernel, check_kernel
from stochax.mcmc._kernels.hmc import HMC
from stochax.mcmc._kernels.nuts import NUTS
from stochax.mcmc._kernels.own_code import exercise, jittered, needs_density
from stochax.mcmc._saving.checkpoint import Checkpoint
from stochax.mcmc._saving.identity import Call
from stochax.mcmc._starts import PerChain, read_starts
from stochax.mcmc._warmup.prepare import prepare
from stochax.mcmc._warmup.schedule import Warmup

_DEFAULT_CHAINS = 4


class _Default(int):
    """A number that the user did not give, so that warm-up may choose another."""


_UNTHINNED = _Default(1)


@usual_settings()
def sample(
    logdensity: Callable[..., Any] | None,
    init: PyTree,
    *,
    key: Key | int,
    args: tuple[Any, ...] = (),
    method: Kernel | None = None,
    constraints: PyTree = None,
    chains: int | None = None,
    warmup: int | Warmup | None = None,
    draws: int | Until = 1000,
    thin: int = _UNTHINNED,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
) -> Fit:
    """Draw from a distribution by Markov chain Monte Carlo, and judge the draws.

    Args:
        logdensity: ``logdensity(x, *args)``: a pure JAX function of one point that returns the log
            of the density, up to a constant.
        init: A point where the density is positive: a number, an array, or any pytree of them. The
            chains start scattered about it. `PerChain` gives each its own start.
        key: An integer or a JAX key. The same key gives the same draws.
        args: A tuple of data. New data of the same shapes compile nothing.
        method: A kernel from `stochax.mcmc`. The default is `NUTS`, or `HMC` from 128 chains on.
            Settings left at ``None`` are tuned in warm-up.
        constraints: A member of `stochax.constraints`, or a pytree of them that names parts of
            ``init``, such as ``{"sigma": sx.constraints.positive}``.
        chains: How many chains: 4, or as many as `PerChain` has starts.
        warmup: The steps that each chain takes before its first draw. ``None`` goes on until the
            tuning has settled, within a bound. Warm-up also reparameterises funnels and curved
            ridges, which a `Warmup` can turn off.
        draws: How many draws each chain keeps, or an `Until`.
        thin: How many steps it takes for each. If neither this nor ``warmup`` is given, a target
            that stays hard after warm-up gets up to 16.
        progress: ``None`` shows a bar in a terminal or a notebook, and nothing in a log. ``True``
            also writes a few lines to a log. ``False`` shows nothing.
        checkpoint: A file to save to as the run goes. If it exists, the run resumes from it, and
            gives the draws that it would have given unbroken.
        devices: The JAX devices to share the chains between, or how many local ones. The default
            is all local accelerators, or else all cores. With ``jax.distributed``, pass
            ``jax.devices()`` in every process.

    Returns:
        A `Fit`. Its ``warnings`` are also issued as `StochaxWarning`. Ctrl-C returns one that is
        ``partial``, with the draws so far.

    >>> def logdensity(p, counts):
    ...     return jax.scipy.stats.poisson.logpmf(counts, p["rate"]).sum()
    >>> fit = sx.sample(logdensity, {"rate": 1.0}, args=([2, 4, 3, 2],), key=0,
    ...                 constraints={"rate": sx.constraints.positive})
    >>> fit.draws["rate"].shape, round(float(fit.draws["rate"].mean()))
    ((4, 1000), 3)
    """
    require_concrete("sample", "sx.mcmc.scan, which is pure")
    exact = isinstance(init, PerChain)
    written = init.positions if exact else init
    args, seed, bar = snapshot_of(as_args(args)), seed_from(key), Progress(progress)
    draws, thinned, thin = check_draws(draws), thin is not _UNTHINNED, check_count("thin", thin)
    warmup = warmup if isinstance(warmup, Warmup) else Warmup(warmup)
    if method is not None:
        check_kernel("method", method)
    if logdensity is None and (method is None or needs_density(method)):
        raise TypeError("logdensity may be None only for Gibbs with an update for every block.")
    logdensity = checked_logdensity(logdensity, args)
    space, starts = read_starts(init, constraints, method or NUTS(), args)
    logdensity = Frozen(logdensity, space.layout.zeros(), *args)
    slips = audit("logdensity", logdensity, space.layout.zeros(), args)
    count = _count_chains(chains, len(starts) if exact else None)
    method = method or (HMC() if count >= MANY_CHAINS else NUTS())

    superchains = count_superchains(starts, exact, count, bool(jittered(method, space).all()))
    samples = Samples.empty(space, written, count, superchains)
    samples.reserve(10 if isinstance(draws, Until) else draws)
    kernel, model = prepare(method, space), Model(space, args)
    execution = Execution.plan(count, kernel._traits(space).lockstep, devices, args)
    code = user_code(method, functools.partial(_exercise, logdensity), starts[0], model)
    call = Call(logdensity, model, method, code, starts, seed.entropy, count, warmup, thin)
    file = None
    if checkpoint is not None:
        file = Checkpoint(as_path("checkpoint", checkpoint), shared=execution.spans_processes)

    with file.opened() if file else contextlib.nullcontext():
        if file and file.stored:
            file.stored.check_settings(file.path, call)
        rng = np.random.default_rng(seed)
        compiler = Compiler(logdensity, code, execution)
        with collecting_later():
            running = Chains(compiler, method, kernel, model, draw_key_words(rng, count), thin)
        call.probes = place_chains(running, starts, exact, superchains, rng)
        slips = check_scale(running, Bound("logdensity", logdensity, args, slips), call.probes)
        running.wait()
        if file:  # any earlier save is now complete, in all processes
            file.refresh()
        tuning = Adaptation.begin(running, warmup, call.probes, not exact, thinned)
        job = Job(Run(running, tuning, samples, thin, slips), call, file)
        return Fit(job, *job.advance(draws, 0, bar))


def _exercise(logdensity: Frozen, method: Kernel, position: AnyArray, model: Model) -> PyTree:
    return exercise(method, position, Target._on(model.space, logdensity, model.args))


def _count_chains(chains: int | None, starts: int | None) -> int:
    if chains is None:
        return starts or _DEFAULT_CHAINS
    chains = check_count("chains", chains)
    if starts not in (None, chains):
        raise ValueError(
            f"chains={chains}, but PerChain holds {starts} starts. Leave `chains` out, or give "
            "each chain one start along the leading axis."
        )
    return chains
