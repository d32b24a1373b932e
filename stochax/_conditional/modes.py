"""Search for the modes of a density, and fit a mixture with a law for each. This runs on the host.

The search is brief while all climbs end on one hill. Once two disagree, it goes on until new starts
stop finding new modes.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochax._conditional.mixture import Mixture, log_student, student_noise
from stochax._core.running.weights import effective_size, normalized
from stochax._core.trees.arrays import concatenate, take
from stochax._geometry.climbing import Peak, climbs
from stochax._geometry.curvature import law_above, misfit
from stochax._geometry.linear import Dense, triangular
from stochax._geometry.matching import matched
from stochax._geometry.probing import Evaluate

_STEPS, _ROUND, _SOURCES, _SHORT = 60, 128, 4, 0.02
_SAME = 4.0
"""A climb has reached a known mode if its squared distance, in sds, is below this."""
_NEGLIGIBLE, _LEAST_SHARE, _HEAVY = 12.0, 0.001, 0.02
"""A mode is not weighed if its Laplace mass is e⁻¹² of the best. It is kept from the second figure
on, and from the third it must have been reached ``_OFTEN``."""
_OFTEN, _NEW = 3, 0.01
"""The search goes on while over the share ``_NEW`` of the climbs end where no other has."""
_DOMINANT = 0.4
"""It also ends if one mode has all the mass, and this share of the climbs."""
_MOST_FITS, _MOST_MODES = 96, 32
_DRAWS, _FEWEST_EFFECTIVE, _NORMAL, _FLAT = 256, 8, 0.3, 0.01


class Modes(NamedTuple):
    """What a search has found, the heaviest mode first.

    Attributes:
        mixture: A law for each mode, with its share of the mass.
        tops: The highest point of each.
        settled: Whether more starts are unlikely to find more mass.
        weighed: Whether each law is close enough to its mode for the shares to be trusted.
        strays: Whether a draw lies in a mode that was dropped as negligible.
    """

    mixture: Mixture
    tops: np.ndarray
    settled: bool = True
    weighed: bool = True
    strays: bool = False


class _Hill(NamedTuple):
    """A mode's Laplace approximation, its log-density, and which climbs ended there."""

    law: Dense
    value: float
    climbs: np.ndarray

    @property
    def log_mass(self) -> float:
        return self.value + self.law.log_det()


@np.errstate(all="ignore")
def find_modes(
    evaluate: Evaluate,
    draws: np.ndarray,
    guess: Dense,
    scatter: Callable[[int], np.ndarray],
    counts: tuple[int, int],
    suspect: bool,
    rng: np.random.Generator,
) -> Modes | None:
    """The modes, or ``None`` if the draws lead to none that a normal law could describe.

    Args:
        draws: Rows of positions that are known to have mass.
        guess: About the covariance within a mode.
        scatter: Gives so many starts.
        counts: The starts of a brief search, and the most of a long one.
        suspect: Whether several modes are known to exist, so that the search should be long.
    """
    own = _climbed(evaluate, draws, guess)
    if not own.arrived.all():  # as in a funnel, which the other starts would run down too
        return None
    best = take(own, own.value.argmax())
    ends = concatenate([own, _climbed(evaluate, scatter(counts[0]), guess)])
    if not (suspect or _disagree(evaluate, ends, best, guess)):
        return Modes(_mixture(np.ones(1), [guess]), best.position[None])
    if (first := _law_at(evaluate, best.position, guess)) is None:
        best = take(ends, ends.value.argmax())
        if (first := _law_at(evaluate, best.position, guess)) is None:
            return None

    top = float(np.fmax(best.value, evaluate(first.centre[None])[0][0]))
    hills, tried = [_Hill(first, top, np.zeros(0, bool))], np.zeros(0, bool)
    for turn in itertools.count():
        hills, tried = _sorted_out(evaluate, ends, hills, tried, guess)
        if _on_a_ridge(ends, hills, best):
            return None
        shares = normalized(np.array([hill.log_mass for hill in hills]))
        hits = np.array([hill.climbs[len(draws) :].sum() for hill in hills])
        settled = bool(shares[hits < _OFTEN].sum() < _HEAVY)
        settled &= not ends.value.max() > max(hill.value for hill in hills) + _NEGLIGIBLE / 4
        common = hits[shares.argmax()] > _DOMINANT * len(ends.value)
        dominant = settled and common and shares.max() > 1 - _LEAST_SHARE
        exhausted = turn and settled and _share_alone(ends) <= _NEW
        if dominant or exhausted or 2 * len(ends.value) > counts[1]:
            break
        starts = scatter(max(_ROUND, len(ends.value)))
        ends = concatenate([ends, _recombined(evaluate, starts, hills, guess, rng)])
    modes = _weighed(evaluate, hills, len(draws), settled, rng)
    unfitted = ~np.any([hill.climbs[: len(draws)] for hill in hills], axis=0)
    high = own.value > max(hill.value for hill in hills) - _NEGLIGIBLE - draws.shape[1]
    return modes._replace(weighed=modes.weighed and not (unfitted & high).any())


