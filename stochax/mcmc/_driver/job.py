"""A run together with its file: resuming it, advancing it, and stopping it early."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Iterator

import jax
import numpy as np

from stochax._core.compiling.outside import WHERE_IT_FAILS, raised_outside
from stochax._core.reporting.notices import Notice, issue
from stochax._core.running.budget import Budget
from stochax._core.running.machine import uninterrupted
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import take
from stochax._core.trees.settings import usual_settings
from stochax._model.model import Subject
from stochax._results.mapping import determined
from stochax._results.summary import Summary
from stochax.mcmc._driver.prospects import Prospects
from stochax.mcmc._driver.run import Run
from stochax.mcmc._engine.kept import Kept
from stochax.mcmc._judging.report import Report
from stochax.mcmc._judging.until import Until
from stochax.mcmc._saving.checkpoint import Checkpoint
from stochax.mcmc._saving.identity import Call, another_run, check_values
from stochax.mcmc._saving.stored import Stored

_QUICKLY_JUDGED = 10**6
"""After Ctrl-C, a result with more numbers than this is returned without diagnostics."""


@dataclasses.dataclass
class Job:
    """Everything that a result needs in order to be extended or saved.

    Attributes:
        determined: The model's deterministic values, at the draws of the latest result.
    """

    run: Run
    call: Call
    checkpoint: Checkpoint | None
    subject: Subject
    determined: dict[str, np.ndarray] | None = None
    _turn: threading.Lock = dataclasses.field(default_factory=threading.Lock)

    def stored(self, report: Report, determined: dict[str, np.ndarray] | None = None) -> Stored:
        stored = Stored.of(self.run.samples, report, self.call, self.run.snapshot)
        return dataclasses.replace(stored, determined=determined)

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Have the run and its file to oneself. Other threads wait for their turn."""
        with self._turn, self.checkpoint.opened() if self.checkpoint else contextlib.nullcontext():
            yield

    @usual_settings()
    def advance(
        self, draws: int | Until, least: int, progress: Progress, budget: Budget
    ) -> tuple[Report, Summary | None]:
        """Draw enough within the budget, judge, save and warn. The checkpoint must be open."""
        run, checkpoint = self.run, self.checkpoint
        if checkpoint and checkpoint.stored:
            before = run.chains.num_evaluations
            self._resume(checkpoint, checkpoint.stored)
            budget.charge(run.chains.num_evaluations - before)
        budget.forecast.expect(Prospects(run, draws), progress)

        def so_far() -> Stored:
            return self.stored(run.report(run.snapshot.filled, draws, None, partial=True))

        def on_commit() -> None:
            if checkpoint:
                checkpoint.save_if_due(so_far)

        report, failures = None, list[Notice]()
        with budget.in_force(), contextlib.suppress(KeyboardInterrupt), _noting(failures):
            with progress:
                length, summary = run.advance(draws, least, progress, on_commit)
            summary = summary or run.samples.first(length).summary()
            judged = functools.partial(run.report, length, draws, summary, partial=False)
            report = run.chains.execution(run.snapshot.kernel).decided(judged)
        with budget.in_force(), uninterrupted():
            if report is None:
                most = draws.max_draws if isinstance(draws, Until) else draws
                samples = run.samples.first(min(run.snapshot.filled, most))
                quick = budget.reached or samples.numbers() <= _QUICKLY_JUDGED
                summary = samples.summary() if samples.filled and quick else None
                report = run.report(
                    samples.filled, draws, None if failures else summary, partial=True
                )
                report = dataclasses.replace(report, warnings=[*failures, *report.warnings])
            if not self.call.keep:
                self.determined = determined(run.samples.first(report.draws), self.subject)
            if checkpoint:
                checkpoint.save(self.stored(report, self.determined))
        issue(report.warnings)
        return self._with_failure(report), summary

    def filed(self, checkpoint: Checkpoint, report: Report) -> Report:
        """Save a run that has been judged without a file. The checkpoint must be open and empty."""
        self.checkpoint = checkpoint
        checkpoint.save(self.stored(report, self.determined))
        return self._with_failure(report)

    def _with_failure(self, report: Report) -> Report:
        if failure := self.checkpoint and self.checkpoint.failure:
            return dataclasses.replace(report, warnings=[*report.warnings, failure])
        return report

    def _resume(self, checkpoint: Checkpoint, stored: Stored) -> None:
        """Check that the file is of this run, and skip ahead to its state if that is further on."""
        run, path = self.run, checkpoint.path
        dtype = run.samples.space.layout.narrowest
        stored.check_settings(path, self.call)
        stored.check_model(path, self.call, run.chains, run.snapshot)
        if stored.progress.get("steps", 0) <= run.snapshot.steps:
            return
        try:
            snapshot = stored.snapshot(run.snapshot, run.chains)
        except KeyError as missing:
            raise another_run(
                path, f"the state of its `method`: it has no {missing.args[0]}"
            ) from None
        # Two models may agree near the start and differ where the chains have since gone.
        last = snapshot.method._exact_points(take(snapshot.states, slice(4)))
        positions, log_det = snapshot.coordinates.forward(last.position)
        again = run.chains.states_at(positions).logdensity + log_det
        check_values(path, last.logdensity, again, dtype, loosely=True)
        if isinstance(run.samples, Kept) and not run.samples.agrees_with(stored.samples):
            raise another_run(path, "`keep`")
        run.resume(snapshot, stored.samples)


@contextlib.contextmanager
def _noting(failures: list[Notice]) -> Iterator[None]:
    """End a run early, with what it has, if outside code raises an error in it."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if (cause := raised_outside(error)) is None:
            raise
        message = f"Code that the log-density calls has raised {cause}\n{WHERE_IT_FAILS}"
        failures.append(Notice("failed", message))
