"""``keep`` stores a few values of each draw, and the checks still cover every parameter."""

import pickle
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochax as sx
from stochax._core.running import machine
from stochax._model.model import Subject
from stochax._model.space import Space
from stochax.mcmc._engine import kept
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._judging.advice import Advice
from stochax.mcmc._judging.coverage import covering
from stochax.mcmc._judging.verdict import judge
from stochax.mcmc._keep import Keep
from tests.support import quietly, warned
from tests.test_diagnostics import ar1

START = {"scale": 1.0, "field": np.zeros(6), "prior": {"mu": 0.0, "nu": 0.0}}
MODEL = sx.Model(
    lambda p: -p["scale"] - (p["prior"]["mu"] ** 2 + p["prior"]["nu"] ** 2) / 2,
    lambda p, y: -0.5 * (p["field"] - y) ** 2,
)
DATA = np.arange(6.0)


def run(data=DATA, **settings):
    positive = {"scale": sx.constraints.positive}
    return sx.sample(MODEL, START, args=(data,), constraints=positive, **{"key": 0} | settings)


def features(p):
    return {"top": p["field"][4:], "positive": p["prior"]["mu"] > 0, "one": 1.0}


@pytest.fixture
def small_reservoir(monkeypatch):
    monkeypatch.setattr(kept, "_NUMBERS", 4 * 9 * 130)


def test_the_kept_draws_are_those_of_the_whole_run(x64):
    whole, some = run(), run(keep=["scale", "prior"])
    np.testing.assert_equal(some.draws, {name: whole.draws[name] for name in ("scale", "prior")})
    np.testing.assert_equal(some.stats, whole.stats)
    assert some.summary().names == ["scale", "prior.mu", "prior.nu"]
    assert some.summary().row("scale") == pytest.approx(whole.summary().row("scale"))
    derived = run(keep=features, dims={"top": "site"}, coords={"site": ["a", "b"]})
    np.testing.assert_equal(derived.draws, whole.map(features))
    assert derived.summary().names == ["top[a]", "top[b]", "positive", "one"]
    assert derived.converged
    assert derived.summary().row("one")["mcse"] == 0


def test_what_lacks_parameters_says_so_and_the_rest_works(small_reservoir):
    fit = run(keep="field", dims={"field": "site"}, coords={"site": [*"abcdef"]})
    with pytest.raises(ValueError, match=r"loo needs every parameter.*`keep`"):
        fit.loo()
    with pytest.raises(ValueError, match="looked up 'scale', but `keep` stored only field"):
        fit.derive(lambda p: p["scale"])
    exported = fit.to_arviz()
    assert list(exported["posterior"].data_vars) == ["field"]
    assert list(exported["posterior"]["site"]) == [*"abcdef"]
    assert sx.plot.trace(fit, "field[a]").axes
    assert quietly(run(keep=[*START]).loo).elpd == quietly(run().loo).elpd


def test_until_looks_at_what_is_kept_and_a_run_extends(small_reservoir):
    fit = run(keep=features, draws=sx.Until(ess=3000))
    assert 3000 <= np.minimum(fit.summary()["ess_bulk"], fit.summary()["ess_tail"]).min() < 4500
    longer = fit.extend(1500 - fit.draws["top"].shape[1])
    np.testing.assert_equal(longer.draws, run(keep=features, draws=1500).draws)


