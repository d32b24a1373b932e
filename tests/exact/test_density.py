"""`from_density` meets its stated error, or says that it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import stochax as sx
from stochax.exact import from_density
from tests.support import assert_moments, follows, quietly, warned

INF = np.inf
TAILS = np.geomspace(1e-13, 0.5, 2000)
U = np.concatenate([TAILS, np.linspace(0, 1, 30_001)[1:-1], 1 - TAILS])


def gamma(x, shape):
    return (shape - 1) * jnp.log(x) - x


def student(x, df):
    return -(df + 1) / 2 * jnp.log1p(x**2 / df)


def beta(x, a, b):
    return (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x)


def mixture(x, share, loc, scale):
    return jnp.logaddexp(
        jnp.log1p(-share) + norm.logpdf(x), jnp.log(share) + norm.logpdf(x, loc, scale)
    )


def mixture_cdf(share, loc, scale):
    return lambda x: (1 - share) * stats.norm.cdf(x) + share * stats.norm.cdf(x, loc, scale)


MIXTURES = [(0.3, 1000, 1), (0.01, 2.345, 1e-3), (1e-6, -30, 0.1), (0.5, 0, 1e6)]
CASES = {
    **{f"gamma {a}": (gamma, 0, INF, (a,), stats.gamma(a).cdf) for a in (0.1, 0.5, 1, 3, 1000)},
    **{f"student {df}": (student, -INF, INF, (df,), stats.t(df).cdf) for df in (0.5, 1, 3, 30)},
    **{f"beta {p}": (beta, 0, 1, p, stats.beta(*p).cdf) for p in [(2, 30), (0.3, 4), (200, 1.5)]},
    **{
        f"normal {p}": (norm.logpdf, -INF, INF, p, stats.norm(*p).cdf)
        for p in [(1e4, 1), (0, 1e-40)]
    },
    **{f"mixture {p}": (mixture, -INF, INF, p, mixture_cdf(*p)) for p in MIXTURES},
    "far tail": (norm.logpdf, 30, 31, (0, 1), stats.truncnorm(30, 31).cdf),
    "kink": (lambda x: 800 - jnp.abs(x - 0.7), -INF, INF, (), stats.laplace(0.7).cdf),
    "gap": (
        lambda x: jnp.where(jnp.abs(jnp.abs(x) - 1.2) < 0.5, 0, -INF),
        *(-INF, 5, ()),
        lambda x: (stats.uniform.cdf(x, -1.7) + stats.uniform.cdf(x, 0.7)) / 2,
    ),
    "waves": (
        lambda x: jnp.log1p(jnp.cos(40 * x)),
        *(0, 2 * np.pi, ()),
        lambda x: (x + np.sin(40 * x) / 40) / (2 * np.pi),
    ),
}


def built(name):
    logdensity, lower, upper, args, cdf = CASES[name]
    return from_density(logdensity, lower, upper, args=tuple(map(float, args))), cdf


@pytest.mark.parametrize("name", CASES)
@pytest.mark.float64
def test_the_error_in_u_is_within_what_is_stated(name):
    law, cdf = built(name)
    x = np.asarray(law.quantile(U))
    assert np.abs(cdf(x) - U).max() <= law.error <= 1e-10
    assert np.abs(law.cdf(x[::50]) - cdf(x[::50])).max() < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma 0.5", "gamma 3", "student 1", "beta (2, 30)", "gap"])
def test_float32_does_as_well_as_it_can(name):
    law, cdf = built(name)
    assert np.abs(cdf(np.asarray(law.quantile(U), float)) - U).max() <= law.error <= 1e-5
    assert law.sample(0, 3).dtype == np.float32


@pytest.mark.float64
def test_tails_have_relative_accuracy_and_the_integral_is_found():
    law, _ = built("gamma 3")
    np.testing.assert_allclose(
        stats.gamma.sf(law.quantile(1 - TAILS), 3), 1 - (1 - TAILS), rtol=2e-5
    )
    assert law.log_evidence == pytest.approx(special.gammaln(3), abs=1e-11)
    assert follows(law.sample(0, 10**5), stats.gamma(3).cdf)


@pytest.mark.parametrize(
    ("logdensity", "limits", "args", "truth"),
    [
        (beta, (0, 1), (0.5, 0.3), stats.beta(0.5, 0.3)),
        (norm.logpdf, (), (1e12, 1.0), stats.norm(1e12)),
    ],
)
def test_an_error_that_floats_cannot_meet_is_stated(logdensity, limits, args, truth):
    law = quietly(from_density, logdensity, *limits, args=args)
    assert list(warned(law)) == ["inexact"]
    assert law.error / 100 < np.abs(truth.cdf(law.quantile(U)) - U).max() < law.error


def test_nan_where_there_could_be_mass_warns():
    law = quietly(from_density, lambda x: jnp.where(x < 1, -(x**2) / 2, jnp.nan))
    assert list(warned(law)) == ["invalid_density"]
    assert follows(law.sample(0, 5000), stats.truncnorm(-INF, 1).cdf)


@pytest.mark.slow
def test_derivatives_reach_limits_and_captured_values(x64):
    def quantile(p):
        return from_density(lambda x: gamma(x - p[1], p[0]), p[1], INF).quantile(0.8)

    slope = np.diff(stats.gamma.ppf(0.8, [0.7 - 1e-5, 0.7 + 1e-5]))[0] / 2e-5
    if x64:
        np.testing.assert_allclose(jax.grad(quantile)(np.array([0.7, 0.0])), [slope, 1], rtol=1e-6)
        return
    with pytest.warns(sx.StochaxWarning, match="pole at a limit"):
        jax.grad(quantile)(np.array([0.7, 0.0]))
    assert jax.grad(quantile)(np.array([2.0, 0.0]))[1] == pytest.approx(1, rel=1e-4)


def test_the_law_is_a_proposal_for_a_chain():
    proposal = from_density(student, args=(3.0,))
    fit = sx.sample(norm.logpdf, 0.0, key=0, method=sx.mcmc.Independence(proposal))
    assert_moments(fit.draws, 0, 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: from_density(lambda x: 0.0 * x), "no finite integral"),
        (lambda: from_density(lambda x: -jnp.log(x), 0, 1), "no finite integral"),
        (lambda: from_density(lambda x: x**2 / 2), "no finite integral"),
        (lambda: from_density(lambda x: jnp.nan * x), "NaN in the data"),
        (lambda: from_density(lambda x: jnp.array([x, x])), "must return a scalar"),
        (
            lambda: jax.jit(lambda a: from_density(gamma, 0, INF, args=(a,)))(2.0),
            "cannot run under jit",
        ),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
