"""Simulated annealing: the law at a fixed temperature, schedules, kernels and discrete states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import stochax as sx
from benchmarks.landscapes import grid_tour, reverse_segment, tour_length
from stochax.mcmc import HMC, MALA, NUTS, Gibbs, RandomWalk, Slice
from stochax.search import SimulatedAnnealing
from tests.optim.problems import Recorder
from tests.support import quietly

GRID = np.linspace(-3, 3, 6001)
CHAINS = 4000


def wells(x):
    return (x**2 - 1) ** 2 + x / 4


def chains_after(stages, **settings):
    method = SimulatedAnnealing(chains=CHAINS, restarts=0, polish=False, **settings)
    limits = {"max_steps": stages + 1, "max_evaluations": 10**8, "bounds": (-3, 3)}
    return quietly(sx.minimize, lambda x: wells(x), 0.0, method=method, key=0, **limits).population


def fit_to_boltzmann(positions, temperature):
    mass = np.cumsum(np.exp(-wells(GRID) / temperature))
    return scipy.stats.kstest(positions, lambda x: np.interp(x, GRID, mass / mass[-1])).pvalue


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "temperature"),
    [
        ({"schedule": lambda k: 0.5}, 0.5),
        ({"schedule": lambda k: 0.5, "kernel": RandomWalk(1.0)}, 0.5),
        ({"temperature": 4.0, "cooling": 0.5, "kernel": RandomWalk(1.0)}, 4 * 0.5**3),
        (
            {"temperature": 1.0, "schedule": "logarithmic", "kernel": RandomWalk(1.0)},
            1 / np.log2(5),
        ),
    ],
    ids=["default moves", "fixed", "geometric", "logarithmic"],
)
def test_chains_sample_the_law_of_their_temperature(settings, temperature):
    positions = chains_after(4, steps=200, resample=False, **settings)
    assert fit_to_boltzmann(positions, temperature) > 1e-5
    assert fit_to_boltzmann(positions, 2 * temperature) < 1e-5


@pytest.mark.slow
def test_a_broken_acceptance_ratio_fails_that_test(monkeypatch):
    def broken(key, here, there, log_ratio):
        return sx.mcmc.metropolis(key, here, there, log_ratio / 4)

    monkeypatch.setattr("stochax.mcmc._kernels.random_walk.metropolis", broken)
    positions = chains_after(4, steps=201, resample=False, schedule=lambda k: 0.5)
    assert fit_to_boltzmann(positions, 0.5) < 1e-5


def test_the_mass_gathers_at_the_optimum():
    positions = chains_after(30, steps=10, temperature=2.0, cooling=0.7, kernel=MALA())
    assert np.abs(positions - GRID[wells(GRID).argmin()]).max() < 0.03


def two_wells(x):
    return wells(x[0]) + 10 * (x[1] - x[0]) ** 2


@pytest.mark.audit
@pytest.mark.parametrize("kernel", [RandomWalk(), MALA(), HMC(), NUTS(), Slice()], ids=str)
def test_any_kernel_anneals_within_the_budget(kernel):
    method, recorder = SimulatedAnnealing(kernel, polish=False, restarts=0), Recorder(two_wells)
    result, points = recorder.run(sx.minimize, [1, 1], method=method, key=0, max_evaluations=8000)
    assert len(points) <= 8000
    assert len(points) == result.num_evaluations
    np.testing.assert_allclose(result.x, GRID[wells(GRID).argmin()], atol=1e-3)


@pytest.mark.slow
def test_a_gibbs_sweep_anneals_integers_beside_reals():
    def f(p):
        return (p["n"] - 6.8) ** 2 + (p["x"] - p["n"] / 2) ** 2

    hop = sx.mcmc.MetropolisHastings(lambda key, n: n + jax.random.randint(key, (), -2, 3))
    method = SimulatedAnnealing(Gibbs({"n": hop, "x": RandomWalk()}))
    result = sx.minimize(f, {"n": 0, "x": 0.0}, method=method, key=0)
    assert (result.x["n"], result.x["n"].dtype.kind) == (7, "i")
    assert result.x["x"] == pytest.approx(3.5, abs=1e-5)


@pytest.mark.slow
def test_the_shortest_tour():
    method = SimulatedAnnealing(reverse_segment)
    result = sx.minimize(tour_length, jnp.arange(36), args=(grid_tour(6, 6),), method=method, key=0)
    assert sorted(result.x.tolist()) == list(range(36))
    assert result.value == pytest.approx(36)
