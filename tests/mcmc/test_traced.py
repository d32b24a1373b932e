"""`sample` under jit and vmap."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import stats

import stochax as sx
from stochax._core.running import execution
from stochax.mcmc import HMC, MALA, NUTS, Gibbs, Microcanonical, ParallelTempering, RandomWalk
from tests.support import assert_mean, assert_moments, normal, quietly, two_modes, warned

POSITIVE = {"noise": sx.constraints.positive}
START = {"noise": 1.0, "mean": 0.0}
YS = np.random.default_rng(0).normal(size=(5, 30)) * np.geomspace(0.01, 100, 5)[:, None]


def unknown_noise(p, y):
    return norm.logpdf(y, p["mean"], p["noise"]).sum() - jnp.log(p["noise"])


def assert_right(draws, y):
    """Under this prior the mean is Student's t, and the precision a multiple of χ²."""
    count, squares = len(y), np.sum((y - y.mean()) ** 2)
    assert_moments(draws["mean"], y.mean(), squares / count / (count - 3))
    assert_moments(squares / np.asarray(draws["noise"]) ** 2, count - 1, 2 * (count - 1))


def fit_one(y, key):
    return sx.sample(unknown_noise, START, args=(y,), constraints=POSITIVE, key=key)


@functools.cache
def batched():
    return jax.jit(jax.vmap(fit_one))


