"""Tell from the draws alone that a target needs other coordinates.

Compiled code cannot learn coordinates to find that out. But a funnel has a sign: where one
parameter narrows the others, its tail has a higher density than its bulk. A tail that is merely
skewed or heavy has a lower one.
"""

from typing import Any, NamedTuple

import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import listing
from stochax._core.trees.arrays import AnyArray, namespace
from stochax._core.trees.branching import either
from stochax._core.trees.layout import Layout
from stochax._geometry.fisher import Scatter, rows
from stochax._geometry.wording import names
from stochax.mcmc._warmup.transition import STRAINED, Warming, will_diverge

_TAIL, _LEAST_SHARE = 2.0, 0.005
"""A tail begins so many standard deviations out. One with fewer draws there ends at a wall."""
_USUAL_DROP, _LEAST_RISE = 2.0, 1.0
"""How much lower the log-density is in a normal tail, and how much higher in a neck."""
_MOST_DRAWS = 2**13


class Strained(NamedTuple):
    """The signs that other coordinates are needed.

    Attributes:
        necks: The entries that have a neck in one of their tails.
        bent: Whether the target is far from normal in any way.
    """

    necks: AnyArray
    bent: AnyArray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, now: Warming, states: Any, refined: bool) -> "Strained":
        """From the state after warm-up, and the draws. ``refined`` steps can follow a bend."""
        strain, every = now.adaptation.strain, 1 + states.logdensity.size // _MOST_DRAWS
        necks = either(
            strain < STRAINED,
            lambda: np.zeros(states.position.shape[-1], bool),
            lambda: _necks(states.position[:, ::every], states.logdensity[:, ::every]),
        )
        bent = will_diverge(strain, now.states) & (not refined)
        return cls(necks, namespace(bent).asarray(bent))

    @property
    def found(self) -> AnyArray:
        return self.necks.any(-1) | self.bent

    def notice(self, free: Layout) -> Notice:
        cause = "The target is far from normal, as a funnel or a curved ridge is"
        if self.necks.any():
            scales = listing(names(np.flatnonzero(self.necks), free))
            cause = f"Other parameters narrow in a tail of {scales}, as in a funnel"
        return Notice(
            "needs_coordinates",
            f"{cause}, so the chains may be missing a region. Under jit or vmap, warm-up cannot "
            "reparameterise. Call sx.sample once outside, and pass that fit as the start: its "
            "coordinates are then used. Or write the model in non-centred form.",
        )


def _necks(positions: AnyArray, logdensity: AnyArray) -> AnyArray:
    xp, size = namespace(positions), positions.shape[-1]
    if logdensity.shape[1] < 25:  # chains so short are many, and are centred together
        positions, logdensity = rows(positions)[None], logdensity.reshape(1, -1)
    scatter = Scatter.of(positions, logdensity[..., None])
    scores, levels = rows(scatter.draws) / scatter.spread(), rows(scatter.gradients)
    tails = xp.stack([scores > _TAIL, scores < -_TAIL])
    count = tails.sum(1)
    rise = (tails * levels).sum(1) / count
    # The largest of so many means, if a quarter of the draws are independent.
    chance = (2 * np.log(2 * size) * 4 / count) ** 0.5 * levels.std()
    high = rise > xp.maximum(_LEAST_RISE, chance - _USUAL_DROP)
    return (high & (count > _LEAST_SHARE * len(scores))).any(0) & (size > 1)
