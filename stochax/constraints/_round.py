"""Constraints onto the circle and the sphere.

No smooth bijection maps unconstrained numbers onto these sets. So the sampler moves a vector u,
whose direction is the value and whose length is an auxiliary radius.
"""

from typing import ClassVar

import numpy as np

from stochax._core.trees.arrays import AnyArray, Shape, namespace
from stochax._core.trees.records import record
from stochax.constraints._base import SLACK, Constraint

_SPREAD = 0.1
"""The standard deviation of log radius. Less needs shorter steps, and more makes a funnel."""


@record
class _UnitVector(Constraint):
    """x = u/‖u‖. The radius is log-normal, and independent of x."""

    _has_radius: ClassVar[bool] = True

    def _constrain(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(free)
        radius = xp.sqrt(xp.sum(free**2, -1))
        log_radius = xp.log(radius)
        log_normal = -((log_radius / _SPREAD) ** 2) / 2 - float(np.log(2 * np.pi * _SPREAD**2)) / 2
        return free / radius[..., None], log_normal - free.shape[-1] * log_radius

    def _unconstrain(self, value: AnyArray) -> AnyArray:
        return value

    def _completed(self, free: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return free * rng.lognormal(0, _SPREAD, (*free.shape[:-1], 1)).astype(free.dtype)

    def _free_shape(self, shape: Shape) -> Shape:
        if not shape or shape[-1] < 2:
            raise ValueError("a vector of at least two numbers")
        return shape

    def _meets_equalities(self, value: AnyArray) -> AnyArray:
        return (abs((value**2).sum(-1) - 1) <= SLACK).all()

    def _requirement(self) -> str:
        return "have length 1 along its last axis, as [1, 0, 0] has"

    def __repr__(self) -> str:
        return "unit_vector"


@record
class _Circular(_UnitVector):
    """x = atan2(u₁, u₀): the angle of a unit vector in the plane."""

    _wraps: ClassVar[bool] = True

    def _constrain(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(free)
        return xp.arctan2(free[..., 1], free[..., 0]), super()._constrain(free)[1]

    def _unconstrain(self, value: AnyArray) -> AnyArray:
        xp = namespace(value)
        return xp.stack([xp.cos(value), xp.sin(value)], axis=-1)

    def _free_shape(self, shape: Shape) -> Shape:
        return (*shape, 2)

    def _meets_equalities(self, value: AnyArray) -> AnyArray:
        return True

    def _requirement(self) -> str:
        return "be an angle in radians"

    def __repr__(self) -> str:
        return "circular"


unit_vector: Constraint = _UnitVector()
"""Vectors of length one: directions. A constant density is uniform on the sphere."""

circular: Constraint = _Circular()
"""An angle in radians. Draws lie between −π and π, and chains wrap round from one to the other.

The summary is computed on the circle, about the mean direction. So an interval may extend beyond
±π.
"""
