"""`Law`, which wraps any user's distribution in the one form that the library works with."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.guards import guarded
from stochax._core.compiling.sealing import Sealed
from stochax._core.inputs.checks import check_instance
from stochax._core.trees.arrays import Key, PyTree, Shape, take
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import record
from stochax.distributions._unit import Unit


@record
class Law:
    """A distribution, or a dict, list or tuple of independent ones, which are its parts.

    Its log-density is summed over all parts and entries. A part can be inverted if it has
    ``_dimension`` and ``_at``: the method ``_at`` maps that many uniform numbers to a point.
    """

    parts: PyTree

    @classmethod
    def of(
        cls,
        name: str,
        given: Any,
        needs: tuple[str, ...] = ("sample", "log_prob"),
        like: PyTree = None,
    ) -> "Law":
        """Wrap a distribution, and check that each part has the methods that ``needs`` names.

        ``like`` is an example of a point, for a distribution that cannot draw one itself.
        """

        def is_part(node: Any) -> bool:
            return type(node) not in (dict, list, tuple) or not node

        def sealed(part: Any, point: PyTree) -> Sealed:
            check_instance(name, part := as_law(part))
            if not all(callable(getattr(part, need, None)) for need in needs):
                methods = {"sample": "sample(key, shape)", "log_prob": "log_prob(x)"}
                raise TypeError(
                    f"{name} must have {' and '.join(methods[need] for need in needs)}, as "
                    "sx.distributions.Normal(0, 1) and NumPyro's distributions do; got "
                    f"{type(part).__name__}. sx.exact.from_density makes a distribution from a JAX "
                    "function."
                )
            return Sealed.of(part, _used, point)

        structure: Any
        parts, structure = jax.tree.flatten(given, is_part)
        points = [None] * len(parts)
        with contextlib.suppress(ValueError):  # a point of another structure is explained later
            points = structure.flatten_up_to(like)
        return cls(structure.unflatten(map(sealed, parts, points)))

    def _opened(self) -> tuple[list[Any], Any]:
        parts, structure = jax.tree.flatten(self.parts, lambda node: isinstance(node, Sealed))
        return [part.open() for part in parts], structure

    def sample(self, key: Key, shape: Shape) -> PyTree:
        parts, structure = self._opened()
        keys = jax.random.split(key, len(parts)) if len(parts) > 1 else [key]
        draws = [part.sample(own, shape) for part, own in zip(parts, keys, strict=True)]
        return jax.tree.map(jnp.asarray, structure.unflatten(draws))

    def log_prob(self, point: PyTree) -> jax.Array:
        """The log-density of one point."""
        parts, structure = self._opened()
        terms = map(_total, parts, structure.flatten_up_to(point))
        return sum(terms, start=next(terms))

    def edges(self) -> list[Any]:
        """The limits of the support, for those parts that have a ``low`` or a ``high``."""
        limits = [
            getattr(part, side, None) for part in self._opened()[0] for side in ("low", "high")
        ]
        return [limit for limit in limits if isinstance(limit, jax.Array)]

    @property
    def can_sample(self) -> bool:
        return all(hasattr(part, "sample") for part in self._opened()[0])

    @property
    def dimension(self) -> int | None:
        """How many uniform numbers make a point, or ``None`` if a part cannot be inverted."""
        sizes: list[Any] = [getattr(part, "_dimension", None) for part in self._opened()[0]]
        return None if None in sizes else sum(sizes)

    def at(self, unit: Unit) -> PyTree:
        """The point that inversion gives for these uniform numbers."""
        parts, structure = self._opened()
        edges = np.cumsum([0, *(part._dimension for part in parts)])
        own = [take(unit, slice(*edges[k : k + 2])) for k in range(len(parts))]
        return structure.unflatten([part._at(u) for part, u in zip(parts, own, strict=True)])

    def example(self) -> PyTree:
        """The shapes and dtypes of one point."""
        return jax.eval_shape(_one, self)

    def layout(self) -> Layout:
        return Layout.of(self.example())


def as_law(given: Any) -> Any:
    """The fitted distribution of a result of `stochax.approximate`. Anything else is unchanged."""
    return given._as_law() if hasattr(type(given), "_as_law") else given


@jax.jit
def _one(law: Law) -> PyTree:
    return take(law.sample(jax.random.key(0), (2,)), 0)


def _used(part: Any, point: PyTree) -> PyTree:
    """Run every method of a user's distribution that will be needed, for `Sealed` to trace."""
    if hasattr(part, "sample"):
        point = take(part.sample(jax.random.key(0), (2,)), 0)
    return point, _total(part, point) if hasattr(part, "log_prob") else None


def _total(part: Any, point: PyTree) -> jax.Array:
    total = jnp.sum(guarded(part.log_prob)(point))
    support: Any = getattr(part, "support", None)  # NumPyro's log_prob ignores the support
    return (
        jnp.where(jnp.all(support(point)), total, -jnp.inf) if hasattr(support, "check") else total
    )
