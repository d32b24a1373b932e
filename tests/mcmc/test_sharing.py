"""Results and files that several threads, writers or copies share."""

import copy
import os
import pickle
import shutil
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from stochax._core.reporting.notices import Notice, issue
from stochax._results import archive
from stochax.mcmc._saving import checkpoint
from tests.support import normal, quietly, warned

pytestmark = pytest.mark.filterwarnings("ignore::stochax.StochaxWarning")

MODEL, DATA = sx.Model(normal, lambda mu, y: -0.5 * (y - mu) ** 2), np.linspace(-1, 1, 8)


def sample(path=None, **changes):
    settings = {"key": 0, "args": (DATA,), "method": sx.mcmc.RandomWalk(), "draws": 50}
    return sx.sample(MODEL, 0.0, **settings | changes, checkpoint=path)


def together(*calls):
    """What each call returns or raises, when all begin at once in threads of their own."""
    barrier = threading.Barrier(len(calls))
    with ThreadPoolExecutor(len(calls)) as threads:
        jobs = [threads.submit(lambda call: (barrier.wait(), call())[1], call) for call in calls]
    return [job.exception() or job.result() for job in jobs]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.stochax"


@pytest.fixture
def meddle(monkeypatch):
    """Saves at every chance, and calls a function once, after the first save with draws."""

    def arrange(action):
        actions = [action]

        def save(self, get):
            self.save(stored := get())
            if stored.samples.filled and actions:
                actions.pop()()

        monkeypatch.setattr(checkpoint.Checkpoint, "save_if_due", save)

    return arrange


def by_copy(path):
    os.replace(shutil.copy(path, path.with_name("copy")), path)


@pytest.mark.parametrize("earlier", [False, True], ids=["renamed", "in place"])
def test_a_checkpoint_that_goes_back_to_an_older_copy_catches_up(earlier, path, meddle):
    sample(path, draws=10)
    old = path.read_bytes()
    meddle(lambda: (earlier or path.unlink(), path.write_bytes(old)))
    fit = sample(path, draws=3000)
    np.testing.assert_array_equal(sx.load(path).draws, fit.draws)
    assert "checkpoint_failed" not in warned(fit)


@pytest.mark.parametrize("draws", [1, 3000], ids=["at the end", "in mid-run"])
@pytest.mark.parametrize("action", [os.unlink, by_copy, lambda path: path.write_bytes(b"")])
def test_a_checkpoint_that_is_deleted_or_replaced_is_written_anew(action, draws, path, meddle):
    meddle(lambda: action(path))
    fit = sample(path, draws=draws)
    np.testing.assert_array_equal(sx.load(path).draws, fit.draws)
    assert "checkpoint_failed" not in warned(fit)
    np.testing.assert_array_equal(sample(path, draws=3100).draws, sample(draws=3100).draws)


@pytest.mark.parametrize("cause", ["another run", "not a stochax file", "damaged", "No such file"])
def test_a_checkpoint_that_cannot_be_written_anew_warns(cause, path, meddle):
    sample(key=1).save(other := path.with_name("other"))
    left = {
        "another run": other.read_bytes,
        "not a stochax file": lambda: b"My thesis.",
        "damaged": lambda: path.read_bytes()[:-10],
    }
    kept = []

    def action():
        if cause in left:
            kept.append(left[cause]())
            path.write_bytes(kept[0])
        else:
            shutil.rmtree(path.parent)

    meddle(action)
    fit = sample(path, draws=3000)
    assert fit.draws.shape == (4, 3000)
    assert cause in warned(fit)["checkpoint_failed"]
    assert "Free some space" not in warned(fit)["checkpoint_failed"]
    assert [each.read_bytes() for each in path.parent.glob("run.*")] == kept


def test_a_run_that_has_lost_its_path_to_another_writer_is_told(path, meddle):
    rivals = []
    meddle(lambda: (path.unlink(), rivals.append(archive.Appender(path))))
    assert "Another run is writing" in warned(sample(path))["checkpoint_failed"]
    rivals[0].close()


@pytest.mark.parametrize("saved", [False, True])
def test_threads_that_extend_one_fit_take_turns(saved, path):
    fit, whole = sample(path if saved else None), sample(draws=4050)
    calls = [lambda more=more: fit.extend(more) for more in (4000, 1000, 2500)]
    *longer, pickled = together(*calls, lambda: pickle.dumps(fit))
    for each, length in zip(longer, (4050, 1050, 2550), strict=True):
        np.testing.assert_array_equal(each.draws, whole.draws[:, :length])
    np.testing.assert_array_equal(pickle.loads(pickled).draws, whole.draws[:, :50])


