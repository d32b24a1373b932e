"""Models, cross-validation and comparison."""

import pickle

import arviz
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats

import stochax as sx
from stochax._results import pointwise
from tests.support import assert_moments, normal, quietly, run_python, warned

RNG = np.random.default_rng(0)
X = RNG.normal(size=40)
DATA = pd.DataFrame({"x": X, "y": RNG.normal(0.6 * X), "note": "text"})
LINE = sx.Model(normal, lambda w, data: norm.logpdf(data["y"], w[0] + w[1] * data["x"]))
FLAT = sx.Model(normal, lambda w, data: norm.logpdf(data["y"], w[0]))
FIXED = sx.Model(normal, lambda w, data: norm.logpdf(data["y"], 1.3 * data["x"] + 0.1 * w[0]))


def sample(model=LINE, data=DATA):
    return sx.sample(model, np.zeros(2), args=(data,), key=0)


def posterior(data):
    design = np.column_stack([np.ones(len(data)), data["x"]])
    covariance = np.linalg.inv(np.eye(2) + design.T @ design)
    return covariance @ design.T @ data["y"].to_numpy(), covariance


def exact_loo(data=DATA):
    for row, (x, y) in enumerate(data[["x", "y"]].to_numpy()):
        (mean, covariance), at = posterior(data.drop(row)), np.array([1, x])
        yield stats.norm.logpdf(y, at @ mean, np.sqrt(1 + at @ covariance @ at))


@pytest.mark.slow
def test_a_model_is_a_log_density_for_any_verb():
    mean, covariance = posterior(DATA)
    assert_moments(sample().draws, mean, np.diag(covariance))
    assert LINE(np.zeros(2), DATA) == pytest.approx(stats.norm.logpdf(DATA["y"]).sum())
    np.testing.assert_allclose(sx.maximize(LINE, np.zeros(2), args=(DATA,)).x, mean)


@pytest.mark.slow
def test_loo_is_that_of_refitting_without_each_row(x64):
    fit = sample()
    loo, terms = fit.loo(), fit.map(LINE.loglikelihood, args=(DATA,))
    weights = np.exp(-terms.astype(float))
    errors = sx.diagnostics.mcse(weights) / weights.mean((0, 1))
    assert (abs(loo.pointwise - list(exact_loo())) < 4.5 * errors).all()
    assert loo.to_pandas()["elpd"].sum() == pytest.approx(loo.elpd)
    assert "40 observations" in str(loo)


@pytest.mark.float64
def test_loo_agrees_with_arviz():
    fit = sample()
    data, loo = fit.to_arviz(), fit.loo()
    theirs = arviz.loo(data, pointwise=True)
    old = hasattr(theirs, "elpd_loo")
    totals = (theirs.elpd_loo, theirs.p_loo) if old else (theirs.elpd, theirs.p)
    found = loo.elpd, loo.effective_parameters, loo.stderr * (1 if old else np.sqrt(40 / 39))
    assert found == pytest.approx((*totals, theirs.se), abs=2e-3)
    # ArviZ 1 takes tails of other lengths. The standard error of k is about 1/√length.
    np.testing.assert_allclose(loo.pareto_k, theirs.pareto_k, atol=0.5 / np.sqrt(3 * 4000**0.5))
    np.testing.assert_array_equal(data.observed_data["y"], DATA["y"])
    assert "log_likelihood" not in fit.to_arviz(log_likelihood=False)


def test_compare_agrees_with_arviz():
    fits = {"flat": sample(FLAT), "<line>": sample(), "fixed": sample(FIXED)}
    ours = sx.compare(fits)
    theirs = arviz.compare({name: fit.to_arviz() for name, fit in fits.items()})
    assert ours.names == list(theirs.index)
    table = ours.to_pandas()
    np.testing.assert_allclose(table["weight"], theirs["weight"], atol=0.01)
    rounding = 0.51 if not arviz.__version__.startswith("0.") else 0.01
    np.testing.assert_allclose(table["difference"], abs(theirs["elpd_diff"]), atol=rounding)
    np.testing.assert_allclose(table["difference_stderr"], theirs["dse"], atol=rounding)
    assert "&lt;line&gt;" in ours._repr_html_()
    assert pickle.loads(pickle.dumps(ours)).names == ours.names
    assert [tick.get_text() for tick in sx.plot.loo(ours).axes[0].get_yticklabels()] == ours.names
    plt.close("all")


