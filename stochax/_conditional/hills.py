"""Search for the hills of a density, by climbing from many starts. This runs on the host.

The search is brief while all climbs end on one hill. Once two disagree, it goes on until new starts
stop finding new hills.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochax._conditional.ridges import linked, parted
from stochax._core.running.weights import normalized
from stochax._core.trees.arrays import concatenate, take
from stochax._core.trees.records import replace
from stochax._geometry.climbing import Peak, climbs
from stochax._geometry.curvature import differences, law_above, local_law
from stochax._geometry.linear import Dense, Metric
from stochax._geometry.matching import matched
from stochax._geometry.probing import Evaluate

_STEPS, _ROUND, _SOURCES, _SHORT = 60, 128, 4, 0.02
_SAME = 4.0
"""A climb has reached a known hill if its squared distance, in sds, is below this."""
NEGLIGIBLE, LEAST_SHARE, HEAVY = 12.0, 0.001, 0.02
"""A mode is not weighed if its Laplace mass is e⁻¹² of the best. It is kept from the second figure
on, and from the third it must have been reached ``_OFTEN``."""
_OFTEN, _NEW = 3, 0.01
"""The search goes on while over the share ``_NEW`` of the climbs end where no other has."""
_DOMINANT, _FAMILIAR = 0.4, 20
"""It also ends if one hill has all the mass and this share of the climbs, or if all that have mass
were reached so often. Another of a fifth of their width would then have shown."""
_MOST_FITS, _MOST_RIDGES, _FLAT = 96, 8, 0.01


class Starts(NamedTuple):
    """``scatter`` gives so many starts. A brief search takes ``few``, and none over ``most``.

    A climb from one of them takes at most so many ``steps``, and then as many unguided ones.
    """

    scatter: Callable[[int], np.ndarray]
    few: int
    most: int
    steps: int = _STEPS


class Hill(NamedTuple):
    """A normal law about a mode, its highest log-density, and the climbs that it got."""

    law: Metric
    value: float
    climbs: np.ndarray

    @property
    def log_mass(self) -> float:
        return self.value + self.law.log_det()


class Hills(NamedTuple):
    """What a search has found. It lists no hill if all climbs agree.

    Attributes:
        own: The ends of the climbs from the draws, which come first among each hill's climbs.
        settled: Whether more starts are unlikely to find more mass.
    """

    found: list[Hill]
    own: Peak
    settled: bool = True


@np.errstate(all="ignore")
def find_hills(
    evaluate: Evaluate,
    draws: np.ndarray,
    guess: Metric,
    starts: Starts,
    suspect: bool,
    rng: np.random.Generator,
) -> Hills | None:
    """The hills, or ``None`` if the draws lead into a funnel or onto the only ridge.

    Args:
        draws: Rows of positions that are known to have mass.
        guess: About the covariance within a mode.
        suspect: Whether several modes are known to exist, so that the search should be long.
    """
    own = climbed(evaluate, draws, guess)
    if not own.arrived.all():  # as in a funnel, which the other starts would run down too
        return None
    best = take(own, own.value.argmax())
    ends = concatenate([own, climbed(evaluate, starts.scatter(starts.few), guess, starts.steps)])
    if not (suspect or _disagree(evaluate, ends, best, guess)):
        return Hills([], own)
    highest = take(ends, [ends.value.argmax()])
    rising = not highest.arrived[0] and highest.value[0] > best.value + NEGLIGIBLE
    if rising and not parted(evaluate, highest, best)[0]:  # a funnel after all
        return None
    if (first := _law_at(evaluate, best.position, guess, rng)) is None:
        best = take(ends, ends.value.argmax())
        if (first := _law_at(evaluate, best.position, guess, rng)) is None:
            return _ridges(evaluate, own, ends, starts, guess)

    top = float(np.fmax(best.value, evaluate(first.centre[None])[0][0]))
    hills, tried = [Hill(first, top, np.zeros(0, bool))], np.zeros(0, bool)
    for turn in itertools.count():
        hills, tried = _sorted_out(evaluate, ends, hills, tried, guess, rng)
        if _on_a_ridge(ends, hills, best):
            return _ridges(evaluate, own, ends, starts, guess)
        shares = normalized(np.array([hill.log_mass for hill in hills]))
        hits = np.array([hill.climbs[len(draws) :].sum() for hill in hills])
        settled = bool(shares[hits < _OFTEN].sum() < HEAVY)
        settled &= not ends.value.max() > max(hill.value for hill in hills) + NEGLIGIBLE / 4
        common = hits[shares.argmax()] > _DOMINANT * len(ends.value)
        dominant = settled and common and shares.max() > 1 - LEAST_SHARE
        familiar = shares[hits < _FAMILIAR].sum() < LEAST_SHARE
        exhausted = turn and settled and (familiar or _share_alone(ends) <= _NEW)
        if dominant or exhausted or 2 * len(ends.value) > starts.most:
            break
        more = starts.scatter(max(_ROUND, len(ends.value)))
        ends = concatenate([ends, _recombined(evaluate, more, hills, guess, rng)])
    return Hills(hills, own, settled or (not starts.most and shares.max() > 1 - HEAVY))


def _ridges(
    evaluate: Evaluate, own: Peak, ends: Peak, starts: Starts, guess: Metric
) -> Hills | None:
    """A hill for each ridge, if there are a few. Its law covers only one stretch of it."""
    level = ends.arrived & (ends.value > ends.value.max() - 1)  # as they are not in a funnel
    if not isinstance(guess, Dense) or starts.most < _ROUND or level.mean() < _DOMINANT / 2:
        return None
    ends = concatenate([own, climbed(evaluate, starts.scatter(_ROUND), guess)])
    high = ends.arrived & (ends.value > ends.value.max() - NEGLIGIBLE)
    if high.sum() < _ROUND / 8:
        return None
    labels, hills = np.full(len(high), -1), []
    labels[high] = linked(evaluate, take(ends, high), guess)
    if not 0 < labels.max() < _MOST_RIDGES:
        return None
    for members in labels == np.arange(labels.max() + 1)[:, None]:
        top = take(ends, np.where(members, ends.value, -np.inf).argmax())
        if law := local_law(evaluate, top.position, guess):
            hills.append(Hill(law, float(top.value), members))
    return Hills(hills, own) if hills else None


def climbed(evaluate: Evaluate, starts: np.ndarray, guess: Metric, steps: int = _STEPS) -> Peak:
    """Far from its centre, ``guess`` can make every slope look flat. So some go on without it."""
    ends = climbs(evaluate, starts, guess, steps)[0]
    far = np.isfinite(ends.value) & (squares(guess, ends.position) > _SAME * starts.shape[1])
    if far.any():
        again = climbs(evaluate, ends.position[far], None, steps)[0]
        stayed = ends.arrived[far] & (again.value < ends.value[far] + 0.05)
        again = again._replace(arrived=again.arrived | stayed)
        for old, new in zip(ends, again, strict=True):
            old[far] = new
    return ends._replace(value=np.where(ends.value < np.inf, ends.value, -np.inf))


def _recombined(
    evaluate: Evaluate,
    starts: np.ndarray,
    hills: list[Hill],
    guess: Metric,
    rng: np.random.Generator,
) -> Peak:
    """Climbs, of which some take half of their entries from a high mode.

    So two periods are found one after the other, where few starts would lead to both at once. A
    climb that only returns to its source says nothing of other modes, and is left out.
    """
    highest = sorted(hills, key=lambda hill: -hill.log_mass)[:_SOURCES]
    sources = rng.integers(len(highest), size=len(starts))
    crossed = rng.random(len(starts)) < 0.5 * (len(hills) > _SOURCES)
    kept = crossed[:, None] & (rng.random(starts.shape) < 0.5)
    tops = np.array([hill.law.centre for hill in highest])[sources]
    ends = climbed(evaluate, np.where(kept, tops, starts), guess)
    home = np.array([squares(hill.law, ends.position) < _SAME for hill in highest])
    return take(ends, ~(crossed & home[sources, np.arange(len(starts))]))


def squares(law: Metric, positions: np.ndarray) -> np.ndarray:
    return np.sum(law.inverse(positions) ** 2, axis=-1)


def _disagree(evaluate: Evaluate, ends: Peak, best: Peak, guess: Metric) -> bool:
    """Whether a climb has got higher than ``best``, or to a top with a valley between the two."""
    apart = np.sum(guess.times(ends.position - best.position, inverse=True) ** 2, 1) > _SAME
    if (apart & (ends.value > best.value + 1)).any():
        return True
    if not (others := take(ends, apart & ends.arrived)).value.size:
        return False
    return bool(parted(evaluate, others, best).any())


def _sorted_out(
    evaluate: Evaluate,
    ends: Peak,
    hills: list[Hill],
    tried: np.ndarray,
    guess: Metric,
    rng: np.random.Generator,
) -> tuple[list[Hill], np.ndarray]:
    """Fit each new mode that could have mass. ``tried`` flags the ends that have been dealt with.

    A low mode can be wide, so the bar on its height allows it to be 50 times wider on every axis.
    """
    hills = [x._replace(climbs=squares(x.law, ends.position) < _SAME) for x in hills]
    tried = np.pad(tried, (0, len(ends.value) - len(tried))) | np.any([x.climbs for x in hills], 0)
    returned = 0
    for turn in range(_MOST_FITS if isinstance(guess, Dense) else _OFTEN):
        highest, size = max(hill.value for hill in hills), ends.position.shape[1]
        unproved = len(hills) == 1 and turn < 2 * _OFTEN  # that there is any other mode
        depth = np.inf if unproved else NEGLIGIBLE + 4 * size
        floor = np.where(ends.arrived, highest - depth, highest)
        if not (left := ~tried & (ends.value > floor)).any():
            break
        end = np.where(left, ends.value, -np.inf).argmax()
        tried[end] = True
        if (law := _law_at(evaluate, ends.position[end], guess, rng)) is None:
            continue
        ends.position[end] = law.centre
        tried |= (near := squares(law, ends.position) < _SAME)
        if known := [hill for hill in hills if squares(hill.law, law.centre) < _SAME]:
            known[0].climbs[end], returned = True, returned + 1
            if len(hills) == 1 and returned >= _OFTEN:  # the climbs stop short, on one ridge
                hills[0].climbs[ends.value > floor] = True
                break
        else:
            value = np.fmax(ends.value[end], evaluate(law.centre[None])[0][0])
            hills.append(Hill(law, float(value), near))
    return hills, tried


def _law_at(
    evaluate: Evaluate, start: np.ndarray, guess: Metric, rng: np.random.Generator
) -> Metric | None:
    """The Laplace approximation, or ``None`` at a saddle or on a level ridge.

    Curvature is measured over a standard deviation. But so a saddle on a curved ridge looks like a
    top, and a first guess that spans several modes can confirm itself. A shorter reach shows both.
    With too many entries for a Hessian, score matching takes its place.
    """
    if not isinstance(guess, Dense):
        fit = matched(evaluate, replace(guess, centre=start, scale=guess.scale / 4), rng)
        return fit if squares(fit, start) < len(start) else None
    if law := law_above(evaluate, start, law=guess):
        bends = np.nan_to_num(differences(evaluate, law, _SHORT)[1])
        least, *_, most = np.repeat(np.linalg.eigvalsh(bends + bends.T) / 2, 2)
        if most < 8:
            return law if least > _FLAT else None
    return law_above(evaluate, start, _SHORT, guess) or law


def _on_a_ridge(ends: Peak, hills: list[Hill], best: Peak) -> bool:
    """Whether the chains are as high as any climb, and most such climbs are at no hill's top."""
    high = ends.position[ends.value > ends.value.max() - 0.05]
    at_top = np.any([squares(hill.law, high) < 0.15 for hill in hills], axis=0)
    return bool(best.value > ends.value.max() - 1 and len(high) > 10 and at_top.mean() < 0.7)


def _share_alone(ends: Peak) -> float:
    """The share of the climbs that arrived at a height where no other did.

    That estimates the chance that the next one finds a new mode (Good, 1953).
    """
    gaps = np.diff(np.sort(ends.value[ends.arrived]), prepend=-np.inf, append=np.inf) > 0.05
    return np.count_nonzero(gaps[1:] & gaps[:-1]) / len(ends.value)
