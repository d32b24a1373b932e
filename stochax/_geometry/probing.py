"""Probe a log-density's gradients, to find its dependency graph and each entry's conditional.

Entries that do not depend on each other are moved at once, so the number of gradients grows at most
with the logarithm of the dimension. All of this runs on the host.
"""

import collections
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochax._core.trees.arrays import concatenate
from stochax._geometry.bijection import Composed, Coordinates

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""A function from rows of positions to their log-densities and gradients."""

NEIGHBOURS = 24
_MOST_COLUMNS, _MOST_HUBS = 1024, 128
_BUCKETS, _HASHINGS = 64, 3
_NEGLIGIBLE = 1e-6
_MOST_COLOURS, _MOST_ROUNDS = 32, 12
_BLOCK = 2**19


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

        return concatenate(
            [block(part) for part in np.array_split(z, -(-z.size // _BLOCK)) if len(part)]
        )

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


class Conditionals(NamedTuple):
    """Normal approximations to some entries' full conditionals. The axes are (entry, point).

    Attributes:
        valid: False where none was found.
        strain: How far the first estimate of the log-precision was from the last. It is zero if the
            conditional is normal.
    """

    mean: np.ndarray
    log_precision: np.ndarray
    valid: np.ndarray
    strain: np.ndarray


def conditionals(
    probe: Probe,
    points: np.ndarray,
    entries: np.ndarray,
    colour: np.ndarray,
    widths: np.ndarray,
    rng: np.random.Generator,
) -> Conditionals:
    """The conditionals of these entries. ``widths`` are guesses at their standard deviations."""
    found = Conditionals(*(np.zeros((len(entries), len(points)), kind) for kind in "dd?d"))
    widths = np.broadcast_to(widths, (len(points), len(entries)))
    for own in (colour == number for number in np.unique(colour)):
        for whole, part in zip(
            found, _match(probe, points, entries[own], widths[:, own], rng), strict=True
        ):
            whole[own] = part.T
    return found


def _match(
    probe: Probe,
    points: np.ndarray,
    entries: np.ndarray,
    width: np.ndarray,
    rng: np.random.Generator,
) -> Conditionals:
    """Find m and h such that the gradient is ∓1/h at m ± h, as it is for the normal N(m, h²).

    For a normal conditional, one secant is exact. Unlike a second derivative, this fixed point also
    exists at a kink and in heavy tails, and it loses no digits in float32.
    """
    centre, width = points[:, entries], width.copy()
    mean, log_precision, change = (np.full(centre.shape, np.nan) for _ in range(3))
    low, high = np.full(centre.shape, -np.inf), np.full(centre.shape, np.inf)
    first, rows = None, np.arange(len(points))
    for _ in range(_MOST_ROUNDS):
        m, h = centre[rows], width[rows]
        half = h * rng.choice([-1, 1], h.shape)  # so that links within a colour average out
        pair = np.stack([points[rows]] * 2)
        pair[:, :, entries] = ends = np.stack([m - half, m + half])
        slopes = probe(np.concatenate(pair))[1][:, entries].reshape(ends.shape)
        precision, slope = (slopes[0] - slopes[1]) / (2 * half), slopes.mean(0)
        curved = precision * h**2 > 1e-5
        estimate, mode = np.log(np.where(curved, precision, np.nan)), m + slope / precision
        moved = np.abs(mode - mean[rows]) * np.exp(estimate / 2)
        change[rows] = np.abs(estimate - log_precision[rows]) + moved
        mean[rows], log_precision[rows] = mode, estimate
        first = estimate if first is None else first

        # Far out in a heavy tail the secant misleads, and only the gradient's sign can be trusted.
        low[rows] = np.maximum(low[rows], np.where(slopes > 0, ends, -np.inf).max(0))
        high[rows] = np.minimum(high[rows], np.where(slopes < 0, ends, np.inf).min(0))
        gap, middle = high[rows] - low[rows], (high[rows] + low[rows]) / 2
        boxed, wide = (gap > 0) & (gap < np.inf), precision * h**2 > 2.5
        wanted = np.clip(precision**-0.5, h / 30, 4 * h)
        cases = [~np.isfinite(precision), boxed & wide, curved, boxed]
        back, newton = (
            (m + points[rows][:, entries]) / 2,
            np.clip(mode, m - 4 * wanted, m + 4 * wanted),
        )
        centre[rows] = np.select(cases, [back, middle, newton, middle], m + 3 * h * np.sign(slope))
        width[rows] = np.select(cases, [h / 4, np.minimum(wanted, gap / 6), wanted, gap], 3 * h)
        rows = rows[(change[rows] < 0.1).mean(1) < 0.97]
        if not rows.size:
            break
    strain = np.fmin(np.abs(first - log_precision), 2)
    mean = np.where((strain > 0.3) & (low < high), np.clip(mean, low, high), mean)
    valid = (change < 1) & (np.exp(-log_precision / 2) > 30 * probe.eps * np.abs(mean))
    return Conditionals(np.where(valid, mean, 0), np.where(valid, log_precision, 0), valid, strain)
