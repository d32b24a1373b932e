"""Probe a log-density's gradients, to find which entries depend on which.

Entries that do not depend on each other are moved at once, so the number of gradients grows at most
with the logarithm of the dimension. All of this runs on the host.
"""

import collections
import dataclasses
from collections.abc import Callable

import numpy as np

from stochax._core.running.execution import on_accelerator
from stochax._core.trees.arrays import concatenate
from stochax._geometry.bijection import Composed, Coordinates

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""A function from rows of positions to their log-densities and gradients."""

NEIGHBOURS = 24
_MOST_COLUMNS, _MOST_HUBS = 1024, 128
_BUCKETS, _HASHINGS = 64, 3
_NEGLIGIBLE = 1e-6
_MOST_COLOURS = 32
_BLOCK, _ACCELERATED_BLOCK = 2**19, 2**23
"""The most numbers in one evaluation. An accelerator must be waited for, so it gets more."""


@dataclasses.dataclass(frozen=True)
class Probe:
    """A log-density in the coordinates learned so far.

    Attributes:
        evaluate: Gives log-densities and gradients at rows of plain positions.
        eps: The machine epsilon of those evaluations.
    """

    evaluate: Evaluate
    coordinates: Composed
    eps: float

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def block(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x, log_det = self.coordinates.forward(z)
            values, gradients = self.evaluate(x)
            return values + log_det, self.coordinates.pull(z, gradients.astype(float))

        blocks = -(-z.size // (_ACCELERATED_BLOCK if on_accelerator() else _BLOCK))
        return concatenate([block(part) for part in np.array_split(z, blocks) if len(part)])

    def then(self, part: Coordinates) -> "Probe":
        return Probe(self.evaluate, self.coordinates.then(part), self.eps)

    def responses(self, point: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """How the gradient changes under each move from a point."""
        gradients = self(np.vstack([point, point + moves]))[1]
        return np.nan_to_num(gradients[1:] - gradients[0], nan=0, posinf=0, neginf=0)

    def columns(
        self, point: np.ndarray, entries: np.ndarray, steps: np.ndarray, length: float = 0.25
    ) -> np.ndarray:
        """These entries' rows of the Hessian, by finite differences, in units of ``steps``.

        Each move is ``length`` steps long. It goes uphill, toward any kink, because a dependence
        through a kink shows only if the move crosses it.
        """
        lengths = np.where(self(point[None])[1][0, entries] < 0, -length, length)
        moves = np.zeros((len(entries), len(point)))
        moves[np.arange(len(entries)), entries] = lengths * steps[entries]
        return self.responses(point, moves) * steps / lengths[:, None]


def neighbours(
    probe: Probe,
    points: np.ndarray,
    active: np.ndarray,
    steps: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A table with a row for each active entry: the entries that most affect its gradient.

    Rows are padded with −1. A dependence counts for more if it differs between the two ``points``,
    as only a nonlinear one does.
    """
    hubs, links = active, []
    if len(active) > _MOST_COLUMNS:
        hubs = _busiest(probe, points[0], active, steps, rng)
        rest = np.setdiff1d(active, hubs)
        links = [
            _hashed(probe, points[k % 2], rng.permutation(rest), steps) for k in range(_HASHINGS)
        ]
    first, second = (probe.columns(point, hubs, steps, 1)[:, active] for point in points)
    scores = np.abs(first - second) + 0.15 * (np.abs(first) + np.abs(second))
    best = np.argsort(-scores, axis=0)[: NEIGHBOURS + 1]
    rows = np.broadcast_to(active, best.shape)
    links.append((rows.ravel(), hubs[best].ravel(), np.take_along_axis(scores, best, 0).ravel()))

    rows, others, scores = concatenate(links)
    rows, others, scores = np.append(rows, others), np.append(others, rows), np.tile(scores, 2)
    order = np.lexsort((-scores, rows))
    order = order[(scores[order] > _NEGLIGIBLE) & (rows[order] != others[order])]
    order = order[
        np.sort(np.unique(rows[order] * len(steps) + others[order], return_index=True)[1])
    ]
    rows, others = rows[order], others[order]
    rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
    table = np.full((len(steps), min(rank.max(initial=-1) + 1, NEIGHBOURS)), -1)
    table[rows[rank < NEIGHBOURS], rank[rank < NEIGHBOURS]] = others[rank < NEIGHBOURS]
    return with_common(active, table[active], table[active] >= 0)