@pytest.mark.slow
def test_under_jit_a_fit_is_right_and_behaves_like_any_other(x64, compilations, tmp_path):
    program = jax.jit(fit_one)
    fit = program(YS[2], 0)
    assert isinstance(fit, sx.mcmc.Fit)
    assert (fit.converged, fit.warnings, fit.partial) == (True, [], False)
    assert fit.draws["mean"].dtype == jnp.zeros(()).dtype
    assert_right(fit.draws, YS[2])
    assert fit.summary().names == ["noise", "mean"]
    assert "4 chains of 1,000 draws after" in repr(fit)
    assert fit.num_evaluations >= fit.num_gradients > fit.stats["num_gradients"].sum()
    assert np.ptp(fit.stats["step_size"], axis=1).max() == 0

    compilations.clear()
    again, other = program(YS[2], 0), program(YS[3], 1)
    assert not compilations
    np.testing.assert_array_equal(again.draws["mean"], fit.draws["mean"])
    assert_right(other.draws, YS[3])

    fit.save(tmp_path / "fit")
    for twin in (sx.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert twin.summary() == fit.summary()
    assert fit.derive(lambda p: p["mean"]).summary()["mean"][0] == fit.summary()["mean"][1]
    for needs_model in (fit.loo, fit.tuned, lambda: fit.extend(10)):
        with pytest.raises(ValueError, match="does not keep its model"):
            needs_model()


@pytest.mark.slow
def test_under_vmap_each_member_is_tuned_for_itself():
    fits = batched()(YS, np.arange(5))
    assert fits.converged.tolist() == [True] * 5
    assert fits.draws["mean"].shape == fits.stats["acceptance"].shape == (5, 4, 1000)
    for member, y in zip(fits, YS, strict=True):
        assert_right(member.draws, y)
    assert "5 data sets, 0 with warnings" in str(fits)
    assert fits.summary().row("[3] mean") == fits[3].summary().row("mean")
    assert jax.tree.map(lambda x: x[3], fits).summary() == fits[3].summary()
    assert pickle.loads(pickle.dumps(fits))[3].summary() == fits[3].summary()
    assert (len(fits), fits[~fits.converged].summary().names) == (5, [])
    with pytest.raises(ValueError, match=r"fit\[0\]"):
        fits.to_arviz()


@pytest.mark.slow
def test_a_member_that_fails_spoils_no_other():
    ys = YS.copy()
    ys[1, 0], ys[3] = np.nan, 1.0  # the second has a density with no bound
    sound, fits = batched()(YS, np.arange(5)), batched()(ys, np.arange(5))
    assert fits.converged.tolist() == [True, False, True, False, True]
    np.testing.assert_array_equal(fits.draws["mean"][::2], sound.draws["mean"][::2])
    assert np.isnan(fits.draws["mean"][1]).all()
    assert warned(fits)["failed"].startswith("In 1 of 5 data sets (1)")
    assert fits[3].warnings


def hierarchy(p, y, error):
    effects = norm.logpdf(p["effect"], 0, p["spread"]).sum()
    return normal(p["spread"], 0, 3) + effects + normal(y, p["effect"], error)


def spread_law(y, error):
    """The exact distribution function of the spread, on a grid."""
    grid = np.linspace(0, 15, 15_001)
    logs = -0.5 * (grid / 3) ** 2 + stats.norm.logpdf(y[:, None], 0, np.hypot(grid, error)).sum(0)
    return grid, np.cumsum(masses := np.exp(logs - logs.max())) / masses.sum()


def fit_hierarchy(y, error, key, start=None, **settings):
    start = {"spread": 1.0, "effect": np.zeros(len(y))} if start is None else start
    positive = {"spread": sx.constraints.positive} if isinstance(start, dict) else None
    return sx.sample(hierarchy, start, args=(y, error), constraints=positive, key=key, **settings)


@pytest.mark.slow
def test_a_funnel_is_not_converged_unless_the_start_has_learned_its_coordinates():
    y = np.random.default_rng(0).normal(size=8)
    plain = jax.jit(fit_hierarchy)(y, 1.0, 0)
    assert not plain.converged
    assert "Call sx.sample once outside" in warned(plain)["needs_coordinates"]

    first, other = fit_hierarchy(y, 1.0, 0), 1.2 * y[::-1]
    fit = jax.jit(lambda y: fit_hierarchy(y, 1.0, 1, start=first))(other)
    assert fit.converged
    assert_moments(np.interp(fit.draws["spread"], *spread_law(other, 1.0)), 1 / 2, 1 / 12)


@pytest.mark.audit
@pytest.mark.parametrize("groups", [4, 10, 30, 100])
def test_no_mild_funnel_is_both_wrong_and_converged(groups):
    rng, count = np.random.default_rng(groups + 1), 40
    errors = np.geomspace(0.05, 0.5 + groups / 40, count)
    ys = rng.normal(size=(count, groups)) * np.hypot(1, errors)[:, None]
    program = jax.jit(fit_hierarchy)
    fits = [program(*given) for given in zip(ys, errors, range(count), strict=True)]
    for fit, y, error in zip(fits, ys, errors, strict=True):
        if fit.converged:
            ranks = np.interp(fit.draws["spread"], *spread_law(y, error))
            assert_moments(ranks, 1 / 2, 1 / 12)
            assert np.quantile(ranks, 0.005) < 0.02
    assert sum(bool(fit.converged) for fit in fits[:12]) >= 9  # the data pin those effects down


ROOT = np.linalg.cholesky([[100.0, 9.0, 0.0], [9.0, 1.0, 0.0], [0.0, 0.0, 1e-4]])


def correlated(p):
    return normal(np.linalg.inv(ROOT) @ jnp.append(p["a"], p["b"]))


@sx.mcmc.method
class Learner(sx.mcmc.Kernel):
    """A random walk whose scales come from `learn_from`, in NumPy."""

    scale: np.ndarray = dataclasses.field(default_factory=lambda: np.full(3, 0.01))

    def step(self, key, here, target):
        there = target.at(here.position + self.scale * jax.random.normal(key, (3,)))
        return sx.mcmc.metropolis(
            jax.random.fold_in(key, 1), here, there, there.logdensity - here.logdensity
        )

    def learn_from(self, states):
        assert type(states.position) is np.ndarray
        assert np.all(states.position != 0)  # which padding would be
        return Learner(0.5 * states.position.std((0, 1)))


audit = functools.partial(pytest.param, marks=pytest.mark.audit)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"method": Gibbs({"a": Microcanonical(), "b": sx.mcmc.Slice()}), "warmup": 1003},
        {"method": Learner(), "thin": 200, "warmup": 5000},
        audit({"method": HMC()}),
        audit({"method": MALA(), "thin": 4}),
        audit({"method": RandomWalk(), "thin": 10}),
        audit({"method": ParallelTempering(MALA(), rungs=4)}),
        audit({"chains": 256, "draws": 20}),
        audit({"chains": 1, "draws": 2000}),
    ],
    ids=lambda settings: repr(settings)[:30],
)
def test_every_kind_of_run_works_under_jit(settings, tmp_path):
    start = {"a": np.zeros(2), "b": 0.0}
    fit = jax.jit(lambda key: sx.sample(correlated, start, key=key, **settings))(0)
    assert fit.converged, fit.warnings
    assert fit.num_warmup == settings.get("warmup", fit.num_warmup)
    draws = np.dstack([fit.draws["a"], fit.draws["b"]])
    assert_moments(draws @ np.linalg.inv(ROOT).T, 0, 1)
    fit.save(tmp_path / "fit")
    assert sx.load(tmp_path / "fit").summary() == fit.summary()


