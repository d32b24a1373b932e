"""A checked call of `integrate` or `expectation`, to be estimated by sampling or quadrature."""

from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.running.execution import Execution
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import AnyArray, is_transforming, namespace, no_gradient, take
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import replace
from stochax.integration._budget import divide
from stochax.integration._conclusion import SPOILT, About
from stochax.integration._estimate import Estimate
from stochax.integration._methods import Method, Quadrature, TwoStage
from stochax.integration._peaks.doubts import Doubt, doubts, most_peaks, with_doubts
from stochax.integration._peaks.search import Search
from stochax.integration._problem import Problem
from stochax.integration._quadrature.marks import Marks
from stochax.integration._quadrature.rule import Goal, Sums
from stochax.integration._quadrature.run import scheme_for, solve
from stochax.integration._run import Plan, in_chunks, whole

_UNRESOLVED = 1e-3
"""Quadrature warns if its error bound stays above this fraction of the integral of |f|."""


class Job(NamedTuple):
    """Everything about a call that does not depend on the method.

    Attributes:
        batch: How many points of the problem may be evaluated at once.
        layout: The layout of what the integrand returns.
        words: The random key, as raw integers.
        tolerance: ``(rtol, atol)``, if the user gave either.
        eps: The machine epsilon of the coarsest float among the points and the outputs.
        notices: The warnings so far, which the estimate keeps.
        spent: The evaluations so far, which the estimate includes in its count.
        search: The peaks of f, if it is a sum of terms.
    """

    problem: Problem
    batch: int
    layout: Layout
    words: AnyArray
    level: float
    tolerance: tuple[float, float] | None
    eps: float
    devices: Any
    bar: Progress
    notices: tuple[Notice, ...]
    spent: int
    search: Search | None = None

    def after(self, evaluations: int) -> "Job":
        return self._replace(spent=self.spent + evaluations)

    def by_sampling(self, method: Method, n: int, title: str = "") -> Estimate:
        """An estimate from random points. ``n`` limits the evaluations, with those spent."""
        problem, traced = self.problem, is_transforming()
        width = max(problem.source.dimension or 1, self.layout.size)
        division, blocks = divide(n, self.spent, method, self.batch, width, bool(self.tolerance))
        execution = Execution.plan(division.streams, False, self.devices, () if traced else problem)
        # The method is a static argument of the compiled programs, so only its kind is kept. The
        # user's functions and numbers in it are already part of the problem.
        kind = replace(method, control=method.control and True, control_mean=None)
        kind = replace(kind, conditional=None) if isinstance(kind, TwoStage) else kind
        about = About(kind, self.layout, self.level, self.spent, self.notices, title)
        plan = Plan(about, division, blocks, execution, self.eps)
        if traced:
            return whole(plan, replace(problem, guarded=True), self.words)
        return in_chunks(plan, problem, self.words, self.tolerance, self.bar)

    def by_quadrature(self, budget: int, deep: bool = False) -> Estimate:
        """An estimate by quadrature, with up to ``budget`` more evaluations.

        For each output, its findings say whether f was ``undefined`` (not finite) or ``blank``
        (zero at every node), and whether the bound is ``short`` of the tolerance or so large that
        the integral is ``unresolved``. ``doubt`` is the bound, as a fraction of the integral of
        |f|. ``beyond`` says that the integral is too small or too large for its floats.
        """
        traced, region = is_transforming(), self.problem.source
        goal = Goal(*np.array(self.tolerance or (0, 0), self.problem.dtype))
        marks, doubted = self._marks(budget)
        goal = goal._replace(marks=marks)
        scheme = scheme_for(region, budget, traced, deep, marks)
        problem = replace(self.problem, guarded=traced)
        found = solve(problem, goal, scheme=scheme, batch=self.batch, eps=self.eps)
        found = found if traced else jax.device_get(found)
        xp, size = namespace(found), found.sums.size
        with np.errstate(all="ignore"):
            value, bound = self._bounded(found.sums)
            lost = found.evaluations.astype(value.dtype) * np.finfo(value.dtype).tiny * (size > 0)
            beyond = ((lost > SPOILT * size) | ~xp.isfinite(size)) & ~found.invalid
            value, bound = xp.where(found.invalid, np.nan, xp.stack([value, bound]))
            unresolved, bound = (bound > _UNRESOLVED * size) & ~beyond, no_gradient(bound + lost)
            short = bound > xp.maximum(goal.atol, goal.rtol * xp.abs(value))
            findings = {
                "ess": found.evaluations.astype(value.dtype),
                "ruled": xp.ones((), bool),
                "rule_evaluations": found.evaluations,
                "undefined": found.invalid,
                "blank": (size == 0) & ~found.invalid,
                "doubt": xp.where(size > 0, bound / size, 0),
                "short": short & bool(self.tolerance),
                "unresolved": unresolved & short,
                "beyond": beyond,
            }
            about = About(Quadrature(), self.layout, self.level, self.spent, self.notices)
            estimate = Estimate._from(
                (value, bound / 2, value - bound, value + bound), findings, about
            )
            if traced:
                return estimate
            return with_doubts(replace(estimate, _earlier=self._stages(found)), doubted)

    def _marks(self, budget: int) -> tuple[Marks | None, tuple[Doubt, ...]]:
        """The peaks that quadrature must visit, and the doubts about any others."""
        search, kept = self.search, most_peaks(2 * budget)
        if search is None or search.peaks is None:
            return None, doubts(search, 0, 0, self.problem.dtype)
        peaks, region = search.peaks, jax.device_get(self.problem.source)
        # Many peaks in one term are its waves, which quadrature follows by itself.
        waves = search.listed & np.isfinite(peaks.hits)
        hits = np.where(waves, np.inf, budget / 8 * peaks.chances(region))
        marks = Marks.of(take(peaks, slice(kept)), region)
        return marks, doubts(search, kept, hits, self.problem.dtype)

    def _bounded(self, sums: Sums) -> tuple[AnyArray, AnyArray]:
        """The value and its error bound, which allows for rounding in the sum."""
        return sums.value, sums.error + 4 * self.eps * sums.size

    def _stages(self, found: Any) -> tuple[tuple[int, np.ndarray], ...]:
        """The estimate at earlier moments of the run, for `stochax.plot.convergence`."""
        counts, sums = found.stages
        known = (counts > 0) & (counts < found.evaluations) & (sums.error <= sums.size).all(1)
        pairs = [(int(counts[k]), self._bounded(take(sums, k))) for k in np.flatnonzero(known)]
        return tuple((self.spent + n, np.array([x, x - e, x + e])) for n, (x, e) in pairs)
