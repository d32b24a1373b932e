"""Adaptive cubature in two or three dimensions: halve the worst box across its worst axis."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, take
from stochax.distributions._unit import Unit
from stochax.integration._quadrature.rule import (
    Found,
    Goal,
    Sums,
    Values,
    masked_sum,
    no_stages,
    noted,
    rule,
    zeroed,
)
from stochax.integration._region import Region

NODES = {2: 17, 3: 13}
_THIN, _POWER = 0.2, 4
"""A box thinner than ``_THIN`` at a face of the cube has nodes at t^``_POWER``, for a pole."""
_MOST_BOXES = 4096


class Cubes(NamedTuple):
    """Boxes in the unit cube, given by their distances from its lower and its upper faces.

    Attributes:
        by_axis: The error that each axis causes, with axes (box, axis, output).
        size: The integral of |f|.
    """

    below: AnyArray
    above: AnyArray
    value: AnyArray = None
    by_axis: AnyArray = None
    size: AnyArray = None


class Boxes(NamedTuple):
    """The static settings of a run in two or three dimensions. The fields are as in `Line`."""

    budget: int
    dimension: int
    roomy: bool

    @property
    def _each(self) -> int:
        return NODES[self.dimension] ** self.dimension

    def for_many(self) -> "Boxes":
        return self

    def adapt(self, f: Values, region: Region, goal: Goal, eps: float, record: bool) -> Found:
        """Run the cubature. The first step halves the whole cube, so f is compiled only once."""
        most = min(self.budget // (2 * self._each), _MOST_BOXES)
        corner = jnp.zeros(self.dimension, region.low.dtype)
        one = jax.eval_shape(functools.partial(self._summed, f, region), Cubes(corner, corner))[0]
        table = jax.tree.map(lambda x: jnp.zeros((most + 1, *x.shape), x.dtype), one)

        def urgency(table: Cubes) -> jax.Array:
            """For each box and axis. It is zero where the box is too thin for floats to halve."""
            shares = goal.urgency(table.by_axis, _total(table), eps)
            return jnp.where(1 - table.below - table.above > 64 * eps, shares, 0)

        def goes_on(carry: Any) -> jax.Array:
            table, splits, invalid, _ = carry
            return (splits == 0) | (urgency(table).max() > 1) & (splits < most) & ~invalid.any()

        def step(carry: Any) -> Any:
            table, splits, invalid, stages = carry
            chosen, axis = jnp.divmod(urgency(table).argmax(), self.dimension)
            below, above = table.below[chosen], table.above[chosen]
            half = jnp.where(np.arange(self.dimension) == axis, (1 - below - above) / 2, 0)
            halves = Cubes(jnp.stack([below, below + half]), jnp.stack([above + half, above]))
            halves, lost = jax.vmap(functools.partial(self._summed, f, region))(halves)
            slots, splits = jnp.stack([chosen, splits + 1]), splits + 1
            table = jax.tree.map(lambda old, new: old.at[slots].set(new), table, halves)
            stages = stages and noted(stages, splits, 2 * self._each * splits, _total(table))
            return table, splits, invalid | lost.any(0), stages

        stages = no_stages(_total(table)) if self.roomy else None
        start = table, jnp.int32(0), jnp.zeros(one.value.shape, bool), stages
        table, splits, invalid, stages = jax.lax.while_loop(goes_on, step, start)
        mesh = (Cubes(*table[:2]), np.arange(most + 1) <= splits) if record else None
        return Found(_total(table), invalid, 2 * self._each * splits, stages, mesh)

    def total(self, f: Values, region: Region, mesh: Any) -> jax.Array:
        """The integral on a recorded mesh, as a differentiable function."""
        return masked_sum(lambda cube: self._summed(f, region, cube)[0].value, *mesh)

    def _summed(self, f: Values, region: Region, cube: Cubes) -> tuple[Cubes, jax.Array]:
        """One box with its sums, and whether an output is undefined on much of its inside."""
        used, axes = rule(NODES[self.dimension]), range(self.dimension)
        unit, slopes = _nodes(cube, used.nodes.astype(cube.below.dtype))
        grid = np.indices([len(used.nodes)] * self.dimension).reshape(self.dimension, -1).T
        points, logs = jax.vmap(region.at)(take(unit, (np.arange(self.dimension), grid)))
        weights = jnp.exp(logs) * slopes[np.arange(self.dimension), grid].prod(1)
        values = f(region.vector(points)) * (weights * region.volume()[1])[:, None]
        inside = ((grid > 0) & (grid < len(used.nodes) - 1)).all(1)
        lost = (~jnp.isfinite(values[inside])).sum(0) > 2 * len(used.nodes) ** (self.dimension - 1)
        terms = zeroed(values).reshape(*[len(used.nodes)] * len(axes), -1)

        def integral(terms: jax.Array) -> jax.Array:
            while terms.ndim > 1:
                terms = jnp.tensordot(
                    used.weights.astype(terms.dtype), terms, 1, precision="highest"
                )
            return terms

        tail = used.tail.astype(terms.dtype)
        tails = [jnp.tensordot(tail, terms, (1, axis), precision="highest") for axis in axes]
        by_axis = jnp.stack([integral(jnp.abs(each).sum(0)) for each in tails])
        return Cubes(*cube[:2], integral(terms), by_axis, integral(jnp.abs(terms))), lost


def _nodes(cube: Cubes, t: np.ndarray) -> tuple[Unit, jax.Array]:
    """The nodes along each axis, and their derivatives by t, with axes (axis, node)."""
    below, above = cube.below[:, None], cube.above[:, None]
    width = 1 - below - above
    low, high = (below == 0) & (width < _THIN), (above == 0) & (width < _THIN)
    up = jnp.where(low, t**_POWER, jnp.where(high, 1 - (1 - t) ** _POWER, t))
    down = jnp.where(high, (1 - t) ** _POWER, jnp.where(low, 1 - t**_POWER, 1 - t))
    slopes = jnp.where(low | high, _POWER * jnp.where(low, t, 1 - t) ** (_POWER - 1), 1)
    inset = np.finfo(t.dtype).eps ** 0.9
    unit = Unit(
        jnp.maximum(below + width * up, inset * width),
        jnp.maximum(above + width * down, inset * width),
    )
    return unit, width * slopes


def _total(table: Cubes) -> Sums:
    return Sums(table.value.sum(0), table.by_axis.sum((0, 1)), table.size.sum(0))
