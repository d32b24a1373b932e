"""Tell parameters that the model does not determine from those that float32 cannot tell apart."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from stochax._core.auditing.widening import in_float64
from stochax._core.trees.arrays import PyTree, positive_or_one

_RESOLVED = 1e-11
"""A scaled singular value or curvature above this is no rounding error of float64."""
_FIRM, _SETTLING = 1e-5, 3
"""The least scaled curvature along which to take Newton's steps, and how many to take."""


def is_determined_in_float64(
    function: Callable[..., Any], x: PyTree, args: PyTree, free: np.ndarray, squares: bool
) -> bool:
    """Whether float64 can tell the ``free`` entries of an optimum ``x`` apart.

    If it can, float32 is to blame for confounding them, and not the model. ``squares`` says that
    the function returns residuals.
    """

    def spectrum(x: PyTree, *args: PyTree) -> jax.Array:
        position, unravel = ravel_pytree(x)

        def flat(z: jax.Array) -> jax.Array:
            return ravel_pytree(function(unravel(position.at[free].set(z)), *args))[0]

        if squares:
            columns = jax.jacfwd(flat)(position[free])
            columns /= positive_or_one(jnp.linalg.norm(columns, axis=0))
            return jnp.linalg.svd(columns, compute_uv=False)
        return _curvatures(lambda z: flat(z)[0], position[free])

    values = in_float64(spectrum, x, *args)
    return values is not None and bool(np.sum(values > _RESOLVED) == free.sum())


def _curvatures(function: Callable[[jax.Array], jax.Array], position: jax.Array) -> jax.Array:
    """The eigenvalues of the scaled Hessian at an optimum, with the sign that makes them positive.

    Just off the floor of a curved valley of optima, the Hessian is not singular. So the point first
    settles onto the floor.
    """

    def step(z: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        hessian, gradient = jax.jacfwd(lambda z: 2 * (jax.grad(function)(z),), has_aux=True)(z)
        units = 1 / positive_or_one(jnp.sqrt(jnp.abs(jnp.diag(hessian))))
        values, vectors = jnp.linalg.eigh(hessian * units * units[:, None])
        move = jnp.where(jnp.abs(values) > _FIRM, (units * gradient) @ vectors / values, 0)
        return z - units * (vectors @ move), values * jnp.sign(values.sum())

    return jax.lax.scan(step, position, length=_SETTLING + 1)[1][-1]
