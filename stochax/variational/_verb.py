"""`approximate`: check the input, fit a normal approximation, and run its diagnostics."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stochax._core.inputs.checks import check_count, require_concrete
from stochax._core.inputs.keys import seed_from
from stochax._core.inputs.values import as_args
from stochax._core.reporting.notices import Notice, issue
from stochax._core.reporting.words import counted, listing
from stochax._core.running.budget import Budget, Spent
from stochax._core.running.machine import check_memory, collecting_later, uninterrupted
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import Key, PyTree, narrowed, snapshot_of
from stochax._core.trees.settings import usual_settings
from stochax._geometry.bijection import Composed
from stochax._geometry.wording import clauses, nesting
from stochax._model.minibatch import check_rows
from stochax._model.model import start_of
from stochax._model.space import Space
from stochax._results.draws import Draws
from stochax.mcmc._engine.programs import Model
from stochax.mcmc._engine.starts import survey
from stochax.mcmc._judging.causes import by_precision
from stochax.mcmc._judging.limits import check_scale
from stochax.mcmc._judging.precision import check_draws_precision
from stochax.mcmc._problem import Problem
from stochax.variational._density import Density
from stochax.variational._fitting import fit_and_judge, is_partial, outlook
from stochax.variational._law import FittedLaw
from stochax.variational._methods import Method, chosen_method
from stochax.variational._nested import traced
from stochax.variational._pool import Pool
from stochax.variational._result import Approximation
from stochax.variational._verdict import HIGHEST_K, Verdict

_SCATTERED = 6
"""How many jittered starts check the scale of the density, and any nested law."""
_EXAMINED = 512


@usual_settings()
def approximate(
    logdensity: Callable[..., Any],
    init: PyTree = None,
    *,
    key: Key | int,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    constraints: PyTree = None,
    dims: Any = None,
    coords: Any = None,
    draws: int = 4000,
    batch_size: int | None = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
    max_evaluations: int | None = None,
) -> Approximation:
    """Fit a normal approximation to a distribution, and correct its draws by importance sampling.

    This is variational inference that needs no tuning and checks its own accuracy. The result warns
    if importance sampling cannot correct the draws, or if the distribution has several modes.

    Args:
        logdensity, init, key, args, constraints, dims, coords, progress: As for `stochax.sample`.
            With `PerChain` as ``init``, each of its points is a start in the search for other
            modes.
        method: A method from `stochax.variational`. The default is `ScoreMatching`, or `ELBO` if
            ``batch_size`` is given.
        draws: How many draws the result has.
        batch_size: The size of a minibatch: how many rows of the data each step of `ELBO` reads.
            The log-density must be a `stochax.Model`.
        max_seconds, max_evaluations: Limits on the call, as for `stochax.sample`.

    Returns:
        An `Approximation`. After Ctrl-C or at a limit it is ``partial``, and holds the fit so far.

    >>> def logdensity(rate, counts):
    ...     return jax.scipy.stats.poisson.logpmf(counts, rate).sum()
    >>> result = sx.approximate(logdensity, 1.0, args=([2, 4, 3, 2],), key=0,
    ...                         constraints=sx.constraints.positive)
    >>> result.draws.shape, round(float(result.draws.mean()), 1), result.warnings
    ((4000,), 3.0, [])
    """
    require_concrete("approximate", "sx.optim.laplace_approximation, which is pure")
    budget = Budget(max_seconds, max_evaluations, bar := Progress(progress))
    init, constraints = start_of(logdensity, init, constraints, args)
    args, draws = snapshot_of(as_args(args)), check_count("draws", draws)
    batch_size = None if batch_size is None else check_count("batch_size", batch_size)
    method, rng = chosen_method(method, batch_size), np.random.default_rng(seed_from(key))
    if logdensity is None:
        raise TypeError("logdensity must be a function of (x, *args); got None.")
    problem = Problem.of(logdensity, init, args, constraints, dims, coords)
    space, subject = problem.space, problem.subject
    if subject.reduction and subject.reduction.moved:
        names = listing(space.layout.names[leaf] for leaf in subject.reduction.moved)
        raise TypeError(f"approximate cannot sum out the discrete {names}. Use sx.sample.")
    each = (space.layout.size + 4 * subject.determined_size) * space.layout.dtype.itemsize
    check_memory(
        draws * each, f"draws={draws:,} of {space.layout.size:,} numbers", "Ask for fewer."
    )

    function = problem.audited(args)
    with bar, np.errstate(all="ignore"):
        with collecting_later():
            density = Density(problem.logdensity, Model(space, args), bar, batch_size)
        given, probes = survey(density, problem.starts, problem.exact, _SCATTERED, rng)
        slips = check_scale(density, function, probes)
        if batch_size:
            check_rows(density.target, batch_size, probes.position[0])
        usable = np.isfinite(given.gradient).all(1)
        starts = np.vstack([problem.starts[usable], probes.position, -problem.starts[:1]])
        budget.charge(density.num_evaluations)
        budget.forecast.expect(lambda: outlook(method, density, draws))
        with budget.in_force():
            pool, verdict, modes, found = fit_and_judge(method, density, starts, draws, rng)

    with uninterrupted(), np.errstate(all="ignore"):
        table = _table(problem, pool, verdict, draws, rng)
        try:
            with budget.in_force():
                found = _with_precision(problem, density, pool, verdict, found)
        except Spent:
            found.append(budget.notice("in its last check", "Raise the limit to finish that."))
        result = Approximation(
            table,
            [*slips, *found],
            subject,
            law=FittedLaw.of(space, _for_jax(pool.law, density)),
            weights=pool.weights,
            gradients=density.num_gradients,
            evaluations=density.num_evaluations,
            account=list(_account(method, density, pool, verdict, draws)),
            constraints=constraints,
            partial=is_partial(found),
            modes=_flat(space, np.reshape([mode.position for mode in modes], (-1, pool.size))),
        )
    issue(result.warnings)
    return result


def _with_precision(
    problem: Problem, density: Density, pool: Pool, verdict: Verdict, found: list[Notice]
) -> list[Notice]:
    """The warnings, led by one of too little precision if there is a sign of that."""
    if is_partial(found):
        return found
    trusted = verdict.resampled or not verdict.doubt
    symptoms = {notice.code for notice in found}
    if np.isneginf(pool.values).any():
        symptoms.add("zero_density")
    # Draws that cannot be corrected may be anywhere, but the weights still point to the mass.
    weighted = verdict if trusted or not pool.weights.ess else verdict._replace(resampled=True)
    table = _table(problem, pool, weighted, _EXAMINED, np.random.default_rng(0))
    precision = check_draws_precision(density, table, pool.values, symptoms)
    if precision.proved:
        return by_precision([*precision.notices, *found])
    return [*precision.notices, *found] if trusted else found


def _table(
    problem: Problem, pool: Pool, verdict: Verdict, draws: int, rng: np.random.Generator
) -> Draws:
    space, layout, first = problem.space, problem.space.layout, 0
    flat = np.empty((draws, layout.size), layout.dtype)
    for z in verdict.noise(pool, draws, rng):
        flat[first : first + len(z)] = _flat(space, pool.law.forward(z)[0])
        first += len(z)
    flat.flags.writeable = False
    order = layout.order_in(problem.written)
    return Draws(layout, order, space.varying(), flat, angles=space.angles())


def _for_jax(law: Composed, density: Density) -> Composed:
    return narrowed(law, density.space.free.dtype) if law.pulls else traced(law, density)


def _flat(space: Space, positions: np.ndarray) -> np.ndarray:
    """The user's points at some positions, as rows."""
    return space.layout.join(space.forward(positions.astype(space.free.dtype))[0])


def _account(
    method: Method, density: Density, pool: Pool, verdict: Verdict, draws: int
) -> Iterator[str]:
    """The sentences that a printed result shows above its table."""
    how = "picked from" if verdict.resampled else "judged by"
    yield (
        f"{method._title}: {counted(draws, 'draw')}, {how} {len(pool):,} weighted proposals; "
        f"{counted(density.num_gradients, 'gradient')}."
    )
    if pool.weights.pareto_k > HIGHEST_K and not verdict.doubt:
        yield ("The high Pareto k is harmless here, since no weight is far above the mean weight.")
    if not pool.law.pulls:
        scores: Any = pool.law.parts[0]
        yield f"{nesting(scores.laplace.structure.effects, density.space.free)}."
    if done := clauses(Composed(pool.law.parts[:-1]), density.space.free):
        yield f"For the fit, {'; '.join(done)}."
