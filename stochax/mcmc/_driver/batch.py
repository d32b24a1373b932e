"""Run one plan on many data sets, side by side on the cores.

Many small data sets are first drawn in vectorised groups. Those that this did not suit, and any
others, are ordinary runs that share the compiled programs. Each gets the checks of an ordinary run.
"""

import contextlib
import dataclasses
import functools
import itertools
import linecache
import threading
import traceback
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path
from typing import Any

import numpy as np

from stochax._core.auditing.forgiving import forgiving
from stochax._core.inputs.each import DataSets
from stochax._core.reporting.notices import Notice, issue, silenced
from stochax._core.running.budget import Budget
from stochax._core.running.forecast import Outlook
from stochax._core.running.machine import Threads, check_memory, core_count, memory_limit
from stochax._core.running.progress import Progress
from stochax.mcmc._driver.fits import Fits
from stochax.mcmc._driver.job import Job
from stochax.mcmc._driver.launch import launch
from stochax.mcmc._driver.plan import Plan
from stochax.mcmc._driver.result import Fit
from stochax.mcmc._driver.together import Together, group_size, seed_of
from stochax.mcmc._judging.report import Report, describe
from stochax.mcmc._judging.until import Until
from stochax.mcmc._saving.checkpoint import Checkpoint
from stochax.mcmc._saving.stored import Stored

_RESUME = "Call sx.sample again; with a checkpoint, it resumes where it stopped."


class _Stoppable(Progress):
    """Shows nothing, and passes Ctrl-C on to a run in another thread."""

    def __init__(self, stop: threading.Event) -> None:
        super().__init__(False)
        self._stop = stop

    def advance(self, count: int, note: str = "") -> None:
        if self._stop.is_set():
            raise KeyboardInterrupt


