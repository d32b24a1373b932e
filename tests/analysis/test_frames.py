"""Data frames in args, and objects as starts."""

import dataclasses
import datetime
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import stochax as sx
from tests.support import assert_estimates, assert_mean, assert_moments, normal

GROUPS = ["west", "east", "north"]
CODES = np.arange(12) % 3
Y = np.random.default_rng(0).normal(CODES, 1)
MEANS = Y.reshape(4, 3).mean(0)


@pytest.fixture(params=["pandas", "polars"])
def table(request):
    """Makes a frame with a float, a categorical, a text and a date column, and any others."""

    def make(**more):
        groups, days = [GROUPS[k] for k in CODES], [datetime.date(2020, 1, 1)] * 12
        columns = {"y": Y, "note": ["a"] * 12, "day": days, **more}
        if request.param == "polars":
            return pl.DataFrame({"group": pl.Series(groups, dtype=pl.Enum(GROUPS)), **columns})
        frame = pd.DataFrame({"group": pd.Categorical(groups, GROUPS), **columns})
        return frame.assign(day=pd.to_datetime(frame["day"])).set_axis(range(50, 38, -1))

    return make


def by_group(mean, data):
    return normal(data["y"], mean[data["group"]])


@pytest.mark.slow
def test_columns_go_by_name_and_a_categorical_by_its_codes(table, x64):
    frame = table()
    labels = {"dims": "group", "coords": {"group": frame["group"]}}
    fit = sx.sample(by_group, np.zeros(3), args=(frame,), key=0, **labels)
    assert_moments(fit.draws, MEANS, 1 / 4)
    assert fit.summary().names == ["x[west]", "x[east]", "x[north]"]


@pytest.mark.slow
@pytest.mark.float64
def test_every_verb_takes_frames_and_series(table):
    frame = table()
    np.testing.assert_allclose(sx.maximize(by_group, np.zeros(3), args=(frame,)).x, MEANS)
    series = frame["y"], frame["group"]
    fitted = sx.least_squares(lambda m, y, group: y - m[group], np.zeros(3), args=series)
    np.testing.assert_allclose(fitted.x, MEANS)
    np.testing.assert_allclose(fitted.to_pandas().loc["x[1]"], [MEANS[1], fitted.stderr[1]])
    area = sx.integrate(lambda x, data: x * data.y.sum(), 0, 1, args=(frame,), key=0)
    assert_estimates(area, Y.sum() / 2)
    assert area.to_pandas()["value"].item() == area.value
    law = sx.distributions.Normal(1.0, 1.0)
    assert_estimates(sx.expectation(lambda x, d: x * d.y[0], law, args=(frame,), key=0), Y[0])


def test_a_new_frame_compiles_nothing(table, compilations):
    sx.sample(by_group, np.zeros(3), args=(table(),), key=0)
    compilations.clear()
    fit = sx.sample(by_group, np.zeros(3), args=(table(y=Y + 5),), key=0)
    assert not compilations
    assert_mean(fit.draws, MEANS + 5)


@pytest.mark.slow
def test_each_takes_a_list_of_frames(table):
    fits = sx.sample(by_group, np.zeros(3), args=(sx.Each([table(), table(y=-Y)]),), key=0)
    assert_mean(np.moveaxis(fits.draws, 0, 2), [MEANS, -MEANS])


@pytest.mark.parametrize(
    ("column", "error", "message"),
    [
        ("note", TypeError, "'note' holds text.*categorical"),
        ("day", TypeError, "'day' holds dates"),
        ("grop", ValueError, "no column 'grop'.*Did you mean group"),
        ("count", ValueError, "'count'.* row 7"),
        ("gap", ValueError, r'\["gap"\] \(row 5\)'),
        (0, TypeError, "read by column"),
    ],
)
def test_a_column_is_refused_only_when_it_is_used(table, column, error, message):
    frame = table(
        count=[None if k == 7 else k for k in range(12)], gap=np.where(Y[5] == Y, np.nan, Y)
    )
    if isinstance(frame, pd.DataFrame):
        frame["count"] = frame["count"].astype("Int64")
    assert sx.maximize(by_group, np.zeros(3), args=(frame,)).converged
    with pytest.raises(error, match=message):
        sx.sample(lambda mean, data: normal(data[column], mean), 0.0, args=(frame,), key=0)


