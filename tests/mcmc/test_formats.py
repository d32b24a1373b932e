"""Every file that a release wrote opens whole, and its run goes on."""

import io
import json
import shutil

import jax
import numpy as np
import pytest

import stochax as sx
from stochax.mcmc._saving.identity import Call
from tests.mcmc import released_runs
from tests.mcmc.released_runs import MEAN, RUNS, TABLE, sample
from tests.support import ROOT, assert_mean

pytestmark = pytest.mark.float64

FILES = [file for file in sorted(ROOT.glob("tests/data/format-*/*.stochax")) if file.stem in RUNS]


def raw(path):
    """The version, facts and arrays of a file, by NumPy alone."""
    facts, arrays = {}, {}
    with path.open("rb") as file:
        _, version, end, _ = np.load(file)
        while file.tell() < end:
            arrays |= np.load(io.BytesIO(np.load(file).tobytes()))
            facts |= json.loads(arrays.pop("meta").tobytes()) if "meta" in arrays else {}
    return version, facts, arrays


def flat(fit, without=()):
    kept = (
        {name: x for name, x in fit.draws.items() if name not in without} if without else fit.draws
    )
    leaves = jax.tree.leaves(kept)
    return np.concatenate([x.reshape(*x.shape[:2], int(np.prod(x.shape[2:]))) for x in leaves], -1)


def test_every_run_has_a_file_of_each_format():
    first, second, third, *later = (
        {file.stem for file in FILES if file.parent.name == f"format-{k}"} for k in "12345678"
    )
    assert second - first == set(released_runs.SINCE_FORMAT_2)
    assert third == set(released_runs.SINCE_FORMAT_3)
    assert second.union(third, *later) == set(RUNS)
    facts = raw(ROOT / "tests/data/format-2/coordinates.stochax")[1]
    assert set(facts["progress"]["coordinates"]) == {"rotation", "coupling", "tails"}


def test_every_released_file_passes_the_checks_of_its_contents(tmp_path):
    for file in FILES:
        sx.load(file).save(tmp_path / "again")
        np.testing.assert_array_equal(flat(sx.load(tmp_path / "again")), flat(sx.load(file)))


@pytest.mark.slow
@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_a_released_file_opens_whole_and_resumes(file, tmp_path):
    _, facts, arrays = raw(file)
    old, path = sx.load(file), tmp_path / "run.stochax"
    length = facts["report"]["draws"]
    assert (length == 0) == file.stem.endswith("warming-up") == old.partial
    determined = {
        name: arrays[f"determined/{k}"] for k, name in enumerate(facts.get("determined", ()))
    }
    np.testing.assert_equal({name: old.draws[name] for name in determined}, determined)
    own = flat(old, without=determined)
    np.testing.assert_array_equal(own, arrays.get("draws", own[:, :0]))
    assert all(
        np.array_equal(values, arrays[f"stats/{name}"]) for name, values in old.stats.items()
    )
    assert [vars(warning) for warning in old.warnings] == facts["report"]["warnings"]
    assert (old.method, old.num_warmup) == (
        facts["report"]["method"],
        facts["report"]["num_warmup"],
    )

    shutil.copy(file, path)
    fit = sample(file.stem, path, draws=1000)
    np.testing.assert_array_equal(flat(fit)[:, :length], flat(old))
    assert fit.num_warmup == old.num_warmup if length else fit.num_warmup > old.num_warmup
    assert_mean(fit.draws["mu"] if isinstance(fit.draws, dict) else fit.draws.mu, MEAN)
    for name, values in old.stats.items():
        if name.startswith("step_size"):  # what warm-up learned is still in use
            np.testing.assert_allclose(fit.stats[name][:, -1], values[:, -1], rtol=1e-6)
    assert raw(path)[0] == 8
    np.testing.assert_array_equal(flat(sx.load(path)), flat(fit))

    old.save(path)  # in the newest format, though the run is still known as its own format knew it
    np.testing.assert_array_equal(flat(sample(file.stem, path, draws=30)), flat(fit)[:, :30])


@pytest.mark.parametrize(
    ("version", "name", "change", "message"),
    [
        (1, "nuts", {"key": 1}, "`key`"),
        (1, "nuts", {"logdensity": lambda p, y: -p["sigma"] - p["mu"] ** 2}, "its model computes"),
        (1, "mala", {"method": sx.mcmc.MALA(0.1)}, "`method`"),
        (1, "independence", {"constraints": None}, "`constraints`"),
        (4, "frame", {"args": (TABLE.assign(y=TABLE["y"] + 0.01),)}, "data that it captures"),
        (5, "schema-and-keys", {"args": (TABLE.assign(y=TABLE["y"] + 0.01),)}, "`args`"),
    ],
)
def test_an_old_file_still_refuses_another_run(version, name, change, message, tmp_path):
    file = ROOT / f"tests/data/format-{version}/{name}.stochax"
    path = shutil.copy(file, tmp_path / "run.stochax")
    with pytest.raises(ValueError, match=message):
        sample(name, path, **change)
    assert path.read_bytes() == file.read_bytes()


def test_a_setting_that_a_file_lacks_has_its_default(tmp_path, monkeypatch):
    path = shutil.copy(ROOT / "tests/data/format-4/frame.stochax", tmp_path / "run.stochax")
    settings = Call.settings.func
    monkeypatch.setattr(Call, "settings", property(lambda call: settings(call) | {"later": 2}))
    with pytest.raises(ValueError, match="`later`"):
        sample("frame", path)
    monkeypatch.setattr(Call, "settings", property(lambda call: settings(call) | {"later": None}))
    assert sample("frame", path, draws=30).draws["mu"].shape == (4, 30)


def test_released_files_of_discrete_parameters_and_of_an_approximation_open():
    for name in ("discrete", "approximation"):
        loaded = sx.load(ROOT / f"tests/data/format-8/{name}.stochax")
        assert loaded.draws["z"].shape[-1] == 8
        assert set(loaded.summary().probabilities["z[1]"]) == {0, 1}
        assert loaded.loo().elpd == pytest.approx(-14.0, abs=0.3)  # by quadrature