@dataclasses.dataclass
class Batch:
    """The runs of all data sets. Their checkpoints are in ``folder``."""

    plan: Plan
    sets: DataSets
    seed: np.random.SeedSequence
    folder: Path | None
    reduce: Callable[[Fit, int], Any] | None
    budget: Budget
    _stop: threading.Event = dataclasses.field(default_factory=threading.Event)
    _first_error: list[Exception] = dataclasses.field(default_factory=list)

    def run(self, bar: Progress) -> Fits:
        together, fits = self._prepare(), Fits(self.sets.count, self.reduce is not None)
        with bar, silenced(), together.threads if together else contextlib.nullcontext():
            bar.start("sampling", self.sets.count, "data sets")
            self.budget.forecast.expect(lambda: self._outlook(fits))
            indices: Iterable[int] = range(self.sets.count)
            if together:  # a data set that has a file resumes from it
                paths = map(self._path, indices)
                indices = together.ahead_of([not (path and path.exists()) for path in paths])
            work = functools.partial(self._fit, together)
            self._run_all(fits, indices, work, lambda: bar.advance(1))
            if isinstance(self.plan.lengths.draws, Until) and self.reduce is None:
                self._even_out(fits)
        if len(fits.flagged.get("failed", ())) == self.sets.count:
            raise self._first_error[0]
        unstarted = self._not_begun()
        for index in np.flatnonzero(~fits._added).tolist():
            fits._add(index, unstarted)
        issue(fits.warnings)
        return fits

    def _prepare(self) -> Together | None:
        """Begin to compile, and raise the errors that do not depend on the data set."""
        plan, sets = self.plan, self.sets
        if self.reduce is None:
            check_memory(
                2 * sets.count * plan.storage().bytes_reserved(),
                f"The draws of {sets.count:,} data sets",
                "Pass `reduce`, to keep only what you need of each fit.",
            )
        chains = plan.new_chains(sets.at(0, checked=False), np.random.default_rng(0))
        if chains.execution(chains.kernel).spans_processes:
            raise ValueError(
                "sx.Each runs in one process. Leave `devices` out, and give each process its share "
                "of the data sets."
            )
        # A group cannot stop part of the way, so with a limit each data set runs by itself.
        if not self.budget.limited and (size := group_size(plan, sets)):
            with forgiving():  # not every operation has a rule for vmap
                return Together(plan, sets, self.seed, size, self._stop, self.budget)
        chains.rounds()
        return None

    def _path(self, index: int) -> Path | None:
        return self.folder and self.folder / f"{index}.stochax"

    def _fit(self, together: Together | None, index: int) -> Fit:
        drawn = together.member(index) if together else None
        args, seed, path = self.sets.at(index), seed_of(self.seed, index), self._path(index)

        def run(path: Path | None, drawn: Any = None) -> Fit:
            return launch(self.plan, args, seed, path, _Stoppable(self._stop), self.budget, drawn)

        if drawn is not None:
            fit = run(None, drawn)
            # Alone, warm-up may rescue a stranded chain, or learn the coordinates it asked for.
            apart = any(notice.code == "high_rhat" for notice in fit.warnings)
            if fit.converged or not (apart or drawn.run.now.adaptation.looks):
                return fit if path is None else _filed(fit, path) or run(path, drawn)
        return self._not_begun() if self._has_stopped() else run(path)

    def _even_out(self, fits: Fits) -> None:
        """Give all runs as many draws as the longest that has converged, so that they stack."""

        def extended(length: int, index: int) -> Fit:
            """The longer fit. If it is cut short or cannot be stored, the finished one stays."""
            goal, bar = self.plan.lengths.draws, _Stoppable(self._stop)
            with contextlib.suppress(ValueError):
                if not (longer := fits[index]._advanced(goal, length, bar, self.budget)).partial:
                    return longer
            return fits[index]

        length, storage = 0, self.plan.storage()
        each = storage.bytes_reserved() / storage.draws.shape[1]
        # A longer run may happen to show a lower ESS, and so go further still.
        while length < (length := max(fits._lengths, default=0)) and not self._has_stopped():
            if 2 * len(fits) * length * each > memory_limit():
                return
            short = [k for k, x in enumerate(fits) if not x.partial and x._report.draws < length]
            self._run_all(fits, short, functools.partial(extended, length), lambda: None)

    def _run_all(
        self,
        fits: Fits,
        indices: Iterable[int],
        work: Callable[[int], Fit],
        done: Callable[[], Any],
    ) -> None:
        """After Ctrl-C or at a limit, the runs under way end early and no other begins."""
        cores, waiting = (
            core_count(),
            itertools.takewhile(lambda _: not self._has_stopped(), indices),
        )
        running: dict[Future[Fit], int] = {}
        with Threads(cores + 1, alone=self.sets.count > 4 * cores) as threads:
            try:
                while True:
                    for index in itertools.islice(waiting, 2 * cores + 1 - len(running)):
                        running[threads.submit(silenced()(work), index)] = index
                    if not running:
                        return
                    for job in wait(running, return_when=FIRST_COMPLETED).done:
                        self._record(fits, running[job], job)
                        del running[job]
                        done()
            except KeyboardInterrupt:
                self._stop.set()
                with contextlib.suppress(KeyboardInterrupt):  # a second one ends the wait for them
                    for job in [job for job in running if not job.cancel()]:
                        self._record(fits, running[job], job)
            except BaseException:
                self._stop.set()
                raise

    def _has_stopped(self) -> bool:
        return self._stop.is_set() or not self.budget.allows()

    def _outlook(self, fits: Fits) -> Outlook:
        done = max(int(fits._added.sum()), 1)
        cause = f"there are {self.sets.count:,} data sets"
        return Outlook(
            self.budget.used * (self.sets.count - done) / done, cause, "Try a few first."
        )

    def _not_begun(self) -> Fit:
        if self.budget.reached:
            return self._without_draws(self.budget.notice("before this data set", _RESUME))
        stopped = f"The run stopped before this data set. {_RESUME}"
        return self._without_draws(Notice("interrupted", stopped))

    def _record(self, fits: Fits, index: int, outcome: Future[Fit]) -> None:
        """Add a run to the result, or else why it failed.

        If ``reduce`` raises on a fit with no warnings before it has ever succeeded, the fault is in
        ``reduce``, and the error is raised at once.
        """
        fit = None
        try:
            fit = outcome.result()
            reduced = None if self.reduce is None or fit.partial else self.reduce(fit, index)
            fits._add(index, fit, reduced)
        except Exception as error:
            if fit is not None and fits.reduced is None and not fit.warnings:
                raise
            if not self._first_error:
                error.add_note(f"That is for data set {index}, and all the others failed too.")
                self._first_error.append(error)
            cause = (
                _cause(error) if fit is None else f"reduce failed{_line(error)}: {_cause(error)}"
            )
            fits._add(index, self._without_draws(Notice("failed", cause)))

    def _without_draws(self, notice: Notice) -> Fit:
        report = Report(0, 0, True, describe(self.plan.method), "not run", 0, 0, [], [notice])
        return Fit(Stored(self.plan.storage().first(0), report, {}, {}, {}), report)


def _filed(fit: Fit, path: Path) -> Fit | None:
    """The fit with a checkpoint, or ``None`` if some other call has meanwhile written that file."""
    job, file = fit._source, Checkpoint(path, shared=False)
    assert isinstance(job, Job)
    with file.opened():
        return None if file.stored else Fit(job, job.filed(file, fit._report), fit._summary)


def _cause(error: Exception) -> str:
    """An error in words. Ours explain themselves, and any other needs its type."""
    ours = type(error) in (ValueError, TypeError) and str(error)
    return ours or ": ".join(filter(None, [type(error).__name__, str(error)]))


def _line(error: Exception) -> str:
    """Where in the user's function an error arose, if it did so there."""
    for frame, number in traceback.walk_tb(error.__traceback__):
        if not frame.f_globals.get("__name__", "").startswith("stochax."):
            text = linecache.getline(frame.f_code.co_filename, number).strip()
            return f" at line {number}" + f", `{text}`" * bool(text)
    return ""
