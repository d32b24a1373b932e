"""A run between two chunks or windows."""

from typing import Any, NamedTuple

from stochax.mcmc._engine.warmup import Warmup
from stochax.mcmc._warmup.adaptive import Adaptive


class Snapshot(NamedTuple):
    """Where a run stands. It is all that a checkpoint needs."""

    kernel: Adaptive
    state: Any
    steps: int
    num_gradients: int
    warmup: Warmup
    filled: int
