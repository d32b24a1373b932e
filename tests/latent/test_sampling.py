"""Latent Gaussian models come out right as they are written, and the result says how."""

import functools
import os
import pickle

import jax
import numpy as np
import pytest
from scipy import sparse

import stochax as sx
from benchmarks import latent_posteriors
from benchmarks.latent_posteriors import is_right
from benchmarks.posteriors import quantity
from stochax._conditional import nested, structure
from stochax._conditional.arms import Arms
from stochax._core.compiling import cache
from stochax._core.trees.records import replace
from stochax.mcmc._engine import latent
from stochax.mcmc._kernels import laplace
from tests.latent import bridged, generated
from tests.mcmc import hard_models
from tests.mcmc.test_checkpoints import assert_same, with_every_save
from tests.mcmc.test_formats import raw
from tests.support import assert_moments, quietly, warned

CROSSED = hard_models.crossed()


def run(model, verb=sx.sample, key=0, **settings):
    settings |= {"args": getattr(model, "args", ()), "constraints": model.constraints}
    return verb(model.logdensity, model.init, key=key, **settings)


def assert_right(fit):
    assert "NestedLaplace" in str(fit)
    assert_moments(np.stack(CROSSED.standardised(fit.draws), -1), 0, 1)


def reference(name):
    if not all(
        os.path.isdir(os.environ.get(f"STOCHAX_{x}", "")) for x in ("LATENT", "POSTERIORDB")
    ):
        assert not os.environ.get("CI"), "STOCHAX_LATENT and STOCHAX_POSTERIORDB must be set in CI"
        pytest.skip("set STOCHAX_LATENT and STOCHAX_POSTERIORDB to the reference data")
    return latent_posteriors.load(name)


@pytest.mark.slow
def test_a_run_says_what_it_did_and_resumes_extends_and_goes_on(tmp_path, monkeypatch):
    path = tmp_path / "run.stochax"
    fit, moments = with_every_save(functools.partial(run, CROSSED), path, monkeypatch)
    assert_right(fit)
    assert "a Laplace approximation proposes" in str(sx.load(path))
    assert {"energy", "step_size", "acceptance_hyperparameters"} <= set(fit.stats)
    assert {leaf.dtype for leaf in jax.tree.leaves(fit.draws)} == {np.dtype(np.float32)}
    assert not jax.enable_x64.value
    for moment in moments[2::3]:
        path.write_bytes(moment)
        assert_same(run(CROSSED, checkpoint=path), fit)
    assert_same(fit.extend(200), run(CROSSED, draws=1200))

    kernel, states, target = fit.tuned()
    variances = fit._samples.positions(slice(None), slice(None)).var((0, 1))
    np.testing.assert_allclose(np.log(np.diag(fit.inverse_mass_matrix()) / variances), 0, atol=1)
    assert all(np.all(step > 0) for step in jax.tree.leaves(fit.step_size()))
    go_on = jax.vmap(lambda key, state: sx.mcmc.scan(kernel, key, state, target, 500)[1])
    draws = jax.device_get(go_on(jax.random.split(jax.random.key(0), 4), states))
    assert_moments(np.stack(CROSSED.standardised(draws), -1), 0, 1)


@pytest.mark.slow
def test_a_run_with_a_basis_is_right_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(nested, "_BASIS_PAYS", 0)
    monkeypatch.setattr(nested, "_CHEAP", 0)
    run(CROSSED, draws=500, checkpoint=(path := tmp_path / "run.stochax"))
    assert_right(fit := run(CROSSED, checkpoint=path))
    assert raw(path)[2]["kernel/laplace/structure/basis/matrices"].size
    assert_same(fit, run(CROSSED))


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [1008, 1021, 3023], ids=["neck-below-float32", "two-arms", "checked-below-float64"]
)
def test_generated_models_with_awkward_scales(seed):
    fit = run(model := generated.generate(seed), key=seed)
    assert is_right(model.score(model.report(fit.draws)))


