"""`sample` finds the modes, weighs them, and says what it has found."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import stochax as sx
from benchmarks.evidence_problems import planets
from tests.modes import generated
from tests.support import SIGMAS, assert_mean, assert_moments, normal, quietly, two_modes, warned

WEIGHTS, CENTRES = np.array([0.5, 0.3, 0.2]), np.array([[0.0, 0, 0], [3, -2, 1], [-2, 2, 3]])
THREE = generated.bumps_at(WEIGHTS, CENTRES, np.array([[0.3], [0.1], [0.03]]))


def period_case():
    rng = np.random.default_rng(3)
    t = np.sort(rng.uniform(-150, 150, 32))
    return generated.sinusoid_in(t, 5 * np.sin(2 * np.pi * t / 12.3 + 1) + rng.normal(size=32))


def test_three_bumps_come_out_with_their_weights(x64):
    fit = THREE.sample()
    assert not fit.warnings
    assert "jump between 3 modes" in str(fit)
    for mode, weight, centre in zip(fit.modes, WEIGHTS, CENTRES, strict=True):
        assert abs(mode.weight - weight) < SIGMAS * mode.stderr < 0.05
        np.testing.assert_allclose(mode.x, centre, atol=SIGMAS * 0.3 / 1000**0.5)
    assert_mean(fit.draws, WEIGHTS @ CENTRES)


def test_a_plain_target_has_one_mode_and_keeps_its_kernel():
    fit = sx.sample(normal, np.zeros(3), key=0)
    assert [(mode.weight, mode.stderr) for mode in fit.modes] == [(1, 0)]
    assert isinstance(fit.method, sx.mcmc.NUTS)


@pytest.mark.slow
def test_the_period_of_a_sinusoid_is_found_on_every_key():
    model = period_case()
    for key in range(10):
        fit = model.sample(key)
        assert not fit.warnings
        assert model.error(fit) < 0.001
        assert abs(fit.modes[0].x["period"] - 12.3) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("form", [generated.stacked, generated.in_pairs])
def test_a_narrow_bump_that_a_wide_one_hides_is_found_by_its_own_term(form):
    centres = np.random.default_rng(0).uniform(-4, 4, (2, 30))
    model = generated.bumps_at(np.array([0.6, 0.4]), centres, np.array([[1], [0.05]]), form)
    fit = model.sample()
    assert not fit.warnings
    assert_mean(model.shares(fit.draws), model.weights)


@pytest.mark.slow
def test_skewed_modes_get_their_weights():
    def logdensity(x):
        left, right = 8 * (x + 2), -3 * (x - 2)  # logarithms of gamma variables, of shapes 2 and 3
        first, second = (2 * left - jnp.exp(left)).sum(), (3 * right - jnp.exp(right)).sum()
        return jnp.maximum(first + 2 * jnp.log(8.0), second + 2 * jnp.log(3 / 2) - jnp.log(3.0))

    fit = sx.sample(logdensity, np.zeros(2), key=0)
    assert_mean(fit.draws[..., 0] < -1, 0.75)


@pytest.mark.slow
@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.parametrize("tilt", [0, 0.2])
def test_rings_are_covered_by_strings_of_laws(chains, tilt):
    centres, radii = np.array([[-3.0, 0], [3, 1]]), np.array([1.0, 2])

    def rings(x):
        terms = norm.logpdf(jnp.linalg.norm(x - centres, axis=1), radii, 0.1)
        return jax.nn.logsumexp(terms) + tilt * x[1]

    grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 700)] * 2), -1).reshape(-1, 2)
    masses = np.exp(np.asarray(jax.vmap(rings)(grid), float)) * (14 / 699) ** 2
    fit = sx.sample(rings, np.zeros(2), chains=chains, draws=4000 // chains, key=0)
    assert len(fit.modes) == 2
    assert_mean(fit.draws, masses @ grid / masses.sum())
    evidence = fit.evidence()
    assert abs(evidence.log_evidence - np.log(masses.sum())) < SIGMAS * evidence.stderr < 0.05


@pytest.mark.slow
def test_approximate_shares_the_search():
    for model in (THREE, period_case()):
        settings = {"args": model.args, "constraints": model.constraints, "key": 0}
        fit = quietly(sx.approximate, model.logdensity, model.init, **settings)
        shares = model.shares(jax.tree.map(lambda x: x[None], fit.draws)).mean((0, 1))
        assert shares.argmax() == model.weights.argmax()
        assert ("multiple_modes" in warned(fit)) == (model is THREE)


@pytest.mark.slow
def test_modes_that_only_swap_labels_or_signs_are_named():
    def mixture(p, y):
        each = norm.logpdf(y[:, None], p["means"], 0.3)
        return norm.logpdf(p["means"], 0, 5).sum() + jnp.logaddexp(*each.T).sum()

    y = np.random.default_rng(0).normal(np.repeat([-1, 2], 30), 0.3)
    swapped = sx.sample(mixture, {"means": np.zeros(2)}, args=(y,), key=0)
    assert "swap the labels of means" in str(swapped)
    signed = sx.sample(lambda p: normal(p["root"] ** 2, 4, 0.2), {"root": 1.0}, key=0)
    assert "change the sign of root" in str(signed)
    assert "Some only" not in str(THREE.sample())


@pytest.mark.slow
def test_more_modes_than_can_be_kept_give_a_warning():
    fit = quietly(sx.sample, lambda x: normal(x**2, 4, 0.2), np.ones(8), key=0)
    assert "still finding new ones" in warned(fit)["multiple_modes"]
    assert not fit.converged


@pytest.mark.slow
@pytest.mark.parametrize("chains", [1, 4])
def test_a_method_that_was_given_is_kept_and_told_of_the_modes(chains):
    fit = THREE.sample(method=sx.mcmc.NUTS(), chains=chains)
    assert isinstance(fit.method, sx.mcmc.NUTS)
    assert "has 3 modes" in warned(fit)["multiple_modes"]
    assert fit.modes == []


@pytest.mark.slow
def test_a_single_chain_is_told_of_modes_that_could_not_be_weighed(monkeypatch):
    monkeypatch.setattr("stochax._conditional.modes._FEWEST_EFFECTIVE", np.inf)
    assert "could not weigh" in warned(THREE.sample(chains=1))["multiple_modes"]


def test_starts_that_were_given_are_obeyed():
    fit = sx.sample(two_modes, sx.PerChain(np.full(4, 1.5)), args=(0.0, 0.1), key=0)
    assert_moments(fit.draws, 1.5, 0.01)
    assert fit.modes == []


@pytest.mark.slow
def test_jumps_are_saved_resumed_and_extended(tmp_path):
    whole, path = THREE.sample(draws=600), tmp_path / "run.stochax"
    THREE.sample(draws=300, checkpoint=path)
    resumed = THREE.sample(draws=600, checkpoint=path)
    np.testing.assert_array_equal(resumed.draws, whole.draws)
    for other in (resumed, sx.load(path), pickle.loads(pickle.dumps(whole))):
        assert [mode.weight for mode in other.modes] == [mode.weight for mode in whole.modes]
    np.testing.assert_array_equal(THREE.sample(draws=300).extend(300).draws, whole.draws)


@pytest.mark.slow
def test_the_tuned_kernel_goes_on_jumping():
    fit = THREE.sample()
    kernel, states, target = fit.tuned()
    keys = jax.random.split(jax.random.key(0), 4)
    _, draws, _ = jax.vmap(lambda k, x: sx.mcmc.scan(kernel, k, x, target, 500))(keys, states)
    assert_mean(THREE.shares(np.asarray(draws)), WEIGHTS)
    np.testing.assert_allclose(fit.inverse_mass_matrix(), 0.09 * np.eye(3), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"chains": 256, "draws": 50}, {"warmup": 400}])
def test_many_chains_and_a_set_warm_up_jump_too(settings):
    fit = THREE.sample(**settings)
    assert not fit.warnings
    assert_mean(THREE.shares(fit.draws), WEIGHTS)


@pytest.mark.audit
@pytest.mark.parametrize("kind", generated.KINDS)
def test_generated_targets_are_right_or_warn(kind):
    models = [generated.KINDS[kind](seed) for seed in range(1000, 1100)]
    fits = (model.sample() for model in models)
    outcomes = [
        (x.error(fit) < 0.05, not fit.warnings) for x, fit in zip(models, fits, strict=True)
    ]
    right, quiet = np.array(outcomes).T
    assert right.mean() >= 0.9
    assert (quiet & ~right).mean() <= 0.01


def planets_outcome(count, seed):
    """Whether the mass about the true orbits was found, and whether the fit is quiet."""
    problem = planets(count, seed)
    fit = quietly(problem.sample, 0)
    known = quietly(problem.sample, 0, sx.PerChain(np.tile(problem.truth, (4, 1))))
    whole, own = (quietly(each.evidence).log_evidence for each in (fit, known))
    share = np.exp(own - whole)
    gaps = np.abs(fit.draws[..., :-1:5] - known.draws[..., :-1:5].mean((0, 1)))
    found = (gaps < 5 * known.draws[..., :-1:5].std((0, 1))).all(-1).mean()
    return abs(found - share) < 0.05 + 0.05 * share, not fit.warnings


@pytest.mark.audit
@pytest.mark.parametrize("count", [1, 2])
def test_generated_planets_are_right_or_warn(count):
    right, quiet = np.array([planets_outcome(count, seed) for seed in range(1000, 1020)]).T
    assert right.mean() >= 0.9
    assert not (quiet & ~right).any()
