"""Warm-up for `NestedLaplace`, which brings its own coordinates."""

from typing import Any, ClassVar

import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.trees.arrays import AnyArray
from stochax._core.trees.records import method, replace
from stochax._geometry.fisher import Scatter, rows
from stochax._geometry.wording import nesting
from stochax._model.space import Space
from stochax.diagnostics._series import Series
from stochax.mcmc._kernel import State
from stochax.mcmc._kernels.hamiltonian import usual_step_size
from stochax.mcmc._warmup.adaptive import Adapted, Phase, Window
from stochax.mcmc._warmup.slowness import slowness
from stochax.mcmc._warmup.tuned_step import TunedStep

_HARMLESS, _SIGNIFICANT = 0.3, 3.5
"""The proposal is moved if its error exceeds so many of its sds, and so many standard errors."""
_FAIR_SHARE, _VERY_SLOW = 0.55, 4
"""Hyperparameters that move in this share of the steps need no thinning."""


@method
class TunedLaplace(TunedStep):
    """Tunes the angle between kicks, and moves the proposal to where the chains find the mass."""

    _factorises: ClassVar[bool] = True

    def _seems_slow(self, positions: np.ndarray, stride: int) -> bool:
        """Its windows are so short that their ESS can only show great slowness."""
        moves = np.diff(positions[..., self.kernel.laplace.held[0]]) != 0
        return moves.mean() < _FAIR_SHARE or slowness(positions).max() > _VERY_SLOW

    def _usual_step(self, size: int) -> AnyArray:
        """That of NUTS, since an angle would be of no use to another kernel."""
        return usual_step_size(size)

    def _adapted(self, window: Window, state: State) -> Adapted:
        polished: Any = self._polish(window, state)
        some, tuned = window.some(), polished.kernel
        positions, held = some.states.position[some.trusted], self.kernel.laplace.held
        if window.phase != Phase.SEARCH:
            metric = self.metric.refitted(Scatter.of(positions, None), correlations=True)[0]
            centre = rows(positions).mean(0).astype(metric.centre.dtype)
            tuned = replace(tuned, metric=replace(metric, centre=centre))

        # Laplace's approximation to the marginal is biased where many effects are each skewed.
        marginal = self.kernel.marginal
        scores = marginal.tails.inverse(positions[:, positions.shape[1] // 4 :, held].astype(float))
        shift = rows(scores).clip(-4, 4).mean(0) - marginal.linear.centre
        sizes = np.fmin(Series(np.moveaxis(scores, -1, 0)).bulk_ess(), len(rows(scores)) / 2)
        shift = np.where(shift**2 > _HARMLESS**2 + _SIGNIFICANT**2 / sizes, shift, 0)
        linear = replace(marginal.linear, centre=marginal.linear.centre + shift)
        kernel = replace(self.kernel, marginal=replace(marginal, linear=linear))
        return Adapted(replace(tuned, kernel=kernel), polished.state, not shift.any())

    def _remarks(self, stats: dict[str, np.ndarray], space: Space) -> list[str | Notice]:
        said = nesting(self.kernel.laplace.structure.effects, space.free)
        return [f"{said}. Metropolis steps keep the draws exact."]