@pytest.mark.slow
def test_a_small_block_of_skewed_effects_is_not_taken_for_hyperparameters():
    fit = run(generated.generate(2003, "bernoulli"), key=2003)
    assert len(fit._end.method.laplace.held) < 6


@pytest.mark.slow
def test_the_approximation_follows_two_arms():
    result = run(model := generated.generate(1021), sx.approximate)
    reported = model.report(jax.tree.map(lambda x: x[None], result.draws))
    for name, known in model.exact.items():
        assert abs(reported[name].mean() - known.mean) < 0.1 * known.sd + 3 * known.error


@pytest.mark.slow
def test_a_pattern_that_proves_wrong_is_found_again(monkeypatch):
    searches = []

    def first_diagonal(matrices, size, most, original=structure.pattern_of):
        searches.append(size)
        if len(searches) > 1:
            return original(matrices, size, most)
        return sparse.eye_array(size, dtype=bool, format="csr")

    def fails_with_it(model, rng, original=nested.Latent._fit):
        return original(model, rng) if len(searches) > 1 else (None, *[model.laplace.anchor] * 2)

    monkeypatch.setattr(structure, "pattern_of", first_diagonal)
    monkeypatch.setattr(nested.Latent, "_fit", fails_with_it)
    assert_right(fit := run(CROSSED))
    assert (len(searches), fit._end.warmup.schedule.restarts) == (2, 1)


@pytest.mark.slow
def test_a_pattern_that_holds_only_about_the_peak_is_widened(monkeypatch):
    """A series from its shocks has entries like φ to a high power, which vanish at a small φ."""
    model, searches, found = generated.generate(3082), [], []

    def first_at_a_small_phi(bends, effects, points, *rest, original=nested.find_structure):
        if not searches:
            points[:, 2] = -0.7
        searches.append(points)
        return original(bends, effects, points, *rest)

    def settled(known, laplace, *rest, original=latent.settled):
        near_one = np.r_[5, laplace.anchor[laplace.held[1:]]]
        found.append(known.at(laplace, near_one[None]).found.all())
        return original(known, laplace, *rest)

    monkeypatch.setattr(nested, "find_structure", first_at_a_small_phi)
    monkeypatch.setattr(latent, "settled", settled)
    assert is_right(model.score(model.report(run(model).draws)))
    assert found == [True]


@pytest.mark.slow
def test_a_limit_holds_while_the_law_is_fitted_and_the_run_can_go_on():
    whole = run(CROSSED)
    most = int(0.6 * (whole.num_evaluations - whole.stats["num_gradients"].sum()))
    cut = quietly(run, CROSSED, max_evaluations=most)
    assert set(warned(cut)) == {"budget_spent"}
    assert cut.num_evaluations < 1.1 * most
    np.testing.assert_equal(cut.extend().draws, whole.draws)


@pytest.mark.slow
def test_a_neck_that_the_proposals_leave_out_is_noticed(monkeypatch):
    """The chains then mix perfectly, in all but the lower tail of each scale."""

    def kernel_of(space, law, work, original=latent.kernel_of):
        tails = replace(law.marginal.tails, below=0.1 + 0 * law.marginal.tails.below)
        marginal, arms = replace(law.marginal, tails=tails), Arms.none(len(law.laplace.held))
        return original(space, law._replace(marginal=marginal, arms=arms), work)

    monkeypatch.setattr(latent, "kernel_of", kernel_of)
    monkeypatch.setattr(laplace, "_POOR", -np.inf)  # random steps would find the neck
    monkeypatch.setattr(cache, "programs", {})
    assert "missed_neck" in warned(quietly(run, CROSSED))


@pytest.mark.slow
def test_a_fit_is_still_a_start_under_jit():
    fit = run(CROSSED)
    traced = jax.jit(lambda key: sx.sample(CROSSED.logdensity, fit, key=key))(jax.random.key(0))
    assert traced.converged
    assert_moments(np.stack(CROSSED.standardised(jax.device_get(traced.draws)), -1), 0, 1)


@pytest.mark.slow
def test_many_chains_on_the_plan_of_an_accelerator(accelerator):
    assert_right(run(CROSSED, chains=128, draws=40))


