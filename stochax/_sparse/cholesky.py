"""Measure, factorise and solve a sparse symmetric matrix in compiled code, on any device.

A factorisation is a long list of updates, ``a -= b·c/d``, of which those in one level are
independent. They are cut into rows of one width, and a loop applies a row at a time. So the program
is the same few operations for every pattern, and the pattern is only its data.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from stochax._core.compiling.batching import factorised
from stochax._core.trees.arrays import AnyArray
from stochax._core.trees.records import record, static
from stochax._sparse.colouring import Colouring

if TYPE_CHECKING:  # which spares every sampler the import of SciPy
    from stochax._sparse.elimination import Elimination

_ROW_COST = 200
"""The overhead of a turn of the loop, in updates."""


@record
class Sparsity:
    """All that compiled code needs to know of a pattern.

    The factor is built in one vector of *slots*: the diagonal, the entries below the pivots, the
    dense core, and a spare one that takes the padding.

    Attributes:
        colours: The colour of each column.
        sources: Where each slot's first value lies in the products. Past their end it is zero.
        updates: Axes (row, 4, width), with the slots of a, b, c and d.
        links: Axes (row, 3, width), with the slot, row and column of each entry below a pivot.
        core: The entries of the dense core.
        count: The number of colours.
    """

    colours: AnyArray
    sources: AnyArray
    updates: AnyArray
    links: AnyArray
    core: AnyArray
    count: int = static()

    @classmethod
    def of(cls, pattern: Any, colouring: Colouring, elimination: "Elimination") -> "Sparsity":
        size, (levels, core, _) = pattern.shape[0], elimination
        own, square = np.arange(size), np.meshgrid(core, core, indexing="ij")
        rows = np.concatenate([own, *(level.rows for level in levels), square[0].ravel()])
        columns = np.concatenate([own, *(level.columns for level in levels), square[1].ravel()])

        def key(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return np.maximum(rows, columns).astype(np.int64) * size + np.minimum(rows, columns)

        # An entry of the core has several slots. It uses the last, which is in the lower triangle.
        keys = key(rows, columns)
        order = np.argsort(keys, kind="stable")
        ordered, first, updates, links = keys[order], size, [], []
        for level in levels:
            b, c = level.pairs()
            a = order[np.searchsorted(ordered, key(level.rows[b], level.rows[c]), "right") - 1]
            updates.append(np.array([a, first + b, first + c, level.columns[b]], np.int32))
            slots = first + np.arange(len(level.rows))
            links.append(np.array([slots, level.rows, level.columns], np.int32))
            first += len(slots)
        nothing, spare = colouring.count * size, len(rows)
        sources = np.where(np.isin(keys, key(*pattern.nonzero())), 0, nothing)
        sources = np.append(np.maximum(sources, colouring.places(rows, columns)), nothing)
        return cls(
            colouring.colours.astype(np.int32),
            sources.astype(np.int32),
            _in_rows(updates, [spare, spare, spare, 0]),
            _in_rows(links, [spare, 0, 0]),
            core.astype(np.int32),
            colouring.count,
        )

    def measured(self, product: Callable[[jax.Array], jax.Array], dtype: Any, batch: int) -> Any:
        """The slots of the matrix that ``product`` multiplies by, ``batch`` colours at a time."""
        turns = -(-self.count // batch)
        colours = np.arange(turns * -(-self.count // turns), dtype=np.int32).reshape(turns, -1)

        def some(own: jax.Array) -> jax.Array:
            vectors = (jnp.asarray(self.colours)[:, None] == own).astype(dtype)
            return jax.vmap(product, 1, 0)(vectors)

        products = some(colours[0]) if turns == 1 else lax.map(some, colours)
        return _gather(jnp.append(products.ravel(), 0), self.sources)

    def diagonal(self, slots: jax.Array) -> jax.Array:
        return slots[: len(self.colours)]

    def factor(self, slots: jax.Array, shift: AnyArray = 0) -> "Factor":
        """Factorise the matrix, with ``shift`` added to its diagonal."""
        size, width = len(self.colours), len(self.core)

        def update(slots: jax.Array, row: jax.Array) -> tuple[jax.Array, None]:
            b, c, d = (_gather(slots, row[k]) for k in (1, 2, 3))
            return _subtract(slots, row[0], b * c / d), None

        shift = jnp.broadcast_to(jnp.asarray(shift, slots.dtype), size)
        slots = lax.scan(update, slots.at[:size].add(shift), self.updates)[0]
        block = slots[-1 - width**2 : -1].reshape(width, width) + jnp.diag(shift[self.core])
        dense = factorised(lax.linalg.cholesky, block, symmetrize_input=False)
        pivots = slots[:size].at[self.core].set(1)
        below = _gather(slots, self.links[:, 0]) / _gather(pivots, self.links[:, 2])
        return Factor(jnp.sqrt(pivots), below, dense)


@record
class Factor:
    """A matrix as L·Lᵀ, where L is triangular in the order of elimination.

    It holds NaN unless the matrix is positive definite. Its methods take its `Sparsity`.

    Attributes:
        roots: The root of each pivot, and 1 in the core.
        below: The entries of ``links``, each divided by its pivot.
        dense: The Cholesky factor of the core.
    """

    roots: AnyArray
    below: AnyArray
    dense: AnyArray

    @property
    def log_det(self) -> jax.Array:
        """That of L, which is half that of the matrix."""
        return jnp.log(self.roots).sum() + jnp.log(jnp.diagonal(self.dense)).sum()

    def whiten_gradient(self, sparsity: Sparsity, vector: jax.Array) -> jax.Array:
        """L⁻¹·v."""
        vector = self._sweep(sparsity, vector, transposed=False) / self.roots
        return self._in_core(sparsity, vector, transposed=False)

    def colour(self, sparsity: Sparsity, z: jax.Array) -> jax.Array:
        """L⁻ᵀ·z. For standard normal z, its precision is the matrix."""
        vector = self._in_core(sparsity, z, transposed=True) / self.roots
        return self._sweep(sparsity, vector, transposed=True)

    def whiten(self, sparsity: Sparsity, vector: jax.Array) -> jax.Array:
        """Lᵀ·v, which undoes `colour`."""
        rows, columns = (sparsity.links[:, k].ravel() for k in (1, 2))
        z = self.roots * _subtract(vector, columns, -self.below.ravel() * _gather(vector, rows))
        return z.at[sparsity.core].set((self.dense * vector[sparsity.core, None]).sum(0))

    def solve(self, sparsity: Sparsity, vector: jax.Array) -> jax.Array:
        """The inverse of the matrix, times a vector."""
        return self.colour(sparsity, self.whiten_gradient(sparsity, vector))

    def _sweep(self, sparsity: Sparsity, vector: jax.Array, transposed: bool) -> jax.Array:
        source, goal = (1, 2) if transposed else (2, 1)

        def update(vector: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            links, below = row
            return _subtract(vector, links[goal], below * _gather(vector, links[source])), None

        return lax.scan(update, vector, (sparsity.links, self.below), reverse=transposed)[0]

    def _in_core(self, sparsity: Sparsity, vector: jax.Array, transposed: bool) -> jax.Array:
        solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
        own = _gather(vector, sparsity.core)[:, None]
        own = factorised(lambda pair: solve(*pair, transpose_a=transposed), (self.dense, own))
        return vector.at[sparsity.core].set(own[:, 0], **_TRUSTED)


_TRUSTED: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _gather(vector: jax.Array, indices: AnyArray) -> jax.Array:
    return vector.at[indices].get(**_TRUSTED)


def _subtract(vector: jax.Array, indices: AnyArray, values: jax.Array) -> jax.Array:
    return vector.at[indices].add(-values, **_TRUSTED)


def _in_rows(levels: list[np.ndarray], padding: list[int]) -> np.ndarray:
    """The operations of all levels in rows of the cheapest width. No row spans two levels."""
    counts, widths = np.array([level.shape[1] for level in levels]), 2 ** np.arange(15)
    costs = np.ceil(counts / widths[:, None]).sum(1) * (widths + _ROW_COST)
    width, pad = int(widths[costs.argmin()]), np.array(padding, np.int32)[:, None]
    padded = [np.hstack([x, pad.repeat(-x.shape[1] % width, 1)]) for x in levels if x.size]
    rows = np.hstack(padded or [pad]).reshape(len(pad), -1, width)
    return np.ascontiguousarray(rows.swapaxes(0, 1))
