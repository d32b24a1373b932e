import sys

import arviz
import jax
import numpy as np
import pytest

import stochax as sx
from stochax._results.summarising import summarise
from tests.support import mcse, normal, quietly


def logdensity(p):
    return normal(p["beta"], 5, 0.001) + normal(p["a<b"], 0, 1000)


START = {"beta": np.zeros((2, 3)), "a<b": 0.0}


@pytest.fixture(scope="module")
def fit():
    return sx.sample(logdensity, START, key=0)


@pytest.mark.float64
def test_the_summary_holds_the_statistics_of_the_draws(fit):
    draws = fit.draws["beta"][:, :, 1, 2]
    assert fit.summary(0.5).row("beta[1,2]") == pytest.approx(
        {
            "mean": draws.mean(),
            "sd": draws.std(ddof=1),
            "low": np.quantile(draws, 0.25),
            "high": np.quantile(draws, 0.75),
            "mcse": mcse(draws),
            "ess_bulk": float(arviz.ess(draws)),
            "ess_tail": float(arviz.ess(draws, method="tail", prob=(0.05, 0.95))),
            "rhat": float(arviz.rhat(draws)),
        }
    )
    with pytest.raises(ValueError, match=r"Did you mean beta\[1,2\]"):
        fit.summary().row("beta[1, 2]")
    with pytest.raises(ValueError, match="level must lie strictly between 0 and 1"):
        fit.summary(95)


def test_it_prints_an_aligned_table_in_a_terminal_and_a_notebook(fit):
    headline, _, *table = str(fit).splitlines()
    assert headline.startswith("NUTS, run on ")
    assert "4 chains of 1,000 draws" in headline
    assert table[0].split() == ["mean", "sd", "5%", "95%", "mcse", "ess_bulk", "ess_tail", "rhat"]
    name, mean, *_ = table[1].split()
    assert name == "beta[0,0]"
    assert float(mean) == pytest.approx(fit.draws["beta"][:, :, 0, 0].mean(), abs=1e-4)
    assert len(table) == 8
    assert len({len(line) for line in table}) == 1
    assert fit._repr_html_().count("<tr>") == 8
    assert "a&lt;b" in fit._repr_html_()


def test_a_long_table_shows_every_array_and_the_worst_row():
    draws = np.random.default_rng(0).normal(size=(4, 100, 3001))
    draws[0, :, 1234] += 3
    names = [*(f"theta[{index}]" for index in range(3000)), "sigma"]
    summary = summarise(draws, np.arange(3001), names, 0.9)
    shown = [line.split()[0] for line in repr(summary).splitlines()]
    assert {"theta[0]", "theta[1234]", "sigma"} <= set(shown)
    assert len(shown) < 30
    assert len(str(summary).splitlines()) == 3002


@pytest.mark.filterwarnings("error:More chains")
def test_arviz_gets_the_right_axes_with_more_chains_than_draws():
    fit = quietly(sx.sample, logdensity, START, key=0, chains=7, draws=5)
    fit.stats["diverging"] = np.arange(35).reshape(7, 5) == 31
    data = fit.to_arviz()
    assert data.posterior["beta"].dims[:2] == data.sample_stats["lp"].dims == ("chain", "draw")
    np.testing.assert_array_equal(data.posterior["beta"], fit.draws["beta"])
    assert data.sample_stats["diverging"].dtype == bool
    assert data.sample_stats["diverging"].sel(chain=6, draw=1)


def test_arviz_can_work_with_the_export(fit):
    data = fit.to_arviz()
    np.testing.assert_allclose(arviz.ess(data)["beta"], sx.diagnostics.ess(fit.draws["beta"]))
    assert len(arviz.summary(data)) == 7


def test_a_missing_arviz_is_explained(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="to_arviz needs ArviZ"):
        fit.to_arviz()


def test_every_variable_reaches_arviz_under_a_name_of_its_own():
    init = {
        "linear/w": [0, 0],
        "a.b": 0,
        "a": {"b": 0},
        "chain": 0,
        "chain_": 0,
        "v": [0],
        "v_dim_0": 0,
    }
    fit = sx.sample(lambda p: sum(map(normal, jax.tree.leaves(p))), init, key=0)
    posterior = fit.to_arviz().posterior
    exported = sorted(float(posterior[name].sum()) for name in posterior.data_vars)
    np.testing.assert_allclose(exported, sorted(x.sum() for x in jax.tree.leaves(fit.draws)))
    assert len(set(fit.summary().names)) == 8
