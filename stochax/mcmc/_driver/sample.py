"""`sample`: check the input, start the chains, warm up, draw, and judge the result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stochax._core.arrays import Key, PyTree, is_traced
from stochax._core.checks import check_count, counted
from stochax._core.compiling import check_callable, compile_once
from stochax._core.inputs import as_args
from stochax._core.keys import seed_from
from stochax._core.machine import Threads, core_count
from stochax._core.notices import Notice, issue
from stochax._core.progress import Progress
from stochax.mcmc._driver.chains import Chains, take
from stochax.mcmc._driver.precision import check_precision
from stochax.mcmc._driver.programs import Model, build_programs
from stochax.mcmc._driver.result import Fit
from stochax.mcmc._driver.samples import Samples
from stochax.mcmc._driver.starts import PerChain, check_starts, read_starts, scatter_about
from stochax.mcmc._driver.verdict import judge
from stochax.mcmc._driver.warmup import Warmup
from stochax.mcmc._kernel import Kernel, check_kernel
from stochax.mcmc._kernels.nuts import NUTS

_DEFAULT_CHAINS = 4


def sample(
    logdensity: Callable[..., Any],
    init: PyTree,
    *,
    key: Key | int,
    args: tuple[Any, ...] = (),
    method: Kernel | None = None,
    constraints: PyTree = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int = 1000,
    thin: int = 1,
    progress: bool | None = None,
) -> Fit:
    """Draw from a distribution by Markov chain Monte Carlo, and judge the draws.

    Args:
        logdensity: ``logdensity(x, *args)``: a pure JAX function of one point that returns the log
            of the density, up to a constant.
        init: A point where the density is positive: a number, an array, or any pytree of them. The
            chains start scattered about it. `PerChain` gives each its own start.
        key: An integer or a JAX key. The same key gives the same draws.
        args: A tuple of data. New data of the same shapes compile nothing.
        method: A kernel from `stochax.mcmc`. The default is NUTS. Settings left at ``None`` are
            tuned in warm-up.
        constraints: A member of `stochax.constraints`, or a pytree of them that names parts of
            ``init``, such as ``{"sigma": sx.constraints.positive}``.
        chains: How many chains: 4, or as many as `PerChain` has starts.
        warmup: The steps that each chain takes before its first draw. ``None`` goes on until the
            tuning has settled, within a bound.
        draws: How many draws each chain keeps.
        thin: How many steps it takes for each.
        progress: ``None`` shows a bar in a terminal or a notebook, and nothing in a log. ``True``
            also writes a few lines to a log. ``False`` shows nothing.

    Returns:
        A `Fit`. Its ``warnings`` are also issued as `StochaxWarning`.

    >>> def logdensity(p, counts):
    ...     return jax.scipy.stats.poisson.logpmf(counts, p["rate"]).sum()
    >>> fit = sx.sample(logdensity, {"rate": 1.0}, args=([2, 4, 3, 2],), key=0,
    ...                 constraints={"rate": sx.constraints.positive})
    >>> fit.draws["rate"].shape, round(float(fit.draws["rate"].mean()))
    ((4, 1000), 3)
    """
    exact = isinstance(init, PerChain)
    written = init.positions if exact else init
    if is_traced((written, key, args, method, constraints)):
        raise TypeError(
            "sample drives compiled code from the host, so it cannot run under jit, vmap or grad. "
            "Call it in a Python loop, which compiles once, or use sx.mcmc.scan, which is pure."
        )
    args, seed, method = as_args(args), seed_from(key), NUTS() if method is None else method
    check_callable("logdensity", logdensity, args)
    check_kernel("method", method)
    draws, thin = check_count("draws", draws, maximum=2**62), check_count("thin", thin)
    warmup = None if warmup is None else check_count("warmup", warmup, minimum=0)
    space, starts = read_starts(init, constraints)
    count = _count_chains(chains, len(starts) if exact else None)
    samples = Samples.empty(space, written, count, draws)

    with Progress(progress) as bar, Threads(min(count, 2 * core_count())) as threads:
        kernel, model = method._prepare(space), Model(space, args)
        programs = compile_once(
            build_programs, logdensity, kernel, model, brief=count * draws * thin <= 40_000
        )
        rng = np.random.default_rng(seed)
        keys = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
        running = Chains(programs, kernel, model, keys, threads)

        given = check_starts(running, starts, args, exact)
        probes = scatter_about(running, take(given, 0), max(4, 0 if exact else count), rng)
        running.state = given if exact else take(probes, slice(count))

        tuning = Warmup.begin(running, warmup, probes, movable=not exact)
        bar.start("warm-up", warmup, "steps")
        while tuning.run_window(running, bar):
            pass
        bar.start("sampling", draws, "draws")
        notices = _draw(running, samples, draws, thin, bar)

    samples, num_gradients = samples.finished(), running.num_gradients
    summary = samples.summary()
    notices += check_precision(running, samples, summary)
    notices += judge(samples, summary, tuning.converged)
    fit = Fit(
        samples,
        summary,
        notices,
        method=method,
        num_warmup=tuning.schedule.steps,
        num_gradients=num_gradients,
        moved=tuning.moved,
    )
    issue(notices)
    return fit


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


def _draw(chains: Chains, samples: Samples, draws: int, thin: int, bar: Progress) -> list[Notice]:
    """Fill ``samples``. Ctrl-C keeps the draws so far."""
    divergences = 0
    try:
        for trace in chains.run(draws, thin):
            samples.append(trace, chains.kernel)
            divergences += int(trace.info.diverging.sum())
            note = counted(divergences, "divergence") if divergences else ""
            bar.advance(trace.info.diverging.shape[1], note)
    except KeyboardInterrupt:
        if not samples.filled:
            raise
        done = f"{samples.filled:,} of {counted(draws, 'draw')}"
        return [
            Notice("interrupted", f"The run was interrupted after {done} a chain. Run it again.")
        ]
    return []
