"""Climb the marginal likelihood, and judge the end."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.calls import as_scalar
from stochax._core.reporting.words import listing
from stochax._core.running.progress import Progress
from stochax._core.trees.arrays import widest_float
from stochax._model.space import Space
from stochax.optim._box import Box
from stochax.optim._integrated.descent import Ending, descend
from stochax.optim._integrated.expansion import Differences, Expansion, Quadratic
from stochax.optim._integrated.integral import Integral, Mass
from stochax.optim._large.pattern import jittered
from stochax.optim._large.spread import Spread, on_point
from stochax.optim._limits import entries_of
from stochax.optim._optimiser import Effort, Tally
from stochax.optim._problem import Form, Inputs, point_at
from stochax.optim._solver import Outcome
from stochax.optim._start import start_fault
from stochax.optim._status import Status, succeeded
from stochax.optim._stopping import Tolerance

_TOLERANCE = Tolerance(step=1e-5)
_MOST_RESTARTS = 4
_BETTER, _WORSE = 1e-5, 1e-3
"""The changes in the log-likelihood that count, when a flat parameter is moved a long way."""


@np.errstate(all="ignore")
def solve_marginally(
    function: Frozen, method: Any, form: Form, inputs: Inputs, effects: np.ndarray, bar: Progress
) -> tuple[Outcome, np.ndarray]:
    """As `Solver.in_chunks`, for the marginal likelihood."""
    space, (low, high) = (
        inputs.space or Space.unconstrained(form.layout),
        np.array(inputs.box, float),
    )
    start = np.clip(np.asarray(inputs.start, float), low, high)
    integral = Integral(function, -form.sign, space, inputs.args, effects)
    mass = _first_mass(integral, start, (low, high))
    if mass is None or not np.isfinite(mass.value):
        raise ValueError(_first_fault(function, form, inputs, effects, mass is not None))
    differences = Differences(integral, Box(low[~effects], high[~effects]))
    budget, trail = np.array(inputs.budget), list[np.ndarray]()
    left, limited, tolerance = budget, np.zeros(len(integral.held), bool), inputs.tolerance
    bar.start("optimising", int(budget[0]), "evaluations")
    for _ in range(_MOST_RESTARTS):
        if not differences.box.varies.any():
            ending = _at_once(mass, integral.held)
        else:
            given = Effort(*left.astype(np.int32)), tolerance or _TOLERANCE, bar, form.sign
            ending = descend(differences, method, mass, *given)
        left, trail = left - ending.spent, trail + ending.trail
        if not (succeeded(ending.status) or ending.status in (Status.STALLED, Status.FLAT)):
            break
        better, limited = _beyond_flats(differences, ending.expansion, start[~effects])
        if better is None:
            break
        mass, left, ending = better, left - [0, 1], ending._replace(status=Status.STALLED)
        if left[1] < 0 or left[0] < method._first_cost(form.layout):
            status = Status.MAX_STEPS if left[1] < 0 else Status.MAX_EVALUATIONS
            ending = ending._replace(status=status)
            break

    dtype, end = form.layout.dtype, ending.expansion
    findings = _findings(differences, ending, limited, space, start, form.likelihood)
    tally = Tally(np.int32(ending.status), budget[0] - left[0], len(trail) - 1, None)
    x = jax.tree.map(jnp.asarray, space.point(end.mode.astype(dtype)))
    value = jnp.asarray(form.sign * end.quadratic.value, widest_float())
    return Outcome(x, value, tally, findings), np.array(trail, dtype)


def _first_mass(integral: Integral, start: np.ndarray, box: Any) -> Mass | None:
    """The mass at the start, or ``None`` if the Hessian has no structure that can be used."""
    points = [jittered(start, box, np.random.default_rng(0)), start]
    return integral.at([start])[0] if integral.find_pattern(points) else None


def _first_fault(
    function: Frozen, form: Form, inputs: Inputs, effects: np.ndarray, factored: bool
) -> str:
    layout, point = form.layout, point_at(form.layout, inputs.space, inputs.start)
    if not np.isfinite(value := as_scalar("f", function(point, *inputs.args))):
        return start_fault(function, form, inputs.args, point, value)
    names = listing(layout.names[k] for k in np.unique(layout.leaf_at(np.flatnonzero(effects))))
    if not factored:
        return (
            f"integrate_out cannot factorise the Hessian in {names}: it is not finite at the "
            "start, or too large and dense. Start elsewhere, integrate fewer numbers out, or write "
            "the model so that each effect meets few others, as a centred time series does."
        )
    return (
        f"integrate_out found no strict mode in {names}, with the other parameters at their "
        "starts. f must hold the log-density of these effects, and curve in each of them: down "
        "for maximize, and up for minimize. Check its sign, give each effect a proper "
        "distribution, or start elsewhere."
    )


def _at_once(mass: Mass, held: np.ndarray) -> Ending:
    """The ending if no parameter is left to optimise."""
    size, none = len(held), np.zeros(len(held), bool)
    quadratic = Quadratic(mass.mode[held], mass.value, np.zeros(size), np.zeros((size, size)))
    expansion = Expansion(quadratic, mass.mode, np.zeros((size, len(mass.mode))), none, none)
    return Ending(
        expansion, Status.SMALL_GRADIENT, Effort(1, 0), [np.append(mass.mode, mass.value)]
    )


def _beyond_flats(
    differences: Differences, end: Expansion, start: np.ndarray
) -> tuple[Mass | None, np.ndarray]:
    """Move each flat parameter a long way, since a variance near zero hides any slope.

    Returns a better mass if there is one, and flags for the parameters that matter somewhere.
    """
    point, value = end.quadratic[:2]
    matters = np.zeros(len(point), bool)
    for axis in np.flatnonzero(end.flat):
        grid = np.r_[start[axis] + 3.0 * np.arange(-10, 11), start[axis] * 8.0 ** np.arange(-5, 0)]
        grid = np.unique(np.clip(grid, *(side[axis] for side in differences.box)))
        masses = differences.masses(
            np.where(np.arange(len(point)) == axis, grid[:, None], point), end
        )
        best = min(masses, key=lambda mass: mass.value)
        if best.value < value - _BETTER:
            return best, matters
        matters[axis] = any(value + _WORSE < mass.value < np.inf for mass in masses)
    return None, matters


def _findings(
    differences: Differences,
    ending: Ending,
    matters: np.ndarray,
    space: Space,
    start: np.ndarray,
    likelihood: bool,
) -> dict[str, Any]:
    end, integral, dtype = ending.expansion, differences.integral, space.free.dtype

    def whole(own: np.ndarray) -> np.ndarray:
        filled = np.zeros(len(start), own.dtype)
        filled[integral.held] = own
        return filled

    constrained = np.repeat([rule is not None for rule in space.constraints], space.free.sizes)
    limited, position = matters & constrained[integral.held], end.mode.astype(dtype)
    on_bound = differences.box.on_bound(end.quadratic.centre)
    loose, on_limit = (
        (end.flat & ~limited & ~on_bound) | end.tied,
        np.zeros(space.layout.size, bool),
    )
    if limited.any():
        inside = np.where(whole(limited), start, end.mode).astype(dtype)
        on_limit = np.asarray(
            entries_of(space, *map(jnp.asarray, (position, inside, whole(limited))))
        )
    found = {"on_limit": on_limit, "overshot": np.False_, "early": np.bool_(ending.early)}
    found["on_bound"] = on_point(space, whole(on_bound))
    if not likelihood:
        return found | {"loose": whole(loose)}

    # An effect's variance is that at fixed parameters, plus what their errors add by moving it.
    root, unknown = _inverse_root(end.quadratic.hessian, ~on_bound)
    unknown = np.where(loose | unknown, np.inf, np.where(on_bound, np.nan, 0))
    scales, precision = 1.0 - whole(np.ones(len(loose))), integral.precision(end.mode)
    unknown = whole(unknown) + (0 if succeeded(ending.status) else np.nan)
    parts = precision, scales, root @ end.drifts, unknown, on_limit
    spread = Spread(space, position, integral.laplace.structure.sparsity, *parts)
    return found | {"spread": spread, "undetermined": np.isinf(unknown)}


def _inverse_root(hessian: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R for the pseudo-inverse RᵀR, and which entries lie along a way that is not convex."""
    scale = np.sqrt(np.abs(np.diag(hessian := np.nan_to_num(hessian))))
    units = (np.eye(len(free)) / np.where(scale > 0, scale, 1))[free & (scale > 0)]
    values, vectors = np.linalg.eigh(units @ hessian @ units.T)
    kept = values > 1e-12
    root = vectors.T[kept] / np.sqrt(values[kept, None]) @ units
    return root, (np.abs(vectors[:, ~kept]) > 0.01).any(1) @ (units > 0)
