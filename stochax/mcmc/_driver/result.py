"""The result of `sample`."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from stochax._core.reporting.display import Shown
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import Key, PyTree
from stochax._core.trees.records import replace
from stochax._core.trees.settings import usual_settings
from stochax._model.target import Target
from stochax._results import archive
from stochax._results.export import to_arviz
from stochax._results.mapping import map_draws
from stochax._results.summary import Summary
from stochax.mcmc._driver.job import Job
from stochax.mcmc._judging.report import Report
from stochax.mcmc._judging.until import Until, check_draws
from stochax.mcmc._kernel import Kernel
from stochax.mcmc._saving.stored import Stored


class Fit(Shown):
    """Draws from a distribution, with the evidence on whether to trust them. Print it.

    Attributes:
        draws: Read-only NumPy arrays in the start's structure, with leading axes (chain, draw).
        stats: NumPy arrays with axes (chain, draw): ``logdensity``, which includes the
            constraints' log-Jacobian; the fields of `StepInfo`; and ``step_size`` if it was tuned.
        warnings: Records with a stable ``code`` and a ``message``. A healthy run has none.
        method: The kernel that made the draws. A loaded result has only its ``repr``.
        partial: Whether the run was interrupted. `extend` finishes it.
        num_warmup: The steps that each chain took before its first draw.
        num_gradients: The gradients evaluated for all chains, warm-up included.
    """

    def __init__(
        self, source: Job | Stored, report: Report, summary: Summary | None = None
    ) -> None:
        samples = source.run.samples if isinstance(source, Job) else source.samples
        self._source, self._report, self._summary = source, report, summary
        self._samples = samples.first(report.draws)
        self._end = source.run.snapshot if isinstance(source, Job) else None
        self.draws: PyTree = self._samples.points()
        self.stats = self._samples.stats
        self._notices = report.warnings
        self.method = report.method if self._end is None else self._end.method
        self.partial = report.partial
        self.num_warmup = report.num_warmup
        self.num_gradients = report.num_gradients

    def summary(self, level: float = 0.9) -> Summary:
        """Each parameter's mean, spread, central interval of probability ``level``, and mixing."""
        if level != 0.9:
            return self._samples.summary(level)
        self._summary = self._summary or self._samples.summary()
        return self._summary

    def map(
        self,
        function: Callable[..., Any],
        *,
        args: tuple[Any, ...] = (),
        key: Key | int | None = None,
    ) -> PyTree:
        """Apply a JAX function to every draw, a batch at a time.

        Args:
            function: ``function(x, *args)``, or with a key ``function(key, x, *args)``.
            args: A tuple of data.
            key: An integer or a JAX key, from which each draw gets one of its own.

        Returns:
            What the function returns, as NumPy arrays with leading axes (chain, draw).

        >>> fit = sx.sample(lambda mean: -0.5 * mean**2, 0.0, key=0)
        >>> fit.map(lambda key, mean: mean + jax.random.normal(key, (5,)), key=1).shape
        (4, 1000, 5)
        """
        return map_draws(self._samples, function, args, key)

    def extend(self, draws: int | Until | None = None, *, progress: bool | None = None) -> "Fit":
        """A new result with more draws, and no new warm-up. This one stays as it is.

        Args:
            draws: How many more each chain keeps, or an `Until` for all draws together. ``None``
                finishes an interrupted run.
            progress: As for `stochax.sample`.

        >>> sx.sample(lambda x: -0.5 * x**2, 0.0, key=0).extend(500).draws.shape
        (4, 1500)
        """
        job, have, asked = self._source, self._report.draws, self._report.requested
        if not isinstance(job, Job):
            raise ValueError(
                "A loaded result has no model to draw from. Repeat its call of sx.sample, with "
                "checkpoint= its file and a larger `draws`."
            )
        if draws is None and not self.partial:
            raise ValueError("This run is complete. Say how many more draws, as in extend(1000).")
        if draws is None:  # from the start, so that it stops where the unbroken run would have
            goal, have = Until(**asked) if isinstance(asked, dict) else asked, 0
        else:
            goal = check_draws(draws)
            goal = goal if isinstance(goal, Until) else have + goal
        bar = Progress(progress)
        with job.opened():
            return Fit(job, *job.advance(goal, have, bar))

    def tuned(self) -> tuple[Kernel, Any, Target]:
        """The tuned kernel, the chains' last states and their target, for the pure layer.

        The states have a leading chain axis. The kernel tunes nothing further.

        >>> kernel, states, target = sx.sample(lambda x: -0.5 * x**2, 0.0, key=0).tuned()
        >>> def go_on(key, state):
        ...     return sx.mcmc.scan(kernel, key, state, target, 100)
        >>> states, draws, info = jax.vmap(go_on)(jax.random.split(jax.random.key(1), 4), states)
        >>> draws.shape
        (4, 100)
        """
        if not isinstance(self._source, Job) or self._end is None:
            raise ValueError(
                "A loaded result has no model. Repeat its call of sx.sample with checkpoint= its "
                "file, and use the result of that."
            )
        if not self._end.warmup.done:
            raise ValueError("This run stopped in warm-up. Finish it first, with fit.extend().")
        call = self._source.call
        space = replace(call.model.space, learned=self._end.coordinates)
        target = Target._on(space, call.logdensity, call.model.args)
        return self._end.kernel, jax.tree.map(np.array, self._end.held.on_host), target

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, which `stochax.load` reads and ``checkpoint=`` continues."""
        archive.write(archive.as_path("path", path), self._stored().records())

    def to_arviz(self) -> Any:
        """The draws and statistics as an ``InferenceData``, or a ``DataTree`` under ArviZ 1."""
        return to_arviz(self._samples, self.stats)

    @usual_settings()
    def _stored(self) -> Stored:
        return self._source.stored(self._report) if isinstance(self._source, Job) else self._source

    def __reduce__(self) -> tuple[Any, ...]:
        """A result crosses between processes as a loaded one, without its compiled model."""
        return _unpickled, ([(archive.VERSION, each) for each in self._stored().records()],)

    def _table(self, as_markup: bool) -> str:
        if not self._report.draws:
            return ""
        return self.summary()._repr_html_() if as_markup else repr(self.summary())

    def _headline(self) -> str:
        return self._report.headline(chains=len(self._samples.draws))


def _unpickled(records: list[tuple[int, archive.Record]]) -> Fit:
    stored = Stored.from_records(records)
    assert stored is not None
    return Fit(stored, stored.report)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a saved result or a checkpoint, even one that a run is still writing. No code is run."""
    stored = Stored.read(archive.as_path("path", path))
    if stored is None:
        raise ValueError(f"{path} holds no run yet. Wait until its warm-up has begun.")
    return Fit(stored, stored.report)
