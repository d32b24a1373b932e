import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from stochax._core.keys import Uniforms, as_key, nth_key


@pytest.fixture(scope="module")
def table():
    """Rows for consecutive keys, as in a chain: a normal draw's CDF, then the key's uniforms."""

    def row(index):
        key = nth_key(jax.random.key(0), index)
        first = jax.scipy.stats.norm.cdf(jax.random.normal(key))
        return jnp.append(first, jax.vmap(Uniforms.of(key).at)(jnp.arange(31)))

    return np.asarray(jax.jit(jax.vmap(row))(jnp.arange(40_000)))


def test_cheap_uniforms_are_uniform(table):
    assert stats.kstest(table.ravel(), "uniform").pvalue > 1e-4


@pytest.mark.parametrize(("down", "across"), [(0, 1), (0, 2), (0, 3), (1, 0), (1, 1), (2, 0)])
def test_cheap_uniforms_are_independent_within_and_between_keys(table, down, across):
    cells = (table * 8).astype(int)
    pairs = 8 * cells + np.roll(cells, (down, across), axis=(0, 1))
    smallest = min(stats.chisquare(np.bincount(column, minlength=64)).pvalue for column in pairs.T)
    assert smallest > 1e-4 / table.shape[1]


@pytest.mark.parametrize("make", [int, np.int32, jnp.asarray, jax.random.key, jax.random.PRNGKey])
def test_all_styles_of_key_are_one_key(make):
    assert as_key(make(7)) == jax.random.key(7)
    assert jax.jit(as_key)(make(7)) == jax.random.key(7)
