"""Find the few entries on which the precision of all the others depends, from gradients alone.

For two small random steps v and w, g(x+v+w) − g(x+v) − g(x+w) + g(x) shows for all entries at once
how much the Hessian moves with each. The entry that moves it most is held, and the rest are scored
again. With a normal response the scores end in rounding. Otherwise they end in a plateau of many
effects that are each a little skewed, and the hyperparameters are those that stand above it.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stochax._geometry.probing import Evaluate
from stochax._model.space import Space

MOST_HELD = 12
_DIRECTIONS, _STEP = 6, 0.5
_ROUNDING = 1e-7
"""A score below which the effects count as exactly normal."""
_NOTABLE, _STANDS_OUT = 0.02, (4, 300)
"""A hyperparameter has this score, but that bar lies between these multiples of the plateau."""
_HINT = 20
"""The bar is so many times lower for a constrained entry of a small leaf, and so many times higher
in a large leaf, if there are small ones."""
_SKEWED = 1.5
"""With a higher plateau, the effects are not nearly normal."""
_MILD, _IDLE = 0.5, 0.02
"""An entry with a lower score is an effect, if less than this share of it acts on the effects."""
_SUSPECTS, _LEAST_GAINS, _MOST_GAIN = 24, (9, 50), 1000
"""A gain from `_hidden` counts above 9 in a small leaf, and above 50 among many entries."""


class Split(NamedTuple):
    """The entries of a position, split into hyperparameters and effects.

    Attributes:
        effects: A flag for each entry.
        widths: About each entry's standard deviation, if all others are held.
        score: The highest score. A scale whose effects the data leave to the prior has about 2.
        skew: The highest score that is left among the effects.
    """

    effects: np.ndarray
    widths: np.ndarray
    score: float
    skew: float


@np.errstate(all="ignore")
def find_hyperparameters(
    evaluate: Evaluate, space: Space, points: np.ndarray, rng: np.random.Generator
) -> Split | None:
    """Split the entries, or return ``None`` if no few of them leave the others nearly normal.

    Args:
        points: A few positions that lie where the mass is.
    """
    size, widths = points.shape[1], np.array([_widths(evaluate, point, rng) for point in points])
    small = np.repeat(np.array(space.free.sizes) <= MOST_HELD, space.free.sizes)
    likely = small if small.any() else ~small

    def influences(held: Iterable[int]) -> np.ndarray:
        """How much each entry moves the Hessian of those that are not held."""
        pairs = zip(points, widths, strict=True)
        return np.median([_scores(evaluate, *pair, [*held], rng) for pair in pairs], axis=0)

    def scores(held: Iterable[int]) -> np.ndarray:
        return np.where(np.isin(np.arange(size), [*held]), 0, influences(held))

    tops: dict[int, float] = {}
    while (plateau := (rest := scores(tops)).max()) > _ROUNDING:
        latest = [*tops][-2:]
        level = len(tops) > 2 and all(tops[k] < 2 * plateau and not likely[k] for k in latest)
        if level or len(tops) >= min(MOST_HELD + 1, size // 2):
            break
        tops[int(rest.argmax())] = plateau
    if not plateau < _SKEWED:
        return None
    bar = np.clip(_NOTABLE, *np.multiply(_STANDS_OUT, max(plateau, _ROUNDING)))
    rest[[*tops]] = [*tops.values()]
    held = [entry for entry, top in tops.items() if top > bar * (1 if likely[entry] else _HINT)]
    for entry in held[-2::-1]:  # one may have scored only through another that was held later
        if scores({*tops} - {entry})[entry] < bar:
            held.remove(entry)
            del tops[entry]
    # So many may include a block of effects that are merely skewed, and with it their funnel.
    if len(held) > MOST_HELD / 2:
        mild = [entry for entry in held if tops[entry] < _MILD]
        held = [entry for entry in held if entry not in mild]
        for entry in sorted(mild, key=lambda x: -influences([*held, x])[x]):
            if influences([*held, entry])[entry] > _IDLE * tops[entry]:
                held.append(entry)
            else:
                del tops[entry]
        rest = np.where(np.isin(np.arange(size), held), rest, scores(held))

    slow = np.argsort(-points.std(0) / np.median(widths, 0))
    picked = [entry for entry in tops if likely[entry] or entry in held]
    suspects = np.union1d(picked, slow[likely[slow]][:_SUSPECTS]).astype(int)
    gains = _hidden(evaluate, space, points[-1], widths[-1], suspects, held)
    counts = gains > np.where(small[suspects] | np.isin(suspects, held), *_LEAST_GAINS)
    rest[suspects] *= np.where(counts, np.minimum(gains, _MOST_GAIN), 1)
    held = np.union1d(held, suspects[counts & (rest[suspects] > bar)]).tolist()
    # A constraint is a hint, since an effect seldom has one.
    bound = np.repeat([rule is not None for rule in space.constraints], space.free.sizes)
    hinted = np.union1d(held, np.flatnonzero(bound & small & (rest > bar / _HINT)))
    held = hinted.astype(int).tolist() if len(hinted) <= min(MOST_HELD, size / 2) else held
    if not held and plateau < _NOTABLE:  # a normal target needs none, but the law needs one
        held = [int(rest.argmax())]
    if not 0 < len(held) <= min(MOST_HELD, size / 2):
        return None
    effects = ~np.isin(np.arange(size), held)
    return Split(effects, np.median(widths, 0), rest.max(), rest[effects].max())


def count_shared(
    evaluate: Evaluate, split: Split, point: np.ndarray, rng: np.random.Generator
) -> float:
    """How many effects, such as an intercept, tie the others together. If no few do, infinity."""
    some = rng.permutation(np.flatnonzero(split.effects))[:_SUSPECTS]
    moves = np.zeros((len(some) + 1, len(point)))
    moves[np.arange(len(some)), some] = split.widths[some]
    slopes = evaluate(point + moves)[1]
    links = (np.abs(slopes[:-1] - slopes[-1]) * split.widths > 1e-4) & split.effects
    links[np.arange(len(some)), some] = False
    shared = links.mean(0) > 0.2
    few = shared.sum() < split.effects.sum() / 3 and not links[~shared[some]][:, ~shared].any()
    return shared.sum() if few else np.inf


def _signs(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    return 2.0 * rng.integers(2, size=(count, size)) - 1


def _widths(evaluate: Evaluate, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The units in which each row of the Hessian at a point has a length of about 1."""
    slope = evaluate(point[None])[1][0].astype(float)
    widths = np.minimum(1 / np.abs(slope), 0.1 * (1 + np.abs(point)))
    for count in (2, 2, 2, 2, 4, 4, 16):
        changes = evaluate(point + _STEP * widths * _signs(rng, count, len(point)))[1] - slope
        lengths = np.sqrt(np.mean((changes * widths / _STEP) ** 2, axis=0))
        widths = widths / np.sqrt(np.nan_to_num(lengths, nan=100)).clip(0.1, 10)
    return widths


