"""Sobol points with Owen's nested scrambling.

The first 2ᵐ points of a Sobol sequence are called a net. Owen's scrambling flips each binary digit
of a point as a random function of the digits before it. Here the digits are stored in reverse, with
the first in the lowest bit. Addition and multiplication carry only toward higher bits, so any hash
that is built from them is such a scrambling (Laine and Karras, 2011).

The error of a net is nearly normal under this scrambling, which it is not under a linear one. So a
few independent nets give a reliable interval.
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
    """The unscrambled points with these indices, with axes (coordinate, point).

    The indices must be below 2^digits. The map is linear under xor: ``net(a ^ b)`` equals
    ``net(a) ^ net(b)``.
    """
    chosen = (index >> np.arange(digits, dtype=np.uint32)[:, None]) & 1
    terms = _directions(dimension)[:, :digits, None] * chosen
    return jax.lax.reduce(jnp.asarray(terms), np.uint32(0), jax.lax.bitwise_xor, [1])


def scrambled(points: jax.Array, table: Uniforms, stream: AnyArray, dtype: np.dtype) -> Unit:
    """Scramble the points of a net. ``stream`` numbers the scramble, for all points or for each."""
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
