"""Peaks that a search has found, which the nodes of a quadrature rule must not pass over."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, take
from stochax.integration._peaks.search import Peaks
from stochax.integration._quadrature.arms import Arms
from stochax.integration._region import Region

_FEWEST = 8
_WIDEST_GAP = 4.0
"""Nodes that are this many widths apart still show a peak to the rule's estimate of its error."""


class Marks(NamedTuple):
    """The peaks, with axes (peak, coordinate).

    Attributes:
        spreads: The standard deviations of a peak along each axis.
        widths: The same with the other coordinates held fixed, which is less if it is tilted.
    """

    centres: AnyArray
    spreads: AnyArray
    widths: AnyArray
    masses: AnyArray

    @classmethod
    def of(cls, peaks: Peaks, region: Region) -> "Marks":
        """Padded to a power of two, so that few shapes are compiled."""
        count = len(peaks.tops)
        rows = np.arange(max(_FEWEST, 1 << (count - 1).bit_length()))
        peaks = take(peaks, np.minimum(rows, count - 1))
        with np.errstate(over="ignore", under="ignore"):
            parts = (
                np.clip(peaks.centres, region.low, region.high),
                np.linalg.norm(peaks.factors, axis=2),
                1 / np.linalg.norm(np.linalg.inv(peaks.factors), axis=1),
                np.where(rows < count, np.exp(peaks.log_masses), 0),
            )
            return cls(*(part.astype(region.low.dtype) for part in parts))

    def added_to(self, edges: jax.Array, arms: Arms) -> jax.Array:
        """The edges of the first panels, and one on each peak. The rule has a node on an edge."""
        distances = (self.centres.T - arms.anchor[:, None]) * arms.direction[:, None]
        first, last = edges[:, :1], edges[:, -1:]
        inside = (distances > jnp.where(arms.endless[:, None], first, self.widths.T)) & (
            distances < last
        )
        return jnp.sort(jnp.hstack([edges, jnp.where(inside, distances, last)]))

    def between(self, nodes: jax.Array) -> jax.Array:
        """For each axis of a box, the mass that may lie unseen between its nodes.

        ``nodes`` has axes (node, coordinate).
        """
        nearest = jnp.clip(self.centres, nodes[0], nodes[-1])
        masses = self.masses * jnp.exp(-(((nearest - self.centres) / self.spreads) ** 2).max(1) / 2)
        around = (nodes[:-1, None] <= nearest) & (nearest <= nodes[1:, None])
        gaps = jnp.where(around, jnp.diff(nodes, axis=0)[:, None], 0).max(0)
        return jnp.where(gaps > _WIDEST_GAP * self.widths, masses[:, None], 0).sum(0)
