"""Choose a Hamiltonian kernel's target acceptance rate from warm-up's draws.

A rate of 0.8 is efficient on targets that are close to normal. Many well-behaved targets have a
steep wall, such as that of a half-normal on the log scale, where steps of that size sometimes
diverge. A higher rate, and so a shorter step, cures that.

In a funnel no step is short enough, and shorter steps would only hide the divergences that reveal
it. So there the rate stays at 0.8, and the threshold for a divergence is lowered.
"""

from typing import NamedTuple

import numpy as np

from stochax._core.trees.arrays import AnyArray
from stochax._geometry.fisher import Scatter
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
    def fixed(cls, acceptance: float | None, dtype: np.dtype) -> "Goal":
        acceptance = _USUAL if acceptance is None else acceptance
        return cls(*np.array([acceptance, acceptance, DIVERGENCE], dtype))

    def suited_to(self, variance: float, scatter: Scatter) -> "Goal":
        """The goal for draws with this variance of the log-density, and this scatter."""
        if (gradients := scatter.gradients) is None:
            return self
        size, dtype = gradients.shape[-1], self.acceptance.dtype
        if variance > 1.4 * size + 0.5:  # a normal target has d/2, a funnel many times that
            return Goal(*np.array([_USUAL, _USUAL, _FUNNEL_DIVERGENCE], dtype))

        # A wall shows as rare, large gradients. On a normal target their kurtosis is 3.
        squares = gradients.reshape(-1, size) ** 2
        kurtosis = np.nan_to_num(np.mean(squares**2, axis=0) / np.mean(squares, axis=0) ** 2).max()
        excess = kurtosis - (4.5 + 0.35 * np.log(size))  # over what chance gives in d coordinates
        acceptance = _WARY if excess > 0.8 else _CAREFUL if excess > 0 else _USUAL
        return Goal(*np.array([acceptance, _WARY, DIVERGENCE], dtype))

    def raised(self) -> "Goal":
        """The goal after a window with divergences."""
        higher = _CAREFUL if self.acceptance < _CAREFUL - 0.01 else _WARY
        return self._replace(acceptance=self.acceptance.dtype.type(higher))
