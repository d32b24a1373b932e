"""Labels, derived quantities, and their tables and plots."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stochax as sx
from tests.support import assert_moments, normal, quietly, warned

COUNTIES = ["Aitkin", "<b>St. Louis</b>", "$x_{$ & co"]
START = {"effect": np.zeros(3), "grid": np.zeros((3, 2))}
LABELS = {
    "dims": {"effect": "county", "grid": ["county", "day"]},
    "coords": {"county": COUNTIES, "day": pd.date_range("2020-01-01", periods=2)},
}
MEANS = np.array([1.0, 2, 3])


def logdensity(p):
    return normal(p["effect"], MEANS) + normal(p["grid"])


@pytest.fixture(scope="module")
def fit():
    return sx.sample(logdensity, START, key=0, **LABELS)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_labels_name_the_rows_of_every_table(fit):
    table = fit.summary().to_pandas()
    assert table.loc["effect[Aitkin]", "mean"] == pytest.approx(fit.draws["effect"][..., 0].mean())
    assert "grid[Aitkin,2020-01-02]" in str(fit)
    assert fit.to_pandas().loc[(2, 7), "grid[Aitkin,2020-01-02]"] == fit.draws["grid"][2, 7, 0, 1]


def test_labels_change_no_draw_and_compile_nothing(fit, compilations):
    other = sx.sample(logdensity, START, key=0, dims={"effect": "k"}, coords={"k": [7, 8, 9]})
    assert not compilations
    np.testing.assert_array_equal(other.draws["grid"], fit.draws["grid"])
    assert other.summary().names[0] == "effect[7]"


def test_labels_are_in_warnings():
    short = quietly(sx.sample, logdensity, START, key=0, draws=20, **LABELS)
    assert any(name in warned(short)["low_ess"] for name in COUNTIES)


def test_labels_survive_files_and_more_draws(fit, tmp_path):
    fit.save(tmp_path / "fit")
    resumed = sx.sample(logdensity, START, key=0, checkpoint=tmp_path / "fit", draws=1010, **LABELS)
    for copy in (
        sx.load(tmp_path / "fit"),
        pickle.loads(pickle.dumps(fit)),
        fit.extend(5),
        resumed,
    ):
        assert copy.summary().names == fit.summary().names
        assert copy.to_arviz().posterior["day"].dtype.kind == "M"


def test_arviz_gets_the_labels(fit):
    grid = fit.to_arviz().posterior["grid"]
    assert grid.dims == ("chain", "draw", "county", "day")
    picked = grid.sel(county=COUNTIES[1], day="2020-01-02")
    np.testing.assert_array_equal(picked, fit.draws["grid"][..., 1, 1])


def test_a_label_is_text_in_html(fit):
    assert "&lt;b&gt;St. Louis" in fit._repr_html_()
    assert "<b>St." not in fit._repr_html_()


@pytest.mark.parametrize("plot", "trace ranks autocorrelation marginals pairs forest".split())  # noqa: SIM905
def test_a_label_is_text_in_plots(fit, plot):
    figure = getattr(sx.plot, plot)(fit, ["effect[Aitkin]", f"effect[{COUNTIES[2]}]"])
    figure.canvas.draw()  # which would fail on the label as a formula
    assert any("& co" in text.get_text() for text in figure.findobj(plt.Text))


@pytest.mark.parametrize(
    ("dims", "coords", "error", "message"),
    [
        ({"efect": "county"}, None, ValueError, "Did you mean effect"),
        ({"effect": "k"}, {"k": ["a", "b"]}, ValueError, "length 3 in effect, and 2"),
        ({"effect": COUNTIES}, None, ValueError, "go in `coords`"),
        ({"effect": "k", "grid": [None, "k"]}, None, ValueError, "another name"),
        ({"effect": "k"}, {"k": ["a", "a", "b"]}, ValueError, "repeats a"),
        ({"effect": "k"}, {"k": "abc"}, TypeError, "list of labels"),
        ({"effect": "chain"}, None, ValueError, "reserved"),
        ({"effect": "county"}, {"conty": COUNTIES}, ValueError, "nothing has such an axis"),
        (["county"], None, TypeError, "dims must be a dict"),
    ],
)
def test_bad_labels(dims, coords, error, message):
    with pytest.raises(error, match=message):
        sx.sample(logdensity, START, key=0, dims=dims, coords=coords)


@pytest.mark.slow
def test_derived_quantities_are_summarised_plotted_and_exported(fit):
    twice = fit.derive(
        lambda p, by: {"twice": by * p["effect"], "high": p["effect"][0] > 2},
        args=(2.0,),
        dims={"twice": "county"},
    )
    assert_moments(twice.draws["twice"], 2 * MEANS, 4)
    own, row = fit.summary().row("effect[Aitkin]"), twice.summary().row("twice[Aitkin]")
    assert (row["sd"], row["ess_bulk"]) == pytest.approx((2 * own["sd"], own["ess_bulk"]))
    high = twice.summary().row("high")
    assert abs(high["mean"] - stats.norm.sf(1)) < 4.5 * high["mcse"]
    assert "twice[Aitkin]" in str(twice)
    assert "effect[Aitkin]" in str(fit.derive(lambda p: {"effect": -p["effect"]}))
    assert twice.to_arviz().posterior["twice"].sel(county="Aitkin").shape == (4, 1000)
    assert twice.to_pandas()["high"].dtype == bool
    assert pickle.loads(pickle.dumps(twice)).summary().names == twice.summary().names
    for plot in (sx.plot.trace, sx.plot.marginals, sx.plot.pairs, sx.plot.forest):
        plot(twice).canvas.draw()


def test_a_derived_nan_is_named(fit):
    with pytest.warns(sx.StochaxWarning, match=r"log\[Aitkin\]"):
        fit.derive(lambda p: {"log": jnp.log(p["effect"])}, dims={"log": "county"})


def test_the_forest_shows_the_quantiles(fit):
    (panel,) = sx.plot.forest({"first": fit, "again": fit}, "effect").axes
    ends = np.array(panel.collections[0].get_segments())[..., 0]
    expected = np.quantile(fit.draws["effect"], [0.05, 0.95], axis=(0, 1)).T
    np.testing.assert_allclose(ends, expected, atol=0.01)
    assert [text.get_text().strip() for text in panel.get_legend().texts] == ["first", "again"]


def test_a_predictive_check_shows_data_that_the_model_cannot_give(fit):
    simulated = fit.derive(lambda key, p: {"y": jax.random.normal(key, (200,))}, key=1)
    assert simulated.to_arviz().posterior_predictive["y"].shape == (4, 1000, 200)
    usual = stats.norm.ppf(np.linspace(0.0025, 0.9975, 200))
    for data, fits in [(usual, True), (2 * usual, False)]:
        wide, _, seen = sx.plot.predictive(simulated, pd.DataFrame({"y": data})).axes[0].patches
        (high, _, low), heights = wide.get_data(), seen.get_data().values
        assert (np.mean((low <= heights) & (heights <= high)) > 0.8) == fits
    legend = sx.plot.predictive(simulated, 2 * usual, statistic=np.std).axes[0].get_legend()
    assert " 0% of simulations" in legend.texts[-1].get_text()
    with pytest.raises(ValueError, match=r"shape \(5,\), and each simulation \(200,\)"):
        sx.plot.predictive(simulated, usual[:5])
