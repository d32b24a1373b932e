"""The default method: choose among quadrature, a proposal at the peaks, and Sobol points.

Here ``ruled`` is an estimate by a quadrature rule, and ``sampled`` is one from random points.
"""

import jax
import numpy as np

from stochax._core.auditing.binding import Bound
from stochax._core.trees.arrays import AnyArray, is_transforming, namespace
from stochax._core.trees.records import replace
from stochax.distributions._law import Law
from stochax.integration._estimate import Estimate
from stochax.integration._job import Job
from stochax.integration._methods import (
    Automatic,
    Importance,
    Method,
    MonteCarlo,
    SelfNormalized,
    Sobol,
)
from stochax.integration._peaks.doubts import Doubt, with_doubts
from stochax.integration._peaks.fitting import fitted_mixture, search_terms
from stochax.integration._quadrature.run import MOST_DIMENSIONS, fewest_evaluations
from stochax.integration._region import Region
from stochax.integration._run import unmet_tolerance
from stochax.integration._sobol import MAX_DIMENSION

_LEAST_TO_CHOOSE, _MOST_TO_ADAPT = 2**13, 1000
_LEAST_TO_SEARCH, _MOST_TO_SEARCH = 2**14, 64
_CHECK, _MOST_IN_BOXES = 2**14, 2**20


def searched(job: Job, n: int) -> Job:
    """The job with the peaks of f, if it is a sum of terms, for quadrature and points to share."""
    found = _may_search(job, n) and search_terms(job.problem, job.words, n, job.batch)
    return job.after(found.evaluations)._replace(search=found) if found else job


def by_default(job: Job, n: int) -> Estimate:
    job, region = searched(job, n), job.problem.source
    small_box = isinstance(region, Region) and region.dimension <= MOST_DIMENSIONS
    if not small_box or n < 4 * fewest_evaluations(region.dimension):
        return _by_points(job, n)
    return _on_a_line(job, n) if region.dimension == 1 else _in_boxes(job, n)


