"""What else the slots of a `Sparsity` give: the matrix's products, and its inverse's diagonal."""

import jax
import jax.numpy as jnp

from stochax._core.compiling.batching import factorised
from stochax._sparse.cholesky import Factor, Sparsity


def multiplied(sparsity: Sparsity, slots: jax.Array, vector: jax.Array) -> jax.Array:
    """The matrix that was measured, times a vector."""
    core, (own, rows, columns) = sparsity.core, (sparsity.links[:, k].ravel() for k in range(3))
    block = slots[-1 - len(core) ** 2 : -1].reshape(len(core), -1)
    image = (sparsity.diagonal(slots) * vector).at[core].set((block * vector[core]).sum(1))
    image = image.at[rows].add(slots[own] * vector[columns])
    return image.at[columns].add(slots[own] * vector[rows])


def inverse_diagonal(sparsity: Sparsity, factor: Factor) -> jax.Array:
    """The diagonal of the inverse, for the work of about one factorisation.

    The inverse is found on the factor's own pattern, by undoing the updates from the last to the
    first. These are Takahashi's equations.
    """
    size, width = len(sparsity.colours), len(sparsity.core)
    identity = jnp.eye(width, dtype=factor.dense.dtype)
    block = factorised(lambda x: jax.scipy.linalg.cho_solve((x, True), identity), factor.dense)
    zeros = jnp.zeros(len(sparsity.sources), block.dtype)
    below = zeros.at[sparsity.links[:, 0]].set(factor.below).at[-1].set(0)

    def undo(inverse: jax.Array, row: jax.Array) -> tuple[jax.Array, None]:
        a, b, c, _ = row
        known, mirrored = inverse[a], jnp.where(b == c, 0, inverse[a])
        changes = [
            -known * below[c],
            -mirrored * below[b],
            (known + mirrored) * below[b] * below[c],
        ]
        return inverse.at[row[1:]].add(jnp.stack(changes)), None

    inverse = zeros.at[:size].set(factor.roots**-2).at[-1 - width**2 : -1].set(block.ravel())
    inverse = jax.lax.scan(undo, inverse, sparsity.updates, reverse=True)[0]
    return inverse[:size].at[sparsity.core].set(jnp.diagonal(block))
