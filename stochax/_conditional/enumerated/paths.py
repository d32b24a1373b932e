"""Sum over entries that are linked one after another, by the forward algorithm, and draw them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

IMPOSSIBLE = -1e30
"""This stands for a log-density of −inf, which would make gradients NaN."""
_LONG, _NARROW = 700, 6


class Paths(NamedTuple):
    """Entries in order along their paths.

    Attributes:
        depths: How many entries come before each on its path.
        lanes: Arrays of entries with axes (step, path), for paths of about the same length. The
            count of entries pads them.
    """

    depths: np.ndarray
    lanes: list[np.ndarray]

    @classmethod
    def of(cls, count: int, links: np.ndarray) -> "Paths | None":
        """``links`` has a row for each pair. Returns ``None`` if they branch or form a loop."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components, dijkstra

        links = np.unique(links, axis=0).astype(np.int32)
        degrees = np.bincount(links.ravel(), minlength=count)
        graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(count, count)).tocsr()
        total, labels = connected_components(graph, directed=False)
        if degrees.max() > 2 or len(links) != count - total:
            return None
        ends = np.flatnonzero(degrees < 2)
        firsts = ends[np.unique(labels[ends], return_index=True)[1]]
        depths = dijkstra(graph, False, firsts, unweighted=True, min_only=True).astype(int)
        classes, lanes = np.ceil(np.log2(np.bincount(labels)))[labels], []
        for each in np.unique(classes):
            (own,) = np.nonzero(classes == each)
            columns = np.unique(labels[own], return_inverse=True)[1]
            lanes.append(np.full((depths[own].max() + 1, columns.max() + 1), count))
            lanes[-1][depths[own], columns] = own
        return cls(depths, lanes)

    def total(self, singles: jax.Array, pairs: jax.Array) -> jax.Array:
        """The log of the sum over all values.

        Args:
            singles: Log-densities with axes (value, entry).
            pairs: Those of each entry with the one before: (value before, value, entry).
        """
        return jnp.stack([_total(*_laid(singles, pairs, x)) for x in self.lanes]).sum()

    def drawn(self, singles: jax.Array, pairs: jax.Array, uniforms: jax.Array) -> jax.Array:
        """The number of each entry's value, drawn backward from the end of its path."""
        picks = jnp.zeros(len(uniforms) + 1, np.int32)

        def step(ahead: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            filtered, links, luck = row
            own = picked(filtered + ahead, luck)
            return jnp.take_along_axis(links, own[None, None], axis=1)[:, 0], own

        for lane in self.lanes:
            own, links = _laid(singles, pairs, lane)
            rows = (
                _forward(own[0], links[1:] + own[1:, None])[0],
                links,
                jnp.append(uniforms, 0)[lane],
            )
            picks = picks.at[lane].set(jax.lax.scan(step, 0 * own[0], rows, reverse=True)[1])
        return picks[:-1]


def picked(logs: jax.Array, uniforms: jax.Array) -> jax.Array:
    """For each column of log-weights, a draw of its row."""
    weights = jnp.exp(logs - logs.max(0))
    edges = jax.lax.associative_scan(jnp.add, weights) if len(logs) <= 8 else jnp.cumsum(weights, 0)
    return jnp.sum(edges[:-1] <= uniforms * edges[-1], 0, dtype=np.int32)


def _laid(singles: jax.Array, pairs: jax.Array, lane: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """The tables with the steps first and the paths last. Padding can take only its first value."""
    count, certain = singles.shape[1], np.where(np.arange(len(singles)), IMPOSSIBLE, 0)

    def laid(table: jax.Array, padding: np.ndarray) -> jax.Array:
        if np.array_equal(lane.ravel(), np.arange(count)):
            return jnp.moveaxis(table.reshape(*table.shape[:-1], *lane.shape), -2, 0)
        whole = jnp.concatenate([table, padding[..., None].astype(table.dtype)], -1)
        return jnp.moveaxis(jnp.moveaxis(whole, -1, 0)[lane], 1, -1)

    return laid(singles, certain), laid(pairs, np.zeros(pairs.shape[:2]))


def _total(singles: jax.Array, pairs: jax.Array) -> jax.Array:
    """A turn of a loop costs more than a small step. So a long path first joins its steps."""
    steps, shifts = jnp.moveaxis(pairs[1:] + singles[1:, None], 0, -1), []
    while steps.shape[-1] > _LONG and singles[0].size <= _NARROW:
        even = steps.shape[-1] // 2 * 2
        first, second = steps[..., :even:2], steps[..., 1:even:2]
        joined = jax.nn.logsumexp(first[:, :, None] + second, 1)
        shifts.append(top := jax.lax.stop_gradient(joined.max((0, 1))))
        steps = jnp.concatenate([joined - top, steps[..., even:]], -1)
    return sum(map(jnp.sum, shifts)) + _forward(singles[0], jnp.moveaxis(steps, -1, 0))[1]


def _forward(first: jax.Array, steps: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each step's log-weights given the steps so far, and the log of the total."""

    def step(before: jax.Array, logs: jax.Array) -> Any:
        new = jax.nn.logsumexp(before[:, None] + logs, 0)
        top = jax.lax.stop_gradient(new.max(0))  # so that long paths lose no digits
        return (new := new - top), (new, top)

    found: Any = jax.lax.scan(step, first, steps)
    last, (filtered, tops) = found
    return jnp.concatenate([first[None], filtered]), tops.sum() + jax.nn.logsumexp(last, 0).sum()