def with_common(entries: np.ndarray, table: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Add to each non-empty row the few neighbours that are ``counted`` in many other rows.

    Some rows miss such a neighbour, because a global scale affects each child only slightly, and a
    kink is seldom crossed.
    """
    counts = np.bincount(table[counted & (table >= 0)], minlength=1)
    common = np.argsort(-counts)[: min(4, np.sum(counts > max(2, len(table) / 10)))]
    missing = (table[:, :, None] != common).all(1) & (table >= 0).any(1, keepdims=True)
    missing &= entries[:, None] != common
    table = np.hstack([table, np.where(missing, common, -1)])
    table = np.take_along_axis(table, np.argsort(table < 0, axis=1, kind="stable"), 1)
    return table[:, : max(1, (table >= 0).sum(1).max())]


def _bucket_moves(entries: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Move k shifts the entries whose place in the list is k, modulo the count of buckets."""
    moves = np.zeros((_BUCKETS, len(steps)))
    moves[np.arange(len(entries)) % _BUCKETS, entries] = steps[entries] / 4
    return moves


def _busiest(
    probe: Probe, point: np.ndarray, active: np.ndarray, steps: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The entries that respond to the most buckets, and so depend on the most others."""
    responses = probe.responses(point, _bucket_moves(rng.permutation(active), steps)) * steps
    sizes = np.abs(responses[:, active])
    return np.sort(
        active[np.lexsort((-np.median(sizes, 0), -(sizes > _NEGLIGIBLE).sum(0)))[:_MOST_HUBS]]
    )


def _hashed(
    probe: Probe, point: np.ndarray, entries: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find sparse dependencies among many entries by group testing, as (row, other, strength).

    If a row depends on one entry of a bucket, moving half of the bucket gives all of its response
    or none. Choosing the halves by each bit of the entries' indices thus identifies that entry.
    """
    moves = _bucket_moves(entries, steps)
    whole = (probe.responses(point, moves) * steps)[:, entries]
    buckets, rows = np.nonzero(np.abs(whole) > _NEGLIGIBLE)
    whole, numbers = whole[buckets, rows], np.zeros(len(steps), int)
    numbers[entries] = np.arange(len(entries)) // _BUCKETS
    spelt, clear = np.zeros_like(rows), np.ones(len(rows), bool)
    for bit in range(int(numbers.max()).bit_length()):
        half = probe.responses(point, moves * (numbers >> bit & 1)) * steps
        share = half[buckets, entries[rows]] / whole
        spelt |= (share > 0.5) << bit
        clear &= np.abs(share - (share > 0.5)) < 0.1
    places = spelt * _BUCKETS + buckets
    clear &= places < len(entries)
    return entries[rows[clear]], entries[places[clear]], 4 * np.abs(whole[clear])


def colours(entries: np.ndarray, table: np.ndarray) -> np.ndarray:
    """A greedy graph colouring: neighbours get different numbers, until the numbers run out."""
    linked: dict[int, list[int]] = collections.defaultdict(list)
    for entry, row in zip(entries.tolist(), table.tolist(), strict=True):
        for other in row:
            linked[entry].append(other)
            linked[other].append(entry)
    given: dict[int, int] = {}
    for entry in sorted(entries.tolist(), key=lambda entry: -len(linked[entry])):
        taken = collections.Counter(given.get(other) for other in linked[entry])
        given[entry] = min(range(min(len(taken) + 1, _MOST_COLOURS)), key=taken.__getitem__)
    return np.array([given[entry] for entry in entries.tolist()])