@np.errstate(all="ignore")
def log_weights_above(
    evaluate: Evaluate, start: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """Importance weights about the mode that ``start`` leads to. Their mean estimates its mass."""
    law = law_above(evaluate, start)
    return None if law is None else _log_weights(evaluate, _mixture(np.ones(1), [law]), 0, rng)


def _log_weights(
    evaluate: Evaluate, mixture: Mixture, index: int, rng: np.random.Generator
) -> np.ndarray:
    """Those of draws from one law, for the part of the density that it owns."""
    noise = student_noise(rng, _DRAWS, mixture.centres.shape[1])
    x, log_det = mixture.law(index).forward(noise)
    logs = evaluate(x)[0] + mixture.log_owned(x)[:, index] + log_det - log_student(noise)
    return np.where(np.isfinite(logs), logs, -np.inf)


def _climbed(evaluate: Evaluate, starts: np.ndarray, guess: Dense) -> Peak:
    """Far from its centre, ``guess`` can make every slope look flat. So some go on without it."""
    ends = climbs(evaluate, starts, guess, _STEPS)[0]
    far = np.isfinite(ends.value) & (_squares(guess, ends.position) > _SAME * starts.shape[1])
    if far.any():
        again = climbs(evaluate, ends.position[far], None, _STEPS)[0]
        stayed = ends.arrived[far] & (again.value < ends.value[far] + 0.05)
        again = again._replace(arrived=again.arrived | stayed)
        for old, new in zip(ends, again, strict=True):
            old[far] = new
    return ends._replace(value=np.where(ends.value < np.inf, ends.value, -np.inf))


def _recombined(
    evaluate: Evaluate,
    starts: np.ndarray,
    hills: list[_Hill],
    guess: Dense,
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
    ends = _climbed(evaluate, np.where(kept, tops, starts), guess)
    home = np.array([_squares(hill.law, ends.position) < _SAME for hill in highest])
    return take(ends, ~(crossed & home[sources, np.arange(len(starts))]))


def _squares(law: Dense, positions: np.ndarray) -> np.ndarray:
    return np.sum(law.inverse(positions) ** 2, axis=-1)


def _disagree(evaluate: Evaluate, ends: Peak, best: Peak, guess: Dense) -> bool:
    """Whether a climb has got higher than ``best``, or to a top with a valley between the two."""
    apart = np.sum(guess.times(ends.position - best.position, inverse=True) ** 2, 1) > _SAME
    if (apart & (ends.value > best.value + 1)).any():
        return True
    if not (others := take(ends, apart & ends.arrived)).value.size:
        return False
    shares = np.array([0.01, 0.05, 0.2, 0.5, 0.8])[:, None, None]
    between = others.position + shares * (best.position - others.position)
    values = evaluate(between.reshape(-1, between.shape[-1]))[0].reshape(between.shape[:2])
    return bool((values < np.minimum(others.value, best.value) - 0.5).any())


def _sorted_out(
    evaluate: Evaluate, ends: Peak, hills: list[_Hill], tried: np.ndarray, guess: Dense
) -> tuple[list[_Hill], np.ndarray]:
    """Fit each new mode that could have mass. ``tried`` flags the ends that have been dealt with.

    A low mode can be wide, so the bar on its height allows it to be 50 times wider on every axis.
    """
    hills = [x._replace(climbs=_squares(x.law, ends.position) < _SAME) for x in hills]
    tried = np.pad(tried, (0, len(ends.value) - len(tried))) | np.any([x.climbs for x in hills], 0)
    returned = 0
    for turn in range(_MOST_FITS):
        highest, size = max(hill.value for hill in hills), ends.position.shape[1]
        unproved = len(hills) == 1 and turn < 2 * _OFTEN  # that there is any other mode
        depth = np.inf if unproved else _NEGLIGIBLE + 4 * size
        floor = np.where(ends.arrived, highest - depth, highest)
        if not (left := ~tried & (ends.value > floor)).any():
            break
        end = np.where(left, ends.value, -np.inf).argmax()
        tried[end] = True
        if (law := _law_at(evaluate, ends.position[end], guess)) is None:
            continue
        ends.position[end] = law.centre
        tried |= (near := _squares(law, ends.position) < _SAME)
        if known := [hill for hill in hills if _squares(hill.law, law.centre) < _SAME]:
            known[0].climbs[end], returned = True, returned + 1
            if len(hills) == 1 and returned >= _OFTEN:  # the climbs stop short, on one ridge
                hills[0].climbs[ends.value > floor] = True
                break
        else:
            value = np.fmax(ends.value[end], evaluate(law.centre[None])[0][0])
            hills.append(_Hill(law, float(value), near))
    return hills, tried


def _law_at(evaluate: Evaluate, start: np.ndarray, guess: Dense) -> Dense | None:
    """The Laplace approximation, or ``None`` at a saddle or on a level ridge.

    Curvature is measured over a standard deviation. But so a saddle on a curved ridge looks like a
    top, and a first guess that spans several modes can confirm itself. A shorter reach shows both.
    """
    if law := law_above(evaluate, start, law=guess):
        slopes = evaluate(law.centre + _SHORT * np.vstack([-law.matrix.T, law.matrix.T]))[1]
        bends = np.nan_to_num(np.subtract(*np.split(slopes, 2)) @ law.matrix / (2 * _SHORT))
        least, *_, most = np.repeat(np.linalg.eigvalsh(bends + bends.T) / 2, 2)
        if most < 8:
            return law if least > _FLAT else None
    return law_above(evaluate, start, _SHORT, guess) or law


def _on_a_ridge(ends: Peak, hills: list[_Hill], best: Peak) -> bool:
    """Whether the chains are as high as any climb, and most such climbs are at no hill's top."""
    high = ends.position[ends.value > ends.value.max() - 0.05]
    at_top = np.any([_squares(hill.law, high) < 0.15 for hill in hills], axis=0)
    return bool(best.value > ends.value.max() - 1 and len(high) > 10 and at_top.mean() < 0.7)


def _share_alone(ends: Peak) -> float:
    """The share of the climbs that arrived at a height where no other did.

    That estimates the chance that the next one finds a new mode (Good, 1953).
    """
    gaps = np.diff(np.sort(ends.value[ends.arrived]), prepend=-np.inf, append=np.inf) > 0.05
    return np.count_nonzero(gaps[1:] & gaps[:-1]) / len(ends.value)


def _mixture(shares: np.ndarray, laws: list[Dense]) -> Mixture:
    centres, roots = np.array([x.centre for x in laws]), np.array([x.matrix for x in laws])
    return Mixture.of(shares, centres.astype(float), triangular(roots.astype(float)))


def _weighed(
    evaluate: Evaluate, found: list[_Hill], draws: int, settled: bool, rng: np.random.Generator
) -> Modes:
    """Weigh the modes by importance sampling. The first ``draws`` climbs began at draws."""
    found = sorted(found, key=lambda hill: -hill.log_mass)
    rough = normalized(np.array([hill.log_mass for hill in found]))
    hills = found[: np.count_nonzero(rough[:_MOST_MODES] > rough[0] * np.exp(-_NEGLIGIBLE))]
    laws = [_closer(evaluate, hill.law, rng) for hill in hills]
    mixture = _mixture(rough[: len(hills)], laws)
    weights = np.array([_log_weights(evaluate, mixture, k, rng) for k in range(len(hills))])
    shares = normalized(np.logaddexp.reduce(weights, axis=1))
    kept = np.argsort(-shares)[: np.count_nonzero(shares > _LEAST_SHARE)]
    if not kept.size:  # no draw had any density
        kept, shares = np.zeros(1, int), np.ones(1)
    return Modes(
        _mixture(shares[kept] / shares[kept].sum(), [laws[k] for k in kept]),
        np.array([hills[k].law.centre for k in kept]),
        settled=settled and rough[len(hills) :].sum() < _HEAVY,
        weighed=bool((effective_size(weights[kept]) > _FEWEST_EFFECTIVE).all()),
        strays=not np.any([hills[k].climbs[:draws] for k in kept], axis=0).all(),
    )


def _closer(evaluate: Evaluate, law: Dense, rng: np.random.Generator) -> Dense:
    """A skewed mode is fitted by score matching, unless that drifts off toward another."""
    if misfit(evaluate, law, rng) < _NORMAL:
        return law
    closer = matched(evaluate, law, rng, rough=False)
    assert isinstance(closer, Dense)
    return closer if _squares(closer, law.centre) < len(law.centre) else law
