"""Find the sparsity of a large problem, solve it with that, and check the pattern at the end."""

import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.derivatives import in_float64
from stochax._core.compiling.cache import compile_once
from stochax._core.compiling.executables import compile_soon
from stochax._core.compiling.tracing import Frozen
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import widest_float
from stochax._core.trees.records import replace
from stochax._model.space import Space
from stochax.optim._descent import Descent
from stochax.optim._errors import slopes_at
from stochax.optim._large.closing import factored_findings
from stochax.optim._large.pattern import find_sparsity, jittered
from stochax.optim._large.spread import Spread, on_point
from stochax.optim._methods.lbfgs import LBFGS
from stochax.optim._methods.newton import Newton
from stochax.optim._optimiser import Effort, Optimiser
from stochax.optim._problem import Form, Inputs, task_of, wide_objective_of
from stochax.optim._solver import Outcome, Solver
from stochax.optim._status import Status, succeeded

LEAST_SIZE = 500
"""Below this many unknowns, no pattern is sought."""
_MOST_ROUNDS = 6
"""How many times a pattern that proves incomplete at the end of a run is widened."""
_AFFORDABLE = 2000
"""Up to this size, the Jacobian's QR factor decides what the rounding of JᵀJ cannot."""


def may_be_sparse(method: Optimiser, form: Form) -> bool:
    """Whether the call is large, and would otherwise form or invert a matrix."""
    matrices = form.name == "residuals" or isinstance(method, Newton)
    plain = isinstance(method, Descent) and not (form.whole or form.conditions)
    return matrices and plain and form.layout.size >= LEAST_SIZE


@np.errstate(all="ignore")
def solve_sparsely(
    function: Frozen, method: Optimiser, form: Form, inputs: Inputs, bar: Progress
) -> tuple[Outcome, np.ndarray] | None:
    """As `Solver.in_chunks`, or ``None`` if the problem turns out to need the dense path."""
    form = form._replace(x64=bool(widest_float() == np.float64))
    inputs = jax.tree.map(jnp.asarray, inputs)  # which fixes the precision of the data
    low, high = (np.asarray(side, float) for side in inputs.box)
    start, rng = np.clip(np.asarray(inputs.start, float), low, high), np.random.default_rng(0)
    points = [jittered(start, (low, high), rng)]
    spent, trails = np.zeros(2, int), list[np.ndarray]()
    for _ in range(_MOST_ROUNDS):
        if (sparsity := find_sparsity(function, form, inputs, points, start)) is None:
            return None
        own = inputs._replace(sparsity=sparsity, start=jnp.asarray(start, form.layout.dtype))
        own = own._replace(budget=Effort(*(np.array(inputs.budget) - spent).astype(np.int32)))
        with in_float64():
            if form.has_covariance:  # so that the two programs compile side by side
                _errors_program(function, form, (own, start, np.zeros(len(start), bool)))
            solver = compile_once(Solver, function, method, own, form=form, traced=False)
            outcome, trail = solver.in_chunks(jax.tree.leaves(method), own, bar)
        outcome = jax.device_get(outcome._replace(x=None))._replace(x=outcome.x)
        start, findings = outcome.findings.pop("position"), outcome.findings
        findings |= _closed(function, form, own, start, outcome)
        spent += outcome.tally.evaluations + form.closing, outcome.tally.steps
        trails.append(trail[bool(trails) :].astype(form.layout.dtype))
        if findings.pop("complete", True):
            break
        points += [start, jittered(start, (low, high), rng)]
        least = 1 + form.closing + method._first_cost(form.layout)  # type: ignore[attr-defined]
        if outcome.tally.status == Status.INTERRUPTED or spent[0] + least > inputs.budget[0]:
            findings["spread"] = replace(findings["spread"], unknown=np.nan * start)
            break
    else:
        return None
    if form.x64 and np.any(findings.get("confounded")) and form.layout.size <= _AFFORDABLE:
        return None
    tally = outcome.tally._replace(evaluations=spent[0], steps=spent[1])
    return outcome._replace(tally=tally, value=jnp.asarray(outcome.value)), np.concatenate(trails)


def _closed(
    function: Frozen, form: Form, inputs: Inputs, position: np.ndarray, outcome: Outcome
) -> dict[str, Any]:
    """The findings about the limits and the covariance."""
    held, found, layout = np.zeros(len(position), bool), {}, form.layout
    rounded, space = position.astype(layout.dtype), inputs.space or Space.unconstrained(layout)
    if inputs.space:
        creeping = outcome.findings["creeping"] & succeeded(outcome.tally.status)
        given = inputs._replace(sparsity=None), (rounded, outcome.value), creeping
        program = compile_once(_program, function, None, given, of=_limits, form=form)
        held, found = jax.device_get(program.result()(*given))
        found["loose"] = outcome.findings["loose"] & ~held
    if not form.has_covariance:
        return found
    with in_float64():
        end = inputs, position, held
        found |= jax.device_get(_errors_program(function, form, end).result()(*end))
    precision, scales, unknown = (found.pop(name) for name in ("precision", "scales", "unknown"))
    on_limit = found.get("on_limit", np.zeros(space.layout.size, bool))
    parts = inputs.sparsity, precision, scales, np.zeros((0, len(held))), unknown, on_limit
    found["spread"] = Spread(space, rounded, *parts)
    found["on_bound"] = on_point(space, found["on_bound"])
    if "count" in found:
        found["count"] = found["count"] - sum(map(len, space.log_radii(rounded)))
    return found


def _errors_program(function: Frozen, form: Form, end: Any) -> Future[Any]:
    return compile_once(_program, function, None, end, of=_errors, form=form)


def _program(function: Frozen, _: None, given: Any, *, of: Callable[..., Any], form: Form) -> Any:
    return compile_soon(jax.jit(functools.partial(of, function, form)), given, light=True)


def _limits(function: Frozen, form: Form, inputs: Inputs, end: Any, creeping: jax.Array) -> Any:
    anew = functools.partial(task_of, function, LBFGS(), form)
    task = anew(inputs)
    end = tuple(x.astype(task.objective.dtype) for x in end)
    return slopes_at(anew, inputs, end, task.start, None).limited(inputs.space, creeping)  # type: ignore[arg-type]


def _errors(function: Frozen, form: Form, inputs: Inputs, position: Any, held: jax.Array) -> Any:
    return factored_findings(
        wide_objective_of(function, form, inputs), position, held, inputs.noise
    )
