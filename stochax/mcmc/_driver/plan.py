"""The checked arguments of `sample`, and the run that they make of one data set."""

import contextlib
import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from stochax._core.auditing.binding import Bound
from stochax._core.compiling.cache import user_code
from stochax._core.compiling.executables import is_light
from stochax._core.compiling.jaxprs import largest_factor
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.checks import check_count
from stochax._core.inputs.keys import draw_key_words
from stochax._core.running.budget import Budget
from stochax._core.running.execution import Execution
from stochax._core.running.machine import check_memory, collecting_later
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import AnyArray, PyTree
from stochax._core.trees.records import replace
from stochax._geometry.bijection import Composed
from stochax.mcmc._driver.job import Job
from stochax.mcmc._driver.result import Fit
from stochax.mcmc._driver.run import Run
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.kept import Kept
from stochax.mcmc._engine.programs import Compiler, Model
from stochax.mcmc._engine.rounds import Held
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._engine.snapshot import Snapshot
from stochax.mcmc._engine.starts import count_probes, count_superchains, first_states, survey
from stochax.mcmc._judging.limits import check_scale
from stochax.mcmc._judging.until import Until
from stochax.mcmc._kernel import Kernel
from stochax.mcmc._kernels.own_code import exercise, jittered
from stochax.mcmc._kernels.tempering import ParallelTempering
from stochax.mcmc._problem import Problem
from stochax.mcmc._saving.checkpoint import Checkpoint
from stochax.mcmc._saving.identity import Call
from stochax.mcmc._saving.stored import Stored
from stochax.mcmc._starts import Approximated
from stochax.mcmc._warmup.adaptive import Adaptive
from stochax.mcmc._warmup.default import default_kernel
from stochax.mcmc._warmup.prepare import prepare
from stochax.mcmc._warmup.schedule import Warmup
from stochax.mcmc._warmup.transition import Adaptation, Warming, begin, first_adaptation

DEFAULT_CHAINS = 4


