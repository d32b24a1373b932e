"""An approximation as a distribution: standard noise, taken through a change of coordinates."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional import mixture
from stochax._core.inputs.checks import as_shape
from stochax._core.inputs.keys import as_key
from stochax._core.reporting.words import listing
from stochax._core.trees.arrays import AnyArray, Key, PyTree, Shape
from stochax._core.trees.records import record, replace
from stochax._core.trees.settings import usual_settings
from stochax._geometry.bijection import Composed
from stochax._geometry.linear import identity
from stochax._model.space import Space


def freedom(size: int) -> float:
    """The degrees of freedom of the Student t from which proposals are drawn.

    Its tails keep importance weights bounded where the target's are a little heavier than normal.
    The number grows with the dimension, since a low one would put most draws at the wrong radius.
    """
    return 12 + size / 2


def log_student(z: AnyArray) -> AnyArray:
    return mixture.log_student(z, freedom(z.shape[-1]))


@record
class FittedLaw:
    """The fitted distribution, with Student t tails, on points like the start. It is a pytree."""

    _space: Space

    @classmethod
    def of(cls, space: Space, law: Composed) -> "FittedLaw":
        return cls(replace(space, learned=law))

    @property
    def _holds_model(self) -> bool:
        return not self._space.learned.pulls

    def _normal_like(self, flat: np.ndarray) -> "FittedLaw":
        """The law with the means and spreads that these flat points have when unconstrained."""
        space = self._space._plain()
        positions = space.inverse(space.layout.split(flat))
        plain = identity(space.free.size, space.free.dtype).scaled(positions.std(0))
        return self.of(space, Composed((replace(plain, centre=positions.mean(0)),)))

    @usual_settings()
    def sample(self, key: Key | int, shape: Shape | int = ()) -> PyTree:
        """Draws, with ``shape`` before each leaf's own."""
        return _sample(self._space, as_key(key), as_shape(shape))

    @usual_settings()
    def log_prob(self, x: PyTree) -> jax.Array:
        """The log-density of a point, or of points along leading axes."""
        space = self._space
        rules = zip(space.layout.names, space.constraints, strict=True)
        if round_ := [name for name, rule in rules if rule and rule._has_radius]:
            raise ValueError(
                f"The approximation has no density for {listing(round_)}, because it fits an "
                "angle or a unit vector in the space around the circle or sphere. Use its draws "
                "instead."
            )
        return _log_prob(space, space.layout.flatten("x", x))

    def __repr__(self) -> str:
        return f"The fitted distribution of {listing(self._space.layout.names)}."


@functools.partial(jax.jit, static_argnums=2)
def _sample(space: Space, key: Key, shape: Shape) -> PyTree:
    size, dtype = space.free.size, space.free.dtype
    normal_key, radius_key = jax.random.split(key)
    squares = jax.random.chisquare(radius_key, freedom(size), (*shape, 1), dtype)
    z = jax.random.normal(normal_key, (*shape, size), dtype) * jnp.sqrt(freedom(size) / squares)
    return space.point(z)


@jax.jit
def _log_prob(space: Space, flat: jax.Array) -> jax.Array:
    def one(row: jax.Array) -> jax.Array:
        z = space.inverse(space.layout.split(row))
        return jnp.where(jnp.isfinite(z).all(), log_student(z) - space.forward(z)[1], -jnp.inf)

    return jnp.vectorize(one, signature="(n)->()")(flat)
