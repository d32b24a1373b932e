"""Weigh the hills that a search has found, and fit a mixture with a law or more for each."""

from typing import Any, NamedTuple

import numpy as np

from stochax._conditional.covering import MOST_LAWS, covered
from stochax._conditional.hills import HEAVY, LEAST_SHARE, NEGLIGIBLE, Hills, climbed, squares
from stochax._conditional.mixture import Mixture
from stochax._conditional.ridges import linked
from stochax._conditional.weights import Weights
from stochax._core.running.weights import effective_size, normalized
from stochax._geometry.curvature import law_above, misfit
from stochax._geometry.linear import Dense
from stochax._geometry.matching import matched
from stochax._geometry.probing import Evaluate

_MOST_MODES, _FEWEST_EFFECTIVE, _NORMAL, _NEAR = 32, 8, 0.3, 6.0


class Modes(NamedTuple):
    """What a search has found, the heaviest mode first.

    Attributes:
        mixture: Laws with their shares of the mass. It begins with the chief law of each mode.
        owners: The mode to which each law belongs.
        tops: A high point of each mode.
        settled: Whether more starts are unlikely to find more mass.
        weighed: Whether the laws are close enough to the modes for the shares to be trusted.
        strays: Whether a draw lies in a mode that was dropped as negligible.
    """

    mixture: Mixture
    owners: np.ndarray
    tops: np.ndarray
    settled: bool = True
    weighed: bool = True
    strays: bool = False


@np.errstate(all="ignore")
def weighed(evaluate: Evaluate, search: Hills, guess: Dense, rng: np.random.Generator) -> Modes:
    """The modes, weighed by importance sampling. A single hill keeps the law ``guess``."""
    own = search.own
    if not search.found:
        return Modes(Mixture.of_laws(np.ones(1), [guess]), np.zeros(1, int), own.position[:1])
    found = sorted(search.found, key=lambda hill: -hill.log_mass)
    rough = normalized(np.array([hill.log_mass for hill in found]))
    hills = found[: np.count_nonzero(rough[:_MOST_MODES] > rough[0] * np.exp(-NEGLIGIBLE))]
    laws = [_closer(evaluate, hill.law, rng) for hill in hills]
    cover = covered(evaluate, laws, MOST_LAWS if rough[1:].sum() > LEAST_SHARE else 0, rng)

    shares, owners = np.nan_to_num(cover.shares, nan=1), np.arange(len(hills))
    tops = np.array([x.centre for x in (*(hill.law for hill in hills), *cover.laws[len(hills) :])])
    if len(tops) > len(hills):
        ends = climbed(evaluate, tops, guess)
        owners, tops = linked(evaluate, ends, guess), ends.position
    masses = np.bincount(owners, shares / shares.sum())
    kept = np.argsort(-masses)[: np.count_nonzero(masses > LEAST_SHARE)]
    members = owners == kept[:, None]
    chiefs = np.argmax(members * shares, axis=1)
    others = np.flatnonzero(members.any(0) & (shares > LEAST_SHARE / 4))
    order = np.append(chiefs, np.setdiff1d(others, chiefs))

    reached = np.array([hill.climbs[: len(own.value)] for hill in found])
    near = np.array([squares(law, own.position) < _NEAR for law in cover.laws])
    near[: len(hills)] |= reached[: len(hills)]
    high = own.value > max(hill.value for hill in found) - NEGLIGIBLE - own.position.shape[1]
    sizes = [effective_size(np.logaddexp.reduce(cover.logs[rows])) for rows in members]
    return Modes(
        Mixture.of_laws(shares[order] / shares[order].sum(), [cover.laws[k] for k in order]),
        members.argmax(0)[order],
        tops[chiefs],
        settled=search.settled and rough[len(hills) :].sum() < HEAVY,
        weighed=bool(
            np.min(sizes) > _FEWEST_EFFECTIVE and np.vstack([reached, near])[:, high].any(0).all()
        ),
        strays=not near[members.any(0)].any(0).all(),
    )


@np.errstate(all="ignore")
def weights_above(
    evaluate: Evaluate, start: np.ndarray, rng: np.random.Generator
) -> Weights | None:
    """Importance weights about the mode that ``start`` leads to. Their mean estimates its mass."""
    law = law_above(evaluate, start)
    return None if law is None else Weights.of(covered(evaluate, [law], 0, rng).logs[0])


def _closer(evaluate: Evaluate, law: Any, rng: np.random.Generator) -> Dense:
    """A skewed mode is fitted by score matching, unless that drifts off toward another."""
    if misfit(evaluate, law, rng) < _NORMAL:
        return law
    closer: Any = matched(evaluate, law, rng, rough=False)
    return closer if squares(closer, law.centre) < len(law.centre) else law
