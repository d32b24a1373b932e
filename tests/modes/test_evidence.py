"""The evidence from a fit, against closed forms and quadrature."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import integrate, special, stats

import stochax as sx
from tests.modes.test_modes import THREE, period_case
from tests.support import SIGMAS, normal, quietly, warned

LOG_ROOT = np.log(2 * np.pi) / 2


def assert_evidence(fit, truth):
    found = fit.evidence()
    assert not found.warnings
    assert abs(found.log_evidence - truth) < min(SIGMAS * found.stderr, 0.05), found


def test_that_of_a_normal_density(x64):
    scales = np.array([1e-3, 1, 50])
    fit = sx.sample(normal, np.zeros(3), args=(0.0, scales), key=0)
    assert_evidence(fit, 3 * LOG_ROOT + np.log(scales).sum())
    assert str(fit.evidence()) == str(fit.evidence())


@pytest.mark.slow
def test_each_constraint_keeps_its_measure():
    def logdensity(p):
        dirichlet = jnp.log(p["shares"]) @ np.array([1.0, 2, 0.5])
        return dirichlet - 2 * p["rate"] + 3 * jnp.cos(p["angle"]) + normal(p["sorted"])

    start = {"shares": np.full(3, 1 / 3), "rate": 1.0, "angle": 0.0, "sorted": np.arange(3.0)}
    rules = sx.constraints
    limits = dict(
        zip(start, (rules.simplex, rules.positive, rules.circular, rules.ordered), strict=True)
    )
    truth = special.gammaln([2, 3, 1.5]).sum() - special.gammaln(6.5) - np.log(2)
    truth += np.log(2 * np.pi * special.i0(3)) + 3 * LOG_ROOT - np.log(6)
    fit = sx.sample(logdensity, start, constraints=limits, key=0)
    assert len(fit.modes) == 1  # the far side of the circle is no mode
    assert_evidence(fit, truth)


@pytest.mark.slow
@pytest.mark.parametrize("case", [lambda: THREE, period_case], ids=["bumps", "period"])
def test_that_of_several_modes(case):
    assert_evidence((model := case()).sample(), model.log_evidence)


@pytest.mark.slow
def test_that_of_a_funnel_is_found_in_its_learned_coordinates():
    def funnel(p):
        return norm.logpdf(p["v"], 0, 3) + norm.logpdf(p["x"], 0, jnp.exp(p["v"] / 2)).sum()

    assert_evidence(sx.sample(funnel, {"v": 0.0, "x": np.zeros(9)}, key=0), 0)


@pytest.mark.slow
def test_that_of_a_random_walk_is_found_by_its_laplace_law():
    rng, size = np.random.default_rng(0), 150
    y = np.cumsum(0.05 * rng.normal(size=size)) + 0.4 * rng.normal(size=size)

    def logdensity(p):
        steps = norm.logpdf(jnp.diff(p["level"], prepend=0), 0, p["drift"]).sum()
        return -p["drift"] + steps + norm.logpdf(y, p["level"], 0.4).sum()

    def marginal(drift):
        walk = np.minimum.outer(*[np.arange(1, size + 1)] * 2)
        return (
            stats.multivariate_normal.logpdf(y, cov=drift**2 * walk + 0.16 * np.eye(size)) - drift
        )

    area = integrate.quad(lambda x: np.exp(marginal(x) - marginal(0.05)), 0, 0.5)[0]
    start, limits = {"drift": 1.0, "level": np.zeros(size)}, {"drift": sx.constraints.positive}
    fit = sx.sample(logdensity, start, constraints=limits, key=0)
    assert "NestedLaplace" in str(fit)
    assert_evidence(fit, np.log(area) + marginal(0.05))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"method": sx.mcmc.RandomWalk(), "thin": 10}, {"keep": lambda x: x[0]}]
)
def test_it_needs_neither_gradients_nor_every_draw(settings):
    assert_evidence(sx.sample(normal, np.zeros(3), key=0, **settings), 3 * LOG_ROOT)


@pytest.mark.slow
def test_a_law_that_hardly_meets_the_draws_gives_a_warning():
    fit = quietly(sx.sample, lambda x: -jnp.abs(x).sum(), np.zeros(250), key=0, draws=60)
    with pytest.warns(sx.StochaxWarning, match="rough_evidence"):
        assert "rough_evidence" in warned(fit.evidence())


def test_a_fit_without_draws_or_a_model_says_what_to_do(tmp_path):
    fit = quietly(sx.sample, normal, np.zeros(3), key=0, draws=10)
    with pytest.raises(ValueError, match="more draws"):
        fit.evidence()
    fit.save(tmp_path / "fit")
    with pytest.raises(ValueError, match="no model"):
        sx.load(tmp_path / "fit").evidence()


def test_models_are_ranked_by_it():
    fits = {k: sx.sample(normal, np.zeros(3), args=(0.0, np.full(3, k)), key=0) for k in (1.0, 2.0)}
    ranking = sx.compare({name: fit.evidence() for name, fit in fits.items()})
    assert ranking.names == ["2.0", "1.0"]
    assert abs(ranking["difference"][1] - np.log(8)) < SIGMAS * ranking["difference_stderr"][1]
    np.testing.assert_allclose(ranking["weight"], [8 / 9, 1 / 9], atol=0.005)
    assert "log Bayes factor of 2.0" in str(ranking)
    with pytest.raises(TypeError, match=r"evidence\(\) of every fit"):
        sx.compare([fits[1.0].evidence(), fits[2.0]])


@pytest.mark.slow
def test_that_of_a_centred_hierarchy():
    y, sigma = (
        np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
        np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
    )

    def logdensity(p):
        prior = (
            norm.logpdf(p["mu"], 0, 5) + jnp.log(2) - jnp.log(5 * np.pi + np.pi * p["tau"] ** 2 / 5)
        )
        effects = norm.logpdf(p["theta"], p["mu"], p["tau"]) + norm.logpdf(y, p["theta"], sigma)
        return prior + effects.sum()

    def marginal(tau):
        rows = stats.multivariate_normal.pdf(y, cov=25 + np.diag(tau**2 + sigma**2))
        return rows * stats.halfcauchy.pdf(tau, scale=5)

    start, limits = {"mu": 0.0, "tau": 1.0, "theta": np.zeros(8)}, {"tau": sx.constraints.positive}
    fit = sx.sample(logdensity, start, constraints=limits, key=0)
    assert_evidence(fit, np.log(integrate.quad(marginal, 0, 500, epsabs=0)[0]))
