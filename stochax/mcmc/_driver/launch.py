"""Run a plan on one data set, from the host."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stochax._core.auditing.binding import Bound
from stochax._core.compiling.outside import WHERE_IT_FAILS, raised_outside
from stochax._core.running.budget import Budget
from stochax._core.running.machine import collecting_later
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import cast_like
from stochax._core.trees.records import replace
from stochax._geometry.bijection import Composed
from stochax._results.mapping import determined
from stochax.mcmc._driver.job import Job
from stochax.mcmc._driver.plan import Plan
from stochax.mcmc._driver.result import Fit
from stochax.mcmc._driver.run import Run
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.groups import Drawn
from stochax.mcmc._engine.modes import Scouting
from stochax.mcmc._engine.programs import Model
from stochax.mcmc._engine.replacing import may_batch
from stochax.mcmc._engine.rounds import Held
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._engine.snapshot import Snapshot
from stochax.mcmc._engine.starts import first_states, survey
from stochax.mcmc._engine.whole import work_of
from stochax.mcmc._judging.limits import check_scale
from stochax.mcmc._saving.checkpoint import Checkpoint
from stochax.mcmc._saving.identity import Call
from stochax.mcmc._saving.stored import Stored
from stochax.mcmc._warmup.transition import begin


def launch(
    plan: Plan,
    args: tuple[Any, ...],
    seed: np.random.SeedSequence,
    path: Path | None,
    bar: Progress,
    budget: Budget,
    drawn: Drawn | None = None,
) -> Fit:
    """Audit the data, warm up, draw and judge, with a checkpoint at ``path``.

    The starts are evaluated whatever the budget, since there is no run to return before that.

    Args:
        drawn: The warm-up and the first draws, if a vectorised group has made them.
    """
    function = plan.problem.audited(args)
    file = None if path is None else Checkpoint(path, plan.execution(args, False).spans_processes)
    with file.opened() if file else contextlib.nullcontext():
        if file and file.stored:
            plan = _as_begun(plan, file.stored, function, seed)
        try:
            job = _job(plan, function, seed, file, drawn)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if raised_outside(error):
                error.add_note(f"The log-density failed at or near the start. {WHERE_IT_FAILS}")
            raise
        budget.charge(job.run.chains.num_evaluations)
        return Fit(job, *job.advance(plan.lengths.draws, 0, bar, budget))


def _as_begun(plan: Plan, stored: Stored, function: Bound, seed: np.random.SeedSequence) -> Plan:
    """A run of an earlier release goes on with its default kernel, start and constraints."""
    if plan.fallback and not stored.is_provisional:
        plan = dataclasses.replace(plan, method=plan.fallback, fallback=None)
    with contextlib.suppress(ValueError):
        if (problem := plan.problem.as_declared(plan.method)) is not plan.problem:
            earlier = dataclasses.replace(plan, problem=problem)
            if _call(earlier, function, seed).settings == stored.identity.get("settings"):
                return earlier
    return plan


def _call(plan: Plan, function: Bound, seed: np.random.SeedSequence) -> Call:
    problem, lengths = plan.problem, plan.lengths
    method = None if plan.fallback else plan.method
    model = Model(problem.space, function.args)
    settings = problem.starts, seed.entropy, plan.chains, lengths.warmup, lengths.thin
    return Call(problem.logdensity, model, method, plan.code, *settings, problem.keep)


def _job(
    plan: Plan,
    function: Bound,
    seed: np.random.SeedSequence,
    file: Checkpoint | None,
    drawn: Drawn | None,
) -> Job:
    problem, samples, rng = plan.problem, plan.storage(function.args), np.random.default_rng(seed)
    call = _call(plan, function, seed)
    if file and file.stored:
        file.stored.check_settings(file.path, call)

    with collecting_later():
        chains = plan.new_chains(function.args, rng)
        if drawn is None and not may_batch(chains):
            chains.rounds()  # so that both programs compile at once
    at, probes = _begun(plan, chains, rng) if drawn is None else _taken_over(plan, drawn, samples)
    subject = problem.subject._replace(args=function.args)
    if subject.restored_shapes and drawn is None and not problem.keep:
        # The program that draws them compiles now, while the chains' own is not ready.
        one = chains.space.layout.join(chains.space.forward(probes.position[None, :1])[0])
        determined(dataclasses.replace(samples, draws=one), subject)
    slips = check_scale(chains, function, probes)
    plan.method._check_target(chains.target, probes.position[0])
    at = at.charged(chains.num_evaluations, chains.num_gradients)
    if chains.execution(at.kernel).spans_processes:
        chains.wait(at)
    if file:  # any earlier save is now complete, in all processes
        file.refresh()
    free = at.warmup.movable and at.warmup.learns
    scouting = Scouting(problem.starts[0], plan.costly, rng) if free else None
    start = None if problem.exact else problem.starts[0]
    said = (*slips, *problem.subject.reduction.remarks) if problem.subject.reduction else slips
    run = Run(chains, at, samples, plan.lengths.thin, said, scouting, start)
    return Job(run, replace(call, probes=probes), file, subject)


def _begun(plan: Plan, chains: Chains, rng: np.random.Generator) -> tuple[Snapshot, Any]:
    """The run before its first step, and the states that were scattered about its start."""
    problem = plan.problem
    given, probes = survey(chains, problem.starts, problem.exact, plan.probes, rng)
    states = first_states(given, probes, plan.chains, problem.exact, plan.blank.superchains)
    kernel, states, warmup = begin(plan.warming(states), probes, chains.space)
    return Snapshot(plan.method, kernel, Composed(), Held.of(states), warmup), probes


def _taken_over(plan: Plan, drawn: Drawn, samples: Samples) -> tuple[Snapshot, Any]:
    """The same for a run that has its first draws, which go into ``samples``."""
    (kernel, states, warmup), steps, work = drawn.run.now, drawn.run.steps, drawn.run.work
    kernel, warmup = jax.tree.map(cast_like, plan.kernel, kernel), replace(warmup, done=True)
    samples.reserve(plan.first_draws)
    samples.append(drawn.trace, kernel, Composed())
    at = Snapshot(plan.method, kernel, Composed(), Held.of(states), warmup, int(steps))
    gradients, evaluations = (work + work_of(drawn.trace.info, samples.filled)).sum(0).tolist()
    return at._replace(filled=samples.filled).charged(evaluations, gradients), drawn.probes
