"""Running until an ESS, going on from a result, mapping over draws, and Ctrl-C."""

import signal
import subprocess
import threading
import time
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from stochax._core.running.progress import Progress
from tests.support import assert_moments, normal, python, quietly, warned


def sample(**settings):
    return sx.sample(normal, [0, 0], key=0, **settings)


def assert_same(first, second):
    np.testing.assert_array_equal(first.draws, second.draws)
    np.testing.assert_equal(first.stats, second.stats)
    assert (first.num_gradients, first.num_warmup) == (second.num_gradients, second.num_warmup)


@pytest.mark.parametrize(
    ("method", "ess"), [(None, 1000), (None, 8000), (sx.mcmc.RandomWalk(), 1500)]
)
def test_until_stops_soon_after_its_ess(method, ess):
    fit = quietly(sample, draws=sx.Until(ess, max_draws=50_000), method=method)
    reached = min(sx.diagnostics.ess(fit.draws, kind).min() for kind in ("bulk", "tail"))
    assert ess <= reached < 1.35 * ess


def test_until_warns_at_max_draws():
    fit = quietly(sample, draws=sx.Until(10**6, max_draws=1000))
    assert fit.draws.shape[1] == 1000
    assert list(warned(fit)) == ["ess_not_reached"]


def test_until_keeps_its_draws_when_memory_runs_out(monkeypatch):
    monkeypatch.setattr(sx._core.running.machine, "memory_limit", lambda: 1e7)
    fit = quietly(sample, draws=sx.Until(10**6, max_draws=10**9))
    assert "limit of memory" in warned(fit)["ess_not_reached"]
    assert_moments(fit.draws, 0, 1)


def test_extending_gives_the_longer_run_and_leaves_the_first(compilations):
    first, whole = sample(), sample(draws=1700)
    before, kept = len(compilations), first.draws.copy()
    assert_same(first.extend(700), whole)
    assert_same(first.extend(200).extend(500), whole)
    np.testing.assert_array_equal(first.draws, kept)
    assert first.extend(sx.Until(6000)).summary()["ess_tail"].min() >= 6000
    assert len(compilations) == before
    with pytest.raises(ValueError, match="This run is complete"):
        first.extend()


@pytest.mark.slow
def test_later_edits_of_data_or_draws_cannot_reach_a_run():
    room = np.zeros(16)
    loc = room[-room.ctypes.data % 64 // 8 :][:2]  # aligned, so that JAX could share it
    fit = sample(args=(loc,))
    loc += 5
    assert_moments(fit.extend(1000).draws, 0, 1)
    with pytest.raises(ValueError, match="read-only"):
        fit.draws *= 2


@pytest.mark.parametrize("stage", ["warm-up", "sampling"])
@pytest.mark.parametrize("draws", [3000, sx.Until(6000)])
def test_an_interrupted_run_is_partial_and_resumes_exactly(stage, draws, monkeypatch):
    whole, calls = sample(draws=draws), []

    def interrupt(bar, count, note=""):
        calls.append(bar._stage)
        if calls.count(stage) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "advance", interrupt)
        fit = quietly(sample, draws=draws)
    assert fit.partial
    assert "fit.extend()" in warned(fit)["interrupted"]
    assert "[interrupted]" in str(fit)
    assert (fit.draws.shape[1] > 0) == (stage == "sampling")
    np.testing.assert_array_equal(fit.draws, whole.draws[:, : fit.draws.shape[1]])
    assert_same(fit.extend(), whole)


@pytest.mark.slow
def test_a_real_ctrl_c_hands_over_the_draws():
    program = """
        import signal, stochax as sx
        from stochax._core.running import progress
        signal.signal(signal.SIGINT, signal.default_int_handler)
        progress._LOG_INTERVAL = 0
        fit = sx.sample(lambda x: -x * x, 0.0, key=0, draws=10**6, thin=2000, progress=True)
        print(fit.partial, 0 < fit.draws.shape[1] < 10**6)
    """
    with subprocess.Popen(**python(program), stdout=-1, stderr=-1, text=True) as process:
        next(line for line in process.stderr if line.startswith("sampling"))
        time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=120)[0].split() == ["True", "True"]


@pytest.mark.float64
def test_map_gives_derived_quantities_and_predictive_draws():
    fit = sample(draws=777)
    derived = fit.map(lambda x, shift: {"sum": x.sum() + shift, "up": x > 0}, args=(1.0,))
    np.testing.assert_allclose(derived["sum"], fit.draws.sum(-1) + 1)
    np.testing.assert_array_equal(derived["up"], fit.draws > 0)

    def predict(key, x):
        return x + jax.random.normal(key, (2,))

    predicted = fit.map(predict, key=1)
    assert_moments(predicted, 0, 2)
    assert len(np.unique((predicted - fit.draws).round(12))) == predicted.size
    np.testing.assert_array_equal(fit.extend(100).map(predict, key=1)[:, :777], predicted)
    with pytest.raises(TypeError, match="pass key="):
        fit.map(predict)
    with pytest.raises(ValueError, match="GB of memory"):
        fit.map(lambda x: jnp.zeros(10**10))


def test_map_batches_by_the_size_of_what_the_function_makes():
    def batch_of(function):
        options = {"layout": sample()._samples.space.layout, "keyed": False}
        return sx._results.mapping._build(lambda point: function(*point), None, (), **options)[1]

    assert batch_of(lambda x: jnp.sin(x[0] * jnp.arange(10**6)).sum()) == 2
    assert batch_of(jnp.sum) == 1024


@pytest.mark.slow
def test_host_memory_follows_the_draws_kept_and_not_the_steps():
    def peak(**settings):
        tracemalloc.start()
        quietly(
            sx.sample, normal, np.zeros(10_000), key=0, method=sx.mcmc.MALA(), draws=20, **settings
        )
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(warmup=2000, thin=100) < 1.3 * peak(warmup=200)


def test_a_function_that_does_not_return_is_reported_and_can_be_left(monkeypatch):
    release = threading.Event()

    def logdensity(x):
        return jax.pure_callback(lambda x: x * release.wait(60), jax.typeof(x), x)

    monkeypatch.setattr(sx._core.compiling.batched, "_PATIENCE", 0.2)
    with pytest.raises(sx.StochaxWarning, match="slow_density"):  # raised while it still runs
        sx.sample(logdensity, 0.0, method=sx.mcmc.Slice(), key=0)
    release.set()
