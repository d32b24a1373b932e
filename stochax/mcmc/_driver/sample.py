"""`sample`: check the input, and run on one data set or on many."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from stochax._core.inputs.calls import check_signature
from stochax._core.inputs.checks import check_count
from stochax._core.inputs.each import DataSets, holds_each
from stochax._core.inputs.keys import key_words, seed_from
from stochax._core.inputs.values import as_args
from stochax._core.running.budget import Budget
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import Key, PyTree, copy_of, is_transforming, snapshot_of
from stochax._core.trees.settings import usual_settings
from stochax._model.model import Imported, start_of
from stochax._results.paths import as_folder, as_path
from stochax.mcmc._driver.batch import Batch
from stochax.mcmc._driver.launch import launch
from stochax.mcmc._driver.plan import DEFAULT_CHAINS, Lengths, Plan
from stochax.mcmc._driver.result import Fit
from stochax.mcmc._driver.traced import refuse_under_a_trace, sample_traced
from stochax.mcmc._judging.until import Until, check_draws
from stochax.mcmc._kernel import Kernel, check_kernel
from stochax.mcmc._problem import Problem
from stochax.mcmc._starts import Approximated, Learned, Prepared
from stochax.mcmc._warmup.schedule import Warmup


class _Default(int):
    """A number that the user did not give, so that warm-up may choose another."""


_UNTHINNED = _Default(1)


@usual_settings()
def sample(
    logdensity: Callable[..., Any] | None,
    init: PyTree = None,
    *,
    key: Key | int,
    args: tuple[Any, ...] = (),
    method: Kernel | None = None,
    constraints: PyTree = None,
    dims: Any = None,
    coords: Any = None,
    chains: int | None = None,
    warmup: int | Warmup | None = None,
    draws: int | Until = 1000,
    thin: int = _UNTHINNED,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
    reduce: Callable[[Fit, int], Any] | None = None,
    max_seconds: float | None = None,
    max_evaluations: int | None = None,
    keep: Sequence[str] | Callable[[PyTree], PyTree] | None = None,
) -> Any:
    """Draw from a distribution by Markov chain Monte Carlo, and check the draws' convergence.

    It also runs under ``jit`` and ``vmap``. It cannot warn there, so read the fit's ``converged``.

    Args:
        logdensity: ``logdensity(x, *args)``: a pure JAX function of one point that returns the log
            of the density, up to a constant. Pass a `Model` if you want ``fit.loo()``. A model from
            `from_numpyro` or `from_pymc` needs no ``init`` or ``constraints``.
        init: A point where the density is positive: a number, an array, or any pytree of them. The
            chains start at random points around it. `PerChain` gives each chain its own start. An
            earlier fit, or a result of `approximate`, starts the chains at its draws, and supplies
            its constraints and labels. Under ``jit``, a fit also supplies its learned coordinates.
        key: An integer or a JAX key. The same key gives the same draws.
        args: A tuple of data: arrays, pytrees of them, or data frames. New data of the same shapes
            need no recompilation. To fit many data sets, wrap the parts that differ in `Each`.
        method: A kernel from `stochax.mcmc`. Settings left at ``None`` are tuned in warm-up. The
            default is `NUTS`, with two exceptions. From 128 chains on it is `HMC`. For many
            parameters, large data or many data sets it is `Microcanonical`, and warm-up changes
            back to `NUTS` if the target proves hard. A function with no gradient gets
            [a fitted proposal or a random walk](../solvers.md).
        constraints: A member of `stochax.constraints`, or a pytree of them that names parts of
            ``init``, such as ``{"sigma": sx.constraints.positive}``.
        dims: Names for the axes of parameters, as in ``{"effect": "county"}``, with a list for
            several axes.
        coords: Labels along those axes, as in ``{"county": names}``. They name the entries in
            tables, warnings, plots, saved files and ArviZ.
        chains: How many chains to run. The default is 4, or as many as `PerChain` has starts.
        warmup: How many steps each chain takes before its first draw. ``None`` goes on until the
            tuning has settled, up to a limit. Warm-up also reparameterises funnels and curved
            ridges; pass a `Warmup` to turn that off.
        draws: How many draws each chain keeps, or an `Until` to reach an effective sample size.
        thin: How many steps a chain takes for each draw that it keeps. If neither ``thin`` nor
            ``warmup`` is given and the chains still mix slowly after warm-up, it rises to at most
            16.
        progress: ``None`` shows a bar in a terminal or a notebook, and one line anywhere if the run
            will be slow. ``True`` also writes a few lines to a log. ``False`` shows nothing.
        checkpoint: A file to save to as the run goes. If the file exists, the run resumes from it,
            and gives the same draws as an uninterrupted run. With `Each` it is a folder.
        devices: The JAX devices to share the chains between, or how many local ones. The default
            is all local accelerators, or else all cores. With ``jax.distributed``, pass
            ``jax.devices()`` in every process.
        reduce: With `Each`, a function ``reduce(fit, index)`` that is called as each data set is
            done. The arrays that it returns are kept in place of the fit, so that memory stays
            small.
        max_seconds: Stop after about this long, compiling and warm-up included. The draws so far
            are then judged, which takes a little longer.
        max_evaluations: Stop once the log-density has been evaluated this often, with or without
            its gradient. Each chain may finish its step. With `Each`, both limits are for all the
            data sets together.
        keep: What to store and summarise of each draw, to save memory: a list of names of
            parameters or deterministic values, or a JAX function of one point. The checks still
            cover every parameter.

    Returns:
        A `Fit`, or with `Each` a `Fits`. Its ``warnings`` are also issued as `StochaxWarning`.
        Ctrl-C or a limit returns the draws so far, in a fit that is ``partial``.

    >>> def logdensity(p, counts):
    ...     return jax.scipy.stats.poisson.logpmf(counts, p["rate"]).sum()
    >>> fit = sx.sample(logdensity, {"rate": 1.0}, args=([2, 4, 3, 2],), key=0,
    ...                 constraints={"rate": sx.constraints.positive})
    >>> fit.draws["rate"].shape, round(float(fit.draws["rate"].mean()))
    ((4, 1000), 3)
    """
    if traced := is_transforming():
        steered = {"checkpoint": checkpoint, "devices": devices}
        steered |= {"max_seconds": max_seconds, "max_evaluations": max_evaluations}
        refuse_under_a_trace(args, draws, steered)
    budget = Budget(max_seconds, max_evaluations, bar := Progress(progress))
    known, learned = None, Learned()
    if isinstance(init, Prepared):
        if constraints is None and not isinstance(logdensity, Imported):
            constraints = init._constraints
        count = DEFAULT_CHAINS if chains is None else check_count("chains", chains)
        learned = init._learned() if traced else learned
        init, known = Approximated(init._points(count)), init._labels
    init, constraints = start_of(logdensity, init, constraints, args)
    sets = DataSets(args) if holds_each(args) else None
    # Under jit, data that went to the device would be traced, and so could not be audited.
    args = (
        sets.at(0, checked=False) if sets else (copy_of if traced else snapshot_of)(as_args(args))
    )
    if reduce is not None:
        if sets is None:
            raise ValueError("reduce is for many data sets. Wrap them in sx.Each, or leave it out.")
        check_signature("reduce", reduce, "fit", "index")
    seed = key_words(key) if traced else seed_from(key)
    warmup = warmup if isinstance(warmup, Warmup) else Warmup(warmup)
    lengths = Lengths(warmup, check_draws(draws), check_count("thin", thin), thin is not _UNTHINNED)
    if method is not None:
        check_kernel("method", method)
    if logdensity is None and (method is None or method._needs_density):
        raise TypeError("logdensity may be None only for Gibbs with an update for every block.")
    given = logdensity, init, args, constraints, dims, coords, method, known, keep
    problem = Problem.of(*given, varies=sets.varies if sets else None)
    plan = Plan.of(
        problem,
        args,
        method=method,
        chains=chains,
        lengths=lengths,
        devices=devices,
        repeated=bool(sets),
    )
    if traced:
        return sample_traced(plan, args, seed, learned)
    if sets is None:
        path = None if checkpoint is None else as_path("checkpoint", checkpoint)
        return launch(plan, args, seed, path, bar, budget)
    folder = None if checkpoint is None else as_folder("checkpoint", checkpoint)
    return Batch(plan, sets, seed, folder, reduce, budget).run(bar)
