import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx


def misfit(means, group):
    return jnp.sum((means[group] - jnp.arange(3)) ** 2)


@pytest.mark.parametrize("convert", [np.array, jnp.array, list, np.uint8])
def test_labels_counted_from_one_are_refused_also_as_new_data(convert):
    fine = sx.minimize(misfit, np.zeros(3), args=(convert([2, 0, 1]),))
    np.testing.assert_allclose(fine.x, [1, 2, 0], atol=1e-6)
    with pytest.raises(ValueError, match="index 3, from args, along an axis of length 3"):
        sx.minimize(misfit, np.zeros(3), args=(convert([1, 2, 3]),))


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
