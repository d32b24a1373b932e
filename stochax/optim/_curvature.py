"""Newton's step, from a dense Hessian, a sparse factor, or products with vectors.

All work in coordinates in which the Hessian's diagonal is near one, so units change nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.running.noise import Uniforms
from stochax._core.trees.arrays import AnyArray, dot, positive_or_one
from stochax.optim._objective import Map, Objective, Point

MAX_DENSE = 256
"""Above this size, no Hessian is formed."""
_ROUNDS, _PROBES = 3, 6
"""The sweeps of `equilibrate`, and the random vectors in each."""
_SEARCH_LENGTH, _WAYS = 50, 8
"""How many iterations look for negative curvature, and how many eigenvectors are tried for it."""


class Curvature(NamedTuple):
    """What the Hessian says about a point.

    Attributes:
        step: Newton's step.
        bend: The most negative curvature that was found, in size and relative to the largest
            curvature. It is zero if none is negative.
        escape: The direction v of that curvature, scaled to vᵀHv = −1.
        scale: About the square root of the Hessian's diagonal.
        flat: Which free entries have no curvature at all.
        drift: A modest move downhill, along the directions whose curvature is lost in rounding.
        strict: Whether the curvature is seen to be positive in every direction.
    """

    step: AnyArray
    bend: AnyArray
    escape: AnyArray
    scale: AnyArray
    flat: AnyArray
    drift: AnyArray
    strict: AnyArray = np.False_


def survey(
    objective: Objective, here: Point, *, dense: bool, signed: bool = False, thorough: bool = False
) -> Curvature:
    """Evaluate the Hessian at a point, and find Newton's step and any negative curvature.

    Args:
        dense: Whether to form the matrix. Otherwise conjugate gradients use its products.
        signed: Whether the step is the textbook's. Otherwise negative curvature counts as positive,
            so that the step goes downhill.
        thorough: Whether conjugate gradients also start from a random vector, to find negative
            curvature in directions that are orthogonal to the gradient.
    """
    product = objective.hessian(here)

    def hessian(vector: jax.Array) -> jax.Array:
        return jnp.nan_to_num(product(vector), posinf=0, neginf=0)

    if dense:
        return _by_eigenvectors(matrix_of(hessian, here.position), objective, here, signed)

    def iterated() -> Curvature:
        return _by_conjugate_gradients(hessian, here, objective.eps, signed, thorough)

    if (factored := objective.newton_step(here, hessian)) is None:
        return iterated()
    step, scale, holds = factored  # which it does only if the Hessian is positive definite
    none = jnp.zeros_like(step)
    convex = Curvature(step, none[0], none, scale, jnp.zeros_like(here.free), none)
    return jax.lax.cond(holds, lambda: convex, iterated)


def matrix_of(product: Map, like: jax.Array) -> jax.Array:
    """The matrix of a linear map, built row by row in no more working memory than one gradient."""
    return jax.lax.map(product, jnp.eye(len(like), dtype=like.dtype))


def _by_eigenvectors(
    matrix: jax.Array, objective: Objective, here: Point, signed: bool
) -> Curvature:
    scale, eps = _filled(jnp.sqrt(jnp.abs(jnp.diag(matrix))), here), objective.eps
    matrix = matrix / scale / scale[:, None]
    values, vectors = jnp.linalg.eigh(matrix)
    largest = jnp.maximum(jnp.abs(values).max(), 1)
    pull = dot(here.gradient / scale, vectors)

    # Along a valley of minima both gradient and curvature are rounding errors, and so is their
    # ratio. The step leaves such directions out.
    floor = 8 * eps * largest
    faint = 8 * eps * (jnp.linalg.norm(scale * here.position) + jnp.linalg.norm(pull))
    level = jnp.abs(values) <= floor
    curvature = jnp.where(level, floor, values if signed else jnp.abs(values))
    step = -dot(vectors, jnp.where(level & (jnp.abs(pull) <= faint), 0, pull / curvature))

    # A bound may block the direction of most negative curvature and leave another open, so try
    # several eigenvectors, each with both signs.
    ways = jnp.vstack([vectors.T[:_WAYS], -vectors.T[:_WAYS]])
    ways = jnp.where(objective.box.blocks(here.position, ways), 0, ways)
    bends = jnp.maximum(-jnp.sum(dot(ways, matrix) * ways, axis=1), 0)
    escape = ways[bends.argmax()] / jnp.sqrt(jnp.maximum(bends.max(), floor))
    drift = -dot(vectors, jnp.where(level, pull, 0))
    drift *= jnp.nan_to_num(
        0.1 * jnp.abs(scale * here.position).max() / jnp.abs(drift).max(), posinf=0
    )
    step, escape, drift = jnp.where(here.free, jnp.stack([step, escape, drift]) / scale, 0)
    flat = here.free & (matrix == 0).all(1)
    strict = jnp.sum(values > eps ** (1 / 3) * largest) >= here.free.sum()
    return Curvature(step, bends.max() / largest, escape, scale, flat, drift, strict)


def _by_conjugate_gradients(
    hessian: Map, here: Point, eps: float, signed: bool, thorough: bool
) -> Curvature:
    measured = equilibrate(hessian, here.position)
    scale = _filled(measured, here)
    units = 1 / scale

    def solve(problem: tuple[jax.Array, jax.Array]) -> _Iterate:
        return conjugate_gradients(
            lambda z: units * hessian(units * z), *problem, accuracy=eps ** (1 / 3), signed=signed
        )

    sides = jnp.stack(
        [-here.gradient / scale, jnp.where(here.free, _signs(_ROUNDS * _PROBES, scale), 0)]
    )
    limits = np.array([most_iterations(len(scale)), _SEARCH_LENGTH], np.int32)
    ends = jax.lax.map(solve, (sides[: 1 + thorough], limits[: 1 + thorough]))
    bends = jnp.maximum(-ends.curvature, 0)
    direction = ends.direction[bends.argmax()]
    escape = direction / jnp.linalg.norm(direction) / jnp.sqrt(bends.max())
    escape = jnp.where(bends.max() > 0, escape / scale, 0)
    step, flat = ends.solution[0] / scale, here.free & (measured == 0)
    return Curvature(step, bends.max(), escape, scale, flat, jnp.zeros_like(step))


def _filled(scale: jax.Array, here: Point) -> jax.Array:
    """``scale``, with each zero replaced so that the step there is as large as the parameter."""
    size = jnp.where(here.position == 0, 1, jnp.abs(here.position))
    stand_in = jnp.where(here.gradient == 0, 1 / size, jnp.abs(here.gradient) ** 0.5 / size**0.5)
    return jnp.where(scale > 0, scale, stand_in)


def equilibrate(hessian: Map, like: jax.Array) -> jax.Array:
    """Scales s for which the rows of H/ssᵀ have about unit length, and zero for an empty row.

    This is Ruiz's iteration, with the lengths of the rows estimated from random signs.
    """

    def refine(sweep: jax.Array, scale: jax.Array) -> jax.Array:
        units = 1 / positive_or_one(scale)

        def add_probe(probe: jax.Array, total: jax.Array) -> jax.Array:
            return total + units * jnp.abs(hessian(units * _signs(sweep * _PROBES + probe, like)))

        total = jax.lax.fori_loop(0, _PROBES, add_probe, jnp.zeros_like(like))
        return jnp.sqrt(total / _PROBES) / units

    return jax.lax.fori_loop(0, _ROUNDS, refine, jnp.ones_like(like))


def _signs(index: Any, like: jax.Array) -> jax.Array:
    """A fixed sequence of vectors with entries near ±1. Unequal sizes keep rows from cancelling."""
    table = Uniforms(jnp.asarray(index, jnp.uint32) * np.uint32(0x9E3779B9), jnp.uint32(1))
    uniform = table.at(jnp.arange(len(like))).astype(like.dtype) - 0.5
    return jnp.where(uniform < 0, -0.975, 0.975).astype(like.dtype) + 0.1 * uniform


class _Iterate(NamedTuple):
    solution: AnyArray
    residual: AnyArray
    direction: AnyArray
    square: AnyArray
    curvature: AnyArray
    count: AnyArray


def most_iterations(size: int) -> int:
    return min(10 * size, 2000 + size)


def conjugate_gradients(
    product: Map, right: jax.Array, limit: AnyArray, *, accuracy: float, signed: bool
) -> _Iterate:
    """Solve Ax = ``right``. Unless ``signed``, stop on negative curvature with a downhill step."""
    first = jnp.sum(right**2)
    eps = np.finfo(right.dtype).eps

    def goes_on(at: _Iterate) -> jax.Array:
        convex = (jnp.abs(at.curvature) if signed else at.curvature) > eps
        return convex & (at.square > accuracy**2 * first) & (at.count < limit)

    def step(at: _Iterate) -> _Iterate:
        image, length = product(at.direction), dot(at.direction, at.direction)
        curvature = dot(at.direction, image) / length
        divisor = jnp.maximum(jnp.abs(curvature), eps)
        size = at.square / length / (jnp.copysign(divisor, curvature) if signed else divisor)
        residual = at.residual - size * image
        square = dot(residual, residual)
        direction = residual + square / at.square * at.direction
        direction = direction if signed else jnp.where(curvature > 0, direction, at.direction)
        solution = at.solution + size * at.direction
        return _Iterate(solution, residual, direction, square, curvature, at.count + 1)

    start = _Iterate(0 * right, right, right, first, jnp.ones_like(first), jnp.int32(0))
    return jax.lax.while_loop(goes_on, step, start)
