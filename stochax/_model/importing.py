"""What the bridges to other libraries share: finding a start, and some of their messages."""

import contextlib
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np

from stochax._core.compiling.cache import compile_once
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.values import as_point
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import counted
from stochax._core.trees.arrays import take
from stochax._model.space import Space
from stochax.constraints._discrete import Discrete

Point = dict[str, Any]

_TRIES, _MOST_VALUES, _FAR = 64, 2**17, 2**23


def compiled(function: Callable[[Point], Any], like: Point) -> Callable[[Point], Any]:
    """The function as one program, which is kept for a later import of the same model."""
    return compile_once(_itself, Frozen(function, like), None, like)


def _itself(function: Frozen, *_: Any) -> Frozen:
    return function


def sound_start(
    logdensity: Callable[[Point], Any],
    usual: Point,
    constraints: dict[str, Any],
    draw_prior: Callable[[int, int], Point],
) -> Point:
    """The ``usual`` start, if it meets the constraints and the density is finite there.

    Otherwise it is the best of some points about that one and some from the prior. If none will do,
    the usual start stays, for a verb to say what is wrong there.
    """
    discrete = {name: x for name, x in constraints.items() if isinstance(x, Discrete)}
    point = as_point("init", usual, [name in discrete for name in sorted(usual)])
    space = Space.of("init", point, constraints | dict.fromkeys(discrete))
    density = compiled(logdensity, point)
    if _is_inside(space, point) and np.isfinite(density(point)):
        return usual
    for rise in 2 ** np.arange(16 * bool(discrete)):  # a count may have to reach what was seen
        raised = {k: np.minimum(point[k] + int(rise), x.highest) for k, x in discrete.items()}
        if _is_inside(space, point) and np.isfinite(density(point | raised)):
            return usual | raised

    def positions(points: Point) -> np.ndarray:
        leaves = zip(jax.tree.leaves(points), space.layout.dtypes, strict=True)
        found = space.inverse([np.asarray(leaf, dtype) for leaf, dtype in leaves])
        return np.where(np.isfinite(found), found, 0)

    centre = positions(point)
    offsets = np.random.default_rng(0).uniform(-2, 2, (_TRIES, centre.size))
    offsets *= np.geomspace(0.1, 1, _TRIES)[:, None]
    offsets *= space.free.join(
        [np.full(shape, name not in discrete) for name, shape in space.free.shapes_by_name.items()]
    )
    trials = [centre, centre + offsets, centre + abs(offsets), centre - abs(offsets)]
    with contextlib.suppress(NotImplementedError):  # an improper prior has no draws
        drawn = positions(draw_prior(0, _TRIES))
        trials += [drawn, np.median(drawn, axis=0)]
    leaves, log_det = space.forward(np.vstack(trials).astype(space.free.dtype))
    points = space.layout.structure.unflatten(leaves)
    each = [take(points, np.s_[k, ...]) for k in range(len(leaves[0]))]
    with np.errstate(invalid="ignore"):
        heights = np.array([density(trial) for trial in each]) + log_det
    for best in np.argsort(-heights):
        if np.isfinite(heights[best]) and _is_inside(space, each[best]):
            return {name: np.array(each[best][name]) for name in usual}
    return usual


def _is_inside(space: Space, point: Point) -> bool:
    try:
        space.checked_position("init", point)
    except ValueError:
        return False
    return True


def whole_numbers(low: Any, high: Any) -> Discrete:
    """The constraint of a discrete variable. A limit is ``None`` if it is absent or not fixed."""
    lowest = -_FAR if low is None else int(np.min(np.maximum(low, -_FAR)))
    if high is None or np.max(high) - lowest > _MOST_VALUES:
        return Discrete(None, lowest)
    return Discrete(tuple(range(lowest, int(np.max(high)) + 1)))


def refuse_totals(name: str) -> NoReturn:
    raise TypeError(
        f"{name!r} is not observed, and its counts have a fixed total, so that none can move "
        "alone. Write it as a chain of binomials, or as a categorical variable for each item."
    )


def refuse_atoms(name: str, kind: str) -> NoReturn:
    raise TypeError(
        f"{name!r} is not observed, and its distribution, {kind}, gives mass to single values. "
        "This sampler moves real numbers, and would never land on them. Sample the continuous "
        "variable behind it, and compute this one from that. If it is missing data, drop the rows."
    )


def partly_observed(name: str, count: int) -> Notice:
    return Notice(
        "partial_likelihood",
        f"{name!r} has {counted(count, 'vector')} of which only a part was observed. Their terms "
        "hold imputed values, so they are not scored. To score what was observed, write those "
        "entries as a variable of their own, with their marginal distribution.",
    )
