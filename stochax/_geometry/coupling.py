"""Nonlinear coordinates: some entries, the children, are shifted and scaled by the others.

In a hierarchy an effect, given all else, is nearly normal. Its precision P is the sum of two terms,
w₀ from its data and w₁ from its prior, and each is the exponential of something linear in a few
parents. Its mean μ is an average of what the two terms pull it toward. The map

    x = μ(parents) + z/√P(parents)

makes z standard normal. It is the non-centred form where the prior rules, and the centred form
where the data do. The same map straightens a ridge, with a constant P and a curved μ.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.trees.arrays import AnyArray, is_traced, namespace
from stochax._core.trees.records import record
from stochax._geometry.bijection import Coordinates, pick, put
from stochax._geometry.linear import Dense

ABSENT = -60.0
"""The logarithm of a term of the precision that is not there."""


@record
class Curves:
    """Functions l₀·l₁·l₂·exp(l₃·l₄), where each l = slope·(x[entry] − origin) + offset.

    That covers powers up to the third, products, exponentials and bumps. The axes are (l, curve).
    """

    entries: AnyArray
    origins: AnyArray
    slopes: AnyArray
    offsets: AnyArray

    def _lines(self, x: AnyArray) -> list[AnyArray]:
        lines = self.slopes * (pick(x, self.entries) - self.origins) + self.offsets
        return _unstacked(lines)

    def at(self, x: AnyArray) -> AnyArray:
        a, b, c, d, e = self._lines(x)
        return a * b * c * namespace(x, self).exp(d * e)

    def pull(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        a, b, c, d, e = self._lines(x)
        parts = np.stack([b * c, a * c, a * b, a * b * c * e, a * b * c * d], axis=-2)
        return _summed(
            parts * self.slopes * (gradient * np.exp(d * e))[..., None, :],
            self.entries,
            x.shape[-1],
        )


@record
class Coupling(Coordinates):
    """The map above, for all entries at once. The last axis of each array is the entry.

    An entry that is no child has P = 1 and μ = 0.

    Attributes:
        curves: Nonlinear functions of the entries, which can also be parents. Their indices follow
            those of the entries.
        parents: The indices of what each entry depends on. A child is never a parent with a nonzero
            slope.
        origins: What is subtracted from each parent.
        constants: The intercepts of five linear functions of the parents: log w₀, log w₁, and the
            three parts of μ − centre. Those parts have the weights w₀/P, w₁/P and √(w₀w₁)/P. The
            last is for an effect that the user wrote in non-centred form.
        slopes: The slopes of the five functions, with axes (function, parent, entry).
    """

    curves: Curves
    parents: AnyArray
    origins: AnyArray
    centres: AnyArray
    constants: AnyArray
    slopes: AnyArray

    def _parts(self, x: AnyArray) -> tuple[AnyArray, list[AnyArray], list[AnyArray]]:
        """log P, and the weights and the values of the mean's parts. Children are not read."""
        xp = namespace(x, self)
        if self.curves.entries.size:
            x = xp.concatenate([x, self.curves.at(x)], axis=-1)
        parents = pick(x, self.parents) - self.origins
        if xp is np:
            lines = self.constants + np.einsum("lpe,...pe->...le", self.slopes, parents)
        else:
            lines = self.constants + (self.slopes * parents[..., None, :, :]).sum(-2)
        first, second, *parts = _unstacked(lines)
        return *mixed(first, second), parts

    def conditional(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """μ and log P."""
        log_precision, weights, parts = self._parts(x)
        shift = sum(weight * part for weight, part in zip(weights, parts, strict=True))
        return self.centres + shift, log_precision

    def forward(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        mean, log_precision = self.conditional(z)
        x = mean + z * namespace(z, self).exp(-log_precision / 2)
        return x, -log_precision.sum(-1) / 2

    def inverse(self, x: AnyArray) -> AnyArray:
        mean, log_precision = self.conditional(x)
        return (x - mean) * namespace(x, self).exp(log_precision / 2)

    def pull(self, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """On the host. Compiled code differentiates `forward`."""
        log_precision, (u, v, both), (a, b, c) = self._parts(z)
        own, size = gradient * np.exp(-log_precision / 2), z.shape[-1]
        by_precision = -(own * z + 1) / 2
        by_balance = gradient * (u * v * (b - a) + both * (u - v) / 2 * c)  # of log(w₁/w₀)
        by_logs = [by_precision * u - by_balance, by_precision * v + by_balance]
        by_lines = np.stack([*by_logs, gradient * u, gradient * v, gradient * both], axis=-2)
        by_parents = np.einsum("lpe,...le->...pe", self.slopes, by_lines)
        total = _summed(by_parents, self.parents, size + self.curves.entries.shape[1])
        return own + total[..., :size] + self.curves.pull(z, total[..., size:])


@record
class Rotation(Coordinates):
    """A linear change of some entries. Warm-up learns none, but a saved run may hold one."""

    entries: AnyArray
    linear: Dense
    log_det: AnyArray

    def forward(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        own = pick(z, self.entries)
        return put(z, self.entries, self.linear.centre + self.linear.times(own)), self.log_det

    def inverse(self, x: AnyArray) -> AnyArray:
        return put(x, self.entries, self.linear.inverse(pick(x, self.entries)))

    def pull(self, z: AnyArray, gradient: AnyArray) -> AnyArray:
        return put(gradient, self.entries, self.linear.pull(None, gradient[..., self.entries]))


def mixed(first: AnyArray, second: AnyArray) -> tuple[AnyArray, list[AnyArray]]:
    """From log w₀ and log w₁: log P, and the weights w₀/P, w₁/P and √(w₀w₁)/P."""
    xp = namespace(first, second)
    top = xp.maximum(first, second)
    top = jax.lax.stop_gradient(top) if xp is jnp else top  # it cancels
    root, other = xp.exp((first - top) / 2), xp.exp((second - top) / 2)
    total = root * root + other * other
    return top + xp.log(total), [root * root / total, other * other / total, root * other / total]


def _unstacked(lines: AnyArray) -> list[AnyArray]:
    return list(jnp.unstack(lines, axis=-2) if is_traced(lines) else np.moveaxis(lines, -2, 0))


def _summed(values: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    """The transpose of ``x[..., places]``."""
    lead = values.shape[: values.ndim - places.ndim]
    rows = values.reshape(math.prod(lead), places.size)
    return np.array([np.bincount(places.ravel(), row, size) for row in rows]).reshape(*lead, size)
