import collections
import dataclasses
import io
import json
import os
import pickle
import shutil
import signal
import stat
import subprocess
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from stochax._results import archive
from stochax.mcmc._saving import checkpoint
from tests.support import ROOT, normal, python, quietly, run_python, warned

FIXTURE = ROOT / "tests/data/format-1/first.stochax"


def model(p, y):
    return normal(y, p["mu"], p["sigma"]) - y.size * jnp.log(p["sigma"])


def sample(path, **changes):
    settings = {"logdensity": model, "init": {"sigma": 1.0, "mu": 0.0}, "key": 0, "draws": 20}
    settings |= {"args": (np.arange(12.0),), "constraints": {"sigma": sx.constraints.positive}}
    return quietly(sx.sample, **settings | changes, checkpoint=path)


def with_every_save(run, path, monkeypatch):
    """The result of ``run(checkpoint=path)``, and the file's bytes at each moment it could save."""
    moments, save = [], checkpoint.Checkpoint.save

    def save_and_copy(self, get):
        save(self, get())
        moments.append(path.read_bytes())

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "save_if_due", save_and_copy)
        return run(checkpoint=path), moments


def assert_same(first, second):
    np.testing.assert_equal(first.draws, second.draws)
    np.testing.assert_equal(first.stats, second.stats)
    assert str(first) == str(second)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.stochax"


def test_a_result_saves_loads_and_continues(path):
    fit = sample(None)
    fit.save(path)
    assert_same(sx.load(path), fit)
    assert sx.load(path).warnings == fit.warnings != []
    assert_same(pickle.loads(pickle.dumps(fit)), fit)
    sx.load(path).save(path)
    assert_same(sample(path, draws=50), sample(None, draws=50))
    assert_same(sample(path, draws=30), sample(None, draws=30))
    assert sx.load(path).draws["mu"].shape == (4, 50)
    assert_same(sample(path, draws=sx.Until(500)), sample(None, draws=sx.Until(500)))
    with pytest.raises(ValueError, match="checkpoint= the saved file"):
        sx.load(path).extend(10)


def test_a_finished_checkpoint_is_not_run_or_written_again(path, monkeypatch):
    fit, before = sample(path), path.read_bytes()
    monkeypatch.setattr(sx.mcmc._engine.warmup.Windows, "after_next", None)
    assert_same(sample(path), fit)
    assert path.read_bytes() == before


def test_writing_costs_what_is_new(path):
    fit = sample(path, draws=9000)
    before = path.read_bytes()
    longer = fit.extend(100)
    after = path.read_bytes()
    assert after[160 : len(before)] == before[160:]
    assert len(after) - len(before) < len(before) / 30
    assert_same(sx.load(path), longer)


