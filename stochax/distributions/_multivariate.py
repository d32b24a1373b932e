"""The multivariate normal distribution, over all the numbers of a pytree."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from stochax._core.inputs.checks import as_shape
from stochax._core.inputs.keys import as_key
from stochax._core.inputs.values import as_arrays, as_point
from stochax._core.trees.arrays import AnyArray, Key, PyTree, Shape, dot, is_traced, namespace
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import record, static
from stochax._core.trees.settings import usual_settings
from stochax.distributions._unit import Unit


@record
class MultivariateNormal:
    """A multivariate normal distribution whose draws have the structure of ``loc``.

    It is itself a pytree.

    Args:
        loc: The mean: an array, or any pytree of them.
        covariance: A positive definite matrix with a row for each number in ``loc``, in the order
            of ``ravel_pytree``.

    >>> law = sx.distributions.MultivariateNormal({"a": 0.0, "b": 5.0}, [[1.0, 0.5], [0.5, 2.0]])
    >>> draws = law.sample(0, (100,))
    >>> draws["b"].shape, law.log_prob(draws).shape
    ((100,), (100,))
    """

    loc: PyTree
    _factor: AnyArray
    _layout: Layout = static()

    def __init__(self, loc: PyTree, covariance: Any) -> None:
        loc = as_point("loc", loc)
        layout, covariance = Layout.of(loc), as_arrays("covariance", covariance)
        if np.shape(covariance) != (layout.size, layout.size):
            raise ValueError(
                f"covariance must have shape {(layout.size, layout.size)}, a row for each number "
                f"in loc; got {np.shape(covariance)}. From variances, make it with jnp.diag."
            )
        factor = namespace(covariance).asarray(_cholesky(covariance), layout.dtype)
        vars(self).update(loc=loc, _factor=factor, _layout=layout)

    @property
    def covariance(self) -> jax.Array:
        return dot(self._factor, self._factor.mT)

    @usual_settings()
    def sample(self, key: Key | int, shape: Shape = ()) -> PyTree:
        """Independent draws. Each leaf has the axes of ``shape``, followed by its own."""
        shape = (*as_shape(shape), self._layout.size)
        return self._at(Unit.draw(as_key(key), shape, self._layout.dtype))

    @property
    def _dimension(self) -> int:
        return self._layout.size

    def _at(self, unit: Unit) -> PyTree:
        layout = self._layout
        noise = unit.normal().astype(layout.dtype)
        draws = layout.ravel(self.loc) + dot(noise, self._factor.T)
        return layout.unravel(draws)

    @usual_settings()
    def log_prob(self, x: PyTree) -> jax.Array:
        """The log-density of a point, or of points along leading axes."""
        layout = self._layout
        flat = layout.flatten("x", x)
        offsets = (flat - layout.ravel(self.loc)).reshape(-1, layout.size)
        white = solve_triangular(self._factor, offsets.T, lower=True)
        constant = jnp.log(jnp.diag(self._factor)).sum() + layout.size * math.log(2 * math.pi) / 2
        return (-jnp.sum(white**2, axis=0) / 2 - constant).reshape(flat.shape[:-1])

    def __repr__(self) -> str:
        return f"{type(self).__name__}(loc={self.loc})"


def _cholesky(covariance: AnyArray) -> AnyArray:
    if is_traced(covariance):
        return jnp.linalg.cholesky(covariance)
    matrix = np.asarray(covariance, float)
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    if np.isfinite(matrix).all() and np.all(np.abs(matrix - matrix.T) <= 1e-4 * scale):
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(matrix)
    raise ValueError(
        "covariance must be finite, symmetric and positive definite. Leave out any parameter that "
        "is fixed, or that others determine."
    )
