"""Shifted and rotated test functions after Hansen, Finck, Ros and Auger's BBOB suite, and tours.

Each function takes NumPy or JAX arrays, and has its minimum 0 at z = 0.
"""

import jax
import jax.numpy as jnp
import numpy as np


def _ramp(z, top):
    return top ** np.linspace(0, 1, len(z))


def sphere(z, xp):
    return xp.sum(z**2)


def ellipsoid(z, xp):
    return xp.sum(_ramp(z, 1e6) * z**2)


def cigar(z, xp):
    return z[0] ** 2 + 1e6 * xp.sum(z[1:] ** 2)


def rosenbrock(z, xp):
    z = z + 1
    return xp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)


def sharp_ridge(z, xp):
    return z[0] ** 2 + 100 * xp.sqrt(xp.sum(z[1:] ** 2))


def steps(z, xp):
    return xp.sum(_ramp(z, 100) * xp.floor(z + 0.5) ** 2)


def ackley(z, xp):
    bowl, ripple = xp.sqrt(xp.mean((6 * z) ** 2)), xp.mean(xp.cos(12 * np.pi * z))
    return 20 - 20 * xp.exp(-0.2 * bowl) + np.e - xp.exp(ripple)


def griewank(z, xp):
    return 1 + xp.sum(2.5 * z**2) - xp.prod(xp.cos(100 * z / np.sqrt(np.arange(1, len(z) + 1))))


def rastrigin(z, xp):
    return xp.sum(z**2 + 10 * (1 - xp.cos(2 * np.pi * z)))


def levy(z, xp):
    w = z / 2
    return xp.sum(
        xp.sin(np.pi * w[0]) ** 2 / len(z) + w**2 * (1 + 10 * xp.sin(np.pi * (w + 1) + 1) ** 2)
    )


LANDSCAPES = {
    f.__name__: f
    for f in [
        sphere,
        ellipsoid,
        cigar,
        rosenbrock,
        sharp_ridge,
        steps,
        ackley,
        griewank,
        rastrigin,
        levy,
    ]
}
LIMIT = 5.0


def instance(seed, size=10):
    """A start and a shift inside the box ±LIMIT, and a rotation."""
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return rng.uniform(-4, 4, size), rng.uniform(-3, 3, size), rotation


def moved(landscape, xp):
    return lambda x, shift, rotation: landscape(rotation @ (x - shift), xp)


def grid_tour(rows, columns, seed=0):
    """Distances between shuffled grid points. With an even count, the best tour is that long."""
    cities = np.random.default_rng(seed).permutation(list(np.ndindex(rows, columns)))
    return np.linalg.norm(cities[:, None] - cities, axis=-1)


def tour_length(order, distances):
    return distances[order, jnp.roll(order, 1)].sum()


def reverse_segment(key, order):
    first, last = jnp.sort(jax.random.randint(key, (2,), 0, len(order)))
    places = jnp.arange(len(order))
    return order[jnp.where((first <= places) & (places <= last), first + last - places, places)]
