"""Tell a discrete parameter whose value is certain from one that is stuck."""

import numpy as np

from stochax._core.trees.arrays import take
from stochax._results.summary import Summary
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._kernels.own_code import needs_density

_MOST_ENTRIES = 64
_EXPECTED_VISITS = 10


def certain_rows(chains: Chains, samples: Samples, summary: Summary) -> np.ndarray:
    """The discrete rows of the summary that never change, and are right not to.

    One is trusted if other entries of its array move, since the kernel is seen to work there.
    """
    layout = samples.layout
    leaves = layout.leaf_at(samples.rows)
    still = np.array([dtype.kind != "f" for dtype in layout.dtypes])[leaves] & (summary["sd"] == 0)
    certain = still & np.isin(leaves, leaves[~still])
    for leaf in np.unique(leaves[still & ~certain]):
        position = samples.positions(0, -1)
        places = chains.space.free.offsets[leaf] + np.arange(min(layout.sizes[leaf], _MOST_ENTRIES))
        values = position[places][:, None]
        # The support is not known. Most likely 0 and 1 are all of theirs, and −1 goes with +1.
        rivals = np.where(np.abs(values) <= 1, values < 1, values + np.array([-1, 1]))
        if needs_density(chains.method):
            total = len(samples.draws) * samples.filled
            certain[leaves == leaf] = _are_unlikely(chains, position, places, rivals, total)
        else:
            certain[leaves == leaf] = _are_undone(chains, position, places, rivals[:, 0])
    return certain


def _are_unlikely(
    chains: Chains, position: np.ndarray, places: np.ndarray, rivals: np.ndarray, draws: int
) -> bool:
    """Whether a sound chain might have gone to none of the neighbouring values."""
    trials = np.tile(position, (1 + rivals.size, 1))
    trials[1 + np.arange(rivals.size), places.repeat(2)] = rivals.ravel()
    logs = chains.states_at(trials).logdensity
    gains = (logs[1:] - logs[0]).reshape(rivals.shape)
    clamped = (gains == 0) & (gains != 0).any(1, keepdims=True)  # as an index past the end is
    return not np.any((gains > np.log(_EXPECTED_VISITS / draws)) & ~clamped)


def _are_undone(
    chains: Chains, position: np.ndarray, places: np.ndarray, rivals: np.ndarray
) -> bool:
    """Whether Gibbs updates, which have no density to ask, lead back from other values."""
    trial = position.copy()
    trial[places] = rivals
    states = take(chains.states_at(trial[None]), np.zeros(chains.count, int))
    return bool((chains.trial_step(states).position[:, places] == position[places]).any(0).all())
