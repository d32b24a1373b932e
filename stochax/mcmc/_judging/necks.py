"""Detect a funnel whose narrow end the chains have missed, whatever warm-up did to cure it.

Such chains need not diverge, least of all with short steps, and thinning can lift their ESS. But in
coordinates where the effects follow their scale, the density along that scale is its marginal. So
it can be integrated along a line, and compared with the draws.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import listing
from stochax._core.trees.records import replace
from stochax._geometry.bijection import Composed
from stochax._geometry.strain import strain
from stochax._geometry.tails import Tails, cumulative, main_scales
from stochax._geometry.wording import names
from stochax.diagnostics._series import Series
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.replacing import coordinates_for
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._engine.snapshot import Snapshot
from stochax.mcmc._judging.advice import Advice
from stochax.mcmc._warmup.default import Look
from stochax.mcmc._warmup.transition import STILL_STRAINED, STRAINED

_DRAWS, _LINES, _FIRST_LINES = 400, 15, 3
_TAIL = 0.005
_SHARES = np.array([_TAIL, 0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97, 1 - _TAIL])
_BEYOND = np.array([0.12, 0.35, 0.9, 2.5, 8])
"""The nodes of a line are these quantiles of the draws, and so many of their spans further out."""


class _Cure(NamedTuple):
    """Coordinates in which other entries follow the ``scales``, which keep their own values."""

    scales: np.ndarray
    inverse: Callable[[np.ndarray], np.ndarray]
    logdensity: Callable[[np.ndarray], np.ndarray]


def check_necks(chains: Chains, at: Snapshot, samples: Samples, advice: Advice) -> Iterator[Notice]:
    """At most one warning, which names the scale."""
    suspect = at.coordinates.parts or at.method._factorises or not at.warmup.strain < STRAINED
    short = samples.filled * samples.every < 25
    if not suspect or not chains.movable.any() or chains.space.free.size < 2 or short:
        return
    some, length = slice(16), _DRAWS // min(chains.count, 16)
    draws = samples.positions(some, slice(None, None, -(-samples.filled // length)))
    with np.errstate(all="ignore"):
        if np.isfinite(draws).all() and (cure := _best_cure(chains, at, draws)):
            yield from _missed(chains, samples, cure, draws, advice)


def _best_cure(chains: Chains, at: Snapshot, draws: np.ndarray) -> _Cure | None:
    """Warm-up's own cure, unless that has left the target strained or slow."""
    warmup, method = at.warmup, at.method
    if method._factorises:
        return _by_laplace(chains, method.laplace)  # type: ignore[attr-defined]
    learned = at.coordinates
    if learned.parts and warmup.spacing == 1 and warmup.strain < STILL_STRAINED:
        return _by_couplings(chains, learned)
    if not (learned.parts or _is_strained(chains, draws)):
        return None
    if laplace := _laplace_at(chains, draws):
        return _by_laplace(chains, laplace)
    if not (learned.parts or warmup.looked_at):
        learned = coordinates_for(chains, draws, at.steps, chains.movable)
    return _by_couplings(chains, learned)


def _is_strained(chains: Chains, draws: np.ndarray) -> bool:
    states = chains.states_at(draws.reshape(-1, draws.shape[-1]))
    gradients = chains.gradient(states)
    gradients = None if gradients is None else gradients.reshape(draws.shape)
    found = strain(draws, states.logdensity.reshape(draws.shape[:2]), gradients)
    return found > STRAINED


def _laplace_at(chains: Chains, draws: np.ndarray) -> Any:
    """The effects' law, if this is a latent Gaussian model that couplings would not describe."""
    from stochax.mcmc._engine import latent  # which most runs never need

    if not (chains.scattered and chains.has_gradient(draws[0, 0])):
        return None
    model = latent.worthwhile(chains, draws, Look.STRAINED, np.random.default_rng(0))
    return model and model.laplace


def _by_laplace(chains: Chains, laplace: Any) -> _Cure:
    from stochax.mcmc._engine import latent

    programs = latent.programs_of(chains, laplace.structure.effects)

    def logdensity(rows: np.ndarray) -> np.ndarray:
        found = programs.weigh(laplace, rows)
        return found.logdensity + found.log_det

    return _Cure(laplace.held, lambda points: programs.weigh(laplace, points).scores, logdensity)


def _by_couplings(chains: Chains, learned: Composed) -> _Cure | None:
    coordinates = replace(learned, parts=tuple(x for x in learned.parts if type(x) is not Tails))
    if not coordinates.parts:
        return None
    scales, probe = main_scales(coordinates), chains.probe(coordinates)
    return _Cure(scales[chains.movable[scales]], coordinates.inverse, lambda z: probe(z)[0])


def _missed(
    chains: Chains, samples: Samples, cure: _Cure, draws: np.ndarray, advice: Advice
) -> Iterator[Notice]:
    points = draws.reshape(-1, draws.shape[-1])
    points = points[np.random.default_rng(0).permutation(len(points))[:_LINES]]
    points = cure.inverse(points.astype(float))
    every = slice(None, None, -(-chains.count * samples.filled // 8000))
    seen, free = samples.positions(slice(None), every), chains.space.free
    errors = 2 + np.log(max(len(cure.scales), 1)) / 2  # each scale is another chance of an alarm
    for scale in cure.scales:
        nodes = np.quantile(seen[..., scale].astype(float), _SHARES)
        # A few lines mostly show that nothing is missing.
        shares = _outside(cure, points[:_FIRST_LINES], scale, nodes)
        if not np.sort(shares, axis=0)[-2].max() > 2 * _TAIL:
            continue
        shares = np.vstack([shares, _outside(cure, points[_FIRST_LINES:], scale, nodes)])
        share, side = max(zip(np.median(shares, axis=0), ("lower", "higher"), strict=True))
        ess = np.nan_to_num(Series(seen[None, ..., scale].astype(float)).tail_ess()[0])
        ess = max(ess, min(400, len(seen) * seen.shape[1]))
        if share > 3 * _TAIL and share - _TAIL > errors * np.sqrt(share / ess):
            name = listing(names(np.array([scale]), free))
            yield Notice(
                "missed_neck",
                f"{name} sets the scale of other parameters, which forms a funnel, and about "
                f"{share:.0%} of its mass lies {side} than the chains have been. Shorter steps or "
                f"more draws will not cure that. {advice.tuning}A non-centred form of the model "
                "has no funnel.",
            )
            return


def _outside(cure: _Cure, points: np.ndarray, scale: int, nodes: np.ndarray) -> np.ndarray:
    """On a line through each point, the shares of the mass below and above these nodes."""
    further = np.ptp(nodes) * _BEYOND
    grid = np.concatenate([nodes[0] - further[::-1], nodes, nodes[-1] + further])
    logs = []
    for point in points:
        line = np.tile(point, (len(grid), 1))
        line[:, scale] = grid
        logs.append(cure.logdensity(line))
    below = cumulative(np.array(logs), grid)
    return np.nan_to_num([below[:, len(further) - 1], 1 - below[:, -1 - len(further)]]).T
