"""What a constraint provides. Every map works in NumPy on the host, and in JAX under a trace."""

import abc
from typing import ClassVar

import numpy as np

from stochax._core.trees.arrays import AnyArray, PyTree, Shape, namespace

SLACK = 1e-4
"""How far a start may miss an equality, such as a sum of one."""


class Constraint(abc.ABC):
    """The type of all constraints: a smooth bijection from unconstrained numbers onto a set."""

    _wraps: ClassVar[bool] = False
    """Whether values are angles, to be summarised on the circle."""
    _has_radius: ClassVar[bool] = False
    """Whether the unconstrained (free) numbers include an auxiliary radius that the value lacks."""

    _needs_jax: ClassVar[bool] = False
    """Whether it runs the user's code. Its maps then take one value at a time, under a trace."""

    def _given(self, point: PyTree) -> "Constraint":
        """The constraint that holds when the other parameters have these values."""
        return self

    @abc.abstractmethod
    def _constrain(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The constrained value, and terms that sum to the log of the Jacobian determinant."""

    @abc.abstractmethod
    def _unconstrain(self, value: AnyArray) -> AnyArray:
        """The inverse map. It is not finite for a value that breaks an inequality."""

    @abc.abstractmethod
    def _requirement(self) -> str:
        """The end of the sentence "The value must ..."."""

    def _free_shape(self, shape: Shape) -> Shape:
        """The shape of the free numbers. Raises ``ValueError`` if ``shape`` cannot be used."""
        return shape

    def _meets_equalities(self, value: AnyArray) -> AnyArray:
        return True

    def _constants(self, shape: Shape) -> np.ndarray:
        """Which entries are constant over the whole set, or are copies of another entry."""
        return np.zeros(shape, bool)

    def _pinned(self, value: AnyArray) -> AnyArray:
        """Which entries are as close to a limit as their dtype can get."""
        return np.zeros(value.shape, bool)

    def _has_two_limits(self) -> AnyArray:
        """Which entries lie in a finite interval. Negating the free number mirrors such a value."""
        return False

    def _completed(self, free: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Free numbers for the same value, with any auxiliary radius drawn at random."""
        return free


def log_sigmoid(logit: AnyArray) -> AnyArray:
    return -namespace(logit).logaddexp(0, -logit)


def sums_to_the_right(value: AnyArray) -> AnyArray:
    """For each entry but the last, the sum of those after it."""
    return namespace(value).cumsum(value[..., :0:-1], -1)[..., ::-1]
