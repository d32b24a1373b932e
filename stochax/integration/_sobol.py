"""Sobol points with Owen's nested scrambling.

Digits are kept in reverse, with the first in the lowest bit. Adding and multiplying carry only
upward, so any such hash flips each digit as a function of those before it, as Owen's scrambling
must (Laine and Karras, 2011). A scrambled net's error is nearly normal, which a linear scramble's
is not, so a few nets give an interval that holds.
"""

import functools
import importlib.resources

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.running.noise import Uniforms
from stochax._core.trees.arrays import AnyArray
from stochax.distributions._unit import Unit

MAX_DIMENSION = 21_201


@functools.lru_cache(maxsize=8)
def _directions(dimension: int) -> np.ndarray:
    """Joe and Kuo's (2008) direction numbers, from the table that SciPy ships, in reverse."""
    # Read as a file, since importing scipy.stats takes longer than most integrals.
    path = importlib.resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with path.open("rb") as file, np.load(file) as table:
        polynomials, first = table["poly"][:dimension].tolist(), table["vinit"][:dimension].tolist()
    rows = [[1] * 32]
    for polynomial, initial in zip(polynomials[1:], first[1:], strict=True):
        degree = polynomial.bit_length() - 1
        lags = [lag for lag in range(1, degree + 1) if polynomial >> (degree - lag) & 1]
        m = initial[:degree]
        while len(m) < 32:
            m.append(functools.reduce(int.__xor__, (m[-lag] << lag for lag in lags), m[-degree]))
        rows.append(m)
    return np.array(
        [[int(f"{m:0{k + 1}b}"[::-1], 2) for k, m in enumerate(row)] for row in rows], np.uint32
    )


def net(dimension: int, index: AnyArray, digits: int = 32) -> jax.Array:
    """The plain points with these indices below 2^digits, with axes (coordinate, point).

    It is linear: the point of ``a ^ b`` is that of ``a`` xor that of ``b``.
    """
    chosen = (index >> np.arange(digits, dtype=np.uint32)[:, None]) & 1
    terms = _directions(dimension)[:, :digits, None] * chosen
    return jax.lax.reduce(jnp.asarray(terms), np.uint32(0), jax.lax.bitwise_xor, [1])


def scrambled(points: jax.Array, table: Uniforms, stream: AnyArray, dtype: np.dtype) -> Unit:
    """The points of a net under the scramble numbered ``stream``, or each under its own."""
    place = (stream * len(points) + np.arange(len(points), dtype=np.uint32)[:, None]) * 8

    def seed(k: int) -> jax.Array:
        return table.bits(place + k)

    x = points
    for k in (0, 3):
        x = (x + seed(k)) * (seed(k + 1) | 1)
        x ^= x * (seed(k + 2) << 1)
    return Unit.of_words(_reversed(x), Uniforms(seed(6), seed(7)).bits(x), dtype)


def _reversed(x: jax.Array) -> jax.Array:
    for shift, mask in [(1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)]:
        x = (x >> shift) & mask | (x & mask) << shift
    return x >> 16 | x << 16
