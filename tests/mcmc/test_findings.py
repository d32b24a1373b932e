"""The summary and the checks of the draws give the same results under a trace as on the host."""

import dataclasses
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from stochax._core.reporting.notices import Notice
from stochax._model.space import Space
from stochax._results.summarising import summarise
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._judging.advice import Advice
from stochax.mcmc._judging.verdict import examine, passes, worded
from tests.support import normal, quietly
from tests.test_diagnostics import ar1, with_rejections


def awkward(chains, length):
    """Series that float32, ties or zero variances could get wrong."""
    x = ar1(0.5, (chains, length))
    broken = np.where(x == x.max(), np.nan, x)
    plain = [x, ar1(0.95, x.shape), ar1(-0.7, x.shape), with_rejections(x), x / x[::-1, ::-1]]
    scaled = [1e4 + x, 1e25 * x, 1e-25 * x, np.exp(8 * x)]
    return np.stack([*plain, *scaled, np.round(x), x > 1, 0 * x + 0.125, broken], axis=-1)


@pytest.mark.parametrize(
    ("chains", "length", "superchains"),
    [
        (4, 3000, 0),
        pytest.param(32, 21, 4, marks=pytest.mark.slow),
        *(
            pytest.param(*each, marks=pytest.mark.audit)
            for each in [(1, 201, 0), (256, 1, 16), (1024, 70, 16)]
        ),
    ],
)
def test_a_traced_summary_equals_that_on_the_host(chains, length, superchains, x64):
    draws = awkward(chains, length).astype(jnp.zeros(()).dtype)

    def columns(draws):
        return dict(summarise(draws, np.arange(draws.shape[2]), [], 0.9, superchains))

    expected, found = columns(draws), jax.jit(columns)(draws)
    for name, values in expected.items():
        located = name in ("mean", "low", "high")
        error = np.abs(found[name] - values) - 1e-4 * located * expected["sd"]
        allowed = np.abs(values) * (2e-7 if located else 1e-3 if x64 else 5e-3)
        assert not (error > allowed).any(), (name, found[name], values)
        np.testing.assert_array_equal(np.isnan(found[name]), np.isnan(values), name)


def ailments(chains, length):
    """Pairs of the codes that are due and a run of a free x and a positive y."""
    draws = ar1(0, (chains, length, 2)) + np.array([0, 10])
    none, energy = np.zeros((chains, length), bool), ar1(0, (chains, length), 1)
    first, x = np.arange(chains)[:, None, None] == 0, np.array([True, False])
    healthy = {"draws": draws, "logdensity": energy, "energy": energy, "acceptance": 0.8 + none}
    healthy |= {"diverging": none, "at_limit": none, "converged": True}
    slow = ar1(0.99, draws.shape) + np.array([0, 100])
    changes = [
        ("", {}),
        ("", {"converged": False}),
        ("high_rhat low_ess", {"draws": draws + 5 * first}),
        ("unsettled_warmup high_rhat low_ess", {"draws": slow, "converged": False}),
        ("stuck_chain high_rhat low_ess", {"draws": np.where(first, draws[:, :1], draws)}),
        ("divergences", {"diverging": energy == energy.max()}),
        ("depth_limit", {"at_limit": energy > 1}),
        ("low_bfmi", {"energy": 1e4 + slow[..., 0]}),
        ("not_finite", {"draws": np.where(draws == draws.min(), np.nan, draws)}),
        ("low_precision", {"logdensity": energy - 1e7}),
        ("low_precision", {"draws": draws + 4e6 * x}),
        ("low_precision", {"draws": np.where(~x & (draws < 8), 0, draws)}),
    ]
    single = np.float32
    return [
        (
            codes.split(),
            {k: single(v) if np.result_type(v).kind == "f" else v for k, v in run.items()},
        )
        for codes, run in ((codes, healthy | change) for codes, change in changes)
    ]


def examined(run, earlier):
    point = {"x": np.float32(0), "y": np.float32(1)}
    space, (chains, length, _) = (
        Space.of("", point, {"y": sx.constraints.positive}),
        run["draws"].shape,
    )
    stats = {name: run[name] for name in run.keys() - {"draws", "converged"}}
    empty = Samples.empty(space, point, chains, 0)
    samples = dataclasses.replace(empty, draws=run["draws"], stats=stats, filled=length)
    warmup = SimpleNamespace(earlier=earlier, converged=run["converged"])
    summary = samples.summary()
    return examine(samples, summary, warmup, np.inf, np.zeros(2, bool)), samples, summary


def test_each_member_of_a_vmap_gets_the_warnings_that_it_gets_on_the_host():
    due, runs = zip(*ailments(4, 500), strict=True)
    earlier, advice = np.zeros((4, 0)), Advice(sx.mcmc.NUTS(), False)
    stacked = jax.tree.map(lambda *leaves: np.array(leaves), *runs)
    batch = jax.jit(jax.vmap(lambda run: examined(run, earlier)[0]))(stacked)
    batch = jax.device_get(batch)
    assert batch.passed.tolist() == [not codes for codes in due]
    for index, (codes, run) in enumerate(zip(due, runs, strict=True)):
        findings, *rest = examined(run, earlier)
        notices = worded(findings, *rest, advice)
        assert [notice.code for notice in notices] == codes
        assert worded(jax.tree.map(lambda x, k=index: x[k], batch), *rest, advice) == notices


@pytest.mark.slow
def test_short_chains_are_judged_by_their_past_under_a_trace():
    run, past = ailments(600, 2)[0][1], ar1(0, (600, 3), 2)
    run["draws"] += 1e3
    judged = jax.jit(lambda run, earlier: examined(run, earlier)[0].passed)
    assert judged(run, past)
    past[:, :2] += run["draws"].mean(1)
    assert not judged(run, past)


def test_a_fit_says_whether_it_converged(tmp_path):
    fit = sx.sample(normal, [0.0, 0.0], key=0)
    short = quietly(sx.sample, normal, [0.0, 0.0], key=0, draws=20)
    assert (fit.converged, short.converged) == (True, False)
    short.save(tmp_path / "fit")
    assert sx.load(tmp_path / "fit").converged is False


def test_a_slip_is_no_failure_to_converge_unless_it_stands_for_one():
    assert passes([Notice("biased_method", ""), Notice("not_a_logarithm", "Take the log.")])
    assert not passes([Notice("not_a_logarithm", "This also explains high_rhat.")])
    assert not passes([Notice("interrupted", "")])
