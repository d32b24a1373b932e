"""Hierarchies and ridges come out right as they are written, or with a warning."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from benchmarks import hard_posteriors
from stochax._core.running.progress import Progress
from stochax._core.trees.records import replace
from stochax.mcmc import HMC, MALA, NUTS, Gibbs, ParallelTempering, RandomWalk, Slice
from stochax.mcmc._engine import replacing
from stochax.mcmc._engine.warmup import Windows
from stochax.mcmc._kernels import hamiltonian
from stochax.mcmc._warmup import transition
from stochax.mcmc._warmup.schedule import Schedule
from tests.mcmc import hard_models
from tests.mcmc.test_checkpoints import assert_same, with_every_save
from tests.support import assert_moments, normal, quietly, warned

SCHOOLS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
LOG_TAU = 0.8021392, 1.171226**2
"""The mean and variance of log tau, with the effects integrated out exactly."""


def schools(p, y, sigma):
    prior = normal(p["mu"], 0, 5) - jnp.log1p((p["tau"] / 5) ** 2)
    return (
        prior
        + normal(p["theta"], p["mu"], p["tau"])
        - 8 * jnp.log(p["tau"])
        + normal(y, p["theta"], sigma)
    )


def sample_schools(key=0, **settings):
    init, constraints = {"mu": 0, "tau": 1, "theta": np.zeros(8)}, {"tau": sx.constraints.positive}
    return sx.sample(schools, init, args=SCHOOLS, constraints=constraints, key=key, **settings)


def check(model, key=0, **settings):
    settings |= {"constraints": model.constraints, "key": key}
    fit = sx.sample(model.logdensity, model.init, **settings)
    assert_moments(np.stack(model.standardised(fit.draws), -1), 0, 1)
    return fit


def test_centred_schools_are_right_and_say_what_was_done(x64):
    fit = sample_schools()
    at = jax.tree.map(lambda leaf: leaf[0, 0], fit.draws)
    expected = float(schools(at, *SCHOOLS) + np.log(at["tau"]))
    assert_moments(np.log(fit.draws["tau"]), *LOG_TAU)
    assert "theta was rescaled by tau" in str(fit)
    assert fit.stats["logdensity"][0, 0] == pytest.approx(expected, abs=1e-3)
    assert fit.draws["tau"].dtype == (np.float64 if x64 else np.float32)


@pytest.mark.audit
@pytest.mark.parametrize("make", hard_models.KINDS, ids=lambda make: make.__name__)
def test_each_kind_is_right_and_quiet(make, x64):
    fit = check(make())
    assert "In warm-up" in str(fit) or "NestedLaplace" in str(fit)


@pytest.mark.audit
@pytest.mark.parametrize(("groups", "size", "spread"), [(12, 5, 0.3), (8, 10, 0.5)])
def test_a_funnel_with_little_mass_in_its_neck_is_found_on_every_key(groups, size, spread):
    model = hard_models.random_intercepts(groups, size, spread)
    for key in range(8):
        assert "effect was rescaled by spread" in str(check(model, key))


@pytest.mark.audit
def test_more_effects_than_are_probed_one_by_one():
    assert "theta was rescaled by tau" in str(check(hard_models.many_effects(1200)))


@pytest.mark.slow
@pytest.mark.parametrize("name", hard_posteriors.MODELS)
@pytest.mark.float64
def test_the_hard_posteriors_are_right_and_quiet(name):
    if not all(os.path.isdir(os.environ.get(f"STOCHAX_{x}", "")) for x in ("HARD", "POSTERIORDB")):
        assert not os.environ.get("CI"), "STOCHAX_HARD and STOCHAX_POSTERIORDB must be set in CI"
        pytest.skip("set STOCHAX_HARD and STOCHAX_POSTERIORDB to the reference data")
    model = hard_posteriors.load(name)
    fit = sx.sample(
        model.logdensity, model.init, args=model.args, constraints=model.constraints, key=0
    )
    score = hard_posteriors.score(name, model.report(fit.draws))
    assert hard_posteriors.is_right(score), score
    assert score["ess"] > 400


@pytest.mark.slow
def test_a_ridge_is_straightened():
    assert "x[2] was shifted along a curve in x[0] and x[1]" in str(
        check(hard_models.product_ridge())
    )


@pytest.mark.audit
@pytest.mark.parametrize(
    "settings",
    [
        {"method": HMC(), "draws": 2000},
        {"method": MALA(), "thin": 10},
        {"method": RandomWalk(), "thin": 50},
        {"method": Slice(), "thin": 2},
        {"method": Gibbs({("mu", "tau"): NUTS(), "theta": NUTS()}), "thin": 2},
        {"method": ParallelTempering(MALA(), [1, 1.3]), "thin": 10},
        {"method": NUTS(target_acceptance=0.99)},
        {"chains": 256, "draws": 100},
        {"chains": 1, "draws": 4000},
        {"warmup": 400},
    ],
    ids=str,
)
def test_every_tuned_kernel_and_layout_gets_the_coordinates(settings):
    fit = sample_schools(**settings)
    assert "theta was rescaled by tau" in str(fit)
    assert_moments(np.log(fit.draws["tau"]), *LOG_TAU)
    assert fit.num_warmup == settings.get("warmup", fit.num_warmup)


@pytest.mark.slow
def test_a_hard_run_resumes_extends_and_goes_on_in_the_pure_layer(tmp_path, monkeypatch):
    whole, moments = with_every_save(sample_schools, path := tmp_path / "run.stochax", monkeypatch)
    for moment in moments[::3]:
        path.write_bytes(moment)
        assert_same(sample_schools(checkpoint=path), whole)
    assert_same(whole.extend(200), sample_schools(draws=1200))

    kernel, states, target = whole.tuned()
    last = jax.tree.map(lambda leaf: leaf[0, -1], whole.draws)
    np.testing.assert_allclose(target.flatten(last), states.position[0], atol=1e-6)
    go_on = jax.vmap(lambda key, state: sx.mcmc.scan(kernel, key, state, target, 1000)[1])
    assert_moments(np.log(go_on(jax.random.split(jax.random.key(0), 4), states)["tau"]), *LOG_TAU)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"warmup": sx.Warmup(reparameterize=False), "method": NUTS(target_acceptance=0.99)},
        {"method": NUTS(0.3)},
    ],
    ids=["turned off", "step given"],
)
@pytest.mark.float64
def test_a_neck_that_is_left_as_it_is_gets_a_warning(settings):
    fit = quietly(sample_schools, **settings)
    assert "rescaled" not in str(fit)
    missed = np.mean(fit.draws["tau"] < 0.25) < 0.02  # the truth is 0.052
    assert ("missed_neck" in warned(fit)) == missed
    assert fit.warnings


@pytest.mark.slow
def test_a_funnel_that_is_sampled_well_as_it_is_gets_none():
    def mild(x):
        return normal(x[0]) + normal(x[1:], 0, jnp.exp(0.6 * x[0])) - 6 * 0.6 * x[0]

    fit = sx.sample(mild, np.zeros(7), method=NUTS(0.05), key=0, thin=3)
    assert_moments(fit.draws[..., 0], 0, 1)


@pytest.mark.slow
def test_coordinates_that_mix_worse_than_none_are_dropped(monkeypatch):
    """These are the cure of a banana, and so make one of a target that has none."""

    def skewed(x):
        return x[0] - jnp.exp(x[0]) + 0.5 * x[1] - jnp.exp(x[1]) + normal(x[2])

    harmful = sx.sample(**BENT, key=0, draws=500, constraints=None)._end.coordinates
    monkeypatch.setattr(replacing, "coordinates_for", lambda *_: harmful)
    monkeypatch.setattr(replacing, "_FEW", -1)
    monkeypatch.setattr(transition, "STRAINED", 0)
    fit = sx.sample(skewed, np.zeros(3), key=0, method=NUTS(max_depth=4))
    assert harmful.parts
    assert fit._end.warmup.schedule.restarts == 2
    assert "In warm-up" not in str(fit)
    assert_moments(fit.draws[..., 0], -np.euler_gamma, np.pi**2 / 6)


BENT = {
    "logdensity": lambda x: normal(x[0]) + normal(x[2], 8 * x[0] ** 2) + normal(x[1]),
    "init": np.zeros(3),
}


def ring(x):
    return normal(jnp.linalg.norm(x), 3, 0.04)


@pytest.mark.slow
def test_what_no_coordinates_cure_gets_more_steps_unless_thin_is_given():
    fit = sx.sample(ring, [3, 0], key=0)
    assert fit.draws.shape == (4, 1000, 2)
    assert "steps for each draw" in str(fit)
    assert_moments(fit.draws, 0, (9 + 3 * 0.04**2) / 2)
    assert "steps for each draw" not in str(quietly(sx.sample, ring, [3, 0], key=0, thin=1))


def refining(kernel):
    return replace(kernel, _limits=hamiltonian.Limits(refine=True))


def steep_wall(x):
    return jnp.sum(x - jnp.exp(x))


def invariance(kernel):
    exact = np.log(np.random.default_rng(0).exponential(size=(40_000, 2)))
    return quietly(sx.mcmc.check_invariance, refining(kernel), steep_wall, exact, key=0)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [NUTS(2.5, max_depth=4), HMC(2.5, 2)], ids=repr)
def test_refined_steps_keep_the_target_only_with_their_check_of_reversibility(kernel, monkeypatch):
    assert invariance(kernel)
    integrate = hamiltonian.integrate
    module = f"stochax.mcmc._kernels.{type(kernel).__name__.lower()}.integrate"
    monkeypatch.setattr(
        module, lambda *given: integrate(*given)._replace(reversible=jnp.bool_(True))
    )
    assert not invariance(kernel)


def test_warmup_goes_on_while_all_chains_climb():
    """Here the last window finds them far above where the fits left them."""
    run = sx.sample(normal, [0, 0], key=0, draws=500)._source.run
    changes = {"schedule": Schedule(None, 1, searches=2, fits=3), "levels": np.full(4, -30.0)}
    at = run.snapshot._replace(warmup=replace(run.snapshot.warmup, done=False, **changes))
    while not at.warmup.done:
        at = Windows(run.chains, None).after_next(at, Progress(False))
    assert (at.warmup.schedule.restarts, at.warmup.converged) == (1, True)


def test_bad_warmup_settings():
    with pytest.raises(TypeError, match="reparameterize must be True or False"):
        sx.Warmup(reparameterize="no")
    with pytest.raises(ValueError, match="warmup must be at least 0"):
        sx.Warmup(-1)