@pytest.mark.audit
def test_many_parameters_get_a_low_rank_metric(x64):
    def logdensity(x):
        return normal((z := x / scales) - 0.97 * z.mean())

    scales = np.geomspace(0.01, 100, 300)
    fit = jax.jit(lambda: sx.sample(logdensity, np.zeros(300), key=0))()
    assert fit.converged
    assert_moments((fit.draws / scales).mean(-1), 0, 1 / 0.03**2 / 300)
    assert fit.stats["num_gradients"].mean() < 32


@pytest.mark.slow
def test_modes_that_disagree_are_left_so_and_not_converged():
    def fit(log_weight):
        starts = np.array([-1.5, 1.5, -1.5, 1.5])
        given = {"args": (log_weight, 0.1), "key": 0, "method": Microcanonical()}
        return sx.sample(two_modes, starts[0] + starts[1], **given)

    fits = jax.vmap(fit)(np.array([0.0, -50.0]))  # with no jit
    assert fits.converged.tolist() == [False, False]
    assert "high_rhat" in warned(fits[0])
    assert "stranded_chain" in warned(fits[1])


@pytest.mark.slow
def test_the_start_the_limits_and_a_closure_may_be_traced_and_keep_applies():
    def fit(low, mean):
        def logdensity(p):
            return normal(p["x"], mean) + normal(p["rest"])

        starts = sx.PerChain({"x": low + jnp.arange(1.0, 5.0), "rest": jnp.ones((4, 3))})
        limits = {"x": sx.constraints.greater_than(low)}
        return sx.sample(logdensity, starts, constraints=limits, keep=kept, key=0, draws=500)

    def kept(p):
        return {"x": p["x"], "root": jnp.sqrt(p["rest"][0])}

    found = jax.jit(fit)(2.0, 1.0)
    assert found.summary().names == ["x", "root"]
    assert not found.converged
    assert "Some draws of root are NaN" in warned(found)["not_finite"]
    assert_moments(found.draws["x"], *stats.truncnorm.stats(1, np.inf, loc=1))


@pytest.mark.audit
def test_an_imported_model_keeps_its_deterministic_values():
    def model():
        numpyro.deterministic("twice", 2 * numpyro.sample("rate", dist.Gamma(5.0, 1.0)))

    imported = sx.from_numpyro(model)
    fit = jax.jit(lambda key: sx.sample(imported, key=key))(0)
    assert_mean(fit.draws["twice"], 10)
    assert fit.summary().names == ["rate", "twice"]


@pytest.mark.slow
def test_on_an_accelerator_it_is_one_program_with_no_call_to_the_host(monkeypatch):
    monkeypatch.setattr(execution, "_is_accelerator", lambda _: True)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    text = jax.jit(fit_one).trace(YS[0], 0).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "infeed", "outfeed", "lapack"))


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"draws": sx.Until(400)}, "Until"),
        ({"args": (sx.Each(np.ones(3)),)}, "Each"),
        ({"checkpoint": "run"}, "checkpoint"),
        ({"devices": 1}, "devices"),
        ({"max_seconds": 1}, "max_seconds"),
        ({"max_evaluations": 10}, "max_evaluations"),
    ],
)
def test_what_needs_the_host_is_refused_by_name(settings, name):
    with pytest.raises(TypeError, match=f"`{name}` under jit"):
        jax.jit(lambda key: sx.sample(normal, 0.0, key=key, **settings))(0)


def test_a_derivative_is_refused_and_so_is_a_summary_inside_a_trace():
    def fit(mean):
        return sx.sample(lambda x: normal(x, mean), 0.0, key=0, method=NUTS(1.0), warmup=0, draws=5)

    with pytest.raises(TypeError, match="stop_gradient"):
        jax.grad(lambda mean: fit(mean).draws.mean())(1.0)
    with pytest.raises(TypeError, match="Return the fit"):
        jax.eval_shape(lambda mean: fit(mean).summary(), 1.0)


def test_data_that_are_not_traced_are_audited():
    def fit(key):
        return sx.sample(lambda x, at: normal(x[at]), np.zeros(3), args=([1, 2, 3],), key=key)

    with pytest.raises(ValueError, match="looks up index 3"):
        jax.eval_shape(fit, 0)


def test_a_model_cannot_be_imported_with_traced_data():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)

    with pytest.raises(TypeError, match="Call it outside"):
        jax.jit(lambda y: sx.from_numpyro(model, y))(np.ones(3))


def test_a_fit_is_a_start_on_the_host_too():
    fit = sx.sample(unknown_noise, fit_one(YS[2], 0), args=(YS[2],), key=1)
    assert fit.summary().names == ["noise", "mean"]
    assert_right(fit.draws, YS[2])
    empty = quietly(sx.sample, normal, 0.0, key=0, max_evaluations=1)
    with pytest.raises(ValueError, match="no whole draws"):
        sx.sample(normal, empty, key=0)
