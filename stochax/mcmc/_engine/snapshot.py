"""A run between two chunks or windows."""

from typing import Any, NamedTuple

from stochax._geometry.bijection import Composed
from stochax.mcmc._engine.warmup import Adaptation
from stochax.mcmc._warmup.adaptive import Adaptive


class Snapshot(NamedTuple):
    """Where a run stands. It is all that a checkpoint needs."""

    kernel: Adaptive
    coordinates: Composed
    state: Any
    steps: int
    num_gradients: int
    warmup: Adaptation
    filled: int
