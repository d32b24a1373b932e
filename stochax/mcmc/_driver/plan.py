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
from stochax._core.running.execution import Execution
from stochax._core.running.machine import check_memory, collecting_later
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import AnyArray, PyTree
from stochax.mcmc._driver.job import Job
from stochax.mcmc._driver.result import Fit
from stochax.mcmc._driver.run import Run
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.programs import Compiler, Model
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._engine.starts import count_superchains, place_at_mode, place_chains
from stochax.mcmc._engine.warmup import Adaptation
from stochax.mcmc._judging.limits import check_scale
from stochax.mcmc._judging.until import Until
from stochax.mcmc._kernel import Kernel
from stochax.mcmc._kernels.microcanonical import Microcanonical
from stochax.mcmc._kernels.nuts import NUTS
from stochax.mcmc._kernels.own_code import exercise, jittered
from stochax.mcmc._problem import Problem
from stochax.mcmc._saving.checkpoint import Checkpoint
from stochax.mcmc._saving.identity import Call
from stochax.mcmc._saving.stored import Stored
from stochax.mcmc._starts import Approximated
from stochax.mcmc._warmup.default import default_kernel
from stochax.mcmc._warmup.prepare import prepare
from stochax.mcmc._warmup.schedule import Warmup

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
        provisional: Whether the method is a default that warm-up may replace by NUTS.
        code: What the user's code in the method traces to, if there is any.
        costly: Whether a gradient takes long to evaluate.
    """

    problem: Problem
    chains: int
    method: Kernel
    provisional: bool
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
        chosen = method or default_kernel(
            space.free.size, count, costly or repeated, lengths.warmup
        )
        provisional = method is None and isinstance(chosen, Microcanonical)
        use = functools.partial(_exercise, frozen)
        code = user_code(chosen, use, starts[0], Model(space, args))
        return cls(problem, count, chosen, provisional, code, costly, lengths, devices)

    def storage(self) -> Samples:
        """Room for the draws, or an error if they cannot fit in memory."""
        problem, draws = self.problem, self.lengths.draws
        scattered = bool(jittered(self.method, problem.space).all())
        superchains = count_superchains(problem.starts, problem.exact, self.chains, scattered)
        samples = Samples.empty(problem.space, problem.written, self.chains, superchains)
        samples.reserve(length := 10 if isinstance(draws, Until) else draws)
        check_memory(
            self.chains * length * 4 * samples.draws.itemsize * problem.subject.determined_size,
            "The model's deterministic values",
            "Keep fewer draws, or compute the large ones afterwards with fit.derive.",
        )
        return samples

    def execution(self, args: tuple[Any, ...], lockstep: bool) -> Execution:
        matrix = largest_factor(self.problem.logdensity.jaxpr.jaxpr) if self.costly else 0
        return Execution.plan(self.chains, lockstep, self.devices, args, matrix)

    def new_chains(self, args: tuple[Any, ...], rng: np.random.Generator) -> Chains:
        """Chains with no states yet, whose programs have begun to compile."""
        logdensity, space = self.problem.logdensity, self.problem.space
        compiler = Compiler(logdensity, self.code, functools.partial(self.execution, args))
        kernel, model = prepare(self.method, space), Model(space, args)
        keys = draw_key_words(rng, self.chains)
        with collecting_later():
            return Chains(compiler, self.method, kernel, model, keys, self.lengths.thin)

    def run(
        self, args: tuple[Any, ...], seed: np.random.SeedSequence, path: Path | None, bar: Progress
    ) -> Fit:
        """Audit the data, warm up, draw and judge, with a checkpoint at ``path``."""
        function = self.problem.audited(args)
        shared = self.execution(args, False).spans_processes
        file = None if path is None else Checkpoint(path, shared)
        with file.opened() if file else contextlib.nullcontext():
            plan = self._as_begun(file.stored, function, seed) if file and file.stored else self
            job = plan._job(function, seed, file)
            return Fit(job, *job.advance(self.lengths.draws, 0, bar))

    def _as_begun(self, stored: Stored, function: Bound, seed: np.random.SeedSequence) -> "Plan":
        """A run of an earlier release goes on with its default kernel, start and constraints."""
        plan = self
        if self.provisional and not stored.is_provisional:
            plan = dataclasses.replace(self, method=NUTS(), provisional=False)
        with contextlib.suppress(ValueError):
            if (problem := self.problem.as_declared(plan.method)) is not self.problem:
                earlier = dataclasses.replace(plan, problem=problem)
                if earlier._call(function, seed).settings == stored.identity.get("settings"):
                    return earlier
        return plan

    def _call(self, function: Bound, seed: np.random.SeedSequence) -> Call:
        problem, lengths = self.problem, self.lengths
        method = None if self.provisional else self.method
        model = Model(problem.space, function.args)
        settings = problem.starts, seed.entropy, self.chains, lengths.warmup, lengths.thin
        return Call(problem.logdensity, model, method, self.code, *settings)

    def _job(self, function: Bound, seed: np.random.SeedSequence, file: Checkpoint | None) -> Job:
        lengths, samples, rng = self.lengths, self.storage(), np.random.default_rng(seed)
        problem, call = self.problem, self._call(function, seed)
        if file and file.stored:
            file.stored.check_settings(file.path, call)

        chains = self.new_chains(function.args, rng)
        call.probes = place_chains(chains, problem.starts, problem.exact, samples.superchains, rng)
        slips = check_scale(chains, function, call.probes)
        self.method._check_target(chains.target, call.probes.position[0])
        movable = not problem.exact or isinstance(problem.init, Approximated)
        warmup = Adaptation.begin(
            chains, lengths.warmup, call.probes, movable, lengths.thinned, self.provisional
        )
        if self.costly and warmup.movable and warmup.learns and lengths.warmup.steps is None:
            warmup.schedule.informed = place_at_mode(chains, rng)
            warmup.levels = chains.state.logdensity
        chains.wait()
        if file:  # any earlier save is now complete, in all processes
            file.refresh()
        run = Run(chains, warmup, samples, lengths.thin, slips)
        return Job(run, call, file, problem.subject._replace(args=function.args))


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
