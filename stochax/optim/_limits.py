"""Which parameters have ended on a limit of their ``constraints``.

A limit lies at infinity in the unconstrained coordinates. A solve that heads for one ends where the
constraint has flattened the function, so the derivatives there say nothing about the errors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, PyTree
from stochax._model.space import Space

CREEP = 0.2
"""The step that remains is about 1 toward a limit, however near, and about 0 at an optimum."""
_FAR = 8.0
"""Beyond this unconstrained value, a parameter is within 0.03% of a limit."""


class _Unflattened(NamedTuple):
    """Stands in for a space. Each position gives the point ``at``, with its own derivatives."""

    space: Space
    at: PyTree

    def point(self, position: jax.Array) -> PyTree:
        def shifted(at: jax.Array, own: jax.Array) -> jax.Array:
            return at + (own - jax.lax.stop_gradient(own))

        return jax.tree.map(shifted, self.at, self.space.point(position))

    def log_radii(self, position: jax.Array) -> list[AnyArray]:
        return self.space.log_radii(position)


class Slopes(NamedTuple):
    """How the objective slopes toward the limits, at the end of a solve.

    Attributes:
        position: The solution, but for entries so near a limit that derivatives would underflow.
        inside: A position that is well inside the limits.
        gradient: The objective's gradient.
        rising: Positive where the objective rises away from a limit, and negative where it falls.
        far: Which entries are very near a limit.
    """

    position: jax.Array
    inside: jax.Array
    gradient: jax.Array
    rising: jax.Array
    far: jax.Array

    @classmethod
    def at(
        cls,
        space: Space,
        end: tuple[jax.Array, jax.Array],
        start: jax.Array,
        evaluate: Callable[[Any, jax.Array], tuple[jax.Array, jax.Array]],
    ) -> "Slopes":
        """Measure at the ``end``, a position and its value, with one evaluation.

        ``evaluate(space, position)`` gives the objective's value and gradient.
        """
        (position, value), floats = end, np.finfo(end[0].dtype)
        inward = jax.grad(lambda u: jnp.asarray(space.forward(u)[1], u.dtype))(position)
        inward = jnp.where(jnp.abs(inward) > 0.3, jnp.sign(inward), 0)  # where the volume grows
        inside, depth = inward * jnp.maximum(inward * start, 0), float(np.log(floats.tiny))
        near = jnp.where(position * inward < depth / 2, inward * depth / 4, position)

        # Where rounding has left the constraint no slope, one from further inside gives the sign.
        own = _sensitivity(space, near)
        lost = (inward != 0) & (own < floats.tiny**0.5)
        back = jnp.where(lost, inside, near)
        again, slopes = evaluate(_Unflattened(space, space.point(near)), back)
        real = jnp.where(lost, slopes * jnp.nan_to_num(own / _sensitivity(space, back)), slopes)

        # A parameter whose value matters is not on its limit, however small it is.
        same = jnp.abs(again - value) <= floats.eps**0.5 * (1 + jnp.abs(value))
        valid, far = same | (near == position).all(), lost | (near * inward < -_FAR)
        rising = jnp.where(valid, slopes * inward, 0)
        return cls(jnp.where(valid, near, position), inside, real, rising, far)

    def limited(self, space: Space, creeping: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
        """Which entries of the position are on a limit, and the findings about them.

        ``creeping`` says which entries have a step left of more than `CREEP`.
        """
        overshot = creeping & self.far & (self.rising < 0)
        held = overshot | (creeping & (self.rising > 0))
        entries = entries_of(
            space, self.position, jnp.where(held, self.inside, self.position), held
        )
        return held, {"on_limit": entries, "overshot": overshot.any()}


def entries_of(space: Space, position: jax.Array, inside: jax.Array, held: jax.Array) -> jax.Array:
    """The entries of the point that stand for the ``held`` ones of the position.

    In a leaf with fewer free numbers than entries, such as a simplex, they are those that can no
    longer move. If there are none, they are all that the held numbers would move.
    """

    def moves(origin: jax.Array, which: jax.Array) -> jax.Array:
        tangent = jnp.where(which, _uneven(origin), 0)
        return jnp.abs(jax.jvp(lambda u: _flat(space, u), (origin,), (tangent,))[1])

    if space.free.sizes == space.layout.sizes:
        return held
    moved = moves(inside, held) > 0
    still = moved & (moves(position, ~held) <= 0.01 * moves(inside, ~held))
    leaves = zip(
        jnp.split(held, space.free.offsets[1:-1]),
        *(jnp.split(mask, space.layout.offsets[1:-1]) for mask in (still, moved)),
        strict=True,
    )
    return jnp.concatenate(
        [
            own if len(own) == len(a) else own.any() & jnp.where(a.any(), a, b)
            for own, a, b in leaves
        ]
    )


def _sensitivity(space: Space, position: jax.Array) -> jax.Array:
    """About how far each entry of the position moves the point."""
    point, pull = jax.vjp(lambda u: _flat(space, u), position)
    return jnp.abs(pull(_uneven(point))[0])


def _flat(space: Space, position: jax.Array) -> jax.Array:
    return space.layout.join(space.forward(position)[0])


def _uneven(like: jax.Array) -> np.ndarray:
    """Fixed positive weights with no pattern, so that no weighted sum cancels."""
    return np.random.default_rng(0).uniform(1, 2, len(like)).astype(like.dtype)
