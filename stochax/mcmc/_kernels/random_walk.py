"""Random-walk Metropolis."""

import math

from stochax._core.arrays import Key, PyTree
from stochax._core.checks import check_positive
from stochax._core.keys import normal_like, split
from stochax._core.records import method
from stochax.mcmc._adaptation.tuned import tune
from stochax.mcmc._kernel import Kernel, StepInfo, metropolis
from stochax.mcmc._space import Space
from stochax.mcmc._target import Point, Target


@method
class RandomWalk(Kernel):
    """Metropolis with normal steps: propose y = x + scale·ξ, accept with min(1, π(y)/π(x)).

    It needs no gradient. In d dimensions it takes about 3d steps to make an independent draw, so
    ask for many draws, or thin them.

    Args:
        scale: The steps' standard deviation: one number, or a pytree like the start. ``None``
            tunes it, and shapes the steps to the target's covariance.
    """

    scale: PyTree = None

    def __post_init__(self) -> None:
        check_positive("scale", self.scale)

    def step(self, key: Key, here: Point, target: Target) -> tuple[Point, StepInfo]:
        scale = target._spread("scale", self.scale)
        move_key, accept_key = split(key)
        there = target.at(here.position + scale * normal_like(move_key, here.position))
        return metropolis(accept_key, here, there, log_ratio=there.logdensity - here.logdensity)

    def _prepare(self, space: Space) -> Kernel:
        # On a normal target the best rate falls from 0.44 in one dimension to 0.234 in many.
        size = space.free.size
        return tune(self, "scale", space, guess=2.38 / math.sqrt(size), goal=0.234 + 0.206 / size)

    def _stride(self, space: Space) -> int:
        return min(4 + 3 * space.free.size, 200)
