"""A search can be watched."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import stochax as sx
from stochax.search import CMAES, Genetic, SimulatedAnnealing
from stochax.search._history import Reel, Scene
from tests.support import assert_share, quietly


def wavy(p):
    return p["x"] ** 2 + 9 * jnp.cos(3 * p["x"] - 1) + p["y"] ** 2


def test_one_chain_of_annealing_is_kept_step_by_step():
    settings = {"chains": 1, "steps": 1, "restarts": 0, "polish": False}
    method = SimulatedAnnealing(sx.mcmc.RandomWalk(1.0), 20.0, cooling=0.999, **settings)
    limits = {"max_steps": 2000, "path": True, "key": 0}
    result = quietly(sx.minimize, wavy, {"x": 8.0, "y": 0.0}, method=method, **limits)
    history = result.history
    assert history.steps.tolist() == [*range(1, 2001)]
    np.testing.assert_allclose(history.temperature[1:], 20 * 0.999 ** np.arange(1999), rtol=1e-3)
    np.testing.assert_allclose(history.values, wavy(history.states), atol=1e-3)
    np.testing.assert_allclose(
        np.minimum.accumulate(history.values[:, 0]), result.path_values[1:], atol=1e-3
    )
    assert (np.diff(history.values[:, 0]) > 0.1).sum() > 100  # it climbs, as the best point cannot
    assert_share(np.diff(history.states["x"][:, 0]) != 0, history.acceptance[1:].mean())


@pytest.mark.slow
@pytest.mark.parametrize("method", [SimulatedAnnealing(), Genetic(), CMAES()], ids=repr)
def test_each_search_has_its_members_and_a_plot(method):
    settings = {"method": method, "key": 0, "path": True}
    result = sx.maximize(lambda p: -wavy(p), {"y": 1.0, "x": 8.0}, **settings)
    history = result.history
    assert len(history.steps) == result.num_steps
    known = np.isfinite(history.values)
    np.testing.assert_allclose(history.values[known], -wavy(history.states)[known], 1e-3, 1e-3)
    assert not (np.abs(history.acceptance - 0.5) > 0.5).any()
    extra = {SimulatedAnnealing: ["temperature", "acceptance"], Genetic: ["acceptance"], CMAES: []}
    labels = [panel.get_ylabel() for panel in sx.plot.history(result).axes]
    assert labels == ["value", "y", "x", *extra[type(method)]]
    plt.close()


@pytest.mark.slow
def test_under_jit_the_history_is_the_same_with_padding():
    def run(start):
        settings = {"key": 0, "path": True, "max_steps": 200}
        return quietly(sx.minimize, jnp.square, start, method=CMAES(restarts=0), **settings).history

    eager, traced = run(3.0), jax.jit(run)(3.0)
    count = len(eager.steps)
    assert traced.steps.tolist() == [*eager.steps, *[-1] * (201 - count)]
    np.testing.assert_allclose(traced.states[:10], eager.states[:10], 1e-3, 1e-5)


@pytest.mark.parametrize(
    ("length", "steps"),
    [(1, [1]), (7, [*range(1, 8)]), (9, [1, 3, 5, 7, 9]), (100, [*range(1, 100, 16)])],
)
def test_a_long_run_is_thinned_evenly(length, steps):
    def note(step, reel):
        return reel.noted(jnp.int32(step), Scene(jnp.full((3, 2), step), jnp.full(3, step)))

    history = jax.lax.fori_loop(0, length, note, Reel.blank(3, jnp.zeros(2), 7)).history(1, np.copy)
    assert history.steps.tolist() == steps
    assert (history.values == history.steps[:, None] - 1).all()


def test_its_size_is_bounded():
    reel = jax.eval_shape(lambda: Reel.blank(200, jnp.zeros(5000), 2**31))
    assert sum(leaf.size for leaf in jax.tree.leaves(reel)) < 1.01 * 2**21


def test_a_descent_has_none():
    result = sx.minimize(jnp.square, 1.0, path=True)
    assert result.history is None
    with pytest.raises(ValueError, match=r"sx\.plot\.path"):
        sx.plot.history(result)
