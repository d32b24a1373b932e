"""A run between two chunks or windows."""

from typing import NamedTuple

from stochax._geometry.bijection import Composed
from stochax.mcmc._engine.rounds import Held
from stochax.mcmc._engine.warmup import Adaptation
from stochax.mcmc._kernel import Kernel
from stochax.mcmc._warmup.adaptive import Adaptive


class Snapshot(NamedTuple):
    """Where a run stands. It is all that a checkpoint needs."""

    method: Kernel
    kernel: Adaptive
    coordinates: Composed
    held: Held
    steps: int
    num_gradients: int
    warmup: Adaptation
    filled: int
