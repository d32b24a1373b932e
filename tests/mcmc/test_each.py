"""Many data sets in one call."""

import gc
import os
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import stochax as sx
from stochax.mcmc._driver import batch, launch, together
from stochax.mcmc._driver.run import Run
from stochax.mcmc._kernels import microcanonical
from tests.mcmc.test_traced import hierarchy, spread_law
from tests.support import assert_moments, normal, quietly, run_python, warned

SCALES = np.geomspace(1e-3, 1e3, 12)
YS = np.random.default_rng(0).normal(size=(12, 9)) * SCALES[:, None]


def logdensity(mean, y, scale):
    return normal(y, mean, scale)


def sample(ys=YS, scales=SCALES, **settings):
    return sx.sample(logdensity, 0.0, args=(sx.Each(ys), sx.Each(scales)), key=0, **settings)


@pytest.mark.slow
def test_each_data_set_is_tuned_for_itself_by_the_same_programs(x64, compilations):
    fits = sample()
    assert len(compilations) <= 2
    assert (len(fits), fits.draws.shape, fits.flagged) == (12, (12, 4, 1000), {})
    assert fits.stats["acceptance"].shape == (12, 4, 1000)
    assert_moments(np.moveaxis(fits.draws, 0, -1), YS.mean(1), SCALES**2 / 9)
    assert "12 data sets, 0 with warnings" in str(fits)


def test_a_member_is_an_ordinary_fit_with_draws_of_its_own():
    fits = sample(YS[[6, 6]], SCALES[[6, 6]])
    assert not np.isin(fits[0].draws, fits[1].draws).any()
    np.testing.assert_array_equal(fits[1].extend(10).draws[:, :1000], fits.draws[1])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fits))[-1].draws, fits.draws[1])


def test_data_may_be_shared_nested_or_listed():
    def nested(mean, data):
        return normal(data["own"]["y"], mean, data["scale"])

    for own in ({"y": YS[5:7]}, [{"y": y} for y in YS[5:7]]):
        fits = sx.sample(nested, 0.0, args=({"own": sx.Each(own), "scale": 3.0},), key=0)
        assert_moments(np.moveaxis(fits.draws, 0, -1), YS[5:7].mean(1), 1)


@pytest.mark.float64
def test_those_that_fail_or_do_not_mix_spoil_no_other():
    ys, scales = YS.copy(), SCALES.copy()
    ys[0, 4], scales[7] = np.nan, 1e300
    with pytest.warns(sx.StochaxWarning) as issued:
        fits = sample(ys, scales)
    assert len(issued) == len(fits.warnings)
    assert fits.flagged.pop("failed").tolist() == [0]
    assert {index for code in set(fits.flagged) - {"failed"} for index in fits.flagged[code]} == {7}
    assert "In 1 of 12 data sets (0)" in warned(fits)["failed"]
    assert "NaN" in warned(fits[0])["failed"]
    assert np.isnan(fits.draws[0]).all()
    sound = np.setdiff1d(range(12), [0, 7])
    np.testing.assert_array_equal(fits.draws[sound], sample().draws[sound])


def test_if_all_fail_the_error_is_raised():
    with pytest.raises(ValueError, match=r"(?s)NaN.*all the others failed too"):
        sample(YS * np.nan)


def test_until_leaves_no_gaps_in_the_draws_of_a_sound_data_set():
    def with_modes(x, gap):
        return jnp.logaddexp(normal(x, -gap, 0.1), normal(x, gap, 0.1))

    gaps, goal = np.array([0, 0.1, 0.15, 0.15, 1.5]), sx.Until(1000, max_draws=5000)
    settings = {"draws": goal, "method": sx.mcmc.NUTS()}  # which does not jump between modes
    fits = quietly(sx.sample, with_modes, 0.0, args=(sx.Each(gaps),), key=0, **settings)
    assert fits.converged.tolist() == [True] * 4 + [False]
    assert fits.draws.shape[2] == fits[0].draws.shape[1] < fits[4].draws.shape[1] == 5000
    assert all(fit.summary()["ess_tail"] >= 1000 for fit in fits[:4])
    assert_moments(np.moveaxis(fits.draws[:4], 0, -1), 0, 0.01 + gaps[:4] ** 2)


@pytest.fixture
def on_host(monkeypatch):
    """The data sets that are fitted alone, where even a few are first drawn in groups of five."""
    monkeypatch.setattr(together, "_FEWEST_SETS", 2)
    monkeypatch.setattr(together, "_CHAINS", 20)
    alone, begun = [], launch._begun

    def noted(plan, chains, rng):
        alone.append(float(np.ravel(chains.model.args[-1])[0]))
        return begun(plan, chains, rng)

    monkeypatch.setattr(launch, "_begun", noted)
    return alone


