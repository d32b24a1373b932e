import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from stochax._core.inputs.keys import as_key, nth_key
from stochax._core.running.noise import Uniforms, _normal_quantile, normal_like, random_words, split


@pytest.fixture(scope="module")
def table():
    """A row for each of a chain's keys, with all that a kernel may draw from it, made uniform."""

    def row(index):
        key = nth_key(jax.random.key(0), index)
        normals = [normal_like(each, jnp.zeros(4)) for each in (key, *split(key))]
        normals.append(jax.random.normal(key, (2,)))
        uniforms = Uniforms.of(key).at(jnp.arange(18))
        return jnp.append(jax.scipy.stats.norm.cdf(jnp.concatenate(normals)), uniforms)

    return np.asarray(jax.jit(jax.vmap(row))(jnp.arange(40_000)))


def test_cheap_uniforms_are_uniform(table):
    assert stats.kstest(table.ravel(), "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("down", "across"), [(0, 1), (0, 2), (0, 4), (0, 14), (1, 0), (1, 1), (2, 0)]
)
def test_cheap_uniforms_are_independent_within_and_between_keys(table, down, across):
    cells = (table * 8).astype(int)
    pairs = 8 * cells + np.roll(cells, (down, across), axis=(0, 1))
    smallest = min(stats.chisquare(np.bincount(column, minlength=64)).pvalue for column in pairs.T)
    assert smallest > 1e-4 / table.shape[1]


@pytest.mark.slow
def test_cheap_normals_have_the_right_tails():
    draws = np.asarray(normal_like(jax.random.key(0), jnp.zeros(5_000_000)))
    edges = np.array([-np.inf, -4, -3, -2, -1, 0, 1, 2, 3, 4, np.inf])
    expected = len(draws) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > 1e-4


def test_the_normal_quantile_is_scipys_to_float32():
    odd = np.unique(np.geomspace(1, 2**23, 100_000).astype(int) | 1)
    x = np.concatenate([odd, 2**24 - odd, -odd]) * 2.0**-24
    found = jax.jit(_normal_quantile)(x.astype(np.float32))
    np.testing.assert_allclose(found, np.sqrt(2) * special.erfinv(x), rtol=1e-6)


@pytest.mark.parametrize("make", [int, np.int32, jnp.asarray, jax.random.key, jax.random.PRNGKey])
def test_all_styles_of_key_are_one_key(make):
    assert as_key(make(7)) == jax.random.key(7)
    assert jax.jit(as_key)(make(7)) == jax.random.key(7)


def test_the_unrolled_cipher_is_jaxs():
    key, counts = jax.random.key(7), np.append(np.zeros(6), np.arange(6)).astype(np.uint32)
    expected = threefry_2x32(jax.random.key_data(key), counts)
    np.testing.assert_array_equal(np.ravel(random_words(key, (2, 3))), expected)
