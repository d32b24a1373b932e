"""A file with a valid checksum loads with what it held, or is refused as damaged."""

import collections
import copy
import datetime
import enum
import io
import json
import tracemalloc
import zipfile
import zlib

import jax
import numpy as np
import pandas as pd
import pytest

import stochax as sx
from stochax._results import archive, npy, structure
from stochax.mcmc._saving import checkpoint
from tests.support import ROOT, normal, quietly

HUGE = 10**12


def logdensity(p):
    return normal(p["a"]) + normal(p["b"])


def sample(path, draws=20):
    labels = {"dims": {"b": "side"}, "coords": {"side": ["left", "right"]}}
    settings = {"key": 0, "method": sx.mcmc.RandomWalk(), "draws": draws, "checkpoint": path}
    return quietly(sx.sample, logdensity, {"b": np.zeros(2), "a": 0.0}, **settings, **labels)


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    """A checkpoint of four saves, with two records of draws."""
    path = tmp_path_factory.mktemp("good") / "run.stochax"
    due = iter([True, True])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            checkpoint.Checkpoint,
            "save_if_due",
            lambda self, get: next(due, 0) and self.save(get()),
        )
        quietly(sample(path).extend, 10)
    return path


def opened(path):
    """The version and the records of a file, with their JSON decoded."""
    found = archive.read(path)
    records = [record for _, record in found]
    for record in records:
        if "meta" in record:
            record["meta"] = json.loads(record["meta"].tobytes())
    return found[0][0], records


def sealed(version, body):
    return archive.Header(160 + len(body), zlib.crc32(body), version).encoded() + body


def written(version, records):
    def array(x):
        return np.frombuffer(json.dumps(x).encode(), np.uint8) if isinstance(x, dict) else x

    packed = [npy.packed({name: array(x) for name, x in each.items()}) for each in records]
    return sealed(version, b"".join(packed))


def places(node, path=()):
    """The path of each record, array and JSON value."""
    inner = enumerate(node) if isinstance(node, list) else node.items()
    for key, value in inner:
        yield (*path, key)
        if isinstance(value, dict | list):
            yield from places(value, (*path, key))


def replacements(value):
    """What may stand in a value's place. Another plausible number or word would be a good file."""
    if isinstance(value, np.ndarray):
        shorter = [value[..., 1:], value[1:]] if value.ndim else [value + 500, np.array(HUGE)]
        return [*shorter, value[None], value.astype("U3"), np.empty((HUGE, 0)), value + 0j]
    return [each for each in (None, -1, 0.5, "?", [[]], {"?": 0}) if type(each) is not type(value)]


def edits(records):
    """Functions that each spoil one thing in a copy of the records."""

    def edit(path, change):
        def apply():
            node = whole = copy.deepcopy(records)
            for key in path[:-1]:
                node = node[key]
            change(node, path[-1])
            return whole

        return path, apply

    for path in places(records):
        value = records
        for key in path:
            value = value[key]
        if not {"remarks", "warnings", "dims", "coords", "determined"} & {*path[-3:-1]}:
            yield edit(path, lambda node, key: node.pop(key))
        if len(path) == 1:
            yield edit(path, lambda node, key: node.insert(key, node[key]))
            yield edit(path, lambda node, key: node.insert(0, node.pop(key)))
            continue
        sizes = {"shape", "chains", "superchains", "draws", "order", "tree"} & {*path}
        huge = [HUGE] if type(value) is int and sizes else []
        wide = ["<U500000000"] if path[-1] == "dtype" else []
        for new in [*replacements(value), *huge, *wide]:
            if not (path[-2] == "keys" or (new is None and "dims" in path)):
                yield edit(path, lambda node, key, new=new: node.__setitem__(key, new))


def content(fit):
    leaves = [(jax.tree_util.keystr(k), x) for k, x in jax.tree.leaves_with_path(fit.draws)]
    arrays = [(name, x.dtype, x.shape, x.tobytes()) for name, x in [*leaves, *fit.stats.items()]]
    return arrays, fit._headline(), fit.warnings, fit.partial, fit._shown.labels


def outcome(path, expected):
    try:
        loaded = sx.load(path)
    except ValueError as error:
        return "refused" if "is damaged" in str(error) else repr(error)
    return "same" if content(loaded) == expected else "differs"


def check_edits(source, path, count, seed, then=lambda: None):
    version, records = opened(source)
    expected, made = content(sx.load(source)), list(edits(records))
    seen = collections.defaultdict(list)
    for index in np.random.default_rng(seed).permutation(len(made))[:count]:
        where, apply = made[index]
        path.write_bytes(written(version, apply()))
        seen[found := outcome(path, expected)].append(where)
        if found == "same":
            then()
    assert {name: seen[name] for name in seen.keys() - {"same", "refused"}} == {}
    assert seen["same"]
    assert seen["refused"]


def test_generated_edits_are_refused_or_change_nothing(good, tmp_path):
    check_edits(good, tmp_path / "edited", 120, seed=0)


@pytest.mark.audit
def test_every_edit_is_refused_or_changes_nothing(good, tmp_path):
    check_edits(good, tmp_path / "edited", None, seed=1)


