"""The result of `sample`."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np

from stochax._core.reporting.notices import issue
from stochax._core.running.budget import Budget
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import PyTree
from stochax._core.trees.labels import Labels
from stochax._core.trees.records import replace
from stochax._core.trees.settings import usual_settings
from stochax._model.target import Target
from stochax._results import archive
from stochax._results.evidence import MarginalLikelihood
from stochax._results.modes import Mode, modes_of
from stochax._results.paths import as_path
from stochax._results.posterior import Posterior
from stochax._results.summary import Summary
from stochax.mcmc._driver.job import Job
from stochax.mcmc._driver.tuning import inverse_mass_matrix, step_sizes
from stochax.mcmc._engine.replacing import coordinates_for
from stochax.mcmc._engine.snapshot import Snapshot
from stochax.mcmc._judging.report import Report
from stochax.mcmc._judging.until import Until, check_draws
from stochax.mcmc._judging.verdict import passes
from stochax.mcmc._kernel import Kernel
from stochax.mcmc._saving.identity import Call
from stochax.mcmc._saving.stored import Stored
from stochax.mcmc._starts import Learned, Prepared, spread_over


class Fit(Posterior, Prepared):
    """The result of `stochax.sample`: draws, with their diagnostics and warnings. Print it.

    Attributes:
        draws: Read-only NumPy arrays in the start's structure, with leading axes (chain, draw).
        stats: NumPy arrays with axes (chain, draw): ``logdensity``, which includes the
            constraints' log-Jacobian; the fields of `StepInfo`; ``step_size`` if it was tuned,
            in whitened units; and the number of the ``mode`` if the chains jump between several.
        warnings: Records with a stable ``code`` and a ``message``. A healthy run has none.
        method: The kernel that made the draws. A loaded result has only its ``repr``.
        partial: Whether Ctrl-C or a limit stopped the run. `extend` finishes it.
        num_warmup: The steps that each chain took before its first draw.
        num_gradients: The gradients evaluated for all chains, warm-up included.
        num_evaluations: How often the log-density was evaluated, with or without its gradient: for
            all chains, in warm-up and for the checks.
    """

    _NO_MODEL = (
        "A loaded result has no model. Repeat the call of sx.sample that made it, with checkpoint= "
        "the saved file, and use the result of that call. To draw more, give it a larger `draws`."
    )

    def __init__(
        self, source: Job | Stored, report: Report, summary: Summary | None = None
    ) -> None:
        samples = source.run.samples if isinstance(source, Job) else source.samples
        self._source, self._report = source, report
        self._samples = samples.first(report.draws)
        self._so_far = dataclasses.replace(samples, stats=dict(samples.stats))  # the run may go on
        self._end = source.run.snapshot if isinstance(source, Job) else None
        self._determined = more = source.determined
        model = source.subject if isinstance(source, Job) else None
        super().__init__(self._samples.beside(more), report.warnings, model)
        self._summary = None if more else summary
        self.stats = self._samples.stats
        self.method = report.method if self._end is None else self._end.method
        self.partial = report.partial
        self.num_warmup = report.num_warmup
        self.num_gradients = report.num_gradients
        self.num_evaluations = report.num_evaluations

    @property
    def converged(self) -> bool:
        """Whether the run is complete and its convergence checks passed.

        A warning about the function or the method, such as ``biased_method``, does not count.
        """
        return passes(self.warnings)

    @property
    def modes(self) -> list[Mode]:
        """The modes that were found, heaviest first, each with ``x``, ``weight`` and ``stderr``.

        It is empty if warm-up [could not search for modes or weigh them](../modes.md#limits).

        >>> def bumps(x):
        ...     return jnp.logaddexp(-8 * (x + 3) ** 2, jnp.log(3) - 8 * (x - 2) ** 2)
        >>> tuple(round(float(mode.x)) for mode in sx.sample(bumps, 0.0, key=0).modes)
        (2, -3)
        """
        if "mode" in self.stats and self._report.draws:
            return modes_of(self._shown, self.stats["mode"])
        alone = self._report.modes == 1 and self._report.draws
        return modes_of(self._shown, np.zeros(self.stats["logdensity"].shape)) if alone else []

    @usual_settings()
    def evidence(self) -> MarginalLikelihood:
        """The log of the density's integral, by bridge sampling, with its error.

        For a model this is the log marginal likelihood, if the prior and the likelihood keep all
        their constants.

        >>> fit = sx.sample(lambda x: -0.5 * x**2, 0.0, key=0)
        >>> round(fit.evidence().log_evidence, 1)  # the log of √(2π)
        0.9
        """
        from stochax.mcmc._driver.bridge import bridged

        end, _ = self._warmed_up()
        job = self._source
        assert isinstance(job, Job)
        with job._turn:
            value, error, notices = bridged(job.run.chains, end, self._samples.whole())
        issue(notices)
        return MarginalLikelihood(value, error, (*self.warnings, *notices))

    def extend(
        self,
        draws: int | Until | None = None,
        *,
        progress: bool | None = None,
        max_seconds: float | None = None,
        max_evaluations: int | None = None,
    ) -> "Fit":
        """A new result with more draws, and no new warm-up. This one stays as it is.

        Calls from several threads take turns.

        Args:
            draws: How many more each chain keeps, or an `Until` for all draws together. ``None``
                finishes a ``partial`` run.
            progress, max_seconds, max_evaluations: As for `stochax.sample`. The limits are for
                this call alone.

        >>> sx.sample(lambda x: -0.5 * x**2, 0.0, key=0).extend(500).draws.shape
        (4, 1500)
        """
        job, have, asked = self._source, self._report.draws, self._report.requested
        if not isinstance(job, Job):
            raise ValueError(self._NO_MODEL)
        if draws is None and not self.partial:
            raise ValueError("This run is complete. Say how many more draws, as in extend(1000).")
        if draws is None:  # from the start, so that it stops where the unbroken run would have
            goal, have = Until(**asked) if isinstance(asked, dict) else asked, 0
        else:
            goal = check_draws(draws)
            goal = goal if isinstance(goal, Until) else have + goal
        budget = Budget(max_seconds, max_evaluations, bar := Progress(progress))
        return self._advanced(goal, have, bar, budget)

    def _advanced(self, goal: int | Until, least: int, bar: Progress, budget: Budget) -> "Fit":
        job = self._source
        assert isinstance(job, Job)
        with job.opened():
            return Fit(job, *job.advance(goal, least, bar, budget))

    def tuned(self) -> tuple[Kernel, Any, Target]:
        """The tuned kernel, the chains' last states and their target, to use with `scan`.

        The states have a leading chain axis. The kernel's tuning is frozen.

        >>> kernel, states, target = sx.sample(lambda x: -0.5 * x**2, 0.0, key=0).tuned()
        >>> def go_on(key, state):
        ...     return sx.mcmc.scan(kernel, key, state, target, 100)
        >>> states, draws, info = jax.vmap(go_on)(jax.random.split(jax.random.key(1), 4), states)
        >>> draws.shape
        (4, 100)
        """
        end, call = self._warmed_up()
        space = replace(call.model.space, learned=end.coordinates)
        target = Target._on(space, call.logdensity, call.model.args)
        return end.kernel, jax.tree.map(np.array, end.states), target

    def step_size(self) -> PyTree:
        """The tuned step size for each parameter, in its own units and in the start's structure.

        A built-in kernel takes it as its ``step_size`` or ``scale``, though it then knows nothing
        of correlations. A constrained parameter has the units of its unconstrained form, such as
        its logarithm. A block of `Gibbs` that was not tuned gets NaN.

        >>> fit = sx.sample(lambda x: -0.5 * (x / 10) ** 2, 0.0, key=0,
        ...                 method=sx.mcmc.RandomWalk(), thin=5)
        >>> bool(20 < fit.step_size() < 30)
        True
        """
        end, call = self._warmed_up()
        return step_sizes(end, call.model.space)

    def inverse_mass_matrix(self) -> np.ndarray:
        """The tuned inverse mass matrix, which estimates the target's covariance.

        It is for the unconstrained parameters, in the order of ``ravel_pytree``. If warm-up has
        reparameterised the model, this and `step_size` hold at the centre of the draws.
        """
        end, call = self._warmed_up()
        return inverse_mass_matrix(end, call.model.space)

    def _warmed_up(self) -> tuple[Snapshot, Call]:
        if not isinstance(self._source, Job) or self._end is None:
            raise ValueError(self._NO_MODEL)
        if not self._end.warmup.done:
            raise ValueError("This run stopped in warm-up. Finish it first, with fit.extend().")
        return self._end, self._source.call

    def _points(self, count: int) -> PyTree:
        whole = self._samples.whole() if self._samples.filled else None
        reduced = self._subject and self._subject.restored_shapes and not self._shown.discrete
        if whole is None or reduced:
            raise ValueError("This fit has no whole draws to start from. Pass a point as `init`.")
        return spread_over(
            self._shown.parameters() if self._shown.discrete else whole.points(), count
        )

    @property
    def _constraints(self) -> PyTree:
        space = self._samples.space
        if self._subject and self._subject.reduction:
            return self._subject.reduction.constraints
        lost = isinstance(self._source, Stored) and self._source.was_constrained
        if lost or self._shown.discrete:
            raise ValueError("A loaded fit has lost its constraints. Pass `constraints` again.")
        return space.layout.structure.unflatten(space.constraints)

    @property
    def _labels(self) -> Labels:
        return self._samples.space.layout.labels

    def _learned(self) -> Learned:
        if self._end is None:
            assert isinstance(self._source, Stored)
            return self._source.learned
        if self._end.method._factorises:  # a Laplace law holds for one data set, so learn anew
            assert isinstance(self._source, Job)
            whole = self._samples.whole()
            draws = whole.positions(slice(16), slice(None, None, -(-whole.filled // 100)))
            chains = self._source.run.chains
            return Learned(
                learned := coordinates_for(chains, draws, 0, chains.movable), bool(learned.parts)
            )
        return Learned(
            self._end.coordinates, bool(self._end.warmup.refine), self._end.warmup.spacing
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, which `stochax.load` reads and ``checkpoint=`` continues.

        The file keeps the log-likelihood for ``loo``, unless that has over eight million numbers.
        """
        path, stored = as_path("path", path), self._stored()
        arrays = stored.arrays | self._likelihood_record()
        archive.write(path, dataclasses.replace(stored, arrays=arrays).records())

    def _saved_arrays(self) -> archive.Record:
        return self._source.arrays if isinstance(self._source, Stored) else {}

    def _leaving_out(self, terms: Any) -> Any:
        from stochax.mcmc._driver.leaving_out import LeavingOut

        job = self._source
        if not (isinstance(job, Job) and job.run.chains.scattered and self._samples.filled):
            return None
        return lambda: LeavingOut(job, self._samples.whole(), terms)

    def _groups(self) -> dict[str, Any]:
        return super()._groups() | {"sample_stats": self.stats}

    @usual_settings()
    def _stored(self) -> Stored:
        """The run as it stood when this result was made, whatever has been drawn since."""
        if not isinstance(self._source, Job):
            return self._source
        assert self._end is not None
        stored = Stored.of(self._so_far, self._report, self._source.call, self._end)
        return dataclasses.replace(stored, determined=self._determined)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the records of a saved file, with no model and no later draws."""
        records = self._stored().trimmed().records()
        return _unpickled, ([(archive.VERSION, each) for each in records],)

    def _headline(self) -> str:
        return self._report.headline(chains=len(self._samples.draws))


def _unpickled(records: list[tuple[int, archive.Record]]) -> Fit:
    stored = Stored.from_records(records, "The pickle")
    assert stored is not None
    return Fit(stored, stored.report)