def _on_a_line(job: Job, n: int) -> Estimate:
    """Quadrature in one dimension, with random points as a fallback where it does not converge."""
    if is_transforming():  # under vmap, every member of the batch would pay for a fallback
        return job.by_quadrature(n)
    ruled = job.by_quadrature(n // 2)
    if (blank := ruled._findings["blank"]).any():  # zero at every node: search more finely
        budget = min(n // 2, n * 7 // 8 - ruled.num_evaluations)
        deeper = job._replace(spent=ruled.num_evaluations).by_quadrature(budget, deep=True)
        found = deeper._findings["blank"].sum() < blank.sum()
        ruled = deeper if found else ruled._after(deeper.num_evaluations - ruled.num_evaluations)
    precise = ruled._findings["doubt"].max() < max(1e-6, 300 * job.eps)
    if (precise or job.tolerance) and not ruled._is_doubted():
        return ruled
    return _better(ruled, _by_points(job._replace(spent=ruled.num_evaluations), n), job.eps)


def _in_boxes(job: Job, n: int) -> Estimate:
    """Two or three dimensions. Quadrature can miss what random points find, so both are run."""
    budget = min(n // 4, _MOST_IN_BOXES)
    ruled = job.by_quadrature(budget)
    if is_transforming():  # quadrature's count is traced, so the points leave it all its budget
        return _better_traced(ruled, _by_points(job.after(budget), n)._after(-budget), job.eps)
    job = job._replace(spent=ruled.num_evaluations)
    if not job.tolerance or ruled._is_doubted():
        return _better(ruled, _by_points(job, n), job.eps)

    # Quadrature has met the tolerance, so a short run of points only has to confirm its value.
    check = _by_points(job._replace(tolerance=None), min(n, job.spent + _CHECK))
    if (better := _better(ruled, check, job.eps, any_width=True)) is not check:
        return better
    if n - check.num_evaluations >= _CHECK:
        return _by_points(job._replace(spent=check.num_evaluations), n)
    return check._noting(*unmet_tolerance(check._stage()[1], *job.tolerance))


def _compared(ruled: Estimate, sampled: Estimate, eps: float) -> tuple[AnyArray, ...]:
    """Quadrature's estimate against that of random points.

    Returns:
        Whether quadrature gave a usable value, and whether its intervals are the narrower. Then,
        for each output, whether the two values disagree, and whether the points found more.
    """
    xp, found, layout = namespace(ruled, sampled), ruled._findings, ruled._about.layout
    ours, theirs = ([layout.ravel(x) for x in (e.value, *e.interval)] for e in (ruled, sampled))
    usable = ~(found["undefined"] | found["unresolved"]).any() & ~found["blank"].all()
    with np.errstate(invalid="ignore"):
        bound, margin = ((high - low) / 2 for _, low, high in (ours, theirs))
        narrower = ((bound <= margin) | (found["doubt"] < 100 * eps)).all()
        apart = xp.abs(ours[0] - theirs[0]) > bound + 4 * margin
    return usable, narrower, apart, xp.abs(theirs[0]) > xp.abs(ours[0])


def _better(ruled: Estimate, sampled: Estimate, eps: float, any_width: bool = False) -> Estimate:
    """Quadrature's estimate if it is the narrower and the points do not contradict it.

    Points that have a warning of their own win only by finding more of the integral. The count of
    evaluations in ``sampled`` must already include quadrature's.
    """
    usable, narrower, apart, found_more = _compared(ruled, sampled, eps)
    if sampled._is_doubted() and not ruled._is_doubted():
        any_width, apart = True, apart & found_more
    if not (usable and (narrower or any_width)) or apart.any():
        return sampled
    ruled = replace(ruled, _findings=ruled._findings | sampled._findings)
    return ruled._after(sampled.num_evaluations - ruled.num_evaluations)


def _better_traced(ruled: Estimate, sampled: Estimate, eps: float) -> Estimate:
    """`_better` under a trace, where warnings cannot be read and the choice is an array."""
    xp, (usable, narrower, apart, _) = namespace(ruled, sampled), _compared(ruled, sampled, eps)
    chosen = usable & narrower & ~apart.any()
    value, stderr, interval = jax.tree.map(
        lambda ours, theirs: xp.where(chosen, ours, theirs)[()],
        *((each.value, each.stderr, each.interval) for each in (ruled, sampled)),
    )
    findings = ruled._findings | sampled._findings | {"ruled": chosen}
    return Estimate(value, stderr, interval, findings, sampled._about)


def _by_points(job: Job, n: int) -> Estimate:
    """An estimate from random points, which come from a proposal at the peaks if one fits."""
    problem, method = job.problem, _random_method(job, n - job.spent)
    doubts: tuple[Doubt, ...] = ()
    unsearched = problem.source.dimension != 1 and _may_search(job, n - job.spent)
    if job.search or (isinstance(method, Automatic) and unsearched):
        found = fitted_mixture(problem, job.words, n, job.batch, job.search)
        job, doubts = job.after(found.evaluations), found.doubts
        if found.mixture is not None:
            source = Law.of("proposal", found.mixture)
            weighed = replace(problem, source=source, target=problem.source)
            job = job._replace(problem=weighed, batch=weighed.batch_size())
            return with_doubts(job.by_sampling(Sobol(), n, found.title), doubts)
    return with_doubts(job.by_sampling(method, n), doubts)


def _may_search(job: Job, n: int) -> bool:
    """Whether to search for peaks. That needs one real output over a box, and no trace."""
    region, scalar = job.problem.source, job.layout.size == 1 and job.layout.continuous
    suits = isinstance(region, Region) and scalar and region.dimension <= _MOST_TO_SEARCH
    if not suits or n < _LEAST_TO_SEARCH or is_transforming():
        return False
    return bool(np.all(np.asarray(region.low) < np.asarray(region.high)))


def _random_method(job: Job, n: int) -> Method:
    problem = job.problem
    if problem.target is not None:
        return SelfNormalized() if isinstance(problem.target, Bound) else Importance()
    dimension = problem.source.dimension
    boolean = all(dtype == np.bool_ for dtype in job.layout.dtypes)
    if dimension is None or dimension > MAX_DIMENSION or n < (4096 if boolean else 64):
        return MonteCarlo()
    return Automatic() if n >= _LEAST_TO_CHOOSE and dimension <= _MOST_TO_ADAPT else Sobol()
