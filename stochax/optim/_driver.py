"""The body of `minimize`, `maximize` and `least_squares`: check, solve and build the result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.auditing.audit import audit
from stochax._core.compiling.cache import compile_once, user_code
from stochax._core.compiling.derivatives import is_black_box
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.calls import (
    ONE_PYTREE,
    check_signature,
)
from stochax._core.inputs.checks import check_count, check_number
from stochax._core.inputs.frames import schemas_of
from stochax._core.inputs.keys import key_words
from stochax._core.inputs.values import as_args, as_point
from stochax._core.reporting.notices import issue
from stochax._core.running.machine import check_memory
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import AnyArray, PyTree, is_traced, is_transforming
from stochax._core.trees.labels import Labels
from stochax._core.trees.layout import Layout
from stochax._core.trees.settings import usual_settings
from stochax._model.space import Space
from stochax.optim._blame import is_determined_in_float64
from stochax.optim._box import Box, check_reading
from stochax.optim._caption import Caption
from stochax.optim._conditions import NonNegative, Zero, read_conditions
from stochax.optim._descent import Descent
from stochax.optim._integrated import call as marginal
from stochax.optim._integrated.driver import solve_marginally
from stochax.optim._large.driver import may_be_sparse, solve_sparsely
from stochax.optim._methods.gauss_newton import LevenbergMarquardt
from stochax.optim._methods.lagrangian import Lagrangian
from stochax.optim._methods.lbfgs import LBFGS
from stochax.optim._methods.newton import Newton
from stochax.optim._optimiser import NO_PAUSE, Effort, Optimiser, check_optimiser
from stochax.optim._problem import Form, Inputs, point_at
from stochax.optim._result import About, LeastSquaresSolution, Solution
from stochax.optim._solver import Outcome, Solver, whole_run
from stochax.optim._squares import Loss
from stochax.optim._start import start_fault
from stochax.optim._status import Status
from stochax.optim._stopping import Tolerance

_TRAIL_SIZE = 2**18
"""With ``path=True``, how many numbers the buffer of iterates may hold for one chunk."""


class Region(NamedTuple):
    """Where the solution may lie, as the user gave it."""

    bounds: Any
    constraints: PyTree
    subject_to: Any


class Limits(NamedTuple):
    """How long to go on, and what to keep and show on the way."""

    max_evaluations: Any
    max_steps: Any
    tolerance: Any
    path: Any
    progress: Any


@usual_settings()
def solve(
    function: Callable[..., Any],
    init: PyTree,
    args: Any,
    method: Any,
    key: Any,
    region: Region,
    limits: Limits,
    *,
    sign: int = 1,
    likelihood: Any = False,
    names: Any = None,
    loss: Loss | None = None,
    noise: AnyArray = None,
) -> Any:
    name, args = "f" if loss is None else "residuals", as_args(args)
    check_signature(name, function, "x", args=args, advice=ONE_PYTREE)
    if not isinstance(likelihood, bool):
        raise TypeError(f"stderr must be True or False; got {likelihood!r:.60}.")
    caption = Caption.of(method)
    if names is None:
        method, title = _chosen(method, bool(region.subject_to), loss is not None, key)
    else:
        method, title = _chosen(
            marginal.DEFAULT_METHOD if method is None else method, False, False, 0
        )
        marginal.check_call(method, region.subject_to)
        title += " on the marginal likelihood"
    bar, (max_evaluations, max_steps, tolerance, path, _) = Progress(limits.progress), limits

    point = as_point("init", init, method._integers(as_point("init", init, True), args))
    layout = free = Layout.of(point)
    start, box, space = layout.ravel(point), Box.of(region.bounds, layout), None
    box.check_start(start, layout)
    notices = check_reading(region.bounds, start)
    if region.constraints is not None:
        _check_kind(region.constraints)
        space = Space.of("init", point, region.constraints)
        start, box, free = space.checked_position("init", point), box.freed(space), space.free
    effects = None
    if names is not None:
        effects = marginal.effects_of(names, space or Space.unconstrained(layout), box)
    function = Frozen(function, point, *args, scalar=loss is None)
    conditions, found = read_conditions(region.subject_to, point, args, free)
    notices = (*audit(name, function, point, args), *found, *notices)

    traced = is_transforming()
    form = Form(name, free, sign, _room(path, max_steps, traced, free), conditions, likelihood)
    form = form._replace(
        limits=bool(space) and (form.has_covariance or isinstance(method, Descent)),
        whole=traced,
        differenced=isinstance(method, Descent)
        and effects is None
        and is_black_box(function, point, args),
    )
    title += " with finite differences" * form.differenced
    steps = NO_PAUSE.steps if max_steps is None else check_count("max_steps", max_steps, minimum=0)
    if max_evaluations is None:
        max_evaluations = (
            method._default_budget(free.size)
            if effects is None
            else marginal.default_budget(effects)
        )
        if max_steps is not None and isinstance(method, Descent):
            max_evaluations = min(max_evaluations + steps * method._first_cost(free), 2**30)
    evaluations = check_count("max_evaluations", max_evaluations, minimum=1 + form.closing)
    if not (tolerance is None or isinstance(tolerance, Tolerance)):
        tolerance = Tolerance(step=check_number("tolerance", tolerance, 0, 1, closed=True))
    if tolerance and tolerance.absolute and (space or not isinstance(method, Descent)):
        raise TypeError(
            "An absolute tolerance is for a descent without `constraints` or `subject_to`. Use "
            "`bounds`, or give one number instead, as in tolerance=1e-6."
        )
    named = tuple((each.name, each.layout) for each in conditions)
    layout = dataclasses.replace(layout, labels=Labels(schemas=schemas_of("args", args)))
    about = About(title, layout, tuple(layout.order_in(init)), notices, free, named, caption)
    method = method._prepare(free, start, evaluations - form.closing)

    budget = Effort(np.int32(evaluations), np.int32(steps))
    words = key_words(0 if key is None else key)
    inputs = Inputs(start, box, args, words, budget, tolerance, loss, noise, space)
    code = user_code(method, functools.partial(whole_run, function, form), inputs)

    def solver() -> Solver:
        if likelihood:
            what = f"The covariance of {free.size:,} parameters"
            check_memory(64 * free.size**2, what, "Leave stderr out.", on_device=True)
        return compile_once(Solver, function, method, inputs, code, form=form, traced=traced)

    if traced:
        outcome = solver().whole(jax.tree.leaves(method), inputs)
        result = _result(outcome, outcome.tally.trail, form, space, about)
        issue(result.warnings)  # under vmap or grad, this solve may depend on nothing traced
        return result

    with bar:
        ended = None
        if effects is not None:
            ended = solve_marginally(function, method, form, inputs, effects, bar)
        elif code is None and not form.differenced and may_be_sparse(method, form):
            ended = solve_sparsely(function, method, form, inputs, bar)
        outcome, trail = ended or solver().in_chunks(jax.tree.leaves(method), inputs, bar)
    if (
        "covariance" in outcome.findings
        and not conditions
        and _is_blurred(function, outcome, inputs)
    ):
        outcome.findings["blurred"] = True
    result = _result(outcome, trail, form, space, about)
    if result.status is Status.NOT_FINITE and "gradient" in outcome.findings:
        gradient = outcome.findings["gradient"]
        raise ValueError(start_fault(function, form, args, outcome.x, outcome.value, gradient))
    issue(result.warnings)
    return result


def _is_blurred(function: Frozen, outcome: Outcome, inputs: Inputs) -> bool:
    """Whether float32 is the reason why some parameters have infinite errors."""
    findings, squares = outcome.findings, inputs.loss is not None
    confounded = np.asarray(findings["confounded" if squares else "undetermined"])
    if confounded.sum() < 2 or findings.get("strict"):
        return False
    errors = np.diag(findings["covariance"])
    free = errors > 0  # leaves out what is fixed, or has no error because of a bound or a limit
    if space := inputs.space:
        # The entries of a simplex, for example, cannot move one by one.
        untied = np.repeat(np.equal(space.layout.sizes, space.free.sizes), space.layout.sizes)
        if np.isinf(errors[~untied]).any():
            return False
        free &= untied
    return is_determined_in_float64(function.original, outcome.x, inputs.args, free, squares)


def _check_kind(constraints: PyTree) -> None:
    """Refuse equalities and inequalities in ``constraints``, which is where SciPy takes them."""
    for leaf in jax.tree.leaves(constraints):
        if isinstance(leaf, Zero | NonNegative | str) or type(leaf).__module__.startswith("scipy"):
            raise TypeError(
                "constraints is for the sets of sx.constraints, such as positive. Pass equalities "
                "and inequalities as subject_to=[sx.optim.Zero(g), sx.optim.NonNegative(h)]."
            )


def _chosen(method: Any, constrained: bool, fitting: bool, key: Any) -> tuple[Optimiser, str]:
    """The method to run, and its name for the result."""
    if method is None:
        method = Newton() if constrained else LevenbergMarquardt() if fitting else LBFGS()
    check_optimiser(method, fitting=fitting, key=key)
    name = type(method).__name__
    if not constrained:
        return method, name
    if not isinstance(method, Descent) or method._needs_jacobian:
        raise TypeError(
            f"{name} cannot obey subject_to. Leave `method` out, or use sx.optim.LBFGS()."
        )
    return Lagrangian(method), f"{name} on an augmented Lagrangian"


def _room(path: Any, max_steps: int | None, traced: bool, layout: Layout) -> int:
    """How many iterates the compiled loop must hold."""
    if not isinstance(path, bool):
        raise TypeError(f"path must be True or False; got {path!r:.60}.")
    if not (path and traced):
        return path * int(np.clip(_TRAIL_SIZE // layout.size, 2, 512))
    if max_steps is None:
        raise ValueError("Under jit, vmap or grad, path=True needs max_steps, to know its length.")
    needed = (max_steps + 1) * layout.size * layout.dtype.itemsize
    check_memory(needed, f"A path of {max_steps:,} steps", "Lower max_steps.", on_device=True)
    return int(max_steps) + 1


def _result(
    outcome: Outcome, trail: AnyArray, form: Form, space: Space | None, about: About
) -> Solution:
    points = functools.partial(point_at, form.layout, space)

    def count(number: AnyArray) -> AnyArray:
        return number if is_traced(number) else int(number)

    tally, findings = outcome.tally, dict(outcome.findings)
    population = findings.pop("population", None)
    if space and population is not None:
        population = points(form.layout.ravel(population))
    if "history" in findings:
        findings["history"] = findings["history"].history(form.sign, points)
    findings.pop("gradient", None)
    findings.pop("creeping", None)
    return (LeastSquaresSolution if "chi_square" in findings else Solution)(
        outcome.x,
        outcome.value,
        count(tally.evaluations),
        count(tally.steps),
        points(trail[:, :-1]) if form.room else None,
        form.sign * trail[:, -1] if form.room else None,
        population,
        tally.status,
        findings,
        about,
    )
