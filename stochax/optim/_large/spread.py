"""A covariance that is too large to form. Its parts are computed when they are asked for."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.derivatives import in_float64
from stochax._conditional.precision import Precision
from stochax._core.running.machine import check_memory
from stochax._core.trees.arrays import AnyArray, PyTree, is_traced, is_transforming
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import record
from stochax._core.trees.settings import usual_settings
from stochax._model.space import Space
from stochax._sparse.cholesky import Sparsity
from stochax._sparse.entries import inverse_diagonal

_BATCH = 32


@record
class Spread:
    """The covariance S·P⁻¹·S + CᵀC of a position, for a sparse precision P, in float64.

    Attributes:
        scales: The diagonal of S.
        columns: C, which has few rows.
        unknown: For each entry of the position, ∞ or NaN if that is its variance, and otherwise 0.
        on_limit: Which entries of the point are on a limit of their constraint.
    """

    space: Space
    position: AnyArray
    sparsity: Sparsity
    precision: Precision
    scales: AnyArray
    columns: AnyArray
    unknown: AnyArray
    on_limit: AnyArray

    @functools.cached_property
    def variances(self) -> np.ndarray:
        """Those of the entries of the point. Only constrained leaves take a solve for each."""
        self._require_host()
        with usual_settings(), in_float64():
            own = np.asarray(_diagonal(self.sparsity, self.precision))
        own = own * np.square(self.scales) + np.square(self.columns).sum(0)
        own = np.where(self.unknown == 0, own, self.unknown)
        layout, free = self.space.layout, self.space.free
        plain = [rule is None for rule in self.space.constraints]
        flags, variances = np.repeat(plain, layout.sizes), np.zeros(layout.size)
        variances[flags] = own[np.repeat(plain, free.sizes)]
        variances[~flags] = self.variances_of(jax.tree_util.Partial(_same), np.flatnonzero(~flags))
        return np.where(self.on_limit, np.nan, variances)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """The whole matrix, for the entries of the point."""
        size, variances = self.space.layout.size, self.variances
        check_memory(32 * size**2, f"The covariance of {size:,} parameters", "Read stderr instead.")
        parts = self._roots(jax.tree_util.Partial(_same), np.arange(size))
        root, lost = np.vstack([root for root, _ in parts]), ~np.isfinite(variances)
        matrix = np.where(lost | lost[:, None], np.nan, root @ root.T)
        np.fill_diagonal(matrix, variances)
        return matrix.astype(self.space.layout.dtype)

    def variances_of(self, function: Callable[[PyTree], PyTree], entries: np.ndarray) -> np.ndarray:
        """Those of some entries of ``function(point)``, by the delta method. It is a pytree."""
        self._require_host()
        parts = [(root**2).sum(1) + lost for root, lost in self._roots(function, entries)]
        return np.concatenate([np.zeros(0), *parts])

    def _roots(self, function: Any, entries: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """In batches, rows of a root of their covariance, and the ∞ or NaN that each inherits."""
        for first in range(0, len(entries), _BATCH):
            own = entries[first : first + _BATCH]
            with usual_settings():
                rows = _rows(function, self.space, self.position, np.resize(own, _BATCH))
                rows = np.asarray(rows, float)
                with in_float64():
                    white = np.asarray(_whitened(self.sparsity, self.precision, rows * self.scales))
            root = np.hstack([white, rows @ self.columns.T])
            yield root[: len(own)], np.where(rows != 0, self.unknown, 0).sum(1)[: len(own)]

    def _require_host(self) -> None:
        if is_transforming() or is_traced(self) or np.ndim(self.position) > 1:
            raise TypeError(
                "The errors of a sparse fit, or of one with integrate_out, are computed on the "
                "host, for one fit at a time. Read them outside jit, vmap and grad."
            )


def on_point(space: Space, on_bound: np.ndarray) -> np.ndarray:
    """Flags on a position as flags on the point. Only leaves with no constraint may have any."""
    plain, flags = [rule is None for rule in space.constraints], np.zeros(space.layout.size, bool)
    flags[np.repeat(plain, space.layout.sizes)] = on_bound[np.repeat(plain, space.free.sizes)]
    return flags


def _same(point: PyTree) -> PyTree:
    return point


@jax.jit
def _rows(function: Any, space: Space, position: jax.Array, entries: jax.Array) -> jax.Array:
    """Some rows of the Jacobian of a function of the point, with respect to the position."""

    def flat(z: jax.Array) -> jax.Array:
        value = jax.tree.map(jnp.asarray, function(space.point(z)))
        return Layout.of(value).ravel(value)

    value, pull = jax.vjp(flat, position)
    return jax.vmap(pull)(jax.nn.one_hot(entries, len(value), dtype=value.dtype))[0]


@jax.jit
def _whitened(sparsity: Sparsity, precision: Precision, rows: jax.Array) -> jax.Array:
    return jax.vmap(precision.whiten_gradient, (None, 0))(sparsity, rows)


@jax.jit
def _diagonal(sparsity: Sparsity, precision: Precision) -> jax.Array:
    diagonal = inverse_diagonal(sparsity, precision.factor)
    if not len(precision.stretches):
        return diagonal
    ways = jax.vmap(precision.factor.colour, (None, 0))(sparsity, precision.directions)
    return diagonal + (precision.stretches**-2 - 1) @ ways**2
