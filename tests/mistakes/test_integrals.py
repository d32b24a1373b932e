"""The benchmark's integrals in float32."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from benchmarks.integrands import ENTANGLED, GENZ
from tests.support import SIGMAS, quietly


@pytest.mark.audit
def test_quiet_intervals_hold_in_float32():
    covered = []
    for family in (GENZ | ENTANGLED).values():
        f = functools.partial(family.f, jnp)
        for seed in range(20):
            args = family.instance(10, seed)
            estimate = quietly(sx.integrate, f, np.zeros(10), 1, args=args, key=seed, n=2**16)
            low, high = estimate.interval
            covered += [low <= family.exact(*args) <= high] * (not estimate.warnings)
    assert len(covered) >= 20 * len(GENZ)
    assert np.mean(covered) > 0.95 - SIGMAS * np.sqrt(0.95 * 0.05 / len(covered))
