"""Learn a nonlinear reparameterisation from a log-density and some draws, even poorly mixed ones.

Each round measures the conditional distribution of every entry at a few dozen draws, and regresses
its mean and precision on its parents. The lowest level of the hierarchy is then non-centred by a
`Coupling`, which is called a layer. The next round sees the target in those coordinates, where the
next level up has become the lowest. Effects that depend on each other, as in a random walk, are
left to a Laplace approximation.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from stochax._core.trees.arrays import concatenate, narrowed, take
from stochax._geometry.bijection import Composed
from stochax._geometry.children import Children, Frame
from stochax._geometry.choosing import DOUBTFUL, choose, steepening
from stochax._geometry.conditionals import Conditionals, conditionals
from stochax._geometry.coupling import Coupling
from stochax._geometry.probing import (
    Evaluate,
    Probe,
    colours,
    neighbours,
    with_common,
)
from stochax._geometry.tails import evened, main_scales

_POINTS, _OUTPOSTS = 48, 24
"""How many draws the conditionals are measured at, and how many outposts are added in a pass. An
outpost is a point beyond the draws, such as far down a funnel, that checks and extends the fit."""
_MOST_ROUNDS = 6
_TANGLED, _FEW_TANGLED, _MOST_TANGLED = 4, 200, 1000
"""If most entries need ``_TANGLED`` colours (see `colours`), each depends on many others, as the
innovations of a non-centred time series do. Probing them is slow, and a layer could reparameterise
only a few, so the search gives up if there are too many."""
_WORTHWHILE, _WIDE_RANGE = 1.0, 4.0
"""A layer is worthwhile if its children make a parent steeper by ``_WORTHWHILE`` (see
`Children.by_scale`), or if a child's log-precision ranges over ``_WIDE_RANGE``."""
_BEYOND_SHAPE = 4.0
"""Steepness counts only if a typical child changes with its parents by so many times more than it
departs from a normal law. Otherwise it is the shape that changes, which no coupling follows."""
_NEGLIGIBLE = 0.15
"""If no parent is made steeper by this much, the target is merely skewed and gets no layer. The
draws of a funnel with few effects can show little more, so the rest is left to the outposts."""
_MOST_EXPEDITIONS, _FURTHEST, _NOTCH, _NOTCHES = 3, 24.0, 1.5, 10
_DROP = 7.0
"""How far the log-density may fall on the way to an outpost."""


class Layer(NamedTuple):
    """A coupling with its children. ``worth`` is its benefit, which is 1 where it just pays."""

    coupling: Coupling
    children: np.ndarray
    worth: float


def learn(
    evaluate: Evaluate,
    draws: np.ndarray,
    seed: int,
    bar: float = 1.0,
    changeable: np.ndarray | None = None,
) -> Composed:
    """Coordinates for the target, or the identity if none are worth their cost.

    Args:
        evaluate: Gives the log-densities and gradients at rows of positions.
        draws: Positions, with axes (chain, draw, entry).
        bar: How much a layer must be worth. At 1 it pays for compiling a sampler again.
        changeable: Flags for the entries that may get new coordinates. By default all may. The
            others may still be parents.
    """
    changeable = np.ones(draws.shape[-1], bool) if changeable is None else changeable
    rng, dtype = np.random.default_rng(seed), draws.dtype
    points = draws.reshape(-1, draws.shape[-1])
    points = points[np.linspace(0, len(points) - 1, min(_POINTS, len(points))).astype(int)]
    probe, points = Probe(evaluate, Composed(), float(np.finfo(dtype).eps)), points.astype(float)
    plain, idle = points, 0
    active, kept = np.arange(points.shape[1]), Composed()
    # Overflow in a wild target can defeat a fit. What has been kept by then still serves.
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(_MOST_ROUNDS):
            if (found := _next_layer(probe, points, active, changeable, rng, bar)) is None:
                break
            probe, points = probe.then(found.coupling), found.coupling.inverse(points)
            active = np.setdiff1d(active, found.children)
            if found.worth > bar:
                kept = probe.coordinates
            elif (idle := idle + 1) > 1:  # one layer may be only a step toward the next
                break
        if kept.parts:
            probe, scales = Probe(evaluate, kept, probe.eps), main_scales(kept)
            kept = evened(probe, kept.inverse(plain), scales[changeable[scales]])
    with np.errstate(all="ignore"):
        kept = narrowed(kept, dtype)
        sound = np.isfinite(kept.inverse(draws)).all()
    return kept if sound else Composed()