@pytest.mark.slow
def test_vectorised_data_sets_are_right_and_ordinary_fits(x64, on_host, tmp_path):
    fits = sample()
    assert (on_host, fits.flagged, fits.converged.all()) == ([], {}, True)
    assert_moments(np.moveaxis(fits.draws, 0, -1), YS.mean(1), SCALES**2 / 9)
    assert fits[11].num_gradients > fits[11].stats["num_gradients"].sum()
    longer = fits[11].extend(1000).draws
    np.testing.assert_array_equal(longer[:, :1000], fits.draws[11])
    assert_moments(longer[:, 1000:], YS[11].mean(), SCALES[11] ** 2 / 9)

    np.testing.assert_array_equal(sample(checkpoint=tmp_path).draws, fits.draws)
    (tmp_path / "3.stochax").unlink()
    np.testing.assert_array_equal(sample(checkpoint=tmp_path).draws, fits.draws)
    np.testing.assert_array_equal(sample(checkpoint=tmp_path, draws=2000).draws[11], longer)


@pytest.mark.slow
def test_a_vectorised_data_set_with_a_checkpoint_is_judged_once(on_host, tmp_path, monkeypatch):
    judged, usual = [], Run._judged
    monkeypatch.setattr(Run, "_judged", lambda *given: judged.append(None) or usual(*given))
    fits = sample(checkpoint=tmp_path)
    assert (on_host, len(judged)) == ([], len(fits))
    np.testing.assert_array_equal(sx.load(tmp_path / "3.stochax").draws, fits[3].draws)
    longer = fits[3].extend(10)
    np.testing.assert_array_equal(sx.load(tmp_path / "3.stochax").draws, longer.draws)


@pytest.mark.slow
def test_in_a_group_a_data_set_that_fails_spoils_no_other(on_host):
    ys = YS.copy()
    ys[1, 4] = np.nan
    fits = quietly(sample, ys)
    assert "NaN" in warned(fits[1])["failed"]
    sound = np.arange(12) != 1
    assert fits.converged.tolist() == sound.tolist()
    np.testing.assert_array_equal(fits.draws[sound], sample().draws[sound])


@pytest.mark.slow
def test_only_the_data_sets_that_need_other_coordinates_are_fitted_alone(on_host):
    errors = np.array([0.03, 1.0, 0.05, 0.04, 2.0])
    ys = np.random.default_rng(0).normal(size=(5, 8)) * np.hypot(1, errors)[:, None]
    start, positive = {"spread": 1.0, "effect": np.zeros(8)}, {"spread": sx.constraints.positive}
    data = sx.Each(ys), sx.Each(errors)
    fits = sx.sample(hierarchy, start, args=data, constraints=positive, key=0)
    assert sorted(on_host) == [1, 2]
    for fit, y, error in zip(fits, ys, errors, strict=True):
        assert_moments(np.interp(fit.draws["spread"], *spread_law(y, error)), 1 / 2, 1 / 12)


@pytest.mark.slow
def test_groups_and_chains_that_factorise_matrices_do_not_wait_for_each_other_for_ever():
    """LAPACK on a batch waits for XLA's threads, and two such calls at once took all of them."""
    program = """
        import warnings
        import jax, numpy as np, stochax as sx
        warnings.simplefilter("ignore")
        ys, settings = np.zeros((128, 11)), {"key": 0, "draws": 50}
        sx.sample(lambda x, y: -((x - y) ** 2).sum(), ys[0], args=(sx.Each(ys),), **settings)

        def process(x):
            return jax.scipy.stats.multivariate_normal.logpdf(x, 0 * x, np.eye(30) + x[0] ** 2)

        walk = {"method": sx.mcmc.RandomWalk(0.1), "warmup": 0, "chains": 256}
        print(sx.sample(process, np.zeros(30), **settings, **walk).draws.shape)
    """
    assert "(256, 50, 30)" in run_python(program)


def test_runs_that_a_group_would_not_suit_are_fitted_alone(on_host):
    def outside(mean, y, scale):
        return normal(jax.pure_callback(np.negative, jax.typeof(mean), mean), y[0], scale)

    settings = {"key": 0, "method": sx.mcmc.RandomWalk(1.0), "warmup": 0, "draws": 4}
    data = sx.Each(YS[:4]), sx.Each(SCALES[:4])
    quietly(sx.sample, outside, 0.0, args=data, **settings)
    quietly(sx.sample, logdensity, 0.0, args=data, thin=20_000, **settings)
    assert len(on_host) == 8


def test_a_limit_while_runs_are_made_equally_long_spoils_none(monkeypatch):
    even_out, lengths = batch.Batch._even_out, []

    def with_little_left(self, fits):
        lengths.extend(fit.draws.shape[1] for fit in fits)
        self.budget._most = self.budget.used + 50
        even_out(self, fits)

    monkeypatch.setattr(batch.Batch, "_even_out", with_little_left)
    fits = sample(draws=sx.Until(1000), max_evaluations=10**9)
    assert fits.converged.all()
    assert fits.draws.shape[2] == min(lengths) < max(lengths)
    assert np.isfinite(fits.draws).all()


def test_a_limit_holds_for_all_data_sets_together():
    fits = quietly(sample, max_evaluations=40_000)
    assert 39_000 < sum(fit.num_evaluations for fit in fits) < 41_000
    assert fits.flagged["budget_spent"].tolist() == np.flatnonzero(~fits.converged).tolist()
    assert 11 in fits.flagged["budget_spent"]


