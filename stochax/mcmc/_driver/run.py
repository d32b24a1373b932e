"""A run in progress: it warms up, draws until it has enough, and can go on at any later time."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import counted
from stochax._core.running.budget import Spent, current_budget
from stochax._core.running.progress import Progress
from stochax._results.summary import Summary
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.modes import Scouting
from stochax.mcmc._engine.roughness import rough_notice
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._engine.snapshot import Snapshot
from stochax.mcmc._engine.warmup import Windows
from stochax.mcmc._judging.advice import Advice
from stochax.mcmc._judging.causes import by_cause
from stochax.mcmc._judging.certainty import certain_rows
from stochax.mcmc._judging.coverage import covering
from stochax.mcmc._judging.limits import check_other_limit
from stochax.mcmc._judging.mixing import smallest_ess
from stochax.mcmc._judging.modes import on_modes
from stochax.mcmc._judging.necks import check_necks
from stochax.mcmc._judging.one_start import check_one_start
from stochax.mcmc._judging.precision import check_precision
from stochax.mcmc._judging.proposals import check_proposals
from stochax.mcmc._judging.report import Report, describe, describe_warmup
from stochax.mcmc._judging.tails import check_tails
from stochax.mcmc._judging.until import Until, short_of
from stochax.mcmc._judging.verdict import judge
from stochax.mcmc._warmup.transition import is_tuned

_SHORT = 100
"""With fewer draws in a chain, poor mixing needs no other explanation."""


class Run:
    """Chains, their warm-up and their draws. A result is a view of the first draws of a run.

    Ctrl-C can strike between any two statements. Only ``snapshot`` is always consistent, because it
    is replaced in one assignment. So each call of `advance` starts from it.
    """

    def __init__(
        self,
        chains: Chains,
        snapshot: Snapshot,
        samples: Samples,
        thin: int,
        slips: tuple[Notice | str, ...],
        scouting: Scouting | None = None,
        start: np.ndarray | None = None,
    ) -> None:
        """``slips`` are the audit's warnings, and remarks. ``scouting`` is as for `Windows`.
        ``start`` is the user's position, if there is one for all chains."""
        self._start = start
        self.chains = chains
        self.samples = samples
        self.thin = thin
        self._slips, self._windows = slips, Windows(chains, scouting)
        self._commit(snapshot)

    def resume(self, snapshot: Snapshot, saved: Samples) -> None:
        """Skip ahead to a saved moment of this run."""
        self.samples = self.samples.continued(saved)
        self._commit(snapshot)

    def _commit(self, snapshot: Snapshot) -> None:
        self.snapshot, self._counted = snapshot, self.chains.num_evaluations

    def advance(
        self, draws: int | Until, least: int, progress: Progress, on_commit: Callable[[], None]
    ) -> tuple[int, Summary | None]:
        """Finish warm-up, then draw until ``draws`` is met. An `Until` takes at least ``least``.

        Returns the number of draws in a chain, and their summary if one was computed.
        """
        self.samples = dataclasses.replace(self.samples, filled=self.snapshot.filled)
        if not (warmup := self.snapshot.warmup).done:
            progress.start("warm-up", warmup.schedule.total, "steps", done=warmup.schedule.steps)
        while not self.snapshot.warmup.done:
            self._commit(self._windows.after_next(self.snapshot, progress))
            on_commit()
        total = None if isinstance(draws, Until) else draws
        progress.start("sampling", total, "draws", done=self.samples.filled)

        def fill(length: int) -> None:
            self.samples.reserve(length)
            divergences = 0
            missing = max(0, length - self.samples.filled)
            thin = self.thin * self.snapshot.warmup.spacing
            for at, trace in self.chains.run(self.snapshot, missing, thin, brief=True):
                self.samples.append(trace, at.kernel, at.coordinates)
                self._commit(at._replace(filled=self.samples.filled))
                on_commit()
                divergences += int(trace.info.diverging.sum())
                note = counted(divergences, "divergence") if divergences else ""
                progress.advance(trace.info.diverging.shape[1], note)

        if isinstance(draws, Until):
            return self._fill_until(draws, least, fill)
        fill(draws)
        return draws, None

    def _fill_until(
        self, goal: Until, least: int, fill: Callable[[int], None]
    ) -> tuple[int, Summary]:
        """The lengths tried depend on the draws alone, so resuming does not change them."""
        chains, decided = self.chains.count, self.chains.execution(self.snapshot.kernel).decided
        length = max(math.ceil(0.4 * goal.ess / chains), 200 // chains, 10)
        length = max(least, min(length, goal.max_draws, 10_000))
        while True:
            fill(length)
            samples = self.samples.first(length)
            summary = samples.summary()
            ess = decided(functools.partial(self._smallest_ess, samples, summary))
            if ess >= goal.ess or length >= goal.max_draws:
                return length, summary
            # An ESS from few draws is noisy, so a large shortfall is made up in several rounds.
            shortfall = goal.ess / max(ess, 1)
            growth = max(1.03 * shortfall, 1.06) if shortfall < 1.5 else min(0.8 * shortfall, 4)
            longer = min(math.ceil(growth * length), goal.max_draws)
            try:
                self.samples.reserve(longer)
            except ValueError:  # no more will fit in memory, and what there is must not be lost
                return length, summary
            length = longer

    def _smallest_ess(self, samples: Samples, summary: Summary) -> float:
        certain = certain_rows(self.chains, self.snapshot, samples, summary)
        return np.nan_to_num(smallest_ess(summary, certain).min())

    def report(
        self, length: int, requested: int | Until, summary: Summary | None, partial: bool
    ) -> Report:
        """The report on the first ``length`` draws, with diagnostics if there is a ``summary``."""
        snapshot, samples = self.snapshot, self.samples.first(length)
        said = list(self._slips)
        said += snapshot.kernel._remarks(samples.stats, samples.space) if length else []
        said += on_modes(snapshot, samples.stats, samples.space) if length else []
        said += [rough_notice(snapshot.warmup.rough)] if snapshot.warmup.rough else []
        remarks = [remark for remark in said if isinstance(remark, str)]
        notices = [remark for remark in said if isinstance(remark, Notice)]
        remarks += describe_warmup(snapshot, samples.space)
        if partial:
            notices.append(_stopped(length, requested, judged=summary is not None))
        if summary is not None:
            notices = self._judged(notices, samples, summary, requested, partial)

        gradients = self.samples.stats.get("num_gradients", np.zeros((0, 0)))
        later = gradients[:, length : snapshot.filled]  # those of draws that this result leaves out
        return Report(
            draws=length,
            requested=dataclasses.asdict(requested) if isinstance(requested, Until) else requested,
            partial=partial,
            method=describe(snapshot.method),
            execution=str(self.chains.execution(snapshot.kernel)),
            num_warmup=int(snapshot.warmup.schedule.steps),
            num_gradients=snapshot.num_gradients - int(later.sum()),
            remarks=remarks,
            warnings=notices,
            modes=snapshot.warmup.modes,
            num_evaluations=snapshot.num_evaluations + self.chains.num_evaluations - self._counted,
        )

    def _judged(
        self,
        notices: list[Notice],
        kept: Samples,
        summary: Summary,
        requested: int | Until,
        partial: bool,
    ) -> list[Notice]:
        """The ``notices`` together with the draws' warnings, by their cause."""
        chains, warmup, samples = self.chains, self.snapshot.warmup, kept.whole()
        overview = summary if samples is kept else samples.summary()
        untouched = warmup.schedule.total is None and warmup.learns == is_tuned(chains.kernel)
        advice = Advice.of(chains, full_warmup=untouched, placed=not warmup.movable)
        wanted = requested.ess if isinstance(requested, Until) else np.inf
        certain = np.zeros(len(samples.rows), bool)
        with contextlib.suppress(*[Spent] * partial):
            certain = certain_rows(chains, self.snapshot, samples, overview)
        table, exempt = covering(kept, summary, samples, overview, certain)
        found = judge(samples, table, warmup, wanted, exempt, advice)
        widened = self.snapshot.method._factorises
        if warmup.rough:  # which would mislead every probe
            return by_cause([*notices, *found], samples, False)
        if partial:  # there is no time to probe
            coarse = check_precision(chains, samples, overview, None, widened).notices
            return by_cause([*notices, *coarse, *found], samples, False)
        found[:0] = [
            *check_necks(chains, self.snapshot, samples, advice),
            *check_other_limit(chains, samples, advice),
            *check_proposals(chains, samples),
        ]
        if not found:
            with np.errstate(all="ignore"):
                found += (
                    () if self._start is None else check_one_start(chains, samples, self._start)
                )
                found += check_tails(chains, samples, smallest_ess(overview, certain).min(), advice)
        symptoms = {notice.code for notice in found}
        if kept.filled < _SHORT:
            symptoms -= {"low_ess", "high_rhat"}
        precision = check_precision(chains, samples, overview, symptoms, widened)
        if isinstance(requested, Until):
            if samples is not kept:
                certain = certain_rows(chains, self.snapshot, kept, summary)
            found += short_of(requested, kept.filled, summary, certain)
        return by_cause([*notices, *precision.notices, *found], samples, precision.proved)


def _stopped(length: int, requested: int | Until, judged: bool) -> Notice:
    when = f"after {counted(length, 'draw')} a chain" if length else "before its first draw"
    when += ", before its last checks" * (length == requested)
    unjudged = " Its draws have not been checked for convergence." if length and not judged else ""
    remedy = (
        "Its own fit.extend() finishes it, and so does the same call again if it has a "
        "`checkpoint`."
    )
    if (budget := current_budget()).reached:
        return budget.notice(when, f"{unjudged} {remedy}".strip())
    return Notice("interrupted", f"The run stopped {when}.{unjudged} {remedy}")