@pytest.mark.audit
def test_an_edited_checkpoint_resumes_or_is_refused(good, tmp_path):
    path = tmp_path / "edited"

    def resume():
        try:
            draws = sample(path, 40).draws["a"]
        except ValueError as error:
            assert "is of another run" in str(error)  # noqa: PT017
        else:
            np.testing.assert_array_equal(draws[:, :30], sx.load(good).draws["a"])

    check_edits(good, path, 400, seed=2, then=resume)


@pytest.mark.parametrize("source", [None, "format-2/hmc", "format-4/numpyro"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda records, k: records.pop(k),
        lambda records, k: records.pop(),
        lambda records, k: records[k].update(first=np.array(500)),
        lambda records, k: records[k].update(first=np.array(HUGE)),
        lambda records, k: records[k].pop("stats/diverging"),
        lambda records, k: records[0]["meta"]["layout"].update(chains=HUGE),
        lambda records, k: records[0]["meta"]["layout"]["leaves"][0].update(shape=[10**9]),
    ],
    ids=["no draws", "no report", "gap", "huge gap", "no stat", "many chains", "huge leaf"],
)
def test_parts_that_do_not_fit_are_refused_in_little_memory(spoil, source, good, tmp_path):
    version, records = opened(ROOT / f"tests/data/{source}.stochax" if source else good)
    spoil(records, max(k for k, record in enumerate(records) if "draws" in record))
    (path := tmp_path / "edited").write_bytes(data := written(version, records))
    tracemalloc.start()
    try:
        for read in (sx.load, sample)[: 1 if source else 2]:
            tracemalloc.reset_peak()
            with pytest.raises(ValueError, match=r"is damaged.*left as it is"):
                read(path)
            assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
    assert path.read_bytes() == data


def test_edited_bytes_are_refused_or_change_nothing(good, tmp_path):
    path, rng, expected = tmp_path / "edited", np.random.default_rng(0), content(sx.load(good))
    seen = collections.Counter()
    for _ in range(80):
        body = bytearray(good.read_bytes()[160:])
        at = rng.integers(len(body))
        body[at : at + rng.integers(3)] = rng.bytes(rng.integers(3))
        path.write_bytes(sealed(archive.VERSION, bytes(body)))
        seen[outcome(path, expected)] += 1
    assert set(seen) == {"same", "refused"}


@pytest.mark.parametrize("inner", [False, True])
def test_an_array_that_claims_a_huge_shape_is_refused(inner, tmp_path):

    body = npy.encoded(np.zeros(1, np.uint8)).replace(b"(1,)}" + b" " * 13, b"(%d,)} " % HUGE)
    if inner:
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as record:
            record.writestr("draws.npy", body)
        body = npy.encoded(np.frombuffer(buffer.getvalue(), np.uint8))
    (path := tmp_path / "edited").write_bytes(sealed(archive.VERSION, body))
    with pytest.raises(ValueError, match="is damaged: an array of shape"):
        sx.load(path)


class Level(enum.IntEnum):
    LOW = 1
    HIGH = 2


@pytest.mark.parametrize("kind", [dict, collections.OrderedDict])
@pytest.mark.parametrize(
    "keys",
    [
        np.array([3, 10], np.uint8),
        np.array(["b", "a"]),
        np.array([0.1, 2.0], np.float32),
        np.array([True, False]),
        np.array(["2020-01-02", "2019-05-05"], "M8[D]"),
        pd.date_range("2020", periods=2, tz="UTC"),
        [datetime.date(2020, 1, 1)],
        [("a", np.int64(10)), ("a", 9), ("b", (0.5, None))],
        [-0.5, 2, np.inf],
        [None],
        [b"\xff", b"a"],
        list(Level),
    ],
    ids=lambda keys: type(keys[0]).__name__,
)
def test_keys_of_any_usual_type_come_back(keys, kind):
    tree = kind((key, k) for k, key in enumerate(keys))
    for _ in range(2):  # a loaded result can be saved again
        again = structure.rebuild(json.loads(json.dumps(structure.describe(tree))))
        assert [again[key] for key in keys] == list(range(len(keys)))
        assert jax.tree.leaves(again) == jax.tree.leaves(tree)
        assert sorted(map(str, again)) == sorted(map(str, keys))
        tree = again


def test_a_start_with_numpy_keys_is_saved_loaded_and_resumed(tmp_path):
    def run(draws):
        init = dict.fromkeys(np.unique([3, 10]), 0.0)
        settings = {"key": 0, "method": sx.mcmc.RandomWalk(1.0), "checkpoint": tmp_path / "run"}
        return quietly(sx.sample, lambda p: normal(p[3], p[10]), init, draws=draws, **settings)

    fit, loaded = run(20), sx.load(tmp_path / "run")
    assert [(type(key), key) for key in loaded.draws] == [(int, 3), (int, 10)]
    np.testing.assert_equal(loaded.draws, fit.draws)
    np.testing.assert_array_equal(run(30).draws[10][:, :20], fit.draws[10])