@pytest.mark.audit
def test_reduced_fits_are_not_kept():
    seen, alive = [], []

    def reduce(fit, index):
        seen.append(weakref.ref(fit.draws.base))
        gc.collect()
        alive.append(sum(each() is not None for each in seen))
        return {"mean": fit.draws.mean(), "index": index}

    fits = sample(reduce=reduce)
    assert max(alive) <= min(os.cpu_count(), 11)  # one for each worker
    np.testing.assert_allclose(fits.reduced["mean"], sample().draws.mean((1, 2)))
    assert fits.reduced["index"].tolist() == list(range(12))
    with pytest.raises(ValueError, match=r"\.reduced has"):
        fits[0]


def test_ctrl_c_keeps_what_is_done_and_a_checkpoint_finishes_the_rest(tmp_path):
    calls = []

    def reduce(fit, _):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return fit.draws[:, -1]

    stopped = quietly(sample, reduce=reduce, checkpoint=tmp_path / "runs")
    done, whole = np.isfinite(stopped.reduced[:, 0]), sample().draws
    assert 3 <= done.sum() < 12
    assert stopped.flagged["interrupted"].tolist() == np.flatnonzero(~done).tolist()
    np.testing.assert_array_equal(stopped.reduced[done], whole[done, :, -1])
    np.testing.assert_array_equal(sample(checkpoint=tmp_path / "runs").draws, whole)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"ys": YS[:5]}, ValueError, "leading axis of one length"),
        ({"scales": 1.0}, ValueError, "outside sx.Each"),
        ({"ys": [np.ones(2), np.ones(3)]}, ValueError, "Pad them"),
        ({"ys": sx.Each(YS)}, TypeError, "cannot be nested"),
        ({"reduce": lambda fit: 0}, TypeError, "reduce"),
        ({"reduce": lambda fit, _: fit}, TypeError, "must return numbers"),
        ({"reduce": lambda fit, _: fit.draw}, AttributeError, "draw"),
        ({"checkpoint": __file__}, ValueError, "must name a folder"),
        ({"ys": np.ones((10**7, 1)), "scales": np.ones(10**7)}, ValueError, "Pass `reduce`"),
    ],
)
def test_bad_input(settings, error, message):
    with pytest.raises(error, match=message):
        sample(**settings)


def test_each_and_reduce_are_refused_where_they_mean_nothing():
    with pytest.raises(ValueError, match=r"Wrap them in sx\.Each"):
        sx.sample(normal, 0.0, key=0, reduce=lambda fit, index: 0)
    with pytest.raises(TypeError, match=r"args of sx\.sample"):
        sx.maximize(logdensity, 0.0, args=(sx.Each(YS), 1.0))


def calibration(method, count):
    """The least p-value that the ranks of prior draws among their posterior draws are uniform."""

    def regression(p, x, y):
        prior = normal(p["line"]) + normal(jnp.log(p["noise"]), 0, 0.5) - jnp.log(p["noise"])
        return prior + norm.logpdf(y, x @ p["line"], p["noise"]).sum()

    def quantities(line, noise, y):
        fit = norm.logpdf(y, line @ x.T, noise[..., None]).sum(-1)
        return np.concatenate([line, noise[..., None], fit[..., None]], axis=-1)

    def ranks(fit, index):
        draws = quantities(fit.draws["line"][:, ::20], fit.draws["noise"][:, ::20], ys[index])
        return (draws < truths[index]).mean((0, 1))

    rng = np.random.default_rng(0)
    x, lines = rng.normal(size=(15, 3)), rng.normal(size=(count, 3))
    noises = rng.lognormal(0, 0.5, count)
    ys = rng.normal(lines @ x.T, noises[:, None])
    truths, start = quantities(lines, noises, ys), {"line": np.zeros(3), "noise": 1.0}
    settings = {"constraints": {"noise": sx.constraints.positive}, "method": method, "key": 0}
    fits = quietly(sx.sample, regression, start, args=(x, sx.Each(ys)), reduce=ranks, **settings)
    counts = [np.histogram(column, 10, (0, 1))[0] for column in fits.reduced.T]
    return stats.chisquare(counts, axis=1).pvalue.min(), fits


@pytest.mark.audit
@pytest.mark.parametrize("method", [None, sx.mcmc.NUTS()], ids=["default", "NUTS"])
def test_the_default_samplers_are_calibrated(method):
    p_value, fits = calibration(method, 500)
    assert p_value > 1e-4
    assert len(set().union(*fits.flagged.values())) <= 10


@pytest.mark.audit
def test_calibration_fails_when_the_acceptance_ratio_is_broken(monkeypatch):
    def biased(key, here, there, log_ratio):
        favoured = 0.4 * (there.logdensity - here.logdensity)
        new, info = sx.mcmc.metropolis(key, here, there, log_ratio + favoured)
        return new, info

    monkeypatch.setattr(microcanonical, "metropolis", biased)
    assert calibration(sx.mcmc.Microcanonical(target_acceptance=0.6), 300)[0] < 1e-4
