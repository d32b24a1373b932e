"""When warm-up looks for other modes, and what it does with those that it finds."""

from typing import NamedTuple

import numpy as np

from stochax._conditional.hills import find_hills
from stochax._conditional.modes import Modes, weighed
from stochax._core.trees.arrays import narrowed
from stochax._geometry.linear import Dense
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.replacing import Replacement, points_at
from stochax.mcmc._engine.scattering import starts_about
from stochax.mcmc._engine.snapshot import Snapshot
from stochax.mcmc._kernels.jumping import JumpingNUTS

_MOST_DRAWS = 16
"""So many of the chains' positions are starts too."""


class Scouting(NamedTuple):
    """What warm-up needs to look beyond the chains. It has none if the user has placed them.

    Attributes:
        start: The position of the user's start.
        costly: Whether a gradient takes long to evaluate.
    """

    start: np.ndarray
    costly: bool
    rng: np.random.Generator


def look_for_modes(chains: Chains, at: Snapshot, scouting: Scouting) -> Modes | None:
    """A search waits for its gradients, so on an accelerator it needs a sign of several modes."""
    guess, suspect = getattr(at.kernel, "metric", None), bool(at.warmup.moved.any())
    plain = isinstance(guess, Dense) and not at.coordinates.parts and chains.scattered
    if not plain or at.method._jumps or at.kernel._factorises:
        return None
    (start, costly, rng), draws = scouting, at.states.position
    quick = chains.holds_gradient and not chains.execution(at.kernel).accelerated
    if not (quick or (suspect and chains.has_gradient(draws[0]))):
        return None
    some, wide = draws[:: -(-len(draws) // _MOST_DRAWS)], narrowed(guess, np.dtype(float))
    starts = starts_about(chains, start, costly, rng)
    hills = find_hills(chains.evaluate, some, wide, starts, suspect, rng)
    return hills and weighed(chains.evaluate, hills, wide, rng)


def among_modes(chains: Chains, at: Snapshot, modes: Modes) -> Replacement | None:
    """The chains in the heaviest modes, one after another, unless they are in the only one.

    The default kernel then jumps between them. Any other leaves R-hat to see that they disagree.
    """
    count, dtype = len(modes.tops), chains.space.free.dtype
    if count == 1 and not (modes.strays and modes.weighed):
        return None
    points = points_at(chains, at, at.coordinates, modes.tops[np.arange(chains.count) % count])
    jumps = count > 1 and modes.weighed and chains.is_default
    method = JumpingNUTS.of(modes.mixture, modes.owners, dtype) if jumps else at.method
    metric = narrowed(modes.mixture.law(0), dtype)
    return None if points is None else Replacement(method, at.coordinates, points, metric)
