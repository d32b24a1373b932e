"""Rare events, with no proposal given."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions
import pytest
from scipy import stats

from stochax.distributions import Exponential, Normal
from stochax.integration import rare_event
from tests.support import SIGMAS, quietly, warned

NORMAL, P = Normal(np.zeros(20)), 1e-9
EVENTS = [
    pytest.param(jnp.sum, NORMAL, stats.norm(0, 20**0.5).isf(P), id="half-space"),
    pytest.param(jnp.max, NORMAL, stats.norm.isf(P / 20), id="twenty regions"),
    pytest.param(lambda x: jnp.abs(x.sum()), NORMAL, stats.norm(0, 20**0.5).isf(P / 2), id="two"),
    pytest.param(lambda x: x @ x, NORMAL, stats.chi2(20).isf(P), id="shell"),
    pytest.param(lambda x: x[:3] @ x[:3], NORMAL, stats.chi2(3).isf(P), id="cylinder"),
    pytest.param(lambda x: -x @ x, NORMAL, -stats.chi2(20).ppf(P), id="ball"),
    pytest.param(jnp.min, NORMAL, stats.norm.isf(P**0.05), id="corner"),
    pytest.param(jnp.sum, Exponential(np.ones(20)), stats.gamma(20).isf(P), id="waiting"),
    pytest.param(
        jnp.sum, numpyro.distributions.Gamma(np.ones(20)), stats.gamma(20).isf(P), id="foreign"
    ),
]


@pytest.mark.audit
@pytest.mark.parametrize(("score", "law", "threshold"), EVENTS)
def test_one_in_a_billion_to_five_percent(score, law, threshold):
    estimate = rare_event(score, threshold, law, key=0, n=10**6)
    assert estimate.num_evaluations <= 10**6
    assert abs(estimate.value - P) < min(SIGMAS * estimate.stderr, 0.05 * P)


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [-1.0, 8.0])
def test_common_and_very_rare_events_on_a_small_budget(threshold):
    estimate = rare_event(lambda x: x, threshold, Normal(), key=0, n=20_000)
    assert (
        abs(estimate.value - stats.norm.sf(threshold))
        < SIGMAS * estimate.stderr
        < estimate.value / 4
    )


def test_a_narrow_event_in_float32():
    estimate = rare_event(lambda x: -jnp.abs(x - 1), -1e-4, Normal(), key=0, n=50_000)
    assert (
        abs(estimate.value - 2e-4 * stats.norm.pdf(1))
        < SIGMAS * estimate.stderr
        < estimate.value / 10
    )


@pytest.mark.slow
def test_an_event_of_a_few_floats_warns():
    law = numpyro.distributions.Uniform(0.0, 1.0)
    assert quietly(rare_event, jnp.negative, -1e-8, law, key=0, n=200_000).warnings


@pytest.mark.slow
def test_an_impossible_event_ends_and_warns():
    estimate = quietly(rare_event, jnp.tanh, 2.0, Normal(), key=0, n=20_000)
    assert estimate.value == 0
    assert "event_not_reached" in warned(estimate)


def test_a_boolean_score_is_refused():
    with pytest.raises(TypeError, match="pass the limit as threshold"):
        rare_event(lambda x: x > 5, 0.5, Normal(), key=0)
