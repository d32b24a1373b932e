"""Run one plan on many data sets, side by side on the cores.

Each is an ordinary run with its own warm-up and diagnostics. The runs share the compiled programs.
A core that is free takes the next data set, so a slow one holds up no other.
"""

import contextlib
import dataclasses
import itertools
import linecache
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path
from typing import Any

import numpy as np

from stochax._core.inputs.each import DataSets
from stochax._core.reporting.notices import Notice, issue, silenced
from stochax._core.running.machine import Threads, check_memory, core_count
from stochax._core.running.progress import Progress
from stochax.mcmc._driver.fits import Fits
from stochax.mcmc._driver.plan import Plan
from stochax.mcmc._driver.result import Fit
from stochax.mcmc._judging.report import Report, describe
from stochax.mcmc._saving.stored import Stored

_NOT_BEGUN = Notice(
    "interrupted",
    "The run stopped before this data set. Call sx.sample again; with a checkpoint, it resumes "
    "where it stopped.",
)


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
    _first_error: list[Exception] = dataclasses.field(default_factory=list)

    def run(self, bar: Progress) -> Fits:
        self._prepare()
        fits = Fits(self.sets.count, self.reduce is not None)
        with bar, silenced():
            bar.start("sampling", self.sets.count, "data sets")
            self._run_all(fits, bar)
        if len(fits.flagged.get("failed", ())) == self.sets.count:
            raise self._first_error[0]
        unstarted = self._without_draws(_NOT_BEGUN)
        for index in np.flatnonzero(~fits._added).tolist():
            fits._add(index, unstarted)
        issue(fits.warnings)
        return fits

    def _prepare(self) -> None:
        """Compile the programs once, and raise the errors that do not depend on the data set."""
        if self.reduce is None:
            check_memory(
                2 * self.sets.count * self.plan.storage().bytes_reserved(),
                f"The draws of {self.sets.count:,} data sets",
                "Pass `reduce`, to keep only what you need of each fit.",
            )
        chains = self.plan.new_chains(self.sets.at(0, checked=False), np.random.default_rng(0))
        if chains.execution(chains.kernel).spans_processes:
            raise ValueError(
                "sx.Each runs in one process. Leave `devices` out, and give each process its share "
                "of the data sets."
            )
        chains.rounds().chunk.program.result()

    def _run_all(self, fits: Fits, bar: Progress) -> None:
        """After Ctrl-C, the runs under way end early and no other begins."""
        stop, cores, indices = threading.Event(), core_count(), iter(range(self.sets.count))
        running: dict[Future[Fit], int] = {}

        @silenced()
        def fit(index: int) -> Fit:
            entropy: Any = self.seed.entropy
            seed = np.random.SeedSequence([*np.ravel(entropy).tolist(), index])
            path = self.folder and self.folder / f"{index}.stochax"
            return self.plan.run(self.sets.at(index), seed, path, _Stoppable(stop))

        with Threads(cores + 1, alone=self.sets.count > 4 * cores) as threads:
            try:
                while not fits._added.all():
                    for index in itertools.islice(indices, 2 * cores + 1 - len(running)):
                        running[threads.submit(fit, index)] = index
                    for job in wait(running, return_when=FIRST_COMPLETED).done:
                        self._record(fits, running[job], job)
                        del running[job]
                        bar.advance(1)
            except KeyboardInterrupt:
                stop.set()
                with contextlib.suppress(KeyboardInterrupt):  # a second one ends the wait for them
                    for job in [job for job in running if not job.cancel()]:
                        self._record(fits, running[job], job)
            finally:
                stop.set()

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
