"""Detect a funnel that warm-up has not removed, and whose narrow end the chains have missed.

Such chains need not diverge, least of all with short steps. But in non-centred coordinates the
marginal distribution of the scale parameter can be evaluated along a line, and compared with the
draws.
"""

from collections.abc import Iterator

import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import listing
from stochax._geometry.bijection import Composed
from stochax._geometry.strain import strain
from stochax._geometry.tails import Tails, main_scales, profiles
from stochax._geometry.wording import names
from stochax.diagnostics._series import Series
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.replacing import coordinates_for
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._engine.snapshot import Snapshot
from stochax.mcmc._judging.advice import Advice
from stochax.mcmc._warmup.transition import STRAINED

_DRAWS, _PROFILES = 400, 15
_TAIL = 0.005


def check_necks(chains: Chains, at: Snapshot, samples: Samples, advice: Advice) -> Iterator[Notice]:
    """At most one warning, which names the scale."""
    examined = at.coordinates.parts or at.warmup.looked_at or at.warmup.strain < STRAINED
    short = samples.filled * samples.every < 25
    if examined or not chains.movable.any() or chains.space.free.size < 2 or short:
        return
    some, length = slice(16), _DRAWS // min(chains.count, 16)
    draws = samples.positions(some, slice(None, None, -(-samples.filled // length)))
    with np.errstate(all="ignore"):
        if np.isfinite(draws).all() and _is_strained(chains, draws):
            learned = coordinates_for(chains, draws, at.steps, chains.movable)
            yield from _missed(chains, samples, learned, draws, advice)


def _is_strained(chains: Chains, draws: np.ndarray) -> bool:
    states = chains.states_at(draws.reshape(-1, draws.shape[-1]))
    gradients = chains.gradient(states)
    gradients = None if gradients is None else gradients.reshape(draws.shape)
    found = strain(draws, states.logdensity.reshape(draws.shape[:2]), gradients)
    return found > STRAINED


def _missed(
    chains: Chains, samples: Samples, learned: Composed, draws: np.ndarray, advice: Advice
) -> Iterator[Notice]:
    coordinates = Composed(tuple(part for part in learned.parts if not isinstance(part, Tails)))
    if not coordinates.parts:
        return
    points = draws.reshape(-1, draws.shape[-1])
    points = coordinates.inverse(points[:: max(1, len(points) // _PROFILES)].astype(float))
    every = slice(None, None, -(-chains.count * samples.filled // 8000))
    seen, free = samples.positions(slice(None), every), chains.space.free
    for scale in filter(chains.movable.__getitem__, main_scales(coordinates)):
        grid, below = profiles(chains.probe(coordinates), points, scale)
        ends = np.quantile(seen[..., scale], [_TAIL, 1 - _TAIL])
        low, high = np.interp(ends, grid, np.median(below, axis=0))
        share, side = max((low, "lower"), (1 - high, "higher"))
        ess = np.nan_to_num(Series(seen[None, ..., scale].astype(float)).tail_ess()[0])
        ess = max(ess, min(400, len(seen) * seen.shape[1]))
        if share > 3 * _TAIL and share - _TAIL > 2 * np.sqrt(share / ess):
            name = listing(names(np.array([scale]), free))
            yield Notice(
                "missed_neck",
                f"{name} sets the scale of other parameters, which forms a funnel, and about "
                f"{share:.0%} of its mass lies {side} than the chains have been. Shorter steps or "
                f"more draws will not cure that. {advice.tuning}A non-centred form of the model "
                "has no funnel.",
            )
            return
