"""A fit remembers the columns and categories of its data, and reads any later frame by them."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import stochax as sx
from tests.support import assert_mean, normal

LEVELS = {"Ash": 1.0, "Elm": 3.0, "Oak": 5.0, "Yew": 7.0}
FARMS = ["Oak", "Ash", "Yew", "Elm"]
DATA = pd.DataFrame({"farm": pd.Categorical(FARMS), "crop": [*map(LEVELS.get, FARMS)]})
DESIGN = pd.DataFrame({"age": [1.0, 0], "dose": [0.0, 1]})
YEARS = pd.Series(pd.Categorical([2010, 2020]), name="year")
START = {"level": np.zeros(4), "w": np.zeros(2), "effect": np.zeros(2)}
LABELS = {"dims": {"level": "farm"}, "coords": {"farm": DATA["farm"]}}


def residuals(p, data, design, years):
    by_farm, by_year = data["crop"] - p["level"][data["farm"]], p["effect"][years] - jnp.arange(2)
    return jnp.concatenate([by_farm, design @ p["w"] - np.array([1, 10]), by_year])


def logdensity(p, *args):
    return normal(residuals(p, *args), 0, 1e-3)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    args, path = (DATA, DESIGN, YEARS), tmp_path_factory.mktemp("fits") / "fit"
    fit = sx.sample(logdensity, START, args=args, key=0, **LABELS)
    fit.save(path)
    derived = fit.derive(lambda p: p)
    return {
        "fit": fit,
        "loaded": sx.load(path),
        "pickled": pickle.loads(pickle.dumps(derived)),
        "approximation": sx.approximate(logdensity, START, args=args, key=0),
        "least squares": sx.least_squares(residuals, START, args=args, noise=1e-3),
    }


def predicted(result, function, *args):
    derived = result.derive(function, args=args)
    values = derived.value if hasattr(derived, "value") else derived.summary()["mean"]
    return np.round(values, 2).tolist()


def level(p, data):
    return p["level"][data["farm"]]


NEW = ["Yew", "Oak"]
LATER = [
    pd.DataFrame({"farm": pd.Categorical(NEW)}),
    pd.DataFrame({"farm": pd.Categorical(NEW, ["Yew", "Fir", "Oak"]), "note": "a"}),
    pd.DataFrame({"farm": NEW}),
    pd.DataFrame({"farm": [3, 2]}),
    pl.DataFrame({"farm": pl.Series(NEW, dtype=pl.Enum(NEW))}),
    pl.DataFrame({"farm": pl.Series(NEW, dtype=pl.Categorical)}),
]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fit", "loaded", "pickled", "approximation", "least squares"])
def test_a_later_frame_is_read_as_the_fits_own(results, kind):
    result = results[kind]
    for frame in LATER:
        assert predicted(result, level, frame) == [7, 5]
        assert predicted(result, lambda p, farm: p["level"][farm], frame["farm"]) == [7, 5]
    assert predicted(result, level, pa.table({"farm": pa.array(NEW).dictionary_encode()})) == [7, 5]
    for library in (pd, pl):
        swapped = library.DataFrame({"dose": [2.0], "age": [5.0]})
        assert predicted(result, lambda p, x: x @ p["w"], swapped) == [25]
    for years in (pd.Series([2020], name="year"), YEARS[1:].cat.remove_unused_categories()):
        assert predicted(result, lambda p, year: p["effect"][year], years) == [1]


@pytest.mark.slow
def test_what_a_fit_never_saw_is_named(results):
    fit, more = results["fit"], pd.DataFrame({"farm": pd.Categorical(["Fir"], [*LEVELS, "Fir"])})
    for frame in (
        pd.DataFrame({"farm": pd.Categorical(["Oak", "Fir"])}),
        pl.DataFrame({"farm": ["Fir"]}),
        more,
    ):
        with pytest.raises(ValueError, match=r"'Fir'.*never saw"):
            fit.derive(level, args=(frame,))
    with pytest.raises(ValueError, match="has 'weight' where the fit had 'dose'"):
        fit.derive(lambda p, x: x @ p["w"], args=(pd.DataFrame({"weight": [1], "age": [1]}),))
    assert predicted(fit, lambda p, x: jnp.append(p["level"], 9)[x["farm"]], more) == [9]


def test_coords_in_another_order_than_the_codes_are_refused():
    labels = {"dims": {"level": "farm"}, "coords": {"farm": FARMS}}
    for verb in (sx.sample, sx.approximate):
        with pytest.raises(ValueError, match=r"order Oak, Ash.*args\[0\]\[\"farm\"\] follow Ash"):
            verb(logdensity, START, args=(DATA, DESIGN, YEARS), key=0, **labels)
    numbered, start = DATA.assign(k=range(4)), {"level": np.zeros(4)}
    own = sx.approximate(
        lambda p, x: normal(x.crop, p["level"][x.k]), start, args=(numbered,), key=0, **labels
    )
    assert round(own.summary().row("level[Oak]")["mean"]) == 5


@pytest.mark.slow
def test_each_has_one_coding_and_one_order_for_all_its_frames():
    frames = [
        pd.DataFrame({"g": pd.Categorical([*"bc"]), "y": [20.0, 30]}),
        pl.DataFrame({"y": [10.0, 20], "g": pl.Series([*"ab"], dtype=pl.Enum([*"ab"]))}),
    ]

    def logdensity(effect, data):
        return normal(effect) + normal(data["y"], effect[data["g"]])

    fits = sx.sample(logdensity, np.zeros(3), args=(sx.Each(frames),), key=0)
    assert_mean(np.moveaxis(fits.draws, 0, 2), [[0, 10, 15], [5, 10, 0]])
    later = pd.DataFrame({"g": pd.Categorical(["b"])})
    assert_mean(fits[1].derive(lambda effect, x: effect[x["g"]], args=(later,)).draws, 10)
