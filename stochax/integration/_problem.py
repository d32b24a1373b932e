"""An integral as a weighted mean: where points come from, their weights, and the values there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.auditing.binding import Bound
from stochax._core.compiling.batching import batch_size
from stochax._core.compiling.sealing import Sealed
from stochax._core.trees.arrays import AnyArray, Key, PyTree, take
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import record, static
from stochax.distributions._law import Law
from stochax.distributions._unit import Unit
from stochax.integration._region import Region
from stochax.integration._smoothness import smoothly

MOST_IN_BATCH = 4096


class Terms(NamedTuple):
    """The values at some points, with axes (output, point), and each point's log-weight.

    The values of any control variates are the last rows.
    """

    values: jax.Array
    log_weights: jax.Array

    def weighted(self) -> jax.Array:
        """Value times weight. √weight is applied twice, since the weight alone may overflow."""
        root = jnp.exp(jnp.minimum(self.log_weights / 2, np.finfo(self.values.dtype).maxexp / 2))
        return self.values * root * root


@record
class Problem:
    """The mean of ``function`` under ``target``, estimated from points of ``source``.

    Attributes:
        source: The `Region` or `Law` that the points come from.
        target: A `Region` or a `Law`, or a `Bound` for an unnormalised log-density. It is ``None``
            if there is no proposal, so that the source is the target.
        conditional: The second stage of a `TwoStage` proposal.
        dtype: The float type in which to average.
        guarded: Whether the estimate may be differentiated, so that calls go through `smoothly`.
    """

    function: Bound
    source: Any
    target: Any
    conditional: Sealed | None
    control: Bound | None
    control_mean: AnyArray
    dtype: np.dtype = static()
    guarded: bool = static()

    @property
    def measure(self) -> Any:
        return self.source if self.target is None else self.target

    def at(self, unit: Unit, key: Key) -> Terms:
        """The terms at points of the unit cube, which have axes (coordinate, point)."""
        if isinstance(self.source, Region):
            points, logs = jax.vmap(self.source.at, 1)(unit)
            return Terms(self._values(points) * self.source.volume()[1], logs.astype(self.dtype))
        points = self._call("the distribution", jax.vmap(Law.at, (None, 1)), self.source, unit)
        return self.weighed(points, key)

    def drawn(self, key: Key, count: int) -> Terms:
        """The terms at ``count`` independent draws of the source."""
        if self.source.dimension is not None:
            unit_key, key = jax.random.split(key)
            return self.at(Unit.draw(unit_key, (self.source.dimension, count), self.dtype), key)
        draw_key, key = jax.random.split(key)
        points = self._call(
            "the distribution", lambda law: law.sample(draw_key, (count,)), self.source
        )
        return self.weighed(points, key)

    def batch_size(self) -> int:
        """How many points can be evaluated at once in modest memory. This traces the integrand."""
        return batch_size(lambda key: self.drawn(key, 1), jax.random.key(0), most=MOST_IN_BATCH)

    def weighed(self, points: PyTree, key: Key) -> Terms:
        """The terms at draws of the source."""
        count = len(jax.tree.leaves(points)[0])
        if self.target is None:
            return Terms(self._values(points), jnp.zeros(count, self.dtype))
        if self.conditional is None:
            proposed = jax.vmap(self.source.log_prob)(points)
        else:
            points, proposed = jax.vmap(second_stage, (None, 0, 0))(
                self.conditional.open(), points, jax.random.split(key, count)
            )
        density = Bound.scalar if isinstance(self.target, Bound) else type(self.target).log_prob
        logs = self._call("the target", jax.vmap(density, (None, 0)), self.target, points)
        if isinstance(self.target, Law):  # refuse derivatives in the limits of its support
            logs += self._call("the target's support", _nothing_of, self.target.edges())
        possible = logs != -jnp.inf
        if isinstance(self.target, Region):
            points = jax.vmap(self.target.nearest)(points)
        else:  # the function need not be defined where the target has no mass
            points = take(points, jnp.where(possible, jnp.arange(count), possible.argmax()))
        logs = jnp.where(possible, logs.astype(self.dtype) - proposed.astype(self.dtype), -jnp.inf)
        return Terms(jnp.where(possible, self._values(points), 0), logs)

    def flat_values(self, vector: jax.Array) -> jax.Array:
        """All outputs at one flat point of a region."""
        return jnp.concatenate(_leaves(self.function, self.source._point(vector), self.dtype))

    def _values(self, points: PyTree) -> jax.Array:
        def rows(function: Bound, point: PyTree) -> list[jax.Array]:
            return _leaves(function, point, self.dtype)

        functions = [self.function] if self.control is None else [self.function, self.control]
        parts = [self._call(f.name, jax.vmap(rows, (None, 0), 1), f, points) for f in functions]
        return jnp.concatenate(jax.tree.leaves(parts))

    def _call(self, name: str, function: Callable[..., Any], *inputs: PyTree) -> Any:
        return smoothly(name, function, *inputs) if self.guarded else function(*inputs)


def _leaves(function: Bound, point: PyTree, dtype: np.dtype) -> list[jax.Array]:
    return [jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(function(point))]


def second_stage(conditional: Any, point: PyTree, key: Key) -> tuple[PyTree, jax.Array]:
    """A draw of the distribution ``conditional(point)``, and its log-density."""
    law = Law.of("What conditional returns", conditional(point))
    moved = law.sample(key, ())
    return moved, law.log_prob(moved)


def _nothing_of(edges: list[AnyArray]) -> jax.Array:
    """Zero, computed from the edges without a derivative, so that `smoothly` sees a jump.

    As an edge of the support moves past fixed points, their weights do jump.
    """
    return jnp.where(sum(jnp.isnan(edge).sum() for edge in edges) > 0, jnp.nan, 0.0)


def output_of(function: Bound, example: PyTree) -> Layout:
    """The layout of what a function returns, which must be real numbers or Booleans."""
    try:
        returned = jax.eval_shape(function, example)
    except TypeError as error:
        if "valid JAX type" not in str(error):
            raise
        raise TypeError(f"{function.name} must return numbers, or a pytree of them.") from error
    except IndexError as error:
        shapes = jax.tree.map(np.shape, example)
        error.add_note(
            f"A point has the shape of the limits or of the distribution's draws, here {shapes}."
        )
        raise
    leaves = jax.tree.leaves(returned)
    if not sum(leaf.size for leaf in leaves):
        raise TypeError(f"{function.name} returned no numbers. Is a `return` missing?")
    if any(leaf.dtype.kind == "c" for leaf in leaves):
        raise TypeError(f"{function.name} must be real. For a complex z, return (z.real, z.imag).")
    return Layout.of(returned)