def test_a_run_is_saved_and_resumed_with_its_reservoir(tmp_path, small_reservoir):
    path, unbroken = tmp_path / "run", run(keep=features)
    for draws in (100, 333, 1000):
        fit = quietly(run, keep=features, draws=draws, checkpoint=path)
    for copy in (fit, sx.load(path), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_equal(copy.draws, unbroken.draws)
        np.testing.assert_equal(copy._samples.reservoir, unbroken._samples.reservoir)
        assert copy.summary() == unbroken.summary()
    for other in (None, ["scale"], lambda p: features(p) | {"top": p["field"][:2]}):
        with pytest.raises(ValueError, match="another run, which differs in `keep`"):
            run(keep=other, draws=2000, checkpoint=path)


def test_ctrl_c_loses_nothing(monkeypatch, small_reservoir):
    unbroken, put = run(keep=["scale"]), Samples.put

    def interrupted(self, first, *rest):
        if first >= 200:
            raise KeyboardInterrupt
        put(self, first, *rest)

    short = quietly(run, keep=["scale"], draws=200)
    with monkeypatch.context() as patch:
        patch.setattr(Samples, "put", interrupted)
        partial = quietly(short.extend, 800)
    assert partial.partial
    assert not partial.converged
    fit = partial.extend()
    np.testing.assert_equal(fit.draws, unbroken.draws)
    np.testing.assert_equal(fit._samples.reservoir, unbroken._samples.reservoir)


@pytest.mark.slow
def test_each_keeps_the_same():
    fits = run(sx.Each(np.array([DATA, -DATA])), keep=features)
    assert fits.draws["top"].shape == (2, 4, 1000, 2)
    np.testing.assert_allclose(fits.draws["top"].mean((1, 2)), [[4, 5], [-4, -5]], atol=0.1)


@pytest.mark.slow
def test_a_large_deterministic_value_can_be_left_out(monkeypatch):
    def model(y):
        mu = numpyro.sample("mu", dist.Normal())
        numpyro.deterministic("large", mu + jnp.zeros(10**5))
        numpyro.deterministic("twice", 2 * mu)
        numpyro.sample("y", dist.Normal(mu, 3), obs=y)

    monkeypatch.setattr(machine, "memory_limit", lambda: 1e9)
    imported = sx.from_numpyro(model, DATA)
    with pytest.raises(ValueError, match=r"deterministic values would need.*`keep`"):
        sx.sample(imported, key=0)
    fit = sx.sample(imported, key=0, keep=["twice", "mu"])
    assert [*fit.draws] == ["twice", "mu"]
    assert fit.loo().elpd < 0
    np.testing.assert_array_equal(fit.draws["twice"], 2 * fit.draws["mu"])


@pytest.mark.parametrize(
    ("keep", "error", "words"),
    [
        (["scael"], ValueError, "Did you mean scale"),
        (["field[0]"], ValueError, "pass a function"),
        ([], ValueError, "keep is empty"),
        (3, TypeError, "list of names"),
        (lambda p, y: p, TypeError, "one point, and no data"),
        (lambda p: None, TypeError, "must return real numbers"),
        (lambda p: "scale", TypeError, "must return real numbers"),
        (lambda p: 1j * p["scale"], TypeError, "must return real numbers"),
        (lambda p: float(p["scale"]), TypeError, "cannot trace keep"),
        (lambda p: p["sigma"], ValueError, "keep looked up 'sigma'"),
    ],
)
def test_bad_input(keep, error, words):
    with pytest.raises(error, match=words):
        run(keep=keep)


@given(st.lists(st.integers(1, 300), min_size=1, max_size=8))
def test_the_reservoir_does_not_depend_on_the_chunks(lengths):
    reservoir, first = kept.Reservoir(size=2**30), 0
    for stop in np.cumsum(lengths).tolist():
        reservoir = reservoir.added(
            first, stop, np.tile(np.arange(first, stop)[:, None], (4, 1, 1))
        )
        first = stop
    every = next(2**k for k in range(9) if first <= 64 * 2**k)
    assert reservoir.between(0, first)[0, :, 0].tolist() == [*range(0, first, every)]


def warnings_for(draws):
    """The warnings for these draws of x, beside independent ones of the kept parameter."""
    chains, length, size = draws.shape
    point = {"kept": np.float32(0), "x": np.zeros(size, np.float32)}
    space, noise = Space.of("", point, None), ar1(0, (chains, length), 1)
    keep = Keep.of(["kept"], space.layout, Subject())
    samples = kept.Kept.instead_of(Samples.empty(space, point, chains, 0), keep)
    samples.reserve(length)
    stats = {"logdensity": noise, "acceptance": 1 + 0 * noise}
    stats |= dict.fromkeys(["diverging", "at_limit"], noise > 9)
    samples.store(np.dstack([noise, draws]).astype(np.float32), stats)
    whole = samples.whole()
    overview = whole.summary()
    assert whole.every >= 8
    table, exempt = covering(samples, samples.summary(), whole, overview, overview["sd"] == 0)
    warmup = SimpleNamespace(earlier=np.zeros(0), converged=True)
    found = judge(whole, table, warmup, np.inf, exempt, Advice(sx.mcmc.NUTS(), False))
    return {notice.code: notice.message for notice in found}


@pytest.mark.slow
def test_ten_thousand_healthy_parameters_raise_no_alarm():
    assert not warnings_for(ar1(0.5, (4, 1000, 10_000)))


@pytest.mark.parametrize("numbers", [0, 4 * 201 * 130])
def test_a_parameter_that_is_not_kept_is_named_if_it_is_in_trouble(numbers, monkeypatch):
    monkeypatch.setattr(kept, "_NUMBERS", numbers)
    draws = ar1(0.5, (4, 1000, 200))
    draws[..., 100:] = draws[..., 100:] > 2.7  # rare events
    assert not warnings_for(draws)
    draws[0, :, 7] += 4
    draws[2, :, 8] = 0.5
    draws[..., 9] = ar1(0.98, (4, 1000), 2)
    found = warnings_for(draws)
    assert "for x[7]" in found["high_rhat"]
    assert all(f"for x[{entry}]" in found["low_ess"] for entry in (8, 9))


@pytest.mark.slow
def test_a_funnel_that_is_not_kept_is_named(monkeypatch):
    def funnel(p):
        spread = jnp.sum(p["x"] ** 2) * jnp.exp(-p["v"]) + p["x"].size * p["v"]
        return -(p["v"] ** 2 / 9 + spread + p["other"] ** 2) / 2

    monkeypatch.setattr(kept, "_NUMBERS", 4 * 11 * 130)
    start, linear = {"v": 0.0, "x": np.zeros(9), "other": 0.0}, sx.Warmup(reparameterize=False)
    fit = quietly(sx.sample, funnel, start, key=0, warmup=linear, keep=["other"])
    assert not fit.converged
    assert any(" v" in message or message.startswith("v ") for message in warned(fit).values())
