"""Tell a discrete parameter whose value is certain from one that is stuck."""

import numpy as np

from stochax._core.trees.arrays import AnyArray, take
from stochax._results.summary import Summary
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.kept import Kept
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._engine.snapshot import Snapshot

_MOST_ENTRIES = 64
_EXPECTED_VISITS = 10


def certain_rows(chains: Chains, at: Snapshot, samples: Samples, summary: Summary) -> np.ndarray:
    """Which rows of the summary are discrete, never change, and are right not to.

    Where that is not sure, their neighbouring values are tried.
    """
    if isinstance(samples, Kept):  # the whole draws show whether those are stuck
        return (summary["sd"] == 0) & (samples.keep.entries[samples.rows] >= 0)
    layout = samples.layout
    leaves = layout.leaf_at(samples.rows)
    still, certain = _still(samples, summary), surely_certain(samples, summary)
    for leaf in np.unique(leaves[still & ~certain]):
        position = samples.positions(0, -1)
        places = chains.space.free.offsets[leaf] + np.arange(min(layout.sizes[leaf], _MOST_ENTRIES))
        values = position[places][:, None]
        # The support is not known, so guess the other values: 0 for 1, 1 for 0 or −1, and otherwise
        # the two neighbouring integers.
        rivals = np.where(np.abs(values) <= 1, values < 1, values + np.array([-1, 1]))
        if chains.uses_density:
            total = len(samples.draws) * samples.filled
            certain[leaves == leaf] = _are_unlikely(chains, position, places, rivals, total)
        else:
            certain[leaves == leaf] = _are_undone(chains, at, position, places, rivals[:, 0])
    return certain


def surely_certain(samples: Samples, summary: Summary) -> AnyArray:
    """The constant discrete rows in an array whose others move, which shows the kernel to work."""
    leaves, still = samples.layout.leaf_at(samples.rows), _still(samples, summary)
    members = leaves == np.unique(leaves[_discrete(samples)])[:, None]
    return still & (members & (members & ~still).any(1, keepdims=True)).any(0)


def _still(samples: Samples, summary: Summary) -> AnyArray:
    return _discrete(samples) & (summary["sd"] == 0)


def _discrete(samples: Samples) -> np.ndarray:
    layout = samples.layout
    return np.array([dtype.kind != "f" for dtype in layout.dtypes])[layout.leaf_at(samples.rows)]


def _are_unlikely(
    chains: Chains, position: np.ndarray, places: np.ndarray, rivals: np.ndarray, draws: int
) -> bool:
    """Whether the neighbouring values are so improbable that a correct chain might visit none."""
    trials = np.tile(position, (1 + rivals.size, 1))
    trials[1 + np.arange(rivals.size), places.repeat(2)] = rivals.ravel()
    logs = chains.states_at(trials).logdensity
    gains = (logs[1:] - logs[0]).reshape(rivals.shape)
    clamped = (gains == 0) & (gains != 0).any(1, keepdims=True)  # JAX clamps an index past the end
    return not np.any((gains > np.log(_EXPECTED_VISITS / draws)) & ~clamped)


def _are_undone(
    chains: Chains, at: Snapshot, position: np.ndarray, places: np.ndarray, rivals: np.ndarray
) -> bool:
    """Whether Gibbs updates lead back from other values. This is for runs with no log-density."""
    trial = position.copy()
    trial[places] = rivals
    states = take(chains.states_at(trial[None]), np.zeros(chains.count, int))
    return bool(
        (chains.trial_step(at, states).position[:, places] == position[places]).any(0).all()
    )
