"""The words of users stay distinct, and stay text."""

import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import stochax as sx
from stochax._core.trees.labels import Labels
from stochax._core.trees.layout import Layout
from tests.support import normal, quietly

NAME = "cost_$_a_$"
SIMPLY = {"method": sx.integration.MonteCarlo(), "n": 1000, "key": 0}


def logdensity(p):
    return sum(map(normal, jax.tree.leaves(p)))


def sample(init, **labels):
    method = sx.mcmc.RandomWalk(1.0)
    return quietly(sx.sample, logdensity, init, key=0, method=method, draws=20, **labels)


def test_generated_names_and_labels_never_collide():
    words = ["".join(x) for n in (1, 2, 3) for x in itertools.product("0,[]_", repeat=n)]
    rng = np.random.default_rng(0)
    for _ in range(20):
        coords = {axis: rng.choice(words[:30], 20, replace=False) for axis in "uv"}
        point = {"b" + word: np.zeros(rng.integers(1, 3, rng.integers(3))) for word in words[::2]}
        layout = Layout.of(point | {"b": np.zeros(2), "m": np.zeros((20, 20))})
        vars(layout)["labels"] = Labels({"m": ("u", "v")}, coords)
        assert len({layout.label(index) for index in range(layout.size)}) == layout.size


def test_no_column_is_lost():
    init = {"b": np.zeros(2), "b[0]": 0.0, "m": np.zeros((2, 2))}
    fit = sample(init, dims={"m": ["u", "v"]}, coords={"u": ["a,b", "a"], "v": ["c", "b,c"]})
    frame = fit.to_pandas()
    names = ["b[0]", "b[1]", "b[0]_", "m[a,b,c]", "m[a,b,b,c]", "m[a,c]", "m[a,b,c]_"]
    assert list(frame) == list(fit.summary().names) == names
    np.testing.assert_array_equal(frame["b[0]_"], fit.draws["b[0]"].ravel())
    np.testing.assert_array_equal(frame["m[a,b,c]_"], fit.draws["m"][..., 1, 1].ravel())


@pytest.mark.parametrize(
    "draw",
    [
        lambda: sx.plot.path(sx.maximize(logdensity, {"$_b_$": 2.0, NAME: 1.0}, path=True)),
        lambda: sx.plot.convergence(sx.integrate(lambda x: {NAME: x}, 0, 1, **SIMPLY)),
        lambda: sx.plot.convergence(sample({NAME: 0.0})),
    ],
    ids=["path", "estimate", "chains"],
)
def test_dollars_in_a_name_are_no_formula(draw):
    figure = draw()
    figure.canvas.draw()
    assert NAME in figure.axes[0].get_ylabel().replace(r"\$", "$")
    plt.close(figure)
