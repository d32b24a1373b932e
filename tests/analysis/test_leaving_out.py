"""Cross-validation of one variable, of groups, of outliers, and of a saved fit."""

import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import stochax as sx
from tests.support import quietly, warned

pytestmark = pytest.mark.slow

MODEL = sx.Model(
    lambda p: norm.logpdf(p["effect"], 0, 1).sum() + norm.logpdf(np.e ** p["log_sd"]) + p["log_sd"],
    lambda p, group, y: norm.logpdf(y, p["effect"][group], np.e ** p["log_sd"]),
)


def data(seed=0, groups=12, each=4, outliers=(5, -3)):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(groups), each)
    y = rng.normal(size=groups)[group] + 0.5 * rng.normal(size=len(group))
    y[: each * len(outliers) : each] += outliers
    return group, y


def fitted(group, y, **settings):
    init = {"effect": np.zeros(group.max() + 1), "log_sd": 0.0}
    return sx.sample(MODEL, init, args=(group, y), key=0, **settings)


def exact(group, y, units):
    """The effects are integrated out exactly, and the noise on a grid."""

    def log_evidence(kept):
        values, vectors = np.linalg.eigh(1.0 * (group[kept, None] == group[kept]))
        sds = np.linspace(0.01, 4, 800)
        logs = stats.norm.logpdf(y[kept] @ vectors, 0, np.sqrt(values.clip(0) + sds[:, None] ** 2))
        return special.logsumexp(logs.sum(1) + stats.norm.logpdf(sds))

    whole = log_evidence(np.ones(len(y), bool))
    return np.array([whole - log_evidence(units != unit) for unit in np.unique(units)])


def test_outliers_get_their_exact_scores(x64, tmp_path):
    group, y = data()
    (fit := fitted(group, y)).save(tmp_path / "fit")
    assert "high_pareto_k" in warned(quietly(sx.load(tmp_path / "fit").loo))
    np.testing.assert_allclose(
        fit.loo(refit=True).pointwise, exact(group, y, np.arange(48)), atol=0.1
    )


@pytest.mark.parametrize("matching", [True, False])
def test_groups_are_left_out_together(matching, monkeypatch):
    monkeypatch.setattr("stochax._results.posterior._MOST_MATCHED", 200 * matching)
    group, y = data(outliers=())
    labels = pd.Series(pd.Categorical.from_codes(group, [*"abcdefghijkl"]))
    loo = fitted(group, y).loo(groups=labels, refit=True)
    assert "12 groups" in str(loo)
    assert [*loo.to_pandas().index] == [*"abcdefghijkl"]
    mended = (loo.pareto_k == 0) | matching
    assert mended.sum() > 6
    np.testing.assert_allclose(loo.pointwise[mended], exact(group, y, group)[mended], atol=0.2)


def test_an_effect_for_each_row_is_named_as_the_cause(monkeypatch):
    monkeypatch.setattr("stochax._results.posterior._MOST_MATCHED", 0)
    model = sx.Model(
        lambda p: norm.logpdf(p["own"]).sum(), lambda p, y: norm.logpdf(y, p["own"], 0.1)
    )
    fit = sx.sample(model, {"own": np.zeros(20)}, args=(np.linspace(-1, 1, 20),), key=0)
    message = warned(quietly(fit.loo))["high_pareto_k"]
    assert "its own entry of own" in message
    assert "refit=True" in message


def two_variables(verb=sx.sample, scale=1.0):
    def loglikelihood(p, a, b):
        return {"a": norm.logpdf(a, p, scale), "b": norm.logpdf(b, p, 2)}

    rng = np.random.default_rng(0)
    args = rng.normal(size=30), rng.normal(size=(10, 2))
    return verb(sx.Model(norm.logpdf, loglikelihood), 0.0, args=args, key=0)


def test_one_variable_is_scored_and_compared():
    fit, wide = two_variables(), two_variables(scale=3.0)
    np.testing.assert_array_equal(fit.loo(of="b").pointwise, fit.loo().pointwise[30:])
    ranking = sx.compare([wide, fit], of="a", groups=np.arange(30) // 2)
    assert ranking.names[0] == "model 1"
    assert "15 groups" in str(ranking)
    assert len(fit.loo(of="b", groups=np.arange(10)).pointwise) == 10
    for settings, message in [
        ({"of": "c"}, "of must name an observed variable"),
        ({"groups": np.arange(30)}, "a label for each row"),
        ({"of": "a", "groups": [None, *range(29)]}, "no label for row 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.loo(**settings)
    with pytest.raises(TypeError, match="finished score"):
        sx.compare([fit.loo(), wide], of="a")


@pytest.mark.parametrize("verb", [sx.sample, sx.approximate])
def test_a_saved_result_still_compares(verb, tmp_path):
    (fit := two_variables(verb)).save(tmp_path / "first")
    sx.load(tmp_path / "first").save(tmp_path / "second")
    loaded = sx.load(tmp_path / "second")
    assert str(loaded) == str(fit)
    np.testing.assert_array_equal(loaded.draws, fit.draws)
    np.testing.assert_array_equal(loaded.loo(of="a").pointwise, fit.loo(of="a").pointwise)
    assert sx.compare([loaded, two_variables(scale=3.0)]).names[0] == "model 0"
    assert sx.sample(norm.logpdf, loaded, constraints=[], key=0).converged
    with pytest.raises(ValueError, match="refit needs a fit"):
        loaded.loo(refit=True)


def test_a_likelihood_that_is_too_large_is_not_saved(tmp_path, monkeypatch):
    monkeypatch.setattr("stochax._results.likelihood.MOST_SAVED", 1000)
    two_variables().save(tmp_path / "fit")
    with pytest.raises(ValueError, match="has no model"):
        sx.load(tmp_path / "fit").loo()
