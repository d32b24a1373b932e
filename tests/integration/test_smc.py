"""Tempered sequential Monte Carlo against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import stochax as sx
from stochax.distributions import Exponential, Normal, Uniform
from stochax.integration import tempered_smc
from stochax.mcmc import RandomWalk
from tests.support import quietly, warned

LIMIT = stats.t.isf(1e-4, 15)
PRIOR = Normal(np.zeros(4), 3)


def two_modes(x):
    return jnp.logaddexp(
        np.log(0.2) + norm.logpdf(x, -2, 0.1).sum(), np.log(0.8) + norm.logpdf(x, 2, 0.2).sum()
    )


MASSES = np.array([0.2, 0.8]) * stats.norm.pdf(2, 0, np.hypot(3, [0.1, 0.2])) ** 4


@pytest.mark.parametrize(
    "kernel",
    [
        None,
        RandomWalk(),
        *(
            pytest.param(k, marks=pytest.mark.slow)
            for k in (sx.mcmc.MALA(), sx.mcmc.Slice(), sx.mcmc.NUTS())
        ),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
@pytest.mark.float64
def test_two_far_modes_get_their_weights_and_evidence(kernel):
    result = tempered_smc(two_modes, PRIOR, key=0, method=kernel)
    assert abs(result.log_evidence - np.log(MASSES.sum())) < LIMIT * result.stderr < 0.3
    shares = (result.draws[:, 0] < 0).reshape(16, -1).mean(1)
    assert (
        abs(result.weights @ (result.draws[:, 0] < 0) - MASSES[0] / MASSES.sum())
        < LIMIT * shares.std() / 4
    )
    assert "log evidence" in str(result)


@pytest.mark.slow
def test_a_broken_acceptance_ratio_fails_that_test():
    @sx.mcmc.method
    class Greedy(sx.mcmc.Kernel):
        def step(self, key, here, target):
            there = target.at(here.position + 0.1 * sx.exact.box_muller(key, 4))
            return sx.mcmc.metropolis(key, here, there, 3 * (there.logdensity - here.logdensity))

    result = quietly(tempered_smc, two_modes, PRIOR, key=0, method=Greedy(), steps=30)
    assert abs(result.log_evidence - np.log(MASSES.sum())) > LIMIT * result.stderr


@pytest.mark.slow
def test_constrained_parameters_in_float32():
    def loglikelihood(p):
        return (
            30 * jnp.log(p["rate"])
            - 10 * p["rate"]
            + 3 * jnp.log(p["share"])
            + 90 * jnp.log1p(-p["share"])
        )

    rules = {"rate": sx.constraints.positive, "share": sx.constraints.interval(0, 1)}
    truth = special.gammaln(31) - 31 * np.log(11) + special.betaln(4, 91)
    for constraints in (rules, None):
        result = tempered_smc(
            loglikelihood,
            {"rate": Exponential(), "share": Uniform()},
            key=0,
            constraints=constraints,
        )
        assert abs(result.log_evidence - truth) < LIMIT * result.stderr < 0.2
        assert result.weights @ result.draws["rate"] == pytest.approx(
            31 / 11, abs=4.5 * 0.51 / 2000**0.5
        )


@pytest.mark.audit
def test_the_standard_error_of_a_regressions_evidence_holds():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(60, 10)) + rng.normal(size=(60, 1))
    y = rows @ rng.normal(size=10) + rng.normal(size=60)
    truth = stats.multivariate_normal(cov=4 * rows @ rows.T + np.eye(60)).logpdf(y)
    runs = [
        tempered_smc(
            lambda b: norm.logpdf(y, rows @ b).sum(),
            Normal(np.zeros(10), 2),
            key=key,
            particles=1024,
        )
        for key in range(16)
    ]
    scores = np.array([(run.log_evidence - truth) / run.stderr for run in runs])
    assert abs(scores.mean()) < 4.5 * 1.07 / 4
    assert 0.4 < np.sqrt(np.mean(scores**2)) < 2


@pytest.mark.slow
def test_a_kernel_that_does_not_move_warns():
    assert "stuck_chain" in warned(
        quietly(tempered_smc, two_modes, PRIOR, key=0, method=RandomWalk(100.0))
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prior": norm.logpdf}, "prior must have sample"),
        ({"loglikelihood": lambda x: x}, "must return a scalar"),
        ({"loglikelihood": lambda x: jnp.nan * x[0]}, "NaN at all"),
        ({"constraints": sx.constraints.positive}, "outside constraints"),
        ({"method": sx.mcmc.ULA(0.1)}, "must keep each tempered target"),
        ({"particles": 10}, "particles must be at least"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tempered_smc(**{"loglikelihood": two_modes, "prior": PRIOR, "key": 0} | settings)


@pytest.mark.slow
def test_a_phase_transition_that_was_stepped_over_gives_a_warning():
    """Skilling's spike on a plateau. The evidence is 101, of which the particles find only 1."""

    def loglikelihood(x):
        spike = np.log(100) + norm.logpdf(x, 0, 0.01).sum()
        return jnp.logaddexp(spike, norm.logpdf(x, 0, 0.1).sum())

    limits = sx.constraints.interval(-0.5, 0.5)
    prior = Uniform(np.full(20, -0.5), 0.5)
    result = quietly(tempered_smc, loglikelihood, prior, constraints=limits, key=0, particles=2048)
    found = float(warned(result)["missed_peak"].split("log evidence of ")[1].split(",")[0])
    assert found == pytest.approx(np.log(101), abs=0.3)  # it rests on 256 weighted draws
