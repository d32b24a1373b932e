"""`sample` under ``jit`` or ``vmap``: one program that tunes, draws and judges."""

import dataclasses
import typing
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.cache import compile_once, is_ours
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.each import holds_each
from stochax._core.inputs.keys import from_words
from stochax._core.running.noise import Uniforms, split, uniforms
from stochax._core.trees.arrays import AnyArray, PyTree
from stochax._core.trees.records import replace
from stochax._geometry.bijection import Composed
from stochax._model.model import Imported
from stochax._results.draws import with_values
from stochax._results.summary import Summary
from stochax.mcmc._driver.plan import Plan
from stochax.mcmc._driver.traced_result import Checks, Facts, TracedFit, derived_rows, spacing
from stochax.mcmc._engine.kept import Kept
from stochax.mcmc._engine.programs import Model
from stochax.mcmc._engine.rows import Trace
from stochax.mcmc._engine.samples import Samples, points_and_stats
from stochax.mcmc._engine.whole import Course, Underway, work_of
from stochax.mcmc._judging.certainty import surely_certain
from stochax.mcmc._judging.coverage import with_rows
from stochax.mcmc._judging.mixing import Mixing
from stochax.mcmc._judging.report import describe
from stochax.mcmc._judging.strained import Strained
from stochax.mcmc._judging.until import Until
from stochax.mcmc._judging.verdict import Findings, examine
from stochax.mcmc._starts import Learned
from stochax.mcmc._warmup.transition import Warming


def refuse_under_a_trace(args: Any, draws: Any, settings: dict[str, Any]) -> None:
    """Raise if an argument of `sample` needs the host, as do the ``settings`` unless ``None``."""
    remedies = {name: "Leave it out" for name, value in settings.items() if value is not None}
    if holds_each(args):
        remedies["Each"] = "Use jax.vmap over the data in its place"
    if isinstance(draws, Until):
        remedies["Until"] = "Give `draws` a whole number"
    for name, remedy in remedies.items():
        raise TypeError(
            f"sample cannot use `{name}` under jit or vmap, since that is steered from the host. "
            f"{remedy}, or call sample outside."
        )


@jax.numpy_dtype_promotion("standard")
def sample_traced(
    plan: Plan, args: tuple[Any, ...], words: AnyArray, learned: Learned
) -> TracedFit:
    """Run a plan with a key's ``words``, and with what its start has ``learned``."""
    if learned.refine and plan.fallback:
        plan = dataclasses.replace(plan, method=plan.fallback, fallback=None)
    if not plan.lengths.thinned:
        plan = replace(
            plan, lengths=dataclasses.replace(plan.lengths, thin=max(learned.spacing, plan.spacing))
        )
    problem, space, warmup = plan.problem, plan.problem.space, plan.lengths.warmup
    blank, empty, keep = plan.warming(), plan.blank, problem.keep
    learned = learned if blank.adaptation.learns else Learned()
    subject = problem.subject
    determined = (
        Frozen(subject.deterministic, space.layout.zeros(), *subject.needed)
        if subject.determines
        else None
    )
    facts = Facts(
        method=describe(plan.method),
        slips=problem.audited(args).notices,
        imported=isinstance(problem.logdensity.source, Imported),
        full_warmup=warmup.steps is None and warmup.reparameterize,
        placed=not blank.adaptation.movable,
        shown=(tuple(empty.order), keep and keep.function, determined),
        blank=replace(empty, space=None),
        keep=keep,
        determined=determined,
        reduction=subject.reduction,
    )
    # A stranded chain is a sign of several modes, and here no search could follow it up.
    blank = blank._replace(adaptation=replace(blank.adaptation, movable=False))
    vectorised = plan.execution((), plan.kernel._traits(space).lockstep).group > 1
    course = plan.course(refine=learned.refine, vectorised=vectorised, patience=None)
    model = Model(replace(space, learned=learned.coordinates), args)
    program = compile_once(
        _program, problem.logdensity, blank, model, plan.code, course=course, facts=facts
    )
    starts = learned.coordinates.inverse(problem.starts).astype(space.free.dtype)
    movable = plan.method._scattered(space)
    fit = program(jax.tree.leaves(blank), model, starts, movable, words)
    return replace(fit, method=plan.method, _space=space, _facts=facts)