def _scores(
    evaluate: Evaluate,
    point: np.ndarray,
    widths: np.ndarray,
    held: list[int],
    rng: np.random.Generator,
) -> np.ndarray:
    """The sum of squared third derivatives in each entry and two free ones, in ``widths``."""
    moves = _STEP * widths * _signs(rng, _DIRECTIONS, len(point))
    moves[:, held] = 0
    first, second = np.array([*itertools.combinations(range(_DIRECTIONS), 2)]).T
    slopes = evaluate(point + np.vstack([0 * point, moves, moves[first] + moves[second]]))[1]
    single, double = np.split(slopes[1:].astype(float) - slopes[0], [_DIRECTIONS])
    return np.mean(((double - single[first] - single[second]) * widths / _STEP**2) ** 2, axis=0)


def _hidden(
    evaluate: Evaluate,
    space: Space,
    point: np.ndarray,
    widths: np.ndarray,
    entries: np.ndarray,
    held: list[int],
) -> np.ndarray:
    """How many times its curvature falls, for each of some entries, where the effects are zero.

    In a non-centred model, a scale is pinned down by the effects that it multiplies, and so scores
    too low by this factor.
    """
    free, rows = space.free, np.arange(len(entries))
    leaves, sizes = np.split(point, free.offsets[1:-1]), np.repeat(free.sizes, free.sizes)
    standard = np.repeat(
        [len(x) > 1 and abs(x.mean()) < max(2, x.std()) for x in leaves], free.sizes
    )
    beside = (free.leaf_at(np.arange(len(point))) == free.leaf_at(entries)[:, None]) & (
        sizes <= MOST_HELD
    )

    def bends(bases: np.ndarray) -> np.ndarray:
        ends = np.broadcast_to(bases, (2, *beside.shape)).copy()
        ends[:, rows, entries] = point[entries] + np.outer([-1, 1], widths[entries])
        slopes = evaluate(np.concatenate(ends))[1].reshape(ends.shape)[:, rows, entries]
        return np.abs(slopes[0] - slopes[1])

    standard[held] = False
    return bends(point) / bends(np.where(standard & ~beside, 0, point))
