"""What a search spends on an easy problem, in float32."""

import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from stochax.search import CMAES, Genetic, SimulatedAnnealing


def bowl(x, centre, constant):
    return jnp.sum(np.linspace(1, 10, len(x)) * (x - centre) ** 2) + constant


def check_costs(method, centre):
    """A constant of 1 rounds off the last digits of the values, which may save a little."""
    settings = {"method": method, "key": 0, "max_evaluations": 10**6}
    bare, raised = (sx.minimize(bowl, centre - 1, args=(centre, c), **settings) for c in (0.0, 1.0))
    print(type(method).__name__, len(centre), bare.num_evaluations, raised.num_evaluations)
    np.testing.assert_allclose(bare.x, centre, atol=1e-4)
    assert bare.num_evaluations < 1.4 * raised.num_evaluations


@pytest.mark.slow
@pytest.mark.parametrize("centre", [[1.0], [0.0], [0.0, 1.0, 30.0]], ids=str)
def test_a_minimum_of_zero_costs_cmaes_no_more(centre):
    check_costs(CMAES(), np.resize(centre, 30))


@pytest.mark.audit
@pytest.mark.parametrize(
    ("method", "size"),
    [(CMAES(), 200), (CMAES(polish=False), 30), (Genetic(), 5), (SimulatedAnnealing(), 5)],
)
def test_a_minimum_of_zero_costs_no_search_more(method, size):
    check_costs(method, np.ones(size))


def rastrigin(x):
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


def check_annealing(kernel, keys):
    method = SimulatedAnnealing(kernel)
    for key in keys:
        result = sx.minimize(rastrigin, [3, 3], bounds=(-5, 5), method=method, key=key)
        assert (result.value < 1e-4, result.warnings) == (True, []), key


@pytest.mark.slow
def test_annealing_with_mala_is_right_and_quiet():
    check_annealing(sx.mcmc.MALA(), range(5))


@pytest.mark.audit
@pytest.mark.parametrize("kernel", [sx.mcmc.MALA(), sx.mcmc.HMC()], ids=["MALA", "HMC"])
def test_annealing_is_right_and_quiet_on_many_keys(kernel, x64):
    check_annealing(kernel, range(100, 140))
