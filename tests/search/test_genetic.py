"""The genetic algorithm, on each kind of gene."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from benchmarks.landscapes import grid_tour, tour_length
from stochax.search import Genetic
from tests.optim.problems import Recorder, rosenbrock
from tests.support import quietly, warned


@pytest.mark.slow
@pytest.mark.float64
def test_the_best_member_never_worsens():
    def after(generations):
        method = Genetic(polish=False, restarts=0)
        return quietly(
            sx.minimize, rosenbrock, [3, 3, 3], method=method, key=0, max_steps=generations
        )

    results = [after(generations) for generations in range(1, 30)]
    best = [jax.vmap(rosenbrock)(result.population).min() for result in results]
    assert np.all(np.diff(best) <= 0)
    assert best[-1] < best[0] / 10
    np.testing.assert_allclose(best, [result.value for result in results], rtol=1e-12)


@pytest.mark.parametrize(("start", "genes"), [([False] * 16, None), ([0] * 16, "binary")])
@pytest.mark.float64
def test_a_knapsack_is_packed_as_by_trying_everything(start, genes):
    weights, worth = np.random.default_rng(0).integers(5, 60, (2, 16))

    def packed(take):
        return jnp.where(take @ weights <= 200, take @ worth, 0)

    result = sx.maximize(packed, start, method=Genetic(genes), key=0)
    assert result.x.dtype == np.asarray(start).dtype
    assert result.value == packed(np.array(list(itertools.product([0, 1], repeat=16)))).max()


@pytest.mark.slow
@pytest.mark.float64
def test_the_shortest_tour():
    method = Genetic("permutation")
    settings = {"args": (grid_tour(6, 6),), "method": method, "key": 0}
    result = quietly(sx.minimize, tour_length, jnp.arange(36), **settings)
    assert set(warned(result)) <= {"found_once"}
    assert sorted(result.x.tolist()) == list(range(36))
    assert result.value == pytest.approx(36)


@pytest.mark.slow
def test_every_child_of_permutations_is_one():
    recorder, settings = Recorder(tour_length), {"args": (grid_tour(2, 4),), "max_steps": 20}
    _, tours = recorder.run(
        sx.minimize, np.arange(8), method=Genetic("permutation"), key=0, **settings
    )
    assert len(np.unique(tours, axis=0)) > 300
    assert np.all(np.sort(tours) == np.arange(8))


@pytest.mark.slow
def test_the_users_operators_are_the_only_ones():
    def mutate(key, x):
        return x + 2 * jax.random.randint(key, x.shape, -1, 2)

    def crossover(key, a, b):
        return jnp.where(jax.random.bernoulli(key, shape=a.shape), a, b)

    recorder = Recorder(lambda x: jnp.sum((x - np.array([7.1, -30, 2.9])) ** 2))
    method = Genetic(mutate=mutate, crossover=crossover, restarts=0)
    result, points = recorder.run(sx.minimize, [0, 0, 0], method=method, bounds=(-10, 10), key=0)
    assert result.x.tolist() == [8, -10, 2]
    assert np.all((points % 2 == 0) & (np.abs(points) <= 10))