def test_an_observation_that_rules_the_fit_is_mended_or_else_named(monkeypatch):
    data = DATA.copy()
    data.loc[17, ["x", "y"]] = 30.0, -10.0
    fit = sample(data=data)
    # Moment matching ends with 400 effective draws or more, which is an error of 0.05 at most.
    assert fit.loo().pointwise[17] == pytest.approx(list(exact_loo(data))[17], abs=4 * 0.05)
    monkeypatch.setattr("stochax._results.posterior._MOST_MATCHED", 0)
    with pytest.warns(sx.StochaxWarning, match="for observation 17"):
        loo = fit.loo()
    assert np.flatnonzero(loo.pareto_k > 0.7).tolist() == [17]
    assert [text.get_text() for text in sx.plot.loo(loo).axes[0].texts] == ["17"]
    plt.close("all")
    both = quietly(sx.compare, {"line": loo, "flat": sample(FLAT, data)})
    assert "In line: " in warned(both)["high_pareto_k"]


@pytest.mark.slow
def test_models_of_different_data_are_not_compared():
    with pytest.raises(ValueError, match="differ in their number of observations"):
        sx.compare([sample(), sample(data=DATA[:30])])


@pytest.mark.slow
@pytest.mark.parametrize(
    "loglikelihood",
    [
        LINE.loglikelihood,
        lambda w, d: norm.logpdf(d["y"], w[0] + w[1] * (d["x"] - d["x"].mean())),
        lambda w, d: norm.logpdf(d["y"][1:], w[0] + w[1] * d["y"][:-1]),
        lambda w, d: {"y": norm.logpdf(d["y"], w[0]).reshape(20, 2), "x": norm.logpdf(X, w[1])},
    ],
    ids=["by row", "centred", "lagged", "two arrays"],
)
def test_blocks_of_rows_give_the_same_even_if_a_term_reads_other_rows(loglikelihood, monkeypatch):
    fit = sample(sx.Model(normal, loglikelihood))
    whole = fit.loo()
    monkeypatch.setattr(pointwise, "_BLOCK_SIZE", 4000 * 14)
    np.testing.assert_allclose(fit.loo().pointwise, whole.pointwise, rtol=1e-10)


@pytest.mark.audit
def test_a_million_rows_need_little_memory():
    program = """
        import warnings, numpy as np, stochax as sx
        from benchmarks.harness import peak_megabytes
        from jax.scipy.stats import norm
        warnings.simplefilter("ignore", sx.StochaxWarning)
        y = np.random.default_rng(0).normal(size=10**6).astype(np.float32)
        model = sx.Model(lambda mean: 0.0, lambda mean, y: norm.logpdf(y, mean))
        loo = sx.sample(model, 0.0, args=(y,), key=0, draws=250).loo()
        exact = -0.5 * np.sum(np.log(2 * np.pi) + (y - y.mean(dtype=float)) ** 2) - 1
        print(loo.elpd - exact, peak_megabytes())
    """
    error, peak = map(float, run_python(program).split())
    assert abs(error) < 0.5
    assert peak < 1500  # all terms at once would take 4,000


def test_bad_models(tmp_path):
    with pytest.raises(ValueError, match=r"Leave out the \.sum"):
        sample(sx.Model(normal, lambda w, data: normal(data["y"], w[0])))
    with pytest.raises((TypeError, ValueError), match="logprior"):
        sample(sx.Model(lambda w: -(w**2), LINE.loglikelihood))
    with pytest.raises(TypeError, match=r"logprior.*no data"):
        sx.Model(LINE.loglikelihood, normal)
    with pytest.raises(ValueError, match=r"sx\.Model"):
        sample(lambda w, data: jnp.sum(LINE(w, data))).loo()
    with pytest.raises(TypeError, match="two fits or more"):
        sx.compare({"alone": sample()})
    sample(lambda w, data: jnp.sum(LINE(w, data))).save(tmp_path / "fit")
    with pytest.raises(ValueError, match="loaded result"):
        sx.load(tmp_path / "fit").loo()
