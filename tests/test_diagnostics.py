import arviz
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import lfilter

from stochax import diagnostics
from tests.support import SIGMAS, mcse


def ar1(rho, shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    return lfilter([1], [1, -rho], noise, axis=1)


def with_rejections(draws):
    """Repeat values, as a Metropolis chain does."""
    moved = np.random.default_rng(1).random(draws.shape) < 0.3
    latest = np.maximum.accumulate(np.where(moved, np.arange(draws.shape[1]), 0), axis=1)
    return np.take_along_axis(draws, latest, axis=1)


SERIES = {
    "independent": ar1(0, (4, 1000)),
    "sticky": ar1(0.95, (4, 1000)),
    "antithetic": ar1(-0.8, (4, 500)),
    "odd length": ar1(0.5, (3, 101)),
    "short": ar1(0.2, (2, 7)),
    "many chains": ar1(0.3, (50, 120)),
    "apart": ar1(0.3, (4, 200)) + np.arange(4)[:, None],
    "unequal spread": ar1(0, (4, 200)) * np.array([[1], [1], [1], [5]]),
    "heavy tails": ar1(0.5, (4, 400)) / ar1(0, (4, 400), seed=1),
    "discrete": np.round(ar1(0.7, (4, 300))),
    "rejections": with_rejections(ar1(0, (4, 600))),
}


def assert_equals_arviz(draws):
    pairs = [
        (diagnostics.rhat(draws), arviz.rhat(draws)),
        (diagnostics.ess(draws), arviz.ess(draws, method="bulk")),
        (diagnostics.ess(draws, "mean"), arviz.ess(draws, method="mean")),
        (diagnostics.ess(draws, "tail"), arviz.ess(draws, method="tail", prob=(0.05, 0.95))),
        (diagnostics.mcse(draws), mcse(draws)),
    ]
    ours, theirs = zip(*pairs, strict=True)
    np.testing.assert_allclose(ours, [float(value) for value in theirs], rtol=1e-6)


@pytest.mark.parametrize("name", SERIES)
def test_equal_to_arviz(name):
    assert_equals_arviz(SERIES[name])


@given(st.integers(1, 5), st.integers(4, 80), st.floats(-0.95, 0.99), st.integers(0, 1000))
def test_equal_to_arviz_at_any_size(chains, length, rho, seed):
    assert_equals_arviz(ar1(rho, (chains, length), seed))


def test_autocorrelation_and_bfmi_equal_arviz():
    draws = SERIES["sticky"]
    if arviz.__version__.startswith("0."):
        correlation, fraction = arviz.autocorr(draws), arviz.bfmi(draws)
    else:
        from arviz_stats.base import array_stats

        correlation, fraction = array_stats.autocorr(draws), array_stats.bfmi(draws)
    np.testing.assert_allclose(diagnostics.autocorrelation(draws), correlation, atol=1e-9)
    np.testing.assert_allclose(diagnostics.bfmi(draws), fraction, rtol=1e-6)


def test_an_autoregression_has_autocorrelation_rho_to_the_lag():
    found = diagnostics.autocorrelation(ar1(0.7, (40, 20_000)), corrected=True)[:, 1:6]
    error = found.std(0, ddof=1) / np.sqrt(40)
    assert np.all(np.abs(found.mean(0) - 0.7 ** np.arange(1, 6)) < SIGMAS * error)


def test_the_correction_is_n_over_n_minus_lag():
    alternating = np.array([[1.0, -1, 1, -1]])
    np.testing.assert_allclose(diagnostics.autocorrelation(alternating), [[1, -0.75, 0.5, -0.25]])
    np.testing.assert_allclose(
        diagnostics.autocorrelation(alternating, corrected=True), alternating
    )


def test_trailing_axes_and_pytrees_are_kept_across_blocks():
    draws = ar1(0.5, (4, 500, 30, 7))
    found = diagnostics.ess({"a": draws, "b": draws[:, :, 0, 0]})
    assert found["a"].shape == (30, 7)
    assert found["a"][29, 3] == pytest.approx(float(arviz.ess(draws[:, :, 29, 3])))
    assert found["b"] == pytest.approx(found["a"][0, 0])
    assert diagnostics.autocorrelation(draws).shape == draws.shape


@pytest.mark.parametrize("frozen", [[0], [0, 1, 2, 3]])
@pytest.mark.parametrize("kind", ["bulk", "tail", "mean"])
def test_a_frozen_chain_has_no_effective_draws(frozen, kind):
    draws = ar1(0, (4, 500))
    draws[frozen] = 0.1
    assert diagnostics.ess(draws, kind) == 0
    assert diagnostics.mcse(draws) == np.inf


@pytest.mark.parametrize("function", [diagnostics.ess, diagnostics.rhat, diagnostics.mcse])
def test_what_cannot_be_judged_is_nan(function):
    draws = ar1(0, (4, 100, 2))
    draws[1, 5, 0] = np.nan
    assert np.isnan(function(draws)).tolist() == [True, False]
    assert np.isnan(function(ar1(0, (4, 3))))


@pytest.mark.parametrize("length", [1, 9, 20])
def test_nested_rhat_is_the_papers_formula_on_normal_scores(length):
    draws = ar1(0.5, (12, length)) + np.repeat([0, 0.5, 1], 4)[:, None]
    groups = draws.reshape(3, 4, length)
    if length > 1:
        groups = np.concatenate([groups[..., : length // 2], groups[..., -(length // 2) :]], axis=1)

    def formula(values):
        scores = stats.norm.ppf((stats.rankdata(values) - 3 / 8) / (values.size + 1 / 4))
        scores = scores.reshape(values.shape)
        within = [
            g.mean(1).var(ddof=1) + (g.var(1, ddof=1).mean() if length > 1 else 0) for g in scores
        ]
        return np.sqrt(1 + scores.mean((1, 2)).var(ddof=1) / np.mean(within))

    found = diagnostics.nested_rhat(draws, superchains=3)
    assert found == pytest.approx(max(formula(groups), formula(np.abs(groups - np.median(groups)))))
    if length > 1 and not arviz.__version__.startswith("0."):
        from arviz_stats.base import array_stats

        assert found == pytest.approx(array_stats.rhat_nested(draws, np.repeat([0, 1, 2], 4)))


def test_a_rare_event_may_miss_one_chain():
    draws = np.random.default_rng(0).random((4, 1000)) < 0.015
    draws[1] = False
    assert diagnostics.ess(draws) > 1000


def test_one_of_many_short_chains_may_stand_still_by_chance():
    assert diagnostics.ess(with_rejections(ar1(0, (1000, 8)))) > 1000


def test_bad_input():
    with pytest.raises(ValueError, match=r"axes \(chain, draw, ...\).*draws\[None\]"):
        diagnostics.ess(np.zeros(100))
    with pytest.raises(ValueError, match="Did you mean tail"):
        diagnostics.ess(np.zeros((2, 10)), "tails")
    with pytest.raises(ValueError, match="superchains=3 must divide the 8 chains"):
        diagnostics.nested_rhat(np.zeros((8, 10)), 3)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(diagnostics.rhat)(np.zeros((2, 10)))
