"""Sets that close on themselves. No line covers one smoothly, so they get a radius as well."""

from typing import ClassVar

import numpy as np

from stochax._core.trees.arrays import AnyArray, Shape, namespace
from stochax._core.trees.records import record
from stochax.constraints._base import Constraint

_SPREAD = 0.1
"""Of the log of the radius. A thinner ring needs shorter steps, and a wider one has a neck."""


@record
class _Circular(Constraint):
    """x = atan2(u₁, u₀). The radius is log-normal, and independent of x."""

    _wraps: ClassVar[bool] = True

    def _constrain(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(free)
        log_radius = xp.log(xp.hypot(free[..., 0], free[..., 1]))
        log_normal = -((log_radius / _SPREAD) ** 2) / 2 - float(np.log(2 * np.pi * _SPREAD**2)) / 2
        return xp.arctan2(free[..., 1], free[..., 0]), log_normal - 2 * log_radius

    def _unconstrain(self, value: AnyArray) -> AnyArray:
        xp = namespace(value)
        return xp.stack([xp.cos(value), xp.sin(value)], axis=-1)

    def _completed(self, free: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return free * rng.lognormal(0, _SPREAD, (*free.shape[:-1], 1)).astype(free.dtype)

    def _free_shape(self, shape: Shape) -> Shape:
        return (*shape, 2)

    def _requirement(self) -> str:
        return "be an angle in radians"

    def __repr__(self) -> str:
        return "circular"


circular: Constraint = _Circular()
"""An angle in radians. Draws lie between −π and π, and chains pass freely from one to the other.

Its summary is taken on the circle: about the mean direction, so an interval may reach beyond π.
"""
