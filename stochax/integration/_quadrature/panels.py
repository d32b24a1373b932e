"""Panels (subintervals of a line), and the sums of a quadrature rule over them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, dot
from stochax.integration._quadrature.rule import Rule, Sums, rule, zeroed

NODES = 17
CLOSED, OPEN = rule(NODES), rule(NODES, closed=False)


class Panels(NamedTuple):
    """Subintervals from distance ``near`` to ``far`` along an arm, with their sums."""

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
    """The sums over panels, and which panels have more than one value that is not finite.

    ``values`` has axes (…, node, output). Values that are not finite count as zero, since 0·∞ is
    common toward infinity and next to a pole.
    """
    terms = jnp.swapaxes(values * slopes[..., None], -1, -2)
    sound, matrix = jnp.isfinite(terms), np.vstack([used.weights, used.tail]).T.astype(terms.dtype)
    terms = jnp.where(sound, terms, 0)
    value, *tail = jnp.unstack(dot(terms, matrix), axis=-1)
    lost = dot((~sound).astype(terms.dtype), np.ones(NODES, terms.dtype)) > 1
    return Sums(value, sum(map(jnp.abs, tail)), dot(jnp.abs(terms), matrix[:, 0])), lost


def rim_of(sums: Sums, lost: jax.Array, near: jax.Array, far: jax.Array) -> jax.Array:
    """|f| times the distance, at the place where f stops being finite.

    Only panels that are narrow enough to locate that place count. The result must be negligible, or
    it would be wrong to take f as zero beyond.
    """
    stretch = jnp.where(far < 1.5 * near, near / (far - near), 0)[..., None]
    return jnp.where(lost, zeroed(sums.size * stretch), 0).reshape(-1, lost.shape[-1]).max(0)
