"""A sparse matrix is recovered from its products, and factorised as NumPy would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from stochax._sparse.cholesky import Sparsity
from stochax._sparse.colouring import Colouring
from stochax._sparse.elimination import eliminate
from stochax._sparse.pattern import pattern_of


def band(size, width=1):
    return sum(sparse.eye_array(size, k=k) for k in range(1, width + 1))


def lattice(side):
    one = sparse.eye_array(side)
    return sparse.kron(band(side), one) + sparse.kron(one, band(side))


def matrix_on(links, border, rng):
    """A positive definite matrix in wild units, with these links and some dense rows."""
    size = links.shape[0] + border
    links = sparse.vstack([links, np.ones((border, links.shape[1]))])
    links = sparse.hstack([links, sparse.csr_array((size, border))]).tocsr()
    links.eliminate_zeros()
    links.data = rng.uniform(0.1, 1, links.nnz) * rng.choice([-1, 1], links.nnz)
    matrix = links + links.T
    units = sparse.diags_array(10 ** rng.uniform(-2, 2, size))
    return (units @ (matrix + sparse.diags_array(abs(matrix).sum(1) + 1)) @ units).tocsr()


@given(st.integers(1, 400), st.floats(0, 6), st.integers(0, 5), st.integers(0, 99))
def test_a_pattern_is_recovered_and_its_colours_show_every_entry(size, degree, border, seed):
    rng = np.random.default_rng(seed)
    links = sparse.coo_array(rng.random((size, size)) < degree / size, dtype=float)
    matrix = matrix_on(links, border, rng)
    pattern = pattern_of([lambda vectors: vectors @ matrix], size + border, 5000)
    assert (pattern != matrix.astype(bool)).nnz == 0
    colouring, (rows, columns) = Colouring.of(pattern), pattern.nonzero()
    products = (colouring.colours == np.arange(colouring.count)[:, None]) @ matrix
    found = products.ravel()[colouring.places(rows, columns)]
    np.testing.assert_allclose(found, matrix[rows, columns], rtol=1e-12)


def test_a_long_chain_takes_few_products_colours_and_levels():
    matrix, used = matrix_on(band(20_000), 2, np.random.default_rng(0)), []
    pattern = pattern_of([lambda v: used.append(len(v)) or v @ matrix], 20_002, 5000)
    assert sum(used) < 150
    assert Colouring.of(pattern).count == 5
    assert len(eliminate(pattern, np.inf).levels) < 20


def test_what_is_too_dense_or_not_finite_is_given_up():
    dense = np.random.default_rng(0).normal(size=(600, 600))
    assert pattern_of([lambda vectors: vectors @ (dense + dense.T)], 600, 200) is None
    assert pattern_of([lambda vectors: vectors * np.nan], 600, 200) is None
    assert eliminate(sparse.csr_array(dense != 0), 1e5) is None


@pytest.mark.float64
@pytest.mark.parametrize(
    ("links", "border"),
    [(sparse.kron(sparse.eye_array(200), band(3, 2)), 0), (lattice(20), 3), (band(4), 0)],
    ids=["blocks", "lattice with a border", "dense"],
)
def test_the_factor_agrees_with_numpy(links, border):
    rng = np.random.default_rng(0)
    matrix = matrix_on(links, border, rng)
    pattern, dense = matrix.astype(bool), matrix.toarray()
    sparsity = Sparsity.of(pattern, Colouring.of(pattern), eliminate(pattern, np.inf))
    v, shift = rng.normal(size=len(dense)), np.diag(dense) / 3

    @jax.jit
    def run(sparsity, shift):
        factor = sparsity.factor(sparsity.measured(lambda x: jnp.dot(dense, x), float, 4), shift)
        back = factor.whiten(sparsity, factor.colour(sparsity, jnp.asarray(v)))
        return factor.log_det, factor.solve(sparsity, jnp.asarray(v)), back

    log_det, solved, back = run(sparsity, shift)
    assert 2 * log_det == pytest.approx(np.linalg.slogdet(dense + np.diag(shift))[1])
    np.testing.assert_allclose(solved, np.linalg.solve(dense + np.diag(shift), v), rtol=1e-7)
    np.testing.assert_allclose(back, v, atol=1e-10)
    assert np.isnan(run(sparsity, -4 * shift)[0])
