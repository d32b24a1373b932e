"""Functions with a solver or a particle filter in them."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import stochax as sx
from benchmarks.outside_problems import TRUTH, lotka_volterra
from tests.support import SIGMAS, assert_mean, assert_moments, normal, quietly, warned

TIMES = np.linspace(0, 20, 40)
WAVE = np.cos(1.3 * TIMES) + 0.02 * np.random.default_rng(0).normal(size=40)


def wave(frequency, tolerance=1e-6, adjoint=diffrax.ForwardMode, damping=0, **settings):
    term = diffrax.ODETerm(lambda _, u, w: jnp.stack([u[1], -(w**2) * u[0] - damping * u[1]]))
    settings["stepsize_controller"] = diffrax.PIDController(rtol=tolerance, atol=tolerance)
    given = term, diffrax.Tsit5(), 0, 20, 0.1, jnp.array([1.0, 0]), frequency
    solved = diffrax.diffeqsolve(
        *given, saveat=diffrax.SaveAt(ts=TIMES), adjoint=adjoint(), **settings
    )
    return (
        norm.logpdf(jnp.array([frequency - 1.3, damping]), 0, 0.1).sum()
        + norm.logpdf(WAVE, solved.ys[:, 0], 0.02).sum()
    )


def exact():
    grid = np.linspace(1.29, 1.31, 2001)
    shares = special.softmax(stats.norm.logpdf(WAVE, np.cos(grid[:, None] * TIMES), 0.02).sum(1))
    return (mean := shares @ grid), shares @ (grid - mean) ** 2


def test_a_while_loop_is_sampled_by_forward_derivatives():
    def logdensity(x):
        return jax.lax.while_loop(lambda value: value > 0, jnp.negative, -normal(x))

    fit = sx.sample(logdensity, np.ones(2), key=0)
    assert isinstance(fit.method, sx.mcmc.NUTS)
    assert_moments(fit.draws, 0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [diffrax.ForwardMode, diffrax.RecursiveCheckpointAdjoint])
def test_a_solver_that_runs_out_of_steps_ends_no_run(adjoint):
    def logdensity(frequency):
        return wave(frequency, adjoint=adjoint, max_steps=120)

    with pytest.raises(Exception, match="maximum number of solver steps"):
        jax.jit(logdensity)(3.0).block_until_ready()
    assert_moments(sx.sample(logdensity, 1.3, key=0).draws, *exact())
    with pytest.raises(ValueError, match="raise its `max_steps`"):
        sx.sample(logdensity, 3.0, key=0)


@pytest.mark.slow
def test_one_failure_spoils_no_other_point_of_a_batch():
    fit = sx.sample(normal, 0.0, key=0)
    found = fit.map(lambda x: wave(jnp.where(x > 0, 30, 1.3), max_steps=120))
    np.testing.assert_array_equal(np.isnan(found), fit.draws > 0)


@pytest.mark.slow
def test_standard_errors_need_no_second_derivative(x64):
    adjoint = diffrax.RecursiveCheckpointAdjoint
    found = sx.maximize(lambda x: wave(x, adjoint=adjoint), 1.29, stderr=True)
    assert found.stderr == pytest.approx(exact()[1] ** 0.5, rel=0.03)


def filtered(p, y):
    def step(particles, row):
        first, second = jax.random.split(row[0])
        particles = jnp.tanh(p) * particles + jax.random.normal(first, particles.shape)
        logs = norm.logpdf(row[1], particles, 0.5)
        picks = jnp.searchsorted(
            jnp.cumsum(jax.nn.softmax(logs)), jax.random.uniform(second, (19,))
        )
        return particles[picks.clip(0, 18)], jax.nn.logsumexp(logs)

    rows = jax.random.split(jax.random.key(0), len(y)), y
    return norm.logpdf(p) + jax.lax.scan(step, jnp.zeros(19), rows)[1].sum()


@pytest.mark.slow
def test_a_particle_filter_is_named_as_rough(x64, tmp_path):
    given = {"args": (2 * WAVE[:20],), "key": 0, "checkpoint": tmp_path / "run"}
    fit = quietly(sx.sample, filtered, 0.0, draws=200, **given)
    assert [*warned(fit)] == ["rough_density"]
    assert "NUTS" not in str(fit.method)
    resumed = quietly(sx.sample, filtered, 0.0, draws=300, **given)
    np.testing.assert_array_equal(resumed.draws[:, :200], fit.draws)
    assert "rough_density" in warned(resumed)


@pytest.mark.slow
def test_a_loose_solver_is_named_as_rough():
    fit = quietly(sx.sample, lambda x: wave(x[0], 0.1, damping=x[1]), [1.3, 0.1], key=0, draws=200)
    assert "rough_density" in warned(fit)
    assert "low_precision" not in warned(fit)


@pytest.mark.slow
def test_fixed_random_numbers_in_a_smooth_function_raise_no_alarm():
    noise = np.asarray(jax.random.normal(jax.random.key(0), (3,)))
    fit = sx.sample(
        lambda x: normal(x - jax.random.normal(jax.random.key(0), (3,))), np.zeros(3), key=0
    )
    assert_mean(fit.draws, noise)


def lynxes_outcome(keys, **settings):
    """Whether a run from the prior's centre agrees with one from the truth, and is quiet."""
    model = lotka_volterra(**settings)
    near = {name: np.tile(x, (4, 1)) for name, x in (model["init"] | TRUTH).items()}
    known = sx.sample(**model | {"init": sx.PerChain(near)}, key=1000).summary()

    def outcome(key):
        fit = quietly(sx.sample, **model, key=key)
        errors = np.hypot(
            known["mcse"], np.nan_to_num(fit.summary()["mcse"]).clip(max=known["sd"] / 10)
        )
        return (
            np.abs(fit.summary()["mean"] - known["mean"]) < SIGMAS * errors
        ).all(), not fit.warnings

    return map(outcome, keys)


@pytest.mark.audit
def test_hares_and_lynxes_from_the_priors_centre():
    right, quiet = np.array([*lynxes_outcome(range(100, 120))]).T
    assert right.sum() >= 19
    assert not (quiet & ~right).any()
