"""Raise an error where a derivative would leave out a jump that moves with the parameter.

An estimate is a mean over fixed random numbers, and its derivative is the mean of theirs. That is
right only if no jump passes over those numbers as the parameter changes. Code that branches is
often continuous all the same, so the jumps are looked for by evaluating it: along random chords,
by zooming in on the step that differs most from the others.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.batching import when
from stochax._core.compiling.jaxprs import hoisted
from stochax._core.inputs.keys import from_words
from stochax._core.trees.arrays import AnyArray, is_traced
from stochax.distributions._unit import Unit
from stochax.integration._problem import Problem
from stochax.integration._smoothness import may_jump, moving_leaves, partial_jvp

_PARTS, _CELLS = 8, 8
"""A chord is cut into ``_CELLS``, and each zoom cuts a cell into ``_PARTS``."""
_NUDGES = np.array([[1e-3, 0], [3e-2, 0], [0, 1e-4], [0, 1e-2], [0, 1]])
"""The changes of the parameters under which a jump may move: relative, and absolute."""
_MESSAGE = (
    "This estimate cannot be differentiated: {} has a jump that moves with the parameter, and the "
    "derivative would leave out its part. Smooth the jump with jax.nn.sigmoid, split the range at "
    "it so that the parameter is a limit, or put the parameter in a distribution of fixed support "
    "and pass a fixed proposal."
)


@dataclasses.dataclass(frozen=True)
class _Terms:
    """A function of places and leaves. Those with the same ``token`` share a compiled program."""

    name: str
    token: Hashable
    at: Callable[..., tuple[jax.Array, jax.Array]] = dataclasses.field(compare=False)


def watch_jumps(problem: Problem, words: AnyArray, n: int, batch: int) -> jax.Array:
    """Zero, whose derivative raises if a jump moves. Add it to the estimate."""
    places = np.zeros((np.clip(n // 2048, 2, 32), _CELLS, _PARTS + 1), problem.dtype)
    along = hoisted(functools.partial(_along, batch), problem, words, places)
    leaves, structure = jax.tree.flatten((along, problem, words))

    def at(places: AnyArray, *leaves: Any) -> tuple[jax.Array, jax.Array]:
        along, *given = jax.tree.unflatten(structure, leaves)
        return along(*given, places)

    return _watched(
        _Terms("the integrand", (jax.tree.structure(problem), batch), at), places, *leaves
    )


@functools.partial(jax.jit, static_argnums=0)
def _along(batch: int, problem: Problem, words: AnyArray, places: AnyArray) -> Any:
    """The values and log-weights at places from 0 to 1 along chords, which are on the first axis.

    Where draws come from uniform numbers, a chord joins two sets of those, and nearly spans their
    range. Otherwise it joins two draws.
    """
    source, root = problem.source, from_words(words)

    def one(row: tuple[AnyArray, AnyArray]) -> Any:
        key, place = jax.random.fold_in(root, row[0]), row[1]
        if source.dimension is None:
            draws = source.sample(key, (2,))
            return problem.weighed(jax.tree.map(lambda x: _between(x, place), draws), key)
        way, shift = jax.random.uniform(key, (2, source.dimension, 1), place.dtype, -1, 1)
        way = jnp.sign(way) * jnp.abs(way / jnp.abs(way).max()) ** 0.3
        u = 0.5 + 0.4999 * ((2 * place - 1) * way + shift * (1 - jnp.abs(way)))
        return problem.at(Unit(u, 1 - u), key)

    rows = np.arange(places.size) // places[0].size, places.ravel()
    values, logs = jax.lax.map(one, rows, batch_size=min(batch, places.size))
    return values.reshape(*places.shape, -1), logs.reshape(*places.shape, 1)


def _between(pair: jax.Array, place: jax.Array) -> jax.Array:
    whole = not jnp.issubdtype(pair.dtype, np.floating)
    return pair[:1] if whole else pair[:1] + place.astype(pair.dtype) * (pair[1:] - pair[:1])


def _watched(terms: _Terms, places: np.ndarray, *leaves: Any) -> jax.Array:
    def derivative(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        moving, zero = moving_leaves(tangents), jnp.zeros((), places.dtype)

        def slopes(places: AnyArray, *leaves: Any) -> tuple[jax.Array, jax.Array]:
            at = functools.partial(terms.at, places)
            (values, logs), changes = partial_jvp(
                at, leaves, moving, [_way(leaves[k], k) for k in moving]
            )
            return changes[0] + values * changes[1], logs

        # A kink is a jump of the slope, and spoils the second derivative.
        slope = _Terms(f"the slope of {terms.name}", (terms.token, *moving), slopes)
        factor = _watched(slope, places, *primals)
        jaxpr = jax.make_jaxpr(terms.at)(places, *primals).jaxpr
        if may_jump(jaxpr, [False, *(k in moving for k in range(len(primals)))]):
            found = _moves(terms, tuple(moving), places, jax.lax.stop_gradient(primals))
            factor += _refused(_MESSAGE.format(terms.name), found, zero)
        return zero, factor * sum(tangents[k].sum().astype(zero.dtype) for k in moving)

    watched = jax.custom_jvp(lambda *_: jnp.zeros((), places.dtype))
    watched.defjvp(derivative, symbolic_zeros=True)
    return watched(*leaves)


def _way(leaf: AnyArray, seed: int) -> np.ndarray:
    """A direction in which to change a parameter, along which no two entries cancel."""
    return np.asarray(np.random.default_rng(seed).uniform(0.5, 1, np.shape(leaf)), leaf.dtype)


def _refused(message: str, found: jax.Array, zero: jax.Array) -> jax.Array:
    """Raise if a jump was found: at once, or under ``jit`` and ``vmap`` when the program runs."""

    def refuse(zero: AnyArray) -> AnyArray:
        raise TypeError(message)

    if not is_traced(found):
        return refuse(zero) if found else zero
    return when(
        found, lambda zero: jax.pure_callback(refuse, zero, zero, vmap_method="expand_dims"), zero
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _moves(terms: _Terms, moving: tuple[int, ...], places: AnyArray, leaves: Any) -> jax.Array:
    """Whether the terms have a jump that is no longer in its place after a nudge."""
    eps, grid = np.finfo(places.dtype).eps, np.linspace(0, 1, _PARTS + 1, dtype=places.dtype)
    zooms = 6 if eps > 1e-10 else 10
    # The cells of each chord are shifted, so that no jump falls between the cells of all of them.
    shifts = np.random.default_rng(0).random((len(places), 1))
    starts = ((np.arange(_CELLS) + 0.1 * shifts) / (_CELLS + 0.1)).astype(places.dtype)
    starts[0] -= starts[0, 0]
    starts[1] += 1 - 1 / (_CELLS + 0.1) - starts[1, -1]

    def turn(state: Any, nudge: AnyArray) -> tuple[Any, Any]:
        """Evaluate each cell under a nudge. If there is none, zoom in."""
        starts, width, top, scale = state
        moved = [
            x + ((nudge[0] * jnp.abs(x) + nudge[1]) * _way(x, k)).astype(x.dtype)
            if k in moving
            else x
            for k, x in enumerate(leaves)
        ]
        values, logs = terms.at(starts[..., None] + width * grid, *moved)
        top = jnp.where(jnp.isnan(top), jnp.max(logs, where=jnp.isfinite(logs), initial=-1e30), top)
        values = jnp.concatenate([values, jnp.ones_like(logs)], -1) * jnp.exp(logs - top)
        sizes = jnp.abs(jnp.nan_to_num(values, posinf=0, neginf=0)).mean((0, 1, 2))
        scale = jnp.where(jnp.isnan(scale), sizes + np.finfo(sizes.dtype).tiny, scale)
        steps = jnp.diff(values, axis=2) / scale
        odd = steps - steps.mean(2, keepdims=True)
        part = jnp.nan_to_num(jnp.abs(odd), posinf=0).max(-1).argmax(-1)
        onward = (nudge[2] > 0).astype(width.dtype)
        state = starts + onward * width * part / _PARTS, width / _PARTS**onward, top, scale
        return state, (odd, values / scale)

    nudges = np.zeros((zooms + 2 * len(_NUDGES), 3), places.dtype)
    nudges[: zooms - 1, 2], nudges[zooms:, :2] = 1, np.vstack([_NUDGES, -_NUDGES])
    unknown = jnp.full((), np.nan, places.dtype)
    outputs = jax.eval_shape(terms.at, places, *leaves)[0].shape[-1] + 1
    start = (
        starts,
        jnp.asarray(1 / (_CELLS + 0.1), places.dtype),
        unknown,
        jnp.full(outputs, unknown),
    )
    odd, values = jax.lax.scan(turn, start, nudges)[1]
    heights = jnp.abs(odd).max(3)
    before, here, nudged = heights[zooms - 3], heights[zooms - 1], heights[zooms:]
    # A jump keeps its height under a zoom. If it has moved, the value on one side has taken over.
    jumps = (here > eps**0.45) & (here > 0.6 * before) & (here < 1.6 * before)
    sides = jnp.abs(values[zooms:, :, :, ::_PARTS] - values[zooms - 1, :, :, ::_PARTS])
    gone = (nudged < 0.1 * here) & (sides.min(3) < 0.3 * here)
    up, down = jnp.split(gone, 2)
    swapped = sides.argmin(3)[: len(_NUDGES)] != sides.argmin(3)[len(_NUDGES) :]
    return jnp.any(jumps & up & down & swapped)
