"""A change of coordinates: a bijection with the logarithm of its Jacobian determinant.

Every map runs in NumPy on the host and in JAX under a trace, and keeps any leading axes.
"""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, is_traced, namespace
from stochax._core.trees.records import record


class Bijection(abc.ABC):
    """A map x = T(z). If x has the log-density f, then z has f(T(z)) + log |det ∂T/∂z|."""

    @abc.abstractmethod
    def forward(self, z: AnyArray) -> tuple[Any, AnyArray]:
        """x, and the log-determinant."""

    @abc.abstractmethod
    def inverse(self, x: Any) -> AnyArray:
        """z."""


class Coordinates(Bijection):
    """A bijection between vectors that also transforms gradients, so the host needs no autodiff."""

    @abc.abstractmethod
    def pull(self, z: AnyArray, gradient: AnyArray) -> AnyArray:
        """The gradient of the log-density of z, given the ``gradient`` of that of x at x = T(z)."""


@record
class Composed(Coordinates):
    """T₁(T₂(… z)): the first part is nearest to the user's point. With none, it is the identity."""

    parts: tuple[Coordinates, ...] = ()

    @property
    def pulls(self) -> bool:
        """Whether it can transform gradients. A fitted law may have a part that cannot."""
        return all(isinstance(part, Coordinates) for part in self.parts)

    def then(self, part: Coordinates) -> "Composed":
        """With a further change of the coordinates z."""
        return Composed((*self.parts, part))

    def forward(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        total = 0
        for part in reversed(self.parts):
            z, log_det = part.forward(z)
            total = total + log_det
        return z, total

    def inverse(self, x: AnyArray) -> AnyArray:
        for part in self.parts:
            x = part.inverse(x)
        return x

    def pull(self, z: AnyArray, gradient: AnyArray) -> AnyArray:
        inputs = [z]
        for part in self.parts[:0:-1]:
            inputs.append(part.forward(inputs[-1])[0])
        for part, own in zip(self.parts, reversed(inputs), strict=False):
            gradient = part.pull(own, gradient)
        return gradient


def pick(vector: AnyArray, entries: AnyArray) -> AnyArray:
    """Some entries along the last axis."""
    return namespace(vector, entries).asarray(vector)[..., entries]


def put(vector: AnyArray, entries: AnyArray, values: AnyArray) -> AnyArray:
    """A copy with those entries replaced."""
    if is_traced((vector, entries, values)):
        return jnp.asarray(vector).at[..., entries].set(values, unique_indices=True)
    vector = np.array(vector)
    vector[..., entries] = values
    return vector