@dataclasses.dataclass(frozen=True)
class Lengths:
    """How long a run is. ``thinned`` says whether the user chose ``thin``."""

    warmup: Warmup
    draws: int | Until
    thin: int
    thinned: bool


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything about a run that depends only on the shapes of the data.

    Attributes:
        fallback: The kernel that replaces a default method, if the target proves hard.
        code: What the user's code in the method traces to, if there is any.
        costly: Whether a gradient takes long to evaluate.
    """

    problem: Problem
    chains: int
    method: Kernel
    fallback: Kernel | None
    code: Frozen | None
    costly: bool
    lengths: Lengths
    devices: Any

    @classmethod
    def of(
        cls,
        problem: Problem,
        args: tuple[Any, ...],
        *,
        method: Kernel | None,
        chains: int | None,
        lengths: Lengths,
        devices: Any,
        repeated: bool,
    ) -> "Plan":
        """``repeated`` says that `Each` will run the plan on many data sets."""
        frozen, space, starts = problem.logdensity, problem.space, problem.starts
        count = _count_chains(chains, len(starts) if problem.exact else None)
        costly = frozen.jaxpr is not None and not is_light(frozen.jaxpr)
        usual = default_kernel(space.free.size, count, costly or repeated, lengths.warmup)
        chosen, fallback = usual if method is None else (method, None)
        use = functools.partial(_exercise, frozen)
        code = user_code(chosen, use, starts[0], Model(space, args))
        return cls(problem, count, chosen, fallback, code, costly, lengths, devices)

    def storage(self) -> Samples:
        """Room for the draws, or an error if they cannot fit in memory."""
        problem, draws = self.problem, self.lengths.draws
        scattered = bool(jittered(self.method, problem.space).all())
        superchains = count_superchains(problem.starts, problem.exact, self.chains, scattered)
        blank = Samples.empty(problem.space, problem.written, self.chains, superchains)
        samples = Kept.instead_of(blank, problem.keep)
        determined = 0 if problem.keep else problem.subject.determined_size
        samples.reserve(length := 10 if isinstance(draws, Until) else draws)
        check_memory(
            self.chains * length * 4 * samples.draws.itemsize * determined,
            "The model's deterministic values",
            "Name the values that you need in `keep`, or take fewer draws.",
        )
        return samples

    def execution(self, args: tuple[Any, ...], lockstep: bool) -> Execution:
        matrix = largest_factor(self.problem.logdensity.jaxpr.jaxpr) if self.costly else 0
        return Execution.plan(self.chains, lockstep, self.devices, args, matrix)

    def new_chains(self, args: tuple[Any, ...], rng: np.random.Generator) -> Chains:
        """The runner of the chains. Its program for their starts has begun to compile."""
        logdensity, space = self.problem.logdensity, self.problem.space
        compiler = Compiler(logdensity, self.code, functools.partial(self.execution, args))
        kernel, model = prepare(self.method, space), Model(space, args)
        keys = draw_key_words(rng, self.chains)
        return Chains(compiler, self.method, self.fallback, kernel, model, keys, self.lengths.thin)

    def adaptation(self, kernel: Adaptive) -> Adaptation:
        """The record of a warm-up that has not begun."""
        problem, lengths = self.problem, self.lengths
        return first_adaptation(
            *(kernel, problem.space, lengths.warmup, lengths.thinned),
            movable=not problem.exact or isinstance(problem.init, Approximated),
            local=not isinstance(self.method, ParallelTempering),
            scattered=bool(jittered(self.method, problem.space).all()),
        )

    def run(
        self,
        args: tuple[Any, ...],
        seed: np.random.SeedSequence,
        path: Path | None,
        bar: Progress,
        budget: Budget | None = None,
    ) -> Fit:
        """Audit the data, warm up, draw and judge, with a checkpoint at ``path``.

        The starts are evaluated whatever the budget, since there is no run to return before that.
        """
        budget = budget or Budget()
        function = self.problem.audited(args)
        shared = self.execution(args, False).spans_processes
        file = None if path is None else Checkpoint(path, shared)
        with file.opened() if file else contextlib.nullcontext():
            plan = self._as_begun(file.stored, function, seed) if file and file.stored else self
            job = plan._job(function, seed, file)
            budget.charge(job.run.chains.num_evaluations)
            return Fit(job, *job.advance(self.lengths.draws, 0, bar, budget))

    def _as_begun(self, stored: Stored, function: Bound, seed: np.random.SeedSequence) -> "Plan":
        """A run of an earlier release goes on with its default kernel, start and constraints."""
        plan = self
        if self.fallback and not stored.is_provisional:
            plan = dataclasses.replace(self, method=self.fallback, fallback=None)
        with contextlib.suppress(ValueError):
            if (problem := self.problem.as_declared(plan.method)) is not self.problem:
                earlier = dataclasses.replace(plan, problem=problem)
                if earlier._call(function, seed).settings == stored.identity.get("settings"):
                    return earlier
        return plan

    def _call(self, function: Bound, seed: np.random.SeedSequence) -> Call:
        problem, lengths = self.problem, self.lengths
        method = None if self.fallback else self.method
        model = Model(problem.space, function.args)
        settings = problem.starts, seed.entropy, self.chains, lengths.warmup, lengths.thin
        return Call(problem.logdensity, model, method, self.code, *settings, problem.keep)

    def _job(self, function: Bound, seed: np.random.SeedSequence, file: Checkpoint | None) -> Job:
        lengths, samples, rng = self.lengths, self.storage(), np.random.default_rng(seed)
        problem, call = self.problem, self._call(function, seed)
        if file and file.stored:
            file.stored.check_settings(file.path, call)

        with collecting_later():
            chains = self.new_chains(function.args, rng)
            chains.rounds()  # so that both programs compile at once
        layout = self.chains, problem.exact, samples.superchains
        given, probes = survey(chains, problem.starts, problem.exact, count_probes(*layout), rng)
        slips = check_scale(chains, function, probes)
        self.method._check_target(chains.target, probes.position[0])
        at = self._begun(chains, first_states(given, probes, *layout), probes)
        if chains.execution(at.kernel).spans_processes:
            chains.wait(at)
        if file:  # any earlier save is now complete, in all processes
            file.refresh()
        free = at.warmup.movable and at.warmup.learns and at.warmup.schedule.total is None
        run = Run(chains, at, samples, lengths.thin, slips, rng if self.costly and free else None)
        return Job(
            run, replace(call, probes=probes), file, problem.subject._replace(args=function.args)
        )

    def _begun(self, chains: Chains, states: Any, probes: Any) -> Snapshot:
        """The run before its first step."""
        first = Warming(chains.kernel, states, self.adaptation(chains.kernel))
        kernel, states, warmup = begin(first, probes, chains.space)
        at = Snapshot(self.method, kernel, Composed(), Held.of(states), warmup)
        return at.charged(chains.num_evaluations, chains.num_gradients)


def _exercise(logdensity: Frozen, method: Kernel, position: AnyArray, model: Model) -> PyTree:
    return exercise(method, position, model.target(logdensity))


def _count_chains(chains: int | None, starts: int | None) -> int:
    if chains is None:
        return starts or DEFAULT_CHAINS
    chains = check_count("chains", chains)
    if starts not in (None, chains):
        raise ValueError(
            f"chains={chains}, but PerChain holds {starts} starts. Leave `chains` out, or give "
            "each chain one start along the leading axis."
        )
    return chains