def test_a_missing_category_is_not_read_as_the_last():
    frame = pd.DataFrame({"y": Y, "group": pd.Categorical([*"abcabcabcab", None])})
    with pytest.raises(ValueError, match=r"'group' has 1 missing value, in row 11"):
        sx.sample(by_group, np.zeros(3), args=(frame,), key=0)


def test_a_polars_categorical_agrees_with_its_labels():
    other = pl.Series(["elsewhere", "north"], dtype=pl.Categorical)
    frame = pl.DataFrame({"y": Y, "group": pl.Series(np.take(GROUPS, CODES), dtype=other.dtype)})
    labels = {"dims": "group", "coords": {"group": frame["group"]}}
    start = np.zeros(frame["group"].to_physical().max() + 1)

    def logdensity(mean, data):
        return by_group(mean, data) + normal(mean, 0, 100)

    fit = sx.sample(logdensity, start, args=(frame,), key=0, **labels)
    rows = fit.summary().to_pandas().loc[[f"x[{name}]" for name in GROUPS]]
    assert (abs(rows["mean"] - MEANS) < 4.5 * rows["mcse"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame], ids=["pandas", "polars"])
@pytest.mark.float64
def test_a_frame_of_numbers_still_serves_as_a_matrix(make):
    frame = make({"one": np.ones(12), "code": 1.0 * CODES})
    exact = np.linalg.lstsq(np.asarray(frame), Y)[0]
    for residuals in (lambda w, x: x @ w - Y, lambda w, x: x[["one", "code"]] @ w - Y):
        np.testing.assert_allclose(sx.least_squares(residuals, np.zeros(2), args=(frame,)).x, exact)


@dataclasses.dataclass
class Plain:
    mean: float
    effects: np.ndarray
    title: str = "kept"

    def total(self):
        return self.mean + self.effects


class Module(eqx.Module):
    mean: jax.Array
    effects: jax.Array
    link: object = jnp.positive

    def total(self):
        return self.link(self.mean + self.effects)


def hierarchy(p):
    return normal(p.mean) + normal(p.effects) + normal(p.total(), 3.0)


@pytest.mark.parametrize("kind", [Plain, Module])
@pytest.mark.parametrize("gibbs", [False, True], ids=["default", "Gibbs"])
def test_an_object_serves_as_a_start(kind, gibbs, tmp_path):
    def update(key, p):
        return (3 - p.effects[0]) / 2 + jax.random.normal(key) / np.sqrt(2)

    method = sx.mcmc.Gibbs({"mean": update, "effects": sx.mcmc.NUTS()}) if gibbs else None
    fit = sx.sample(hierarchy, kind(0.0, np.zeros(1)), method=method, key=0)
    assert isinstance(fit.draws, kind)
    assert_moments(fit.draws.mean, 1, 2 / 3)
    assert_mean(fit.map(lambda p: p.total()), 2)
    assert fit.summary().names == ["mean", "effects[0]"]
    fit.save(tmp_path / "fit")
    for copy in (sx.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_array_equal(copy.summary()["mean"], fit.summary()["mean"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Plain, Module])
@pytest.mark.float64
def test_an_object_is_optimised_and_constrained_by_name(kind):
    best = sx.maximize(hierarchy, kind(0.0, np.zeros(1))).x
    np.testing.assert_allclose(best.total(), 2)
    rules = {"mean": sx.constraints.positive}
    assert (
        sx.sample(hierarchy, kind(1.0, np.zeros(1)), constraints=rules, key=0).draws.mean > 0
    ).all()
    assert jax.tree.leaves(plain := Plain(0.0, 0.0)) == [plain]  # the user's class is left alone


@pytest.mark.slow
def test_an_equinox_network_is_sampled_with_its_activation():
    def prior(network):
        return sum(normal(x) for x in jax.tree.leaves(eqx.filter(network, eqx.is_array)))

    fit = sx.sample(prior, eqx.nn.MLP(1, "scalar", 2, 1, key=jax.random.key(0)), key=0)
    assert_moments(fit.map(lambda network: network(jnp.ones(1))), 0, 3)