def update(key, p, y):
    return y.mean() + p["sigma"] * jax.random.normal(key) / jnp.sqrt(y.size)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"method": sx.mcmc.Gibbs({"mu": update, "sigma": sx.mcmc.Slice()})},
        {"method": sx.mcmc.ParallelTempering(sx.mcmc.RandomWalk(), rungs=3)},
        {"method": sx.mcmc.ULA(0.01)},
        {"chains": 130},
    ],
    ids=["Gibbs", "tempering", "ULA", "many chains"],
)
def test_any_moment_of_any_method_resumes_exactly(settings, path, monkeypatch):
    moments, append = [], archive.Appender.append

    def append_and_copy(self, records):
        append(self, records)
        moments.append(path.read_bytes())

    with monkeypatch.context() as patch:
        patch.setattr(archive.Appender, "append", append_and_copy)
        patch.setattr(checkpoint.Checkpoint, "save_if_due", lambda self, get: self.save(get()))
        whole = sample(path, **settings)
    assert len(moments) > 6
    for moment in moments[:: len(moments) // 6]:
        path.write_bytes(moment)
        assert_same(sample(path, **settings), whole)


KILLED = """
    import os, signal, sys
    import jax; jax.config.update("jax_enable_x64", True)
    from stochax._results import archive
    from stochax.mcmc._saving import checkpoint
    from tests.mcmc.test_checkpoints import sample

    path, fatal = sys.argv[1], sys.argv[2].encode()
    write_all = archive._write_all

    def write_or_die(file, data):
        if fatal in data:
            write_all(file, data[: len(data) // 2])
            os.kill(os.getpid(), signal.SIGKILL)
        write_all(file, data)

    archive._write_all = write_or_die
    checkpoint.Checkpoint.save_if_due = lambda self, get: self.save(get())
    sample(path, draws=3000)
"""


@pytest.mark.slow
@pytest.mark.float64
def test_killed_processes_resume_to_the_unbroken_run(path):
    """The first dies in warm-up, and the second while sampling, each halfway through a write."""
    for fatal, has_draws in [('"fits": 2', False), ('"draws": 3000', True)]:
        assert (
            subprocess.run(**python(KILLED, path, fatal), check=False).returncode == -signal.SIGKILL
        )
        assert sx.load(path).partial
        assert (sx.load(path).draws["mu"].size > 0) == has_draws
    assert_same(sample(path, draws=3000), sample(None, draws=3000))
    assert not sx.load(path).partial


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"args": (np.arange(12.0) + 1e-9,)}, "`args`"),
        ({"logdensity": lambda p, y: model(p, y) - 0.01 * p["mu"] ** 2}, "what its model computes"),
        ({"logdensity": lambda p, y: model(p, y) - (p["mu"] > 3)}, "what its model computes"),
        ({"init": {"sigma": 1.0, "mu": [0.0]}}, "`init`"),
        ({"constraints": {"sigma": sx.constraints.greater_than(0.5)}}, "`constraints`"),
        ({"method": sx.mcmc.NUTS(max_depth=5)}, "`method`"),
        ({"key": 1, "thin": 2, "chains": 3, "warmup": 5}, "`key`, `chains`, `warmup` and `thin`"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(change, message, path):
    sample(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another run.*{message}"):
        sample(path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-10], "is damaged"),
        (lambda data: data[:50], "not a stochax file"),
        (lambda data: data[:999] + bytes([data[999] ^ 1]) + data[1000:], "is damaged"),
        (lambda data: data[:136] + b"\x63" + data[137:], "version 99.*Upgrade"),
        (lambda data: b"My thesis. " * 100, "not a stochax file"),
    ],
)
def test_a_bad_file_is_refused_and_left_alone(spoil, message, path):
    sample(path)
    spoiled = spoil(path.read_bytes())
    path.write_bytes(spoiled)
    for read in (sx.load, sample):
        with pytest.raises(ValueError, match=message):
            read(path)
    assert path.read_bytes() == spoiled


@pytest.mark.slow
@pytest.mark.float64
def test_a_full_disk_loses_neither_the_file_nor_the_draws(path):
    sample(path)
    program = """
        import os, resource, sys
        import jax; jax.config.update("jax_enable_x64", True)
        from tests.mcmc.test_checkpoints import sample, warned

        path = sys.argv[1]
        resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(path) + 500, -1))
        fit = sample(path, draws=2000)
        print(fit.draws["mu"].shape, warned(fit)["checkpoint_failed"])
        try:
            fit.save(path)
        except OSError as error:
            print(error)
    """
    before = path.read_bytes()
    during, after = run_python(program, path).splitlines()
    assert during.startswith("(4, 2000) Could not write")
    assert "Free some space" in after
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_ctrl_c_in_the_last_save_loses_nothing(path, monkeypatch):
    append = archive.Appender.append

    def interrupted(self, records):
        signal.raise_signal(signal.SIGINT)
        append(self, records)

    monkeypatch.setattr(checkpoint.Checkpoint, "save_if_due", lambda self, get: None)
    monkeypatch.setattr(archive.Appender, "append", interrupted)
    assert_same(sample(path), sx.load(path))


def test_a_file_keeps_its_mode_and_a_pipe_is_refused(path):
    fit = sample(None)
    path.touch(0o600)
    for write in (sample, fit.save):
        write(path)
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
    os.mkfifo(pipe := path.with_name("pipe"))
    for use in (sample, fit.save, sx.load):
        with pytest.raises(ValueError, match="must be a regular file"):
            use(pipe)
    assert pipe.is_fifo()


@pytest.mark.slow
def test_a_change_below_the_rounding_of_long_data_is_seen(path):
    y = np.random.default_rng(0).normal(size=100_000).astype(np.float32)

    def run(scale):
        return sample(
            path, logdensity=lambda p, y: model(p, y) + normal(p["mu"], 0, scale), args=(y,)
        )

    assert_same(run(1.0), run(1.0))
    with pytest.raises(ValueError, match="what its model computes"):
        run(10.0)