@pytest.mark.parametrize("exists", [False, True])
def test_of_two_saves_at_once_one_wins_and_the_other_is_told(exists, path, monkeypatch):
    fits, append, both = [sample(key=0), sample(key=1)], archive._append, threading.Barrier(2)
    if exists:
        sample(key=2).save(path)

    def save(fit):
        try:
            fit.save(path)
        except ValueError:
            if exists:  # it lost before it began to write
                both.wait(60)
            raise

    monkeypatch.setattr(archive, "_append", lambda *given: (both.wait(60), append(*given))[1])
    outcomes = together(*(lambda fit=fit: save(fit) for fit in fits))
    winner = outcomes.index(None)
    assert "Another run is writing" in str(outcomes[1 - winner])
    np.testing.assert_array_equal(sx.load(path).draws, fits[winner].draws)
    assert list(path.parent.iterdir()) == [path]


def test_of_two_runs_that_begin_one_checkpoint_one_wins(tmp_path):
    for k in range(10):
        outcomes = together(*[lambda k=k: archive.Appender(tmp_path / f"{k}")] * 3)
        (winner,) = [each for each in outcomes if "Another run is writing" not in str(each)]
        winner.close()


def test_an_old_fit_stores_only_its_own_draws(path):
    fit = sample()
    fit.save(path)
    before, size = pickle.dumps(fit), path.stat().st_size
    fit.extend(5000)
    assert len(pickle.dumps(fit)) == len(before)
    fit.save(path)
    assert path.stat().st_size == size
    np.testing.assert_array_equal(sample(path, draws=80).draws, sample(draws=80).draws)

    short = fit.extend(10)  # whose chains are 4,990 draws ahead
    assert len(pickle.dumps(short)) < 1.2 * len(before)
    pickle.loads(pickle.dumps(short)).save(path)
    np.testing.assert_array_equal(sx.load(path).draws, short.draws)
    for draws in (30, 80):
        np.testing.assert_array_equal(sample(path, draws=draws).draws, sample(draws=draws).draws)
        assert sx.load(path).draws.shape == (4, max(60, draws))


def each(reduce):
    return sample(args=(sx.Each(np.stack([DATA, DATA + 1])),), reduce=reduce)


def test_each_silences_no_other_thread():
    inside, heard = threading.Event(), threading.Event()

    def wait(fit, index):
        inside.set()
        return heard.wait(60)

    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(1) as threads:
        warnings.simplefilter("always")
        filters, job = list(warnings.filters), threads.submit(each, wait)
        assert inside.wait(60)
        issue([Notice("elsewhere", "")])
        heard.set()
        fits = job.result()
        assert warnings.filters == filters
    codes = [str(warning.message).split("]")[0][1:] for warning in caught]
    assert codes == ["elsewhere", *warned(fits)]  # the batch's own, and none of single fits
    assert "low_ess" in codes


def test_a_bare_assert_in_reduce_is_named():
    def reduce(fit, index):
        if index == 1:
            raise AssertionError
        return 0

    assert "`raise AssertionError`: AssertionError" in warned(each(reduce))["failed"]


def test_a_data_set_that_failed_can_be_stored_but_not_resumed(path):
    failed = sample(args=(sx.Each(np.stack([DATA, DATA * np.nan])),))[1]
    pickle.loads(pickle.dumps(failed)).save(path)
    assert sx.load(path).warnings == failed.warnings
    with pytest.raises(ValueError, match="never sampled"):
        sample(path)


def line(p):
    return p[0] + p[1] * DATA - DATA**3


@pytest.mark.slow
@pytest.mark.parametrize("copier", [copy.copy, copy.deepcopy])
@pytest.mark.parametrize(
    ("make", "use"),
    [
        (sample, lambda fit: (fit.loo().elpd, fit.extend(5).draws, fit.tuned()[1].position)),
        (lambda: each(None), lambda fits: (fits[1].loo().elpd, fits.draws)),
        (lambda: sample().loo(), lambda loo: loo.pointwise),
        (
            lambda: sample().derive(lambda mu, y: mu + y, args=(DATA,)),
            lambda derived: derived._subject.args,
        ),
        (lambda: sx.approximate(MODEL, 0.0, args=(DATA,), key=0), lambda fit: fit.loo().elpd),
        (lambda: sx.least_squares(line, [0, 0]), lambda fit: fit.derive(jnp.sum).stderr),
    ],
    ids=["fit", "fits", "loo", "derived", "approximation", "solution"],
)
def test_a_copy_can_do_all_that_the_original_can(make, use, copier):
    original = quietly(make)
    twin = copier(original)
    assert (twin is not original, repr(twin)) == (True, repr(original))
    np.testing.assert_equal(use(twin), use(original))


def test_a_deep_copy_is_independent():
    fits = each(None)
    twin = copy.deepcopy(fits)
    twin[0].stats.clear()
    assert "diverging" in fits[0].stats
