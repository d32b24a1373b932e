"""Discrete chains that all begin at one point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from tests.support import quietly

BLACK = np.indices((12, 12)).sum(0) % 2 == 0


def around(spins):
    return sum(jnp.roll(spins, shift, axis) for shift in (1, -1) for axis in (0, 1))


def logdensity(p, beta, field):
    return jnp.sum(p["spins"] * (beta * around(p["spins"]) / 2 + field))


def sweep(key, p, beta, field):
    spins = p["spins"]
    for own, colour in zip(jax.random.split(key), (BLACK, ~BLACK), strict=True):
        up = jax.random.bernoulli(own, jax.nn.sigmoid(2 * (beta * around(spins) + field)))
        spins = jnp.where(colour, 2 * up - 1, spins)
    return spins


@pytest.mark.slow
@pytest.mark.parametrize(
    ("density", "beta", "field", "warns"),
    [
        (logdensity, 0.55, 0.0, True),
        (None, 0.55, 0.0, True),
        (logdensity, 0.55, 0.2, False),
        (None, 0.2, 0.0, False),
    ],
)
def test_an_ising_lattice_warns_if_it_misses_its_other_phase(density, beta, field, warns):
    start, method = {"spins": np.ones((12, 12), np.int32)}, sx.mcmc.Gibbs({"spins": sweep})
    fit = quietly(sx.sample, density, start, args=(beta, field), method=method, chains=256, key=0)
    assert any("began at one point" in each.message for each in fit.warnings) == warns