def test_the_same_model_resumes_though_it_is_rewritten_or_the_sampler_is_retuned(path, monkeypatch):
    fit = sample(path)
    monkeypatch.setattr("stochax.mcmc._engine.starts._RADIUS", 1.0)
    monkeypatch.setattr("stochax.mcmc._kernels.nuts.usual_step_size", lambda size: 0.1)
    assert_same(sample(path, logdensity=lambda p, y: 2 * model(p, y) / 2), fit)


def test_a_changed_update_is_refused(path):
    def run(move):
        return sample(path, method=sx.mcmc.Gibbs({"mu": move, "sigma": sx.mcmc.Slice()}))

    assert_same(run(update), run(update))
    with pytest.raises(ValueError, match="what its model computes"):
        run(lambda *given: update(*given) + 0.1)


def test_bad_paths_fail_before_any_work(path):
    with pytest.raises(ValueError, match="checkpoint must name a file in a folder that exists"):
        sample(path / "missing" / "file")
    with pytest.raises(TypeError, match="checkpoint must be the path of a file"):
        sample(True)
    other = archive.Appender(path)
    with pytest.raises(ValueError, match="Another run is writing"):
        sample(path)
    with pytest.raises(ValueError, match="Another run is writing"):
        sample(None).save(path)
    other.close()
    with pytest.raises(ValueError, match="holds no run yet"):
        sx.load(path)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Custom:
    second: float
    first: float


def test_any_structure_is_stored_without_pickle(path):
    pair = collections.namedtuple("Pair", "z a")
    init = {"t": (0.0, None, [np.zeros(2, np.float32)]), "n": pair(0, {3: 0}), "c": Custom(0, 0)}

    def logdensity(p):
        return sum(map(normal, jax.tree.leaves(p)))

    fit = quietly(sx.sample, logdensity, init, key=0, method=sx.mcmc.RandomWalk(0.5), draws=20)
    fit.save(path)
    loaded = sx.load(path).draws
    np.testing.assert_equal(loaded["t"], fit.draws["t"])
    assert loaded["t"][2][0].dtype == np.float32
    np.testing.assert_array_equal(loaded["n"].a[3], fit.draws["n"].a[3])
    np.testing.assert_array_equal(loaded["c"]["first"], fit.draws["c"].first)
    assert str(sx.load(path)) == str(fit)


class Spread(NamedTuple):
    s: float
    index: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Table:
    s: float
    values: float


@pytest.mark.parametrize("init", [Spread(0, 0), Table(0, 0)], ids=["named tuple", "dataclass"])
def test_loaded_draws_keep_their_attributes_and_can_be_pickled(init, path):
    fit = sx.sample(lambda p: sum(map(normal, jax.tree.leaves(p))), init, key=0)
    fit.save(path)
    loaded = sx.load(path)
    for draws in (pickle.loads(pickle.dumps(each)) for each in (loaded.draws, loaded)):
        draws = getattr(draws, "draws", draws)
        for field in type(init).__annotations__:
            np.testing.assert_array_equal(getattr(draws, field), getattr(fit.draws, field))
    np.testing.assert_array_equal(loaded.map(lambda p: p.s), fit.draws.s)


@pytest.mark.float64
def test_format_1_opens_whole_with_numpy_alone_and_resumes(path):
    with FIXTURE.open("rb") as file:
        _, version, end, _ = np.load(file)
        records = []
        while file.tell() < end:
            records.append(dict(np.load(io.BytesIO(np.load(file).tobytes()))))
    flat = np.concatenate([record["draws"] for record in records if "draws" in record], axis=1)
    leaves = json.loads(records[0]["meta"].tobytes())["layout"]["leaves"]
    assert (version, [leaf["name"] for leaf in leaves]) == (1, ["mu", "sigma"])

    fit = sx.load(FIXTURE)
    np.testing.assert_equal(fit.draws, {"mu": flat[..., 0], "sigma": flat[..., 1]})
    assert fit.stats["diverging"].shape == (4, 20)
    assert "low_ess" in warned(fit)
    shutil.copy(FIXTURE, path)
    longer = sample(path, draws=1000)
    np.testing.assert_array_equal(longer.draws["mu"][:, :20], fit.draws["mu"])
    assert abs(longer.draws["mu"].mean() - 5.5) < 4.5 * longer.summary().row("mu")["mcse"]
