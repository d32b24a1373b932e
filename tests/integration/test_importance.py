"""Importance sampling in each of its forms."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stochax as sx
from stochax.diagnostics._pareto import pareto_shape
from stochax.distributions import Laplace, Normal, StudentT, TruncatedNormal, Uniform
from stochax.integration import Importance, LeaveOneOut, SelfNormalized, Sobol, TwoStage
from tests.integration.test_estimates import coverage, over_keys
from tests.support import SIGMAS, assert_estimates, quietly, warned

FORMS = [
    Importance(),
    SelfNormalized(),
    LeaveOneOut(),
    TwoStage(lambda y: StudentT(3, y / 4, 2)),
    Sobol(),
]


@pytest.mark.audit
@pytest.mark.parametrize("method", FORMS, ids=lambda method: type(method).__name__)
def test_each_form_covers_the_truth(method):
    def second_moment(key):
        return sx.expectation(
            jnp.square, Normal(1), proposal=Laplace(0, 2), method=method, key=key, n=4096
        )

    assert abs(coverage(over_keys(400, second_moment), 2) - 0.95) < SIGMAS * np.sqrt(0.0475 / 400)


@pytest.mark.slow
def test_each_form_is_its_formula():
    seen = []

    def recorded(x):
        return jax.pure_callback(
            lambda x: seen.extend(np.ravel(x)) or x, x, x, vmap_method="expand_dims"
        )

    for method in FORMS[:3]:
        seen.clear()
        estimate = sx.expectation(
            recorded, Normal(1), proposal=Normal(0, 2), method=method, key=0, n=40
        )
        h = np.array(seen)
        w = stats.norm.pdf(h, 1) / stats.norm.pdf(h, 0, 2)
        formulas = [np.mean(h * w), h @ w / w.sum(), 39 / 40 * np.sum(h * w / (w.sum() - w))]
        assert estimate.value == pytest.approx(formulas[FORMS.index(method)])
        assert estimate.ess == pytest.approx(w.sum() ** 2 / (w @ w))


@pytest.mark.slow
def test_a_far_tail_from_a_shifted_proposal():
    tail = sx.expectation(lambda z: z >= 5.5, Normal(), proposal=Normal(5), key=0, n=10**6)
    assert_estimates(tail, 1.8990e-8)
    assert tail.interval[1] / tail.value - 1 == pytest.approx(0.0055, rel=0.1)


@pytest.mark.slow
def test_tail_intervals_cover_over_500_keys():
    tails = over_keys(
        500,
        lambda key: sx.expectation(lambda z: z > 5, Normal(), proposal=Normal(5), key=key, n=4000),
    )
    assert coverage(tails, 2.8665e-7) >= 0.92
    assert not tails.warnings


@pytest.mark.slow
def test_an_unnormalised_target_with_a_huge_constant():
    estimate = sx.expectation(
        lambda x, c: 1000 + x,
        lambda x, c: c - (x - 1) ** 2,
        proposal=StudentT(4),
        key=0,
        args=(-5e3,),
    )
    assert_estimates(estimate, 1001, within=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, SelfNormalized()], ids=["unbiased", "known volume"])
def test_an_integral_from_a_proposal_stays_in_its_box(method):
    estimate = sx.integrate(jnp.sqrt, 0, 4, proposal=Normal(2, 2), method=method, key=0)
    assert_estimates(estimate, 16 / 3, within=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("method", FORMS[:2], ids=lambda method: type(method).__name__)
@pytest.mark.parametrize("scale", [0.3, 1])
def test_heavy_tailed_weights_warn(method, scale):
    estimate = quietly(
        sx.expectation, jnp.square, Normal(), proposal=Normal(0, scale), method=method, key=0
    )
    assert ("heavy_tails" in warned(estimate)) == bool(estimate.warnings) == (scale < 1)


@pytest.mark.slow
def test_tails_are_judged_on_what_is_averaged():
    inside = sx.expectation(lambda x: jnp.abs(x) < 0.5, Normal(), proposal=Normal(0, 0.3), key=0)
    assert_estimates(inside, 2 * stats.norm.cdf(0.5) - 1)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_the_pareto_shape_is_arvizs(shape):
    logs = np.log(stats.genpareto.rvs(shape, size=10_000, random_state=0))
    psislw = getattr(arviz, "psislw", None)
    if psislw is not None and arviz.__version__ < "1":
        assert pareto_shape(logs, len(logs)) == pytest.approx(
            float(psislw(logs.copy())[1]), abs=1e-6
        )
    assert abs(pareto_shape(logs, len(logs)) - shape) < SIGMAS * (1 + shape) / 300**0.5


@pytest.mark.slow
def test_a_proposal_that_leaves_out_part_of_the_integral_warns():
    assert "uncovered" in warned(
        quietly(sx.expectation, jnp.square, Normal(), proposal=Uniform(-2, 2), key=0)
    )
    tail = sx.expectation(lambda z: z > 5, Normal(), proposal=TruncatedNormal(4, 1, low=5), key=0)
    assert_estimates(tail, stats.norm.sf(5))
