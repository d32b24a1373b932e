"""Adaptive cubature in two or three dimensions: halve the worst box across its worst axis."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, take
from stochax.distributions._unit import Unit
from stochax.integration._problem import Terms
from stochax.integration._quadrature.marks import Marks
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
        faces: The integral of |f| over each face, with axes (box, side, axis, output).
        missed: Like ``by_axis``, for what the box's neighbours show that its nodes have missed.
    """

    below: AnyArray
    above: AnyArray
    value: AnyArray = None
    by_axis: AnyArray = None
    size: AnyArray = None
    faces: AnyArray = None
    missed: AnyArray = None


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
        summed = functools.partial(self._summed, f, region, marks=goal.marks)
        one = jax.eval_shape(summed, Cubes(corner, corner))[0]
        table = jax.tree.map(lambda x: jnp.zeros((most + 1, *x.shape), x.dtype), one)

        def urgency(table: Cubes) -> jax.Array:
            """For each box and axis. It is zero where the box is too thin for floats to halve."""
            shares = goal.urgency(table.by_axis + table.missed, _total(table), eps)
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
            halves, lost = jax.vmap(summed)(halves)
            slots, splits = jnp.stack([chosen, splits + 1]), splits + 1
            table = jax.tree.map(lambda old, new: old.at[slots].set(new), table, halves)
            missed = jnp.maximum(table.missed, _missed(table, halves))
            table = table._replace(missed=missed.at[slots].set(_missed(halves, table)))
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

    def _summed(
        self, f: Values, region: Region, cube: Cubes, marks: Marks | None = None
    ) -> tuple[Cubes, jax.Array]:
        """One box with its sums, and whether an output is undefined on much of its inside."""
        used, axes = rule(NODES[self.dimension]), range(self.dimension)
        unit, slopes = _nodes(cube, used.nodes.astype(cube.below.dtype))
        grid = np.indices([len(used.nodes)] * self.dimension).reshape(self.dimension, -1).T
        points, logs = jax.vmap(region.at)(take(unit, (np.arange(self.dimension), grid)))
        points = region.vector(points)
        heights = Terms(f(points).T * region.volume()[1], logs).weighted().T
        values = heights * slopes[np.arange(self.dimension), grid].prod(1)[:, None]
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
        if marks is not None:
            by_axis += marks.between(points[(grid == grid[:, :1]).all(1)])[:, None]

        def face(end: int, axis: int) -> jax.Array:
            rest = jnp.where(
                np.arange(self.dimension) == axis, 1, slopes[np.arange(self.dimension), grid]
            )
            on_face = (jnp.abs(zeroed(heights)) * rest.prod(1)[:, None]).reshape(terms.shape)
            return integral(jnp.moveaxis(on_face, axis, 0)[end])

        faces = jnp.array([[face(end, axis) for axis in axes] for end in (0, -1)])
        sums = integral(terms), by_axis, integral(jnp.abs(terms))
        return Cubes(*cube[:2], *sums, faces, jnp.zeros_like(by_axis)), lost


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


def _missed(boxes: Cubes, others: Cubes) -> jax.Array:
    """The error of each box that the ``others`` reveal, with axes (box, axis, output).

    The tail of a peak can reach into a large box between its nodes. A smaller neighbour then has
    more of |f| on its own face than the box has on all of its face, of which that is a part.
    """

    def pair(box: Cubes, other: Cubes) -> jax.Array:
        widths, own = 1 - other.below - other.above, np.eye(len(box.below), dtype=bool)
        within = (other.below >= box.below) & (other.above >= box.above)
        touch = jnp.stack([box.below + other.above, box.above + other.below]) == 1
        touch &= (within | own).all(1)
        theirs = other.faces[::-1]
        excess = jnp.where(touch[..., None] & (theirs > 2 * box.faces), theirs, 0).sum(0)
        ratios = jnp.where(own, 0, (1 - box.below - box.above) / widths)
        widest = (ratios == ratios.max(1, keepdims=True)) & (ratios > 1)
        return (widest[..., None] * (excess * widths[:, None])[:, None]).sum(0)

    return jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(boxes, others).max(1)


def _total(table: Cubes) -> Sums:
    return Sums(table.value.sum(0), (table.by_axis + table.missed).sum((0, 1)), table.size.sum(0))
