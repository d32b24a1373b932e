"""Choose a Hamiltonian kernel's target acceptance rate from warm-up's draws.

A rate of 0.8 is efficient on targets that are close to normal. Many well-behaved targets have a
steep wall, such as that of a half-normal on the log scale, where steps of that size sometimes
diverge. A higher rate, and so a shorter step, cures that.

In a funnel no step is short enough, and shorter steps would only hide the divergences that reveal
it. So there the rate stays at 0.8, and the threshold for a divergence is lowered.
"""

from typing import NamedTuple

import numpy as np

from stochax._core.trees.arrays import AnyArray, namespace
from stochax._core.trees.branching import choose
from stochax._geometry.fisher import Scatter, rows
from stochax.mcmc._kernels.hamiltonian import DIVERGENCE

_USUAL, _CAREFUL, _WARY = 0.8, 0.9, 0.95
_FUNNEL_DIVERGENCE = 50.0


class Goal(NamedTuple):
    """What step-size tuning aims at.

    Attributes:
        acceptance: The mean acceptance.
        ceiling: The most that divergences may raise it to.
        divergence: The rise in energy that counts as a divergence.
    """

    acceptance: AnyArray
    ceiling: AnyArray
    divergence: AnyArray

    @classmethod
    def fixed(cls, acceptance: AnyArray | None, dtype: np.dtype) -> "Goal":
        acceptance = _USUAL if acceptance is None else acceptance
        return cls._of(dtype, acceptance, acceptance, DIVERGENCE)

    @classmethod
    def _of(cls, dtype: np.dtype, *values: AnyArray) -> "Goal":
        return cls(*(namespace(value).asarray(value, dtype)[()] for value in values))

    def suited_to(self, variance: AnyArray, scatter: Scatter) -> "Goal":
        """The goal for draws with this variance of the log-density, and this scatter."""
        if scatter.gradients is None:
            return self
        gradients, dtype = rows(scatter.gradients), self.acceptance.dtype
        xp, size = namespace(gradients), gradients.shape[-1]
        # A wall shows as rare, large gradients. On a normal target their kurtosis is 3.
        squares = (gradients / abs(gradients).max(0)) ** 2
        kurtosis = scatter.total * xp.nan_to_num((squares**2).sum(0) / squares.sum(0) ** 2).max()
        excess = kurtosis - (4.5 + 0.35 * np.log(size))  # over what chance gives in d coordinates
        acceptance = choose(excess > 0.8, _WARY, choose(excess > 0, _CAREFUL, _USUAL))
        return choose(
            variance > 1.4 * size + 0.5,  # a normal target has d/2, a funnel many times that
            self._of(dtype, _USUAL, _USUAL, _FUNNEL_DIVERGENCE),
            self._of(dtype, acceptance, _WARY, DIVERGENCE),
        )

    def raised(self) -> "Goal":
        """The goal after a window with divergences."""
        higher = choose(self.acceptance < _CAREFUL - 0.01, _CAREFUL, _WARY)
        return self._of(self.acceptance.dtype, higher, self.ceiling, self.divergence)