def _next_layer(
    probe: Probe,
    points: np.ndarray,
    active: np.ndarray,
    changeable: np.ndarray,
    rng: np.random.Generator,
    bar: float,
) -> Layer | None:
    if len(active) < 2:
        return None
    values, gradients = probe(points)
    active = active[changeable[active] | gradients[:, active].any(0)]  # integers have no gradient
    steps = 1 / np.sqrt(np.median(gradients**2, axis=0) / 0.45)  # the median of χ² is 0.45
    frame = Frame(points.mean(0), np.maximum(points.std(0), 1e-30))
    if not (active.size and np.isfinite(values).all() and np.isfinite(gradients).all()):
        return None
    steps = np.minimum(steps, 3 * frame.unit)
    ends = points[np.argsort(values)[[len(points) // 8, -1 - len(points) // 8]]]
    table = neighbours(probe, ends, active, steps, rng)
    entries, table = take((active, table), (table >= 0).any(1) & changeable[active])
    if not entries.size:
        return None
    colour = colours(entries, table)
    tangled = len(entries) * (np.median(colour) >= _TANGLED)
    if tangled > _MOST_TANGLED:
        return None
    laws = conditionals(probe, points, entries, colour, steps[entries], rng)
    fitted = Children.fit(entries, table, points, laws, frame)
    chosen = choose(fitted, laws, _scales(probe.coordinates, len(steps)))
    children = take(fitted, chosen)
    if tangled > max(_FEW_TANGLED, 10 * len(children.entries)):
        return None
    if not _steepest(children, len(steps)) > (0 if probe.coordinates.parts else bar * _NEGLIGIBLE):
        return None
    return _layer(probe, points, children, take(laws, chosen), frame, rng)


def _steepest(children: Children, size: int) -> float:
    """The most that these children make any parent steeper, by their scales or their curves."""
    return max(steepening(children, size).max(), children.by_curve.max(initial=0))


def _scales(coordinates: Composed, size: int) -> np.ndarray:
    """Which entries rescale others."""
    marked = np.zeros(size, bool)
    for part in coordinates.parts:
        if isinstance(part, Coupling):
            marked[part.parents[part.slopes[:2].any(0)]] = True
    return marked


def _layer(
    probe: Probe,
    points: np.ndarray,
    children: Children,
    laws: Conditionals,
    frame: Frame,
    rng: np.random.Generator,
) -> Layer | None:
    """Build a layer: refit the children with outposts added, and with no child as a parent."""
    entries, colour = children.entries, colours(children.entries, children.table)
    table = with_common(entries, children.table, np.any(children.slopes[:, :2], axis=1))
    fit, misshapen = children.without(entries), np.median(laws.strain.mean(1)) ** 2
    starts, reached = points[rng.integers(len(points), size=_OUTPOSTS)], np.zeros(_OUTPOSTS)
    moves, scaling = _outward(fit, frame)
    for turn in range(_MOST_EXPEDITIONS + 1):
        coupling = fit.coupling(frame)
        z = coupling.inverse(starts)
        reach = _reach(probe.then(coupling), z, moves * frame.unit, np.abs(moves).sum(1))
        if turn == _MOST_EXPEDITIONS or (turn and np.mean(reach > reached) < 0.1):
            break
        # A fall in density may come from an error of the fit, so a scale is also measured just
        # beyond it.
        beyond, reached = reach * np.where(scaling, _NOTCH, 1), np.maximum(reach, reached)
        outposts = coupling.forward(z + beyond[:, None] * moves * frame.unit)[0]
        widths = np.exp(-coupling.conditional(outposts)[1][:, entries] / 2)
        found = conditionals(probe, outposts, entries, colour, widths, rng)
        laws, points = concatenate([laws, found], axis=1), np.vstack([points, outposts])
        fit = Children.fit(entries, table, points, laws, frame).without(entries)

    # One effect left centred would keep the funnel. So if most of a group fits well, its other
    # members may fit less well.
    carried = len(entries) > 3 and np.median(fit.doubt) < DOUBTFUL
    if not (sound := fit.doubt < DOUBTFUL * (5 if carried else 1)).any():
        return None
    coupling, children = take(fit, sound).coupling(frame), take(children, sound)
    change = np.median(children.by_scale.sum(1) + children.by_curve)
    steepest = _steepest(children, len(frame.unit)) * (change > _BEYOND_SHAPE * misshapen)
    span = np.ptp(coupling.conditional(z + reach[:, None] * moves * frame.unit)[1], axis=0).max()
    return Layer(coupling, children.entries, max(steepest / _WORTHWHILE, span / _WIDE_RANGE))


def _outward(children: Children, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """The direction of each outpost, in standardised parents, and whether it moves a scale."""
    scales = children.slopes[:, :2].any(1) & (children.table >= 0)
    parents = np.unique(children.table[scales | children.bent_by() & (children.table >= 0)])
    rows, moves = np.arange(_OUTPOSTS), np.zeros((_OUTPOSTS, len(frame.unit)))
    steep, half = steepening(children, len(frame.unit)), _OUTPOSTS // 2
    parents = parents[np.argsort(-steep[parents])]
    # The first few parents go alone, in both directions. The later half is for the steepest of
    # them again, and is shared by any others.
    if parents.size:
        steepest = parents[steep[parents] >= steep[parents[0]] / 4]
        pairs = np.append(np.resize(parents, half // 2), np.resize(steepest, half // 2))
        moves[rows, pairs[rows // 2]] = np.where(rows % 2, 1, -1)
    others = parents[half // 2 :]
    for shift, sign in enumerate([-1, 1]):
        moves[half + (np.arange(len(others)) + shift) % half, others] = sign
    return moves, np.any(moves[:, np.unique(children.table[scales])], axis=1)


def _reach(probe: Probe, starts: np.ndarray, moves: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """How many times each move can be made before the log-density has fallen by about ``_DROP``.

    The children stay fixed in their new coordinates, so the density along a move is the parents'
    own marginal, even down a funnel that no chain has entered. ``counts`` says how many parents
    each move changes.
    """
    reaches = _FURTHEST / _NOTCH ** np.arange(_NOTCHES + 1)
    trials = starts + np.append(0, reaches[:-1])[:, None, None] * moves
    origins, *values = probe(np.concatenate(trials))[0].reshape(len(trials), -1)
    high = np.array(values) > origins - _DROP * np.sqrt(counts)
    return reaches[np.where(high.any(0), high.argmax(0), _NOTCHES)]
