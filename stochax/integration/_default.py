"""The default method: quadrature, a mixture at the peaks, or Sobol points, whichever does best."""

from typing import Any

import jax
import numpy as np

from stochax._core.auditing.binding import Bound
from stochax._core.trees.arrays import is_transforming, namespace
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
from stochax.integration._peaks.fitting import fitted_mixture
from stochax.integration._quadrature.run import MOST_DIMENSIONS, fewest_evaluations
from stochax.integration._region import Region
from stochax.integration._sobol import MAX_DIMENSION

_LEAST_TO_CHOOSE, _MOST_TO_ADAPT = 2**13, 1000
_LEAST_TO_SEARCH, _MOST_TO_SEARCH = 2**14, 64
_CHECK, _MOST_IN_BOXES = 2**14, 2**20


def by_default(job: Job, n: int) -> Estimate:
    region = job.problem.source
    if not (isinstance(region, Region) and region.dimension <= MOST_DIMENSIONS):
        return _by_points(job, n)
    if n < 4 * fewest_evaluations(region.dimension):
        return _by_points(job, n)
    return _on_a_line(job, n) if region.dimension == 1 else _in_boxes(job, n)


def _on_a_line(job: Job, n: int) -> Estimate:
    """Under a trace nothing follows the rule, since that would cost each member of a batch."""
    if is_transforming():
        return job.by_quadrature(n)
    ruled = job.by_quadrature(n // 2)
    if (blank := ruled._findings["blank"]).any():
        deeper = job._replace(spent=ruled.num_evaluations).by_quadrature(
            min(n // 2, n * 7 // 8 - ruled.num_evaluations), deep=True
        )
        found = deeper._findings["blank"].sum() < blank.sum()
        ruled = deeper if found else ruled._after(deeper.num_evaluations - ruled.num_evaluations)
    if not ruled._is_doubted() and ruled._findings["doubt"].max() < max(1e-6, 300 * job.eps):
        return ruled
    if job.tolerance and not ruled._is_doubted():
        return ruled
    return _better(ruled, _by_points(job._replace(spent=ruled.num_evaluations), n), job.eps)


def _in_boxes(job: Job, n: int) -> Estimate:
    """A few boxes can miss what points find, so both are run."""
    budget = min(n // 4, _MOST_IN_BOXES)
    ruled = job.by_quadrature(budget)
    if is_transforming():
        sampled = _by_points(job.after(budget), n)
        sampled = sampled._after(-budget)
        return _better(ruled, sampled, job.eps)
    job = job._replace(spent=ruled.num_evaluations)
    if job.tolerance and not ruled._is_doubted():
        check = _by_points(job._replace(tolerance=None), min(n, job.spent + _CHECK))
        if (found := _better(ruled, check, job.eps, any_width=True))._findings["ruled"]:
            return found
        job = job._replace(spent=check.num_evaluations)
    return _better(ruled, _by_points(job, n), job.eps)


def _better(ruled: Estimate, sampled: Estimate, eps: float, any_width: bool = False) -> Estimate:
    """The rule's estimate if it is the narrower, unless the points contradict it."""
    xp, found, layout = namespace(ruled, sampled), ruled._findings, ruled._about.layout
    ours, theirs = ([layout.ravel(x) for x in (e.value, *e.interval)] for e in (ruled, sampled))
    with np.errstate(invalid="ignore"):
        bound, margin = ((high - low) / 2 for _, low, high in (ours, theirs))
        narrower = ((bound <= margin) | (found["doubt"] < 100 * eps)).all() | any_width
        apart = xp.abs(ours[0] - theirs[0]) > bound + 4 * margin
    sound = ~(found["undefined"] | found["unresolved"]).any() & ~found["blank"].all()
    if xp is np and sampled._is_doubted() and not ruled._is_doubted():
        narrower, apart = np.True_, apart & (np.abs(theirs[0]) > np.abs(ours[0]))
    chosen = sound & narrower & ~apart.any()

    def pick(first: Any, second: Any) -> Any:
        return jax.tree.map(lambda a, b: xp.where(chosen, a, b)[()], first, second)

    findings = found | sampled._findings | {"ruled": chosen}
    if not is_transforming():  # the points' count already has the rule's
        findings["rule_evaluations"] = np.int32(0)
    parts = {
        name: pick(getattr(ruled, name), getattr(sampled, name))
        for name in ("value", "stderr", "interval")
    }
    if xp is np and chosen:
        own = tuple(notice for notice in sampled._about.notices if notice in ruled._about.notices)
        parts |= {"_earlier": ruled._earlier, "_about": sampled._about._replace(notices=own)}
    return replace(sampled, _findings=findings, **parts)


def _by_points(job: Job, n: int) -> Estimate:
    problem, method = job.problem, _random_method(job, n - job.spent)
    if isinstance(method, Automatic) and _may_search(job, n - job.spent):
        found = fitted_mixture(problem, job.words, n - job.spent, job.batch)
        job = job.after(found.evaluations)
        if found.mixture is not None:
            source = Law.of("proposal", found.mixture)
            weighed = replace(problem, source=source, target=problem.source)
            notices = job.notices + found.notices
            job = job._replace(problem=weighed, batch=weighed.batch_size(), notices=notices)
            return job.by_sampling(Sobol(), n, found.title)
    return job.by_sampling(method, n)


def _may_search(job: Job, n: int) -> bool:
    """Peaks are sought from the host, for one real output over a box."""
    region, scalar = job.problem.source, job.layout.size == 1 and job.layout.continuous
    suits = isinstance(region, Region) and scalar and 1 < region.dimension <= _MOST_TO_SEARCH
    return suits and n >= _LEAST_TO_SEARCH and not is_transforming()


def _random_method(job: Job, n: int) -> Method:
    problem = job.problem
    if problem.target is not None:
        return SelfNormalized() if isinstance(problem.target, Bound) else Importance()
    dimension = problem.source.dimension
    boolean = all(dtype == np.bool_ for dtype in job.layout.dtypes)
    if dimension is None or dimension > MAX_DIMENSION or n < (4096 if boolean else 64):
        return MonteCarlo()
    return Automatic() if n >= _LEAST_TO_CHOOSE and dimension <= _MOST_TO_ADAPT else Sobol()
