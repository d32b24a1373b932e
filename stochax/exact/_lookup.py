"""Evaluate a tabulated quantile function, with no loop and few memory reads for each draw."""

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, namespace
from stochax._core.trees.records import record, static
from stochax.distributions._unit import Unit
from stochax.exact._functional import tail_masses
from stochax.exact._panels import Panels

_OCTAVES, _CELL_BITS = 80, 8
_CELLS = _OCTAVES << _CELL_BITS


@record
class Lookup:
    """Panels sorted by a key, which is u below the median and u − 1 above it.

    Attributes:
        keys: The key at the start of each panel. The panel that holds the median is listed twice.
        columns: Each panel's reciprocal mass, start and coefficients.
        guide: A guide table (Chen and Asau, 1974): for each cell of keys, a panel that starts
            before the cell. Cells follow the bits of a float, so they are as fine as the panels far
            into both tails.
        steps: How many steps of binary search lead from the guide to the right panel.
    """

    keys: AnyArray
    columns: tuple[AnyArray, ...]
    guide: AnyArray
    steps: int = static()

    @classmethod
    def of(cls, panels: Panels, dtype: np.dtype) -> "Lookup":
        mass = panels.mass / panels.mass.sum()
        below, above = (sums[:-1] for sums in tail_masses(mass))
        upper, lower = (above - mass < 0.5001) & (mass > 1e-30), (below < 0.5001) & (mass > 1e-30)
        rows = np.append(np.flatnonzero(upper), np.flatnonzero(lower))
        keys = np.append(-above[upper], below[lower]).astype(dtype)
        keys[upper.sum()] = 0
        columns = np.vstack([1 / mass[rows], panels.start[rows], panels.coefficients[rows].T])

        cells = _cell(keys)
        guide = np.maximum(np.searchsorted(cells, np.arange(2 * _CELLS + 2)) - 1, 0)
        steps = max(int(np.bincount(cells).max()).bit_length(), 2)
        spare = 2 ** max((len(keys) + 2**steps).bit_length(), 11) - len(keys)  # fewer shapes
        keys = np.pad(keys, (0, spare), constant_values=np.inf)
        columns = np.pad(columns.astype(dtype), [(0, 0), (0, spare)])
        return cls(keys, tuple(columns), guide.astype(np.int32), steps)

    def at(self, unit: Unit) -> jax.Array:
        key = jnp.where(unit.lower, unit.below, -jnp.maximum(unit.above, 1e-30))
        row = _load(self.guide, _cell(key))
        for step in reversed(range(self.steps)):
            row = jnp.where(_load(self.keys, row + 2**step) <= key, row + 2**step, row)
        slope, start, *coefficients = (_load(column, row) for column in self.columns)
        share = (key - _load(self.keys, row)) * slope
        offset = jnp.zeros_like(share)
        for coefficient in reversed(coefficients):
            offset = (offset + coefficient) * share
        return start + offset


def _load(table: AnyArray, index: jax.Array) -> jax.Array:
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _cell(key: AnyArray) -> AnyArray:
    """An index that rises with the key: its sign, its exponent and its first bits."""
    xp = namespace(key)
    bits = xp.abs(key).astype(np.float32).view(np.int32) >> (23 - _CELL_BITS)
    depth = xp.clip(bits - ((127 - _OCTAVES) << _CELL_BITS), 0, _CELLS)
    return xp.where(key < 0, _CELLS - depth, _CELLS + 1 + depth)
