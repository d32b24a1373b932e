"""`minimize`, `maximize` and `least_squares`: check the call, run the method, judge the end."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from stochax._core.auditing.audit import audit, why_not_finite
from stochax._core.compiling.cache import compile_once, user_code
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.calls import ONE_PYTREE, check_signature, gradient_fault
from stochax._core.inputs.checks import check_count, check_number
from stochax._core.inputs.keys import key_words
from stochax._core.inputs.values import as_args, as_point
from stochax._core.reporting.notices import issue
from stochax._core.reporting.words import abridged, listing, suggest
from stochax._core.running.machine import check_memory
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import AnyArray, Key, PyTree, is_traced, is_transforming
from stochax._core.trees.layout import Layout, describe_path
from stochax._core.trees.settings import usual_settings
from stochax.optim._box import Box, check_reading
from stochax.optim._covariance import is_determined_in_float64
from stochax.optim._methods.gauss_newton import LevenbergMarquardt
from stochax.optim._methods.lbfgs import LBFGS
from stochax.optim._optimiser import NO_PAUSE, Effort, Optimiser, check_optimiser
from stochax.optim._problem import Form, Inputs
from stochax.optim._result import About, LeastSquaresSolution, Solution
from stochax.optim._solver import Outcome, Solver, whole_run
from stochax.optim._squares import LOSSES, Loss
from stochax.optim._status import Status
from stochax.optim._stopping import Tolerance

_TRAIL_SIZE = 2**18
"""Numbers that the trail of one chunk may hold."""


def minimize(
    f: Callable[..., Any],
    init: PyTree,
    *,
    args: tuple[Any, ...] = (),
    method: Optimiser | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    key: Key | int | None = None,
    max_evaluations: int | None = None,
    max_steps: int | None = None,
    tolerance: Tolerance | float | None = None,
    path: bool = False,
    progress: bool | None = None,
) -> Solution:
    """Find a minimum of ``f(x, *args)``: the nearest by default, or with a search the lowest.

    It works under ``jit`` and ``vmap``, and its solution is differentiable in ``args``.

    Args:
        f: A function of one point, which returns a scalar.
        init: The start: any pytree of numbers.
        args: A tuple of data. New data of the same shapes compile nothing.
        method: From `stochax.optim` or `stochax.search`. The default is ``LBFGS()``.
        bounds: ``(low, high)``, each a number or a pytree like the start. ``None``, an infinity or
            a name left out is no limit. Equal limits fix a parameter. ``f`` is called only inside.
        key: An integer or a JAX key. Only a search needs one.
        max_evaluations: The most calls of ``f``. With n parameters, the default is 20,000 + 10n for
            a descent and 20,000n, at least 100,000, for a search.
        max_steps: The most steps of a descent, or generations or stages of a search.
        tolerance: The relative accuracy of ``x``, or a `stochax.optim.Tolerance`. The default is
            1e-8, or about 1e-5 for a descent in float32.
        path: Whether to keep the iterates. Under a trace this needs ``max_steps``, and the rows
            after the last step are NaN.
        progress: ``None`` shows a bar on a long run that a person is watching. ``True`` also
            writes to a log, and ``False`` shows nothing.

    >>> def rosenbrock(x):
    ...     return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
    >>> result = sx.minimize(rosenbrock, [-1.2, 1.0])
    >>> result.converged, result.x.round(6).tolist()
    (True, [1.0, 1.0])
    """
    return _solve(
        f, init, args, method, bounds, key, max_evaluations, max_steps, tolerance, path, progress
    )


def maximize(
    f: Callable[..., Any],
    init: PyTree,
    *,
    args: tuple[Any, ...] = (),
    method: Optimiser | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    key: Key | int | None = None,
    max_evaluations: int | None = None,
    max_steps: int | None = None,
    tolerance: Tolerance | float | None = None,
    path: bool = False,
    progress: bool | None = None,
) -> Solution:
    """Find a maximum of ``f(x, *args)``. All else is as in `minimize`.

    >>> round(float(sx.maximize(lambda x: 5 - (x - 2) ** 2, 0.0).value), 6)
    5.0
    """
    limits = (max_evaluations, max_steps, tolerance)
    return _solve(f, init, args, method, bounds, key, *limits, path, progress, sign=-1)


def least_squares(
    residuals: Callable[..., PyTree],
    init: PyTree,
    *,
    args: tuple[Any, ...] = (),
    method: Optimiser | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    key: Key | int | None = None,
    max_evaluations: int | None = None,
    max_steps: int | None = None,
    tolerance: Tolerance | float | None = None,
    path: bool = False,
    progress: bool | None = None,
    loss: str = "linear",
    loss_scale: float = 1.0,
    noise: float | None = None,
) -> LeastSquaresSolution:
    """Minimise ½Σr² for r = ``residuals(x, *args)``, and estimate the uncertainty of x.

    The other arguments are those of `minimize`.

    Args:
        residuals: Returns an array, or any pytree of arrays. Divide each residual by its error bar,
            if those differ.
        method: The default is ``LevenbergMarquardt()``, with a tolerance of 3e-11 and a budget of
            2,000 + 500n evaluations. Any method of `minimize` works too.
        loss: ``"linear"``, or a robust one: ``"huber"``, ``"soft_l1"`` or ``"cauchy"``.
        loss_scale: The size of residual from which a robust loss gives way.
        noise: The residuals' standard deviation, if it is known: 1 for residuals that are divided
            by their error bars. ``None`` estimates it from the fit.

    >>> t, y = np.arange(4.0), np.array([4.1, 1.9, 1.0, 0.6])
    >>> fit = sx.least_squares(lambda p: p["a"] * jnp.exp(-p["k"] * t) - y, {"a": 1.0, "k": 1.0})
    >>> print(f"{fit.x['k']:.2f} ± {fit.stderr['k']:.2f}")
    0.71 ± 0.04
    """
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"There is no loss {loss!r}. {suggest(str(loss), LOSSES)}")
    robust = Loss(loss, check_number("loss_scale", loss_scale))
    if noise is not None:
        if np.ndim(noise):
            raise TypeError("noise must be one number. Divide by the error bars, and pass noise=1.")
        if loss != "linear":
            raise ValueError("A robust loss doubts the noise's law. Leave out loss or noise.")
        noise = check_number("noise", noise)
    method = LevenbergMarquardt() if method is None else method
    limits = (max_evaluations, max_steps, tolerance)
    return _solve(
        residuals,
        init,
        args,
        method,
        bounds,
        key,
        *limits,
        path,
        progress,
        loss=robust,
        noise=noise,
    )


@usual_settings()
def _solve(
    function: Callable[..., Any],
    init: PyTree,
    args: Any,
    method: Any,
    bounds: Any,
    key: Any,
    max_evaluations: Any,
    max_steps: Any,
    tolerance: Any,
    path: Any,
    progress: Any,
    sign: int = 1,
    loss: Loss | None = None,
    noise: AnyArray = None,
) -> Any:
    name, args = "f" if loss is None else "residuals", as_args(args)
    check_signature(name, function, "x", args=args, advice=ONE_PYTREE)
    method = LBFGS() if method is None else method
    check_optimiser(method, fitting=loss is not None, key=key)
    bar = Progress(progress)

    point = as_point("init", init, method._integers(as_point("init", init, True), args))
    layout = Layout.of(point)
    start, box = layout.ravel(point), Box.of(bounds, layout)
    box.check_start(start, layout)
    function = Frozen(function, point, *args)
    slips = (*audit(name, function, point, args), *check_reading(bounds, start))

    if max_evaluations is None:
        max_evaluations = method._default_budget(layout.size)
    evaluations = check_count("max_evaluations", max_evaluations, minimum=1 + (loss is not None))
    steps = NO_PAUSE.steps if max_steps is None else check_count("max_steps", max_steps, minimum=0)
    if not (tolerance is None or isinstance(tolerance, Tolerance)):
        tolerance = Tolerance(step=check_number("tolerance", tolerance, 0, 1, closed=True))
    about = About(type(method).__name__, layout, tuple(layout.order_in(init)), slips)
    method = method._prepare(layout, start, evaluations - (loss is not None))

    budget, words = (
        Effort(np.int32(evaluations), np.int32(steps)),
        key_words(0 if key is None else key),
    )
    inputs = Inputs(start, box, args, words, budget, tolerance, loss, noise)
    traced = is_transforming()
    form = Form(name, layout, sign, _room(path, max_steps, traced, layout))
    code = user_code(method, functools.partial(whole_run, function, form), inputs)
    solver = compile_once(Solver, function, method, inputs, code, form=form, traced=traced)
    if traced:
        outcome = solver.whole(jax.tree.leaves(method), inputs)
        result = _result(outcome, outcome.tally.trail, form, about)
        issue(result.warnings)  # under vmap or grad, this solve may depend on nothing traced
        return result

    with bar:
        outcome, trail = solver.in_chunks(jax.tree.leaves(method), inputs, bar)
    confounded = np.asarray(outcome.findings.get("confounded", False))
    if confounded.sum() > 1 and not outcome.findings.get("strict"):
        outcome.findings["blurred"] = is_determined_in_float64(
            function, outcome.x, args, confounded
        )
    result = _result(outcome, trail, form, about)
    if result.status is Status.NOT_FINITE and "gradient" in outcome.findings:
        raise ValueError(_start_fault(function, outcome, form, args))
    issue(result.warnings)
    return result


def _room(path: Any, max_steps: int | None, traced: bool, layout: Layout) -> int:
    """How many iterates the compiled loop must hold."""
    if not isinstance(path, bool):
        raise TypeError(f"path must be True or False; got {path!r:.60}.")
    if not (path and traced):
        return path * int(np.clip(_TRAIL_SIZE // layout.size, 2, 512))
    if max_steps is None:
        raise ValueError("Under jit, vmap or grad, path=True needs max_steps, to know its length.")
    needed = (max_steps + 1) * layout.size * layout.dtype.itemsize
    check_memory(needed, f"A path of {max_steps:,} steps", "Lower max_steps.")
    return int(max_steps) + 1


def _result(outcome: Outcome, trail: AnyArray, form: Form, about: About) -> Solution:
    def points(rows: AnyArray) -> PyTree:
        return form.layout.unravel(rows)

    def count(number: AnyArray) -> AnyArray:
        return number if is_traced(number) else int(number)

    tally, findings = outcome.tally, dict(outcome.findings)
    population = findings.pop("population", None)
    findings.pop("gradient", None)
    return (LeastSquaresSolution if "covariance" in findings else Solution)(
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


def _start_fault(function: Frozen, outcome: Outcome, form: Form, args: PyTree) -> str:
    places, value = form.layout.expressions("init"), float(outcome.value)
    if np.isfinite(value):
        gradient = np.asarray(outcome.findings["gradient"])
        leaves = np.unique(form.layout.leaf_at(np.flatnonzero(~np.isfinite(gradient))))
        return gradient_fault(gradient, listing(places[leaf] for leaf in leaves), "the value", args)
    pairs = zip(places, jax.tree.leaves(outcome.x), strict=True)
    values = listing([f"{place} = {abridged(np.asarray(leaf))}" for place, leaf in pairs], limit=6)
    subject = "f" if form.name == "f" else "The sum of squared residuals"
    which = "" if form.name == "f" else _faulty_residuals(function(outcome.x, *args))
    cause = why_not_finite(form.name, function, outcome.x, args)
    usual = "Start where it is finite, and declare each parameter's limits in `bounds`."
    return f"{subject} is {value} at the start, where {values}.{which} {cause or usual}"


def _faulty_residuals(residuals: PyTree) -> str:
    faulty = [
        f"{describe_path('residuals', path)}{index.tolist() or ''} is {np.asarray(leaf)[*index]}"
        for path, leaf in jax.tree.leaves_with_path(residuals)
        for index in np.argwhere(~np.isfinite(leaf))
    ]
    return (
        f" There {listing(faulty)}." if faulty else " Each is finite, but their squares overflow."
    )
