"""The Box-Muller transform."""

import math

import jax
import jax.numpy as jnp

from stochax._core.inputs.checks import as_shape
from stochax._core.inputs.keys import as_key
from stochax._core.trees.arrays import Key, Shape, widest_float
from stochax._core.trees.settings import usual_settings
from stochax.distributions._unit import Unit


@usual_settings()
def box_muller(key: Key | int, shape: Shape | int = ()) -> jax.Array:
    """Independent standard normal draws, by the Box-Muller transform.

    Each consecutive pair of draws is (r·cos θ, r·sin θ), for a Rayleigh radius r and a uniform
    angle θ.

    >>> sx.exact.box_muller(0, (1000, 2)).shape
    (1000, 2)
    """
    shape = as_shape(shape)
    count = math.prod(shape)
    u, v = Unit.draw(as_key(key), (2, -(-count // 2), 1), widest_float()).below
    radius, angle = jnp.sqrt(-2 * jnp.log(u)), 2 * jnp.pi * v
    return (radius * jnp.hstack([jnp.cos(angle), jnp.sin(angle)])).ravel()[:count].reshape(shape)
