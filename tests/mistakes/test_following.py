"""The audit's own arithmetic against JAX's, and its silence on sound functions of many kinds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from jax.experimental.ode import odeint
from jax.scipy import special, stats

from stochax._core.auditing.following import Source, Value, follow
from tests.mistakes.verbs import found

TABLE = np.arange(24.0).reshape(2, 3, 4)
K = np.array([1, 0, 1, 1, 0])
X = np.linspace(0.1, 2, 5)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, k: t[k],
        lambda t, k: t[:, k, 1:3],
        lambda t, k: t[k[:, None], :, k - 2],
        lambda t, k: jax.vmap(lambda row, k: row[k])(t, k[:2]),
        lambda t, k: jnp.take_along_axis(t[0], k[:3, None], 1),
        lambda t, k: t[k[0], ::-1, ::2].T.reshape(-1),
        lambda t, k: jnp.concatenate(jnp.split(t, 2, axis=2), axis=1).sum(1),
        lambda t, k: jnp.einsum("abc,adc->abd", t.astype(int), t.astype(int)),
        lambda t, k: jnp.where(k > 0, (-7 * k) // 2, (k - 8) % 3).cumsum(),
    ],
)
def test_data_are_followed_as_jax_computes_them(function):
    inputs = [Value(x.shape, x, frozenset([Source("data")])) for x in (TABLE, K)]
    (result,) = follow(jax.make_jaxpr(function)(TABLE, K), inputs, [])
    np.testing.assert_array_equal(result.array, function(jnp.array(TABLE), jnp.array(K)))


SOUND = {
    "ode": lambda p, x, k: odeint(lambda y, t: -p[0] * y, p[1], x),
    "while": lambda p, x, k: lax.while_loop(lambda s: s < x[-1], lambda s: s + 1, p[0]),
    "switch": lambda p, x, k: lax.switch(k[0], [jnp.sin, jnp.cos], p),
    "scan": lambda p, x, k: lax.scan(lambda s, row: (s * row[0] + p[row[1]], s), p[0], (x, k))[1],
    "associative_scan": lambda p, x, k: lax.associative_scan(jnp.add, p[k] * x),
    "interp": lambda p, x, k: jnp.interp(3 * x - 1, x[:2], p),
    "searchsorted": lambda p, x, k: p[0] * jnp.searchsorted(x, 2 * x),
    "sort": lambda p, x, k: jnp.sort(p[k] * x) + jnp.median(x) + x[jnp.argsort(k)],
    "triangle": lambda p, x, k: jnp.zeros((2, 2)).at[jnp.tril_indices(2)].set(p[k[:3]]),
    "unique": lambda p, x, k: p[jnp.unique(k, size=2)] + jnp.bincount(k, length=2),
    "histogram": lambda p, x, k: p[0] * jnp.histogram(x, 3)[0],
    "roll": lambda p, x, k: jnp.roll(p[k], k[0]) + jnp.pad(p, (1, 2), "wrap") + jnp.diff(x)[0],
    "repeat": lambda p, x, k: jnp.repeat(p, k[:2] + 2, total_repeat_length=5),
    "process": lambda p, x, k: stats.multivariate_normal.logpdf(
        x, 0 * x, jnp.exp(-p[0] * (x[:, None] - x) ** 2) + jnp.eye(5)
    ),
    "solve": lambda p, x, k: jnp.linalg.slogdet(jnp.outer(x, p[k]) + jnp.eye(5))[1],
    "expm": lambda p, x, k: jax.scipy.linalg.expm(jnp.outer(p, x[:2])),
    "fft": lambda p, x, k: jnp.abs(jnp.fft.fft(p[k] * x)) + jnp.convolve(x, p, "same"),
    "special": lambda p, x, k: special.betainc(p[0], x, 0.3) + special.log_ndtr(x * p[1]),
    "laws": lambda p, x, k: stats.binom.logpmf(k, 3, p[0]) + stats.t.logpdf(x, 4, p[1]),
    "random": lambda p, x, k: p[jax.random.permutation(jax.random.key(0), k)] + noise(k[0]),
    "gradient": lambda p, x, k: jax.grad(lambda p: jnp.sum(p[k] ** 2 * x))(p),
    "checkpoint": lambda p, x, k: jax.checkpoint(lambda p: jax.nn.relu(p[k]))(p),
    "sparse": lambda p, x, k: sparse.BCOO.fromdense(jnp.outer(x, x[:2]), nse=12) @ p,
    "empty": lambda p, x, k: p[k[:0]].sum() + x[:0].sum(),
}


def noise(seed):
    return jax.random.gamma(jax.random.key(seed), 2.0) + jax.random.poisson(jax.random.key(1), 3.0)


@pytest.mark.slow
@pytest.mark.parametrize("sound", SOUND.values(), ids=SOUND)
def test_sound_functions_are_quiet_and_are_still_audited(sound, x64):
    def total(p, x, k):
        return jnp.sum(sound(p, x, k))

    point = jnp.ones(2)
    assert not found(total, point, X, K, name="logdensity")
    with pytest.raises(ValueError, match="index 2"):
        found(lambda p, x, k: total(p, x, k) + p[k + 1].sum(), point, X, K, name="logdensity")
