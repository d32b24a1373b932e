"""A change of variables."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.auditing.binding import Bound, bind
from stochax._core.inputs.checks import as_shape
from stochax._core.inputs.keys import as_key
from stochax._core.trees.arrays import Key, PyTree, Shape, is_transforming
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import record, static
from stochax._core.trees.settings import usual_settings
from stochax.distributions._law import Law
from stochax.distributions._unit import Unit


@usual_settings()
def transform(
    distribution: Any,
    forward: Callable[..., PyTree],
    inverse: Callable[..., PyTree] | None = None,
    *,
    args: tuple[Any, ...] = (),
) -> "Transformed":
    """The distribution of y = ``forward(x, *args)``, whose density is p(x) / |det ∂y/∂x|.

    The Jacobian comes from autodiff. The result can be transformed again, which makes a flow.

    Args:
        distribution: The distribution of x. For ``log_prob`` it must be continuous.
        forward: A function of one point.
        inverse: ``inverse(y, *args)``. Only ``log_prob`` needs it.

    >>> lognormal = sx.exact.transform(sx.distributions.Normal(0, 1), jnp.exp, jnp.log)
    >>> lognormal.log_prob([-1.0, 1.0]).round(4).tolist()
    [-inf, -0.9189]
    """
    base = Law.of("distribution", distribution)
    there = bind("forward", forward, base.example(), args)
    image = jax.eval_shape(there, base.example())
    back = None if inverse is None else bind("inverse", inverse, image, args, "y")
    law = Transformed(base, there, back, Layout.of(image))
    if back is not None and law._layout.size != base.layout().size:
        raise ValueError(
            f"forward maps {base.layout().size} numbers to {law._layout.size}, so it has no "
            "inverse or Jacobian determinant. Leave out inverse, to sample only."
        )
    if back is not None and not is_transforming() and _share_undone(law) < 0.9:
        raise ValueError(
            "inverse(forward(x)) is not x for draws of the distribution. Check the order of the "
            "two. A map that is not one to one has no inverse: leave that out, to sample only."
        )
    return law


@record
class Transformed:
    """What `transform` returns."""

    _base: Law
    _forward: Bound
    _inverse: Bound | None
    _layout: Layout = static()

    def __repr__(self) -> str:
        shapes = self._layout.structure.unflatten(self._layout.shapes)
        return f"A transformed distribution, of points with shapes {shapes}."

    @usual_settings()
    def sample(self, key: Key | int, shape: Shape | int = ()) -> PyTree:
        """Independent draws. Each leaf has the axes of ``shape``, followed by its own."""
        shape = as_shape(shape)
        draws = jax.vmap(self._forward)(self._base.sample(as_key(key), (int(np.prod(shape)),)))
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), draws)

    @usual_settings()
    def log_prob(self, y: PyTree) -> jax.Array:
        """The log-density of a point, or of points along leading axes."""
        if self._inverse is None:
            raise TypeError("log_prob needs the map's inverse. Pass it to sx.exact.transform.")
        flat = self._layout.flatten("y", y)
        return jax.vmap(self._log_prob)(flat.reshape(-1, flat.shape[-1])).reshape(flat.shape[:-1])

    def _log_prob(self, y: jax.Array) -> jax.Array:
        assert self._inverse is not None
        inverse, layout = self._inverse, self._layout

        def back(y: jax.Array) -> tuple[jax.Array, PyTree]:
            x = inverse(layout.unravel(y))
            return _flat(x), x

        jacobian, x = jax.jacfwd(back, has_aux=True)(y)
        value = self._base.log_prob(x) + jnp.linalg.slogdet(jacobian)[1]
        # Outside the image of the map, the inverse gives NaN or a point that leads elsewhere.
        rounding = 1e3 * np.finfo(y.dtype).eps * jnp.abs(_flat(x)).max() / jnp.abs(jacobian).max()
        reached = _agree(_flat(self._forward(x)), y, rounding) & ~jnp.isnan(value)
        return jnp.where(reached, value, -jnp.inf)

    @property
    def _dimension(self) -> int | None:
        return self._base.dimension

    def _at(self, unit: Unit) -> PyTree:
        return self._forward(self._base.at(unit))


def _flat(point: PyTree) -> jax.Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(point)])


def _agree(a: jax.Array, b: jax.Array, slack: Any = 0) -> jax.Array:
    return jnp.abs(a - b).max() <= 1e-2 * jnp.abs(b).max() + slack


@jax.jit
def _share_undone(law: Transformed) -> jax.Array:
    """The fraction of some draws x for which ``inverse(forward(x))`` gives x back."""

    def undone(x: PyTree) -> jax.Array:
        assert law._inverse is not None
        return _agree(_flat(law._inverse(law._forward(x))), _flat(x))

    return jax.vmap(undone)(law._base.sample(jax.random.key(0), (64,))).mean()
