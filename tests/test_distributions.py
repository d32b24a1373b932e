"""The named laws against SciPy's, far into their tails and in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from stochax.distributions import Exponential, Laplace, Normal, StudentT, TruncatedNormal, Uniform
from stochax.distributions._unit import Unit
from tests.support import SIGMAS, follows

INTERVALS = [
    (-1, 2),
    (0, np.inf),
    (5.5, 1e6),
    (-1e6, -5.5),
    (7.9, 9),
    (8.1, 9),
    (40, 41),
    (-np.inf, 3),
]
INTERVALS += [(-np.inf, -300), (1, 1.001), (-1e-3, 2e-3), (2, 2.01)]
INVERTIBLE = [
    (Normal, (1, 2), stats.norm(1, 2)),
    (Laplace, (1, 2), stats.laplace(1, 2)),
    (Exponential, (4,), stats.expon(0, 0.25)),
    (Uniform, (-1, 3), stats.uniform(-1, 4)),
    (TruncatedNormal, (3, 2, 1, 9), stats.truncnorm(-1, 3, 3, 2)),
    *((TruncatedNormal, (0, 1, *limits), stats.truncnorm(*limits)) for limits in INTERVALS),
]
LAWS = [*INVERTIBLE, *((StudentT, (df, 1, 2), stats.t(df, 1, 2)) for df in (1, 4.5, 1e6))]
U = np.array([1e-15, 1e-9, 1e-3, 0.2, 0.5, 0.7, 0.999, 1 - 1e-9])


@pytest.fixture
def dtype(x64):
    return np.float64 if x64 else np.float32


def each_of(laws):
    names = [f"{kind.__name__}{parameters}" for kind, parameters, _ in laws]
    return pytest.mark.parametrize(("kind", "parameters", "truth"), laws, ids=names)


@pytest.mark.slow
@each_of(LAWS)
def test_draws_and_densities_are_scipys(kind, parameters, truth, dtype):
    law = kind(*np.array(parameters, dtype))
    draws = law.sample(0, 20_000)
    assert draws.dtype == dtype
    assert follows(draws, truth.cdf)
    x = np.asarray(draws[:100], float)
    accuracy = 2e-4 if dtype == np.float32 else 1e-9  # the limits themselves are rounded
    np.testing.assert_allclose(law.log_prob(x), truth.logpdf(x), rtol=accuracy, atol=accuracy)
    assert law.log_prob(truth.support()[0] - 1) == -np.inf


@pytest.mark.slow
@each_of(INVERTIBLE)
def test_quantiles_keep_their_digits_in_both_tails(kind, parameters, truth, dtype):
    law, accuracy = kind(*np.array(parameters, dtype)), 3e-6 if dtype == np.float32 else 1e-8
    x = np.where(U < 0.9, truth.ppf(U), truth.isf(1 - U))
    np.testing.assert_allclose(law.quantile(U), x, rtol=accuracy, atol=accuracy * np.ptp(x[3:6]))
    np.testing.assert_allclose(law.cdf(x[3:6]), U[3:6], rtol=3000 * accuracy)
    np.testing.assert_array_equal(
        law.quantile([0, 1, 2]), np.array([*truth.support(), np.nan], dtype)
    )


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_far_truncated_normal_has_its_mean_in_float32(sign):
    draws = np.asarray(
        TruncatedNormal(0, 1, *sorted([sign * 5.5, sign * 1e6])).sample(0, 10**5), float
    )
    assert abs(draws.mean() - sign * 5.6714) < SIGMAS * draws.std() / 10**2.5 + 5e-5


@pytest.mark.slow
def test_the_extreme_uniforms_reach_far_and_stay_inside():
    words = np.array([0, 2**32 - 1], np.uint32)
    unit = Unit.of_words(jnp.asarray(words), jnp.asarray(words), np.dtype(np.float32))
    assert np.all((np.array(unit) > 0) & (np.array(unit) < 1))
    np.testing.assert_allclose(
        unit.normal(), stats.norm.ppf(2.0**-65) * np.array([1, -1]), rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "parameters", [(0.5, 2, -1, 3), (0, 1, 0, np.inf), (0, 1, -np.inf, -9), (0, 1, 2, 3)]
)
@pytest.mark.float64
def test_truncated_draws_have_the_derivatives_of_scipys_quantile(parameters):
    def truth(loc, scale, low, high):
        return stats.truncnorm.ppf(0.3, (low - loc) / scale, (high - loc) / scale, loc, scale)

    p = np.array(parameters, float)
    expected = [(truth(*p + step) - truth(*p - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    found = jax.grad(lambda p: TruncatedNormal(*p).quantile(0.3))(p)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_array_parameters_give_independent_entries():
    law = Normal([0, 10], [[1], [2], [3]])
    draws = law.sample(jax.random.PRNGKey(0), (5000,))
    assert draws.shape == law.log_prob(draws).shape == (5000, 3, 2)
    assert follows(((draws - law.loc) / law.scale).sum((1, 2)), stats.norm(0, 6**0.5).cdf)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Normal(0, 0), "scale must be positive"),
        (lambda: Laplace(np.nan, 1), "loc must be finite"),
        (lambda: Uniform(0, np.inf), "high must be finite"),
        (lambda: TruncatedNormal(0, 1, 2, 1), "low must be below high"),
        (lambda: Normal([0, 0], [1, 1, 1]), "must broadcast"),
        (lambda: Normal("0", 1), "loc must be a number"),
        (lambda: Normal().sample(0, 1e3), "Write shape=1000"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
