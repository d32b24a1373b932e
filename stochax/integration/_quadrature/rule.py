"""The Gauss-Legendre and Gauss-Lobatto rules on [0, 1], and what both adaptive schemes share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from stochax._core.trees.arrays import AnyArray

Values = Callable[[jax.Array], jax.Array]
"""Takes flat points with axes (…, coordinate), and gives values with axes (…, output)."""

_STAGES = 16


class Rule(NamedTuple):
    """The nodes and weights of a quadrature rule.

    Attributes:
        series: The matrix from values at the nodes to the Legendre coefficients of the polynomial
            through them.
    """

    nodes: np.ndarray
    weights: np.ndarray
    series: np.ndarray

    @property
    def tail(self) -> np.ndarray:
        """The matrix for the last four coefficients, whose absolute values sum to the error bound.

        That bound is far too cautious for a smooth function. But any smaller one would miss a small
        kink on top of a smooth function.
        """
        return self.series[-4:]

    def at(self, places: np.ndarray) -> np.ndarray:
        """The matrix that interpolates from values at the nodes to values at ``places``."""
        return legendre.legvander(2 * places - 1, len(self.nodes) - 1) @ self.series


@functools.cache
def rule(count: int, closed: bool = True) -> Rule:
    """A ``closed`` rule has nodes at both ends, so that no jump can hide between two panels."""
    inner = np.sort(legendre.Legendre.basis(count - 1).deriv().roots().real)
    x = np.concatenate([[-1], inner, [1]]) if closed else legendre.leggauss(count)[0]
    series = np.linalg.inv(legendre.legvander(x, count - 1))
    return Rule((x + 1) / 2, series[0], series)


class Goal(NamedTuple):
    """The tolerances at which to stop. With zeros, a run goes on until only rounding is left.

    Attributes:
        marks: The `Marks` of the peaks that the nodes must not miss, if any are known.
    """

    rtol: AnyArray
    atol: AnyArray
    marks: Any = None

    def urgency(self, errors: AnyArray, total: "Sums", eps: float) -> jax.Array:
        """How badly each part of the range needs a split. Above 1, it is worth one.

        ``errors`` has the outputs on its last axis. Outputs that meet the goal are ignored.
        """
        unmet = ~(total.error <= jnp.maximum(self.atol, self.rtol * jnp.abs(total.value)))
        shares = errors / (finest(eps) * total.size + np.finfo(total.size.dtype).tiny)
        return jnp.max(shares, axis=-1, where=unmet, initial=0)


class Sums(NamedTuple):
    """For each output: the integral of f, a bound on its error, and the integral of |f|."""

    value: AnyArray
    error: AnyArray
    size: AnyArray


class Found(NamedTuple):
    """The result of an adaptive run.

    Attributes:
        invalid: For each output, whether it was NaN or infinite where that matters.
        stages: The evaluations and the sums after 0, 1, 2, 4, … splits, and zeros beyond the last.
        mesh: If it was recorded, what the scheme needs to integrate again on the same nodes.
    """

    sums: Sums
    invalid: AnyArray
    evaluations: AnyArray
    stages: tuple[AnyArray, Sums] | None
    mesh: AnyArray


def finest(eps: float) -> float:
    """A part is not split once its error is below this fraction of the whole integral of |f|."""
    return max(4 * eps, eps**0.8)


def zeroed(values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def no_stages(sums: Sums) -> tuple[AnyArray, Sums]:
    blank = jax.tree.map(lambda x: jnp.zeros((_STAGES, *x.shape), x.dtype), sums)
    return jnp.zeros(_STAGES, np.int32), blank


def noted(stages: AnyArray, splits: AnyArray, evaluations: AnyArray, sums: Sums) -> AnyArray:
    """Record the current sums in ``stages``, which has a row for each doubling of the splits."""
    row = jnp.minimum(32 - jax.lax.clz(jnp.asarray(splits, np.int32)), _STAGES - 1)
    return jax.tree.map(lambda old, new: old.at[row].set(new), stages, (evaluations, sums))


def masked_sum(part: Callable[[AnyArray], jax.Array], mesh: AnyArray, used: AnyArray) -> jax.Array:
    """Σ part(row) over the rows that are ``used``, in little memory under ``grad``."""
    zero = jnp.zeros_like(jax.eval_shape(part, jax.tree.map(lambda x: x[0], mesh)))

    @jax.checkpoint
    def term(row: AnyArray) -> jax.Array:
        return jax.lax.cond(row[1], part, lambda _: zero, row[0])

    return jax.lax.map(term, (mesh, used)).sum(0)
