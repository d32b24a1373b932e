"""Run adaptive quadrature on a problem, and attach derivatives to its value."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from stochax._core.compiling.batching import in_groups
from stochax._core.compiling.jaxprs import hoisted
from stochax._core.trees.arrays import is_traced
from stochax.integration._problem import MOST_IN_BATCH, Problem
from stochax.integration._quadrature import boxes
from stochax.integration._quadrature.boxes import Boxes
from stochax.integration._quadrature.line import Line
from stochax.integration._quadrature.marks import Marks
from stochax.integration._quadrature.rule import Found, Goal, Values
from stochax.integration._region import Region
from stochax.integration._smoothness import moving_leaves, partial_jvp, smoothly

MOST_DIMENSIONS = 3
_MOST_EVALUATIONS, _MOST_SCANNED = 2**22, 2**14
Scheme = Line | Boxes


def fewest_evaluations(dimension: int) -> int:
    return 512 if dimension == 1 else 2 * boxes.NODES[dimension] ** dimension


def scheme_for(
    region: Region, budget: int, traced: bool, deep: bool, marks: Marks | None
) -> Scheme:
    """Choose the settings. A ``deep`` scan takes most of the budget, for an f that seemed zero."""
    budget = min(budget, _MOST_EVALUATIONS)
    if region.dimension > 1:
        return Boxes(budget, region.dimension, not traced)
    through_zero = is_traced(region) or bool(region.low[0] < 0 < region.high[0])
    endless = not (region.bounded or is_traced(region))
    scan = min(budget // 16, _MOST_SCANNED) * (1 + endless)
    scan = (
        min(budget // 2 if marks else 3 * budget // 4, 2**16)
        if deep
        else max(scan, min(budget // 3, 512))
    )
    return Line(budget, scan, through_zero, deep, not traced, len(marks.masses) if marks else 0)


@functools.partial(jax.jit, static_argnames=("scheme", "batch", "eps"))
def solve(problem: Problem, goal: Goal, *, scheme: Scheme, batch: int, eps: float) -> Found:
    """Integrate, with at most ``batch`` points evaluated at once if memory demands it."""
    region = problem.source
    function = hoisted(problem.flat_values, region.low)
    if not problem.guarded:
        return scheme.adapt(_batched(function, batch), region, goal, eps, False)
    return _differentiable(scheme, batch, eps, function, region, goal)


def _batched(function: Any, batch: int, guarded: bool = False) -> Values:
    def each(function: Any, rows: jax.Array) -> jax.Array:
        if len(rows) <= batch or batch == MOST_IN_BATCH:  # memory sets no limit
            return jax.vmap(function)(rows)
        return jax.lax.map(function, rows, batch_size=batch)

    def values(points: jax.Array) -> jax.Array:
        rows = points.reshape(-1, points.shape[-1])
        found = smoothly("f", each, function, rows) if guarded else each(function, rows)
        return found.reshape(*points.shape[:-1], -1)

    return values


def _adapted(scheme: Scheme, batch: int, eps: float, record: bool, *given: Any) -> Found:
    """The adaptive loop, without derivatives. Under ``vmap`` it runs in groups of members."""
    leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(given))

    def adapt(scheme: Scheme, *leaves: Any) -> Found:
        function, region, goal = jax.tree.unflatten(structure, leaves)
        return scheme.adapt(_batched(function, batch), region, goal, eps, record)

    one: Any = jax.custom_batching.custom_vmap(functools.partial(adapt, scheme))

    @one.def_vmap
    def _(size: int, batched: list[bool], *leaves: Any) -> tuple[Found, Found]:
        each = in_groups(functools.partial(adapt, scheme if record else scheme.for_many()))
        found = jax.vmap(each, [0 if flag else None for flag in batched])(*leaves)
        return found, jax.tree.map(lambda _: True, found)

    return one(*leaves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _differentiable(
    scheme: Scheme, batch: int, eps: float, function: Any, region: Region, goal: Goal
) -> Found:
    """Quadrature whose derivative is that of the same rule, on the nodes that were chosen for f."""
    return _adapted(scheme, batch, eps, False, function, region, goal)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _(scheme: Scheme, batch: int, eps: float, primals: Any, tangents: Any) -> tuple[Found, Found]:
    found = _adapted(scheme, batch, eps, True, *primals)
    leaves, structure = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    moving = moving_leaves(changes)

    def on_mesh(*leaves: Any) -> Found:
        function, region, _ = jax.tree.unflatten(structure, leaves)
        total = scheme.total(_batched(function, batch, guarded=True), region, found.mesh)
        value = found.sums.value + jnp.nan_to_num(total - jax.lax.stop_gradient(total))
        return found._replace(sums=found.sums._replace(value=value), mesh=None)

    return partial_jvp(on_mesh, leaves, moving, [changes[k] for k in moving])
