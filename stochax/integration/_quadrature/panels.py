"""Panels on a line, and the sums of a rule over them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, dot
from stochax.integration._quadrature.rule import Rule, Sums, rule, zeroed

NODES = 17
CLOSED, OPEN = rule(NODES), rule(NODES, closed=False)


class Panels(NamedTuple):
    """Spans of distance along arms, with their sums."""

    arm: AnyArray
    near: AnyArray
    far: AnyArray
    sums: Sums | None = None

    @property
    def spans(self) -> "Panels":
        return self._replace(sums=None)

    def added_to(self, others: Sums) -> Sums:
        return jax.tree.map(lambda own, rest: own.sum(0) + rest, self.sums, others)


def summed(values: jax.Array, slopes: jax.Array, used: Rule = CLOSED) -> tuple[Sums, jax.Array]:
    """The sums of panels, from values on axes (…, node, output), and where some are not finite.

    Those count as zero, since 0·∞ is common far out and beside a pole.
    """
    terms = jnp.swapaxes(values * slopes[..., None], -1, -2)
    sound, matrix = jnp.isfinite(terms), np.vstack([used.weights, used.tail]).T.astype(terms.dtype)
    terms = jnp.where(sound, terms, 0)
    value, *tail = jnp.unstack(dot(terms, matrix), axis=-1)
    lost = dot((~sound).astype(terms.dtype), np.ones(NODES, terms.dtype)) > 1
    return Sums(value, sum(map(jnp.abs, tail)), dot(jnp.abs(terms), matrix[:, 0])), lost


def rim_of(sums: Sums, lost: jax.Array, near: jax.Array, far: jax.Array) -> jax.Array:
    """The size of f·d where it stops being finite, in panels narrow enough to tell.

    It must be negligible, for zero to be a fair stand-in beyond.
    """
    stretch = jnp.where(far < 1.5 * near, near / (far - near), 0)[..., None]
    return jnp.where(lost, zeroed(sums.size * stretch), 0).reshape(-1, lost.shape[-1]).max(0)