def _program(
    logdensity: Callable[..., Any], blank: Warming, _: Model, *, course: Course, facts: Facts
) -> Callable[..., TracedFit]:
    structure = jax.tree.structure(blank)

    @jax.jit
    def program(
        leaves: list[Any], model: Model, starts: AnyArray, movable: AnyArray, words: AnyArray
    ) -> TracedFit:
        target, (first, second) = model.target(logdensity), split(from_words(words))
        _no_derivative(target.at(starts[0]).logdensity)
        units = movable * (2 * uniforms(first, -(-course.probes // 2), len(movable)) - 1)
        keys = Uniforms.of(second).bits(np.arange(2 * course.chains, dtype="u4")).reshape(-1, 2)
        run, seen = course.run(target, jax.tree.unflatten(structure, leaves), starts, units, keys)
        return _judged(run, course.trace(run, seen.brief), model, course, facts)

    return program


@jax.custom_jvp
def _no_derivative(value: jax.Array) -> jax.Array:
    return value


@_no_derivative.defjvp
def _(*_: Any) -> Any:
    raise TypeError(
        "sample has no derivative, since its draws are not a smooth function of the data. To treat "
        "them as constants, pass its inputs through jax.lax.stop_gradient."
    )


def _judged(run: Underway, trace: Trace, model: Model, course: Course, facts: Facts) -> TracedFit:
    """The result, but for what its caller already has."""
    kernel, space = run.now.kernel, replace(model.space, learned=Composed())
    points, stats = points_and_stats(trace, kernel, model.space.learned, space)
    members = [getattr(each, "kernel", each) for each in kernel._members()]
    if not any(each._is_hamiltonian or not is_ours(type(each)) for each in members):
        del stats["energy"]
    points = jnp.where(run.going, points, np.nan)
    changes: Any = {"space": space, "draws": points, "stats": stats, "filled": course.draws}
    whole = dataclasses.replace(facts.blank, **changes)
    summary, draws, some = whole.summary(), space.layout.unravel(points), None
    findings = examine(whole, summary, run.now.adaptation, np.inf, surely_certain(whole, summary))
    needed = model.args if facts.reduction and facts.reduction.shapes else ()

    def at_each(function: Callable[..., PyTree]) -> PyTree:
        return jax.vmap(jax.vmap(lambda point: function(point, *needed)))(draws)

    if facts.keep is not None:
        draws = at_each(facts.keep.function)
        some = points[:, :: spacing(course.draws)]
        if None in facts.keep.sources:
            summary, findings = _with_derived(whole, summary, findings, draws, run, facts)
    elif facts.determined is not None:
        draws, some = (
            with_values(draws, space.layout, at_each(facts.determined)),
            points if facts.reduction else None,
        )
    strained = Strained.of(run.now, trace.states, course.refine)
    checks = Checks(run.going, findings, strained, kernel._has_doubts(stats), kernel, dict(summary))
    work = run.work + work_of(trace.info, course.draws)
    steps, nothing = run.now.adaptation.schedule.steps, typing.cast(Any, None)
    return TracedFit(draws, stats, nothing, steps, work, checks, some, nothing, nothing)


def _with_derived(
    whole: Samples, summary: Summary, findings: Findings, kept: PyTree, run: Underway, facts: Facts
) -> tuple[Summary, Findings]:
    """The table and the findings, with further rows for the values that ``keep`` derives."""
    table = Kept.instead_of(whole, facts.keep)
    own = dataclasses.replace(table, draws=table.layout.ravel(kept)).summary()
    joined, exempt = with_rows(summary, surely_certain(whole, summary), own, derived_rows(table))
    mixing = Mixing.of(whole, joined, run.now.adaptation, np.inf, exempt)
    return joined, replace(findings, mixing=mixing)
