"""A density in place of its logarithm, an angle on an interval, and a value that is certain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import special

import stochax as sx
from stochax.constraints import circular, interval, positive
from tests.mistakes.verbs import found
from tests.support import assert_estimates, assert_mean, quietly, warned

UNIFORM = sx.distributions.Uniform(0.0, 1.0)
ON_UNIT = {
    "sample": lambda f: sx.sample(f, 0.3, constraints=interval(0, 1), key=0),
    "from_density": lambda f: sx.exact.from_density(f, 0.0, 1.0),
    "accept_reject": lambda f: sx.exact.accept_reject(f, UNIFORM, key=0, n=500),
    "importance_resample": lambda f: sx.exact.importance_resample(f, UNIFORM, key=0, n=500),
}
Y = np.array([0.3, -0.2, 1.1, 0.7, 0.1, 0.9])


@pytest.mark.slow
@pytest.mark.parametrize("verb", ON_UNIT.values(), ids=ON_UNIT)
@pytest.mark.parametrize(
    "density",
    [
        lambda x: stats.beta.pdf(x, 2, 5),
        lambda x: 30 * x * (1 - x) ** 4,
        lambda x: x**20 * (1 - x) ** 30,
    ],
)
def test_a_density_in_place_of_its_logarithm(verb, density):
    assert list(warned(quietly(verb, density))) == ["not_a_logarithm"]


@pytest.mark.slow
@pytest.mark.parametrize("verb", ON_UNIT.values(), ids=ON_UNIT)
@pytest.mark.parametrize(
    "logdensity", [lambda x: 0 * x, lambda x: 2 * x, lambda x: 1 + 30 * x * (1 - x) ** 4]
)
def test_a_logarithm_that_is_never_negative_is_quiet(verb, logdensity):
    assert not verb(logdensity).warnings


@pytest.mark.parametrize(
    "slip",
    [
        lambda m: stats.norm.pdf(Y, m).sum() + stats.norm.logpdf(m),
        lambda m: stats.norm.logpdf(Y, m).sum() + stats.cauchy.pdf(m),
        lambda m: jnp.prod(1 / (1 + (Y - m) ** 2)),
        lambda m: jnp.exp(-(m**2) / 2) / np.sqrt(2 * np.pi),
    ],
)
def test_operations_can_show_it(slip):
    assert list(found(slip, 0.0, name="logdensity")) == ["not_a_logarithm"]
    assert not found(slip, 0.0, name="f")


@pytest.mark.slow
@pytest.mark.parametrize(
    "sound",
    [
        lambda m: jnp.log(0.5 * stats.norm.pdf(Y, m) + 0.5 * stats.norm.pdf(Y)).sum(),
        lambda m: stats.norm.logpdf(Y, stats.norm.pdf(Y, m)).sum(),
        lambda m: stats.norm.logpdf(Y, m).sum() - 0.1 * stats.norm.pdf(Y, m).sum(),
        lambda m: 3 * jnp.exp(m) - jnp.exp(2 * m),
        lambda m: -2 * jnp.exp(m**2),
    ],
)
def test_sound_uses_of_a_density_are_quiet(sound):
    assert not found(sound, 0.0, name="logdensity")


@pytest.mark.slow
def test_the_cause_replaces_the_symptoms_of_chains_that_run_off():
    fit = quietly(sx.sample, lambda x: x**2 * jnp.exp(-x), 2.0, constraints=positive, key=0)
    assert list(warned(fit)) == ["not_a_logarithm"]


def test_probabilities_in_place_of_their_logarithms():
    law = quietly(sx.exact.from_pmf, lambda k: k / 21, 1, 6)
    assert list(warned(law)) == ["not_a_logarithm"]


def von_mises(t, mean, concentration):
    return concentration * jnp.cos(t - mean)


@pytest.mark.parametrize(("low", "mean"), [(-np.pi, 3.1), (-np.pi, -2.99), (0, 0.05)])
def test_an_angle_on_an_interval_warns(low, mean):
    limits = interval(low, low + 2 * np.pi)
    fit = quietly(sx.sample, von_mises, mean, args=(mean, 100.0), constraints=limits, key=0)
    assert "circular" in warned(fit)["other_limit"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "logdensity",
    [
        lambda t: von_mises(t, 2.7, 100),
        lambda t: von_mises(t, 3.1, 0.5),
        lambda t: -50 * (t - 3.1) ** 2,
    ],
)
def test_mass_at_one_limit_alone_is_quiet(logdensity):
    assert not sx.sample(logdensity, 3.0, constraints=interval(-np.pi, np.pi), key=0).warnings


@pytest.mark.slow
@pytest.mark.parametrize("concentration", [0.0, 1.0, 100.0, 1e4])
def test_a_circular_angle_is_right(concentration, x64):
    fit = sx.sample(von_mises, 3.1, args=(3.1, concentration), constraints=circular, key=0)
    offset = fit.draws.astype(float) - 3.1
    assert_mean(np.sin(offset), 0)
    assert_mean(np.cos(offset), special.i1e(concentration) / special.i0e(concentration))
    assert np.abs(fit.draws).max() <= np.float32(np.pi)


def test_it_is_summarised_on_the_circle_and_saved_so(tmp_path):
    fit = sx.sample(von_mises, 3.1, args=(3.1, 100.0), constraints=circular, key=0)
    row = fit.summary().row("x")
    assert abs(row["mean"] - 3.1) < 4.5 * row["mcse"]
    assert row["low"] < np.pi < row["high"]
    fit.save(tmp_path / "fit")
    assert sx.load(tmp_path / "fit").summary() == fit.summary()


@pytest.mark.slow
def test_its_radius_changes_no_evidence_and_no_check_of_a_kernel():
    prior, args = sx.distributions.Uniform(-np.pi, np.pi), (3.1, 20.0)
    smc = sx.integration.tempered_smc(von_mises, prior, args=args, constraints=circular, key=0)
    assert abs(smc.log_evidence - np.log(special.i0(20))) < 4.5 * smc.stderr
    exact = np.random.default_rng(0).vonmises(3.1, 20, 20_000)
    settings = {"args": args, "constraints": circular, "key": 0}
    assert sx.mcmc.check_invariance(sx.mcmc.MALA(0.15), von_mises, exact, **settings)


def switch(p, evidence):
    return evidence * p["on"] - (p["x"] - p["on"]) ** 2 / 2


def switching(move, evidence, **settings):
    method = sx.mcmc.Gibbs({"on": sx.mcmc.MetropolisHastings(move), "x": sx.mcmc.NUTS()})
    start = {"on": 1, "x": 0.0}
    return quietly(sx.sample, switch, start, args=(evidence,), method=method, key=0, **settings)


@pytest.mark.slow
def test_a_certain_value_is_quiet_and_holds_up_no_run():
    assert not switching(lambda key, on: 1 - on, 40.0).warnings
    fit = switching(lambda key, on: 1 - on, 40.0, draws=sx.Until(ess=500))
    assert not {"low_ess", "ess_not_reached"} & set(warned(fit))
    assert fit.draws["on"].shape[1] < 2000


@pytest.mark.slow
def test_a_value_that_the_method_cannot_move_warns():
    assert "No chain changed on" in warned(switching(lambda key, on: on, 1.0))["low_ess"]


def test_a_certain_value_alone_is_no_stuck_chain():
    walk = sx.mcmc.MetropolisHastings(lambda key, k: k + jax.random.rademacher(key, (), k.dtype))
    assert not sx.sample(lambda k: -40.0 * (k - 7) ** 2, 7, method=walk, key=0).warnings


@pytest.mark.audit
@pytest.mark.parametrize("method", [sx.integration.MonteCarlo(), sx.integration.Sobol()])
@pytest.mark.parametrize("n", [1024, 2**16])
def test_quiet_intervals_cover_a_pole(method, n):
    runs = [
        quietly(sx.integrate, lambda x: x**-0.5, 0.0, 1.0, key=key, n=n, method=method)
        for key in range(200)
    ]
    misses = [not run.interval[0] <= 2 <= run.interval[1] for run in runs if not run.warnings]
    assert sum(misses) <= 0.1 * len(misses)
    mild = sx.integrate(lambda x: x**-0.2, 0.0, 1.0, key=0, n=n, method=method)
    assert_estimates(mild, 1.25)
