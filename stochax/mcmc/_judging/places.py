"""Say where in the parameters some flagged draws gather, if they do beyond chance."""

import numpy as np

from stochax._core.reporting.words import listing
from stochax._results.summary import Summary
from stochax.diagnostics._blocks import map_blocks
from stochax.mcmc._engine.samples import Samples

FEWEST_FOR_A_PATTERN = 5
_CHANCE, _OUTER_THIRD = 0.05, 1 / 3


def gathering_place(samples: Samples, summary: Summary, flagged: np.ndarray) -> str:
    """The parameters in whose tails the flagged draws lie, as ``tau is low (near 0.5)``, or ""."""
    # A chain that is stuck flags one point many times. It counts once.
    _, distinct = np.unique(samples.stats["logdensity"][flagged], return_index=True)
    if min(len(distinct), np.sum(~flagged)) < FEWEST_FOR_A_PATTERN:
        return ""
    chains, draws = (index[distinct] for index in np.nonzero(flagged))

    def locate(block: np.ndarray) -> np.ndarray:
        typical, rest = np.median(block[:, chains, draws], axis=1)[:, None], block[:, ~flagged]
        shift = (rest < typical).mean(1) - (rest > typical).mean(1)
        return np.stack([shift, typical.ravel()], axis=1)

    shift, typical = map_blocks(locate, samples.draws)[samples.rows].T
    # Chernoff's bound on the chance that random draws have a median so far out in some parameter.
    chance = len(shift) * (1 - shift**2) ** (len(distinct) / 2)
    # Prefer a parameter that is also correlated with the log-density, as a funnel's scale is.
    suspicion = np.abs(shift) * (1 + 2 * ties_to_density(samples))
    suspicion *= (chance < _CHANCE) & (np.abs(shift) > _OUTER_THIRD)
    return listing(
        f"{summary.names[row]} is {'low' if shift[row] < 0 else 'high'} (near {typical[row]:.3g})"
        for row in np.argsort(-suspicion)[:3]
        if suspicion[row] > 0.6 * suspicion.max()
    )


def ties_to_density(samples: Samples) -> np.ndarray:
    """A robust correlation of each parameter with the log-density, from 0 to 1."""

    def side(block: np.ndarray) -> np.ndarray:
        return np.sign(block - np.median(block, axis=(1, 2), keepdims=True))

    density = side(samples.stats["logdensity"][None])
    ties = map_blocks(lambda block: np.mean(side(block) * density, axis=(1, 2)), samples.draws)
    return np.abs(ties[samples.rows])
