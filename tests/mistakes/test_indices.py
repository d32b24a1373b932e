"""Labels that do not fit the array that they index."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from tests.mistakes.verbs import VERBS, found
from tests.support import quietly, warned

LABELS = np.array([1, 2, 3, 3, 1, 2, 2])


def misfit(means, group):
    return jnp.sum((means[group] - jnp.arange(3)) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("convert", [np.array, jnp.array, list, np.uint8])
def test_labels_counted_from_one_are_refused_also_as_new_data(convert):
    fine = sx.minimize(misfit, np.zeros(3), args=(convert([2, 0, 1]),))
    np.testing.assert_allclose(fine.x, [1, 2, 0], atol=1e-6)
    with pytest.raises(ValueError, match=r"index 3, from args\[0\], along an axis of length 3"):
        sx.minimize(misfit, np.zeros(3), args=(convert([1, 2, 3]),))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lookup", "index"),
    [
        (lambda table, k: table[k], 3),
        (lambda table, k: table[k, 1], 3),
        (lambda table, k: table[k - 1, k + 1], 4),
        (lambda table, k: table[:, k - 6], -5),
    ],
)
def test_sample_refuses_them_on_any_axis(lookup, index):
    def logdensity(p, data):
        return -jnp.sum(lookup(p["table"], data["label"]) ** 2)

    with pytest.raises(ValueError, match=f"looks up index {index},"):
        sx.sample(logdensity, {"table": np.zeros((3, 4))}, args=({"label": [1, 2, 3]},), key=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "lookup",
    [
        lambda x, k: x[k - 1],
        lambda x, k: x[-k],
        lambda x, k: x[k % 3],
        lambda x, k: x.at[k].get(mode="fill", fill_value=0) + x[0],
    ],
)
def test_sound_lookups_pass(lookup):
    def f(x, k):
        return jnp.sum(lookup(x, k) ** 2) + x @ x

    assert sx.minimize(f, np.ones(3), args=([1, 2, 3],)).converged


def by_scan(x, k):
    return jax.lax.scan(lambda total, k: (total + x[k], None), 0.0, k)[0]


ROUTES = {
    "args": lambda x, k: x[k],
    "floats": lambda x, k: x[(1.0 * k).astype(int)],
    "column": lambda x, k: x[jnp.stack([0.5 * k, k], axis=1)[:, 1].astype(int)],
    "take": lambda x, k: jnp.take(x, k),
    "take_along_axis": lambda x, k: jnp.take_along_axis(x, k, 0),
    "vmap": lambda x, k: jax.vmap(lambda k: x[k])(k),
    "scan": by_scan,
    "fori": lambda x, k: jax.lax.fori_loop(0, 7, lambda i, s: s + x[jnp.asarray(k)[i]], 0.0),
    "jit": jax.jit(lambda x, k: jnp.exp(x)[k]),
    "one_hot": lambda x, k: jax.nn.one_hot(k, 3) @ x,
    "segment_sum": lambda x, k: jax.ops.segment_sum(jnp.ones(7), k, 3) * x,
}


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_by_any_route_from_args_or_captured(route):
    assert not found(route, np.zeros(3), LABELS - 1)
    assert not found(lambda x: route(x, LABELS - 1), np.zeros(3))
    with pytest.raises(ValueError, match="index 3"):
        found(route, np.zeros(3), LABELS)
    with pytest.raises(ValueError, match="index 3"):
        found(lambda x: route(x, LABELS), np.zeros(3))


@pytest.mark.slow
@pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)
def test_in_every_verb(verb):
    with pytest.raises(ValueError, match=r"test_indices.py:\d+\) looks up index 3"):
        verb(lambda x: (x * jnp.arange(3.0))[LABELS].sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    "masked",
    [
        lambda x, k: jnp.where(k < 3, x[k], 0),
        lambda x, k: (k < 3) * x[k],
        lambda x, k: x.at[k].get(mode="clip"),
        lambda x, k: jnp.where(k > 1, x[k - 2], 0),
        lambda x, k: x[jnp.arange(3) - 1],
        lambda x, k: x[k - 1] - x[-1],
    ],
)
def test_masked_padding_and_neighbours_are_quiet(masked):
    assert not found(masked, np.zeros(3), LABELS)


@pytest.mark.slow
def test_minus_one_for_missing_warns():
    group, y = np.array([0, 0, 1, 1, 2, 2, -1, -1]), np.array([1.0, 1, 2, 2, 3, 3, 0, 0])
    fit = quietly(sx.least_squares, lambda x, k: x[k] - y, np.zeros(3), args=(group,))
    assert "index -1, from args[0], which takes the last entry" in warned(fit)["negative_index"]
    masked = sx.least_squares(lambda x, k: (k >= 0) * (x[k] - y), np.zeros(3), args=(group,))
    np.testing.assert_allclose(masked.x, [1, 2, 3], rtol=1e-5)


def test_a_clamp_that_may_be_meant_only_warns():
    def binned(p, x):
        return p * jnp.array([1.0, 2.0, 4.0])[(3 * x).astype(int)]

    assert list(found(binned, 0.0, np.linspace(0, 1, 10))) == ["index_out_of_range"]