@pytest.mark.slow
def test_the_approximation_is_nested_and_can_be_a_proposal():
    result = run(CROSSED, sx.approximate)
    assert "a Laplace approximation proposes" in str(result)
    scores = np.stack(CROSSED.standardised(jax.tree.map(lambda x: x[None], result.draws)), -1)
    assert_moments(scores, 0, 1)
    points = result.distribution.sample(0, 2000)
    logs = jax.vmap(CROSSED.logdensity)(points) - result.distribution.log_prob(points)
    weights = np.exp(np.asarray(logs, float) - result.log_evidence)
    assert weights.mean() == pytest.approx(1, abs=4.5 * np.hypot(weights.std() / 44, result.stderr))
    again = pickle.loads(pickle.dumps(result))
    assert np.isfinite(again.distribution.log_prob(points)).all()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name == "slopes" else pytest.mark.audit)
        for name in latent_posteriors.MODELS
    ],
)
def test_the_nine_are_right_and_quiet(name):
    model = reference(name)
    score = latent_posteriors.score(name, model.report(run(model).draws))
    assert is_right(score), score
    assert score["ess"] > 400


@pytest.mark.audit
@pytest.mark.parametrize("name", latent_posteriors.MODELS)
def test_the_approximation_of_the_nine_is_close_or_warns(name):
    result = quietly(run, model := reference(name), sx.approximate)
    reported = model.report(jax.tree.map(lambda x: x[None], result.draws))
    moments = latent_posteriors.moments(name).items()
    worst = max(abs(quantity(reported, key).mean() - row[0]) / row[2] for key, row in moments)
    assert worst < 0.1 or result.warnings


@pytest.mark.audit
def test_a_kernel_of_the_users_choice_is_right_on_correlated_slopes_or_warns():
    model = reference("slopes")
    fit = quietly(run, model, method=sx.mcmc.NUTS())
    assert "Laplace" not in str(fit)
    assert fit.warnings or is_right(latent_posteriors.score("slopes", model.report(fit.draws)))


@pytest.mark.slow
def test_effects_that_change_their_shape_and_not_their_scale_get_no_coupling():
    fit = quietly(run, model := reference("captures"))
    moments = bridged.capture_moments(model.args[1].astype(int), int(model.args[0]))
    assert "rescaled" not in str(fit)
    assert fit.warnings or is_right(
        latent_posteriors.score_against(moments, model.report(fit.draws))
    )


@pytest.mark.float64
@pytest.mark.parametrize("library", ["numpyro", "pymc"])
@pytest.mark.parametrize("name", bridged.CASES)
@pytest.mark.audit
def test_the_structure_is_found_through_each_bridge(library, name):
    case = bridged.load(library, name)
    fit = sx.sample(case.model, key=0)
    assert "NestedLaplace" in str(fit)
    assert is_right(case.score(case.report(fit.draws)))


@pytest.mark.audit
def test_fresh_generated_models_are_right_and_quiet():
    good = wrong_and_quiet = 0
    for seed in range(3000, 3200):
        fit = quietly(run, model := generated.generate(seed), key=seed)
        score = model.score(model.report(fit.draws))
        good += is_right(score) and score["ess"] >= 400 and not fit.warnings
        wrong_and_quiet += not (is_right(score) or fit.warnings)
    assert good >= 190
    assert wrong_and_quiet <= 1


@pytest.mark.audit
@pytest.mark.parametrize("response", ["poisson", "bernoulli"])
def test_counts_and_binary_data_are_calibrated(response):
    ranks = []
    for seed in range(2000, 2045):
        fit = quietly(run, model := generated.generate(seed, response), key=seed)
        ranks.append(generated.ranks(model, model.report(fit.draws)))
    assert generated.calibration(ranks) > 1e-3


@pytest.mark.audit
@pytest.mark.parametrize("make", [generated.long_autoregression, generated.large_lattice])
def test_very_many_effects(make):
    model = make()
    fit = run(model, keep=model.quantities)
    assert "NestedLaplace" in str(fit)
    assert is_right(model.score(fit.draws))
