"""`sample` within ``max_seconds`` and ``max_evaluations``, and its count of evaluations."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import stochax as sx
from stochax._core.running import forecast
from stochax._core.running.progress import Pace
from stochax.mcmc import NUTS, RandomWalk, Slice
from tests.support import ROOT, normal, quietly, warned
from tests.test_budgets import Counted, clock  # noqa: F401

START = np.zeros(2)
SHALLOW = NUTS(max_depth=4)
"""Near a limit, chunks are as short as the longest trajectory requires. This keeps them few."""


def funnel(x):
    return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


def sample(logdensity=normal, init=START, **settings):
    return quietly(sx.sample, logdensity, init, key=0, **{"method": SHALLOW} | settings)


@sx.mcmc.method
class TenSteps(sx.mcmc.Kernel):
    """A kernel whose traits do not say that a step takes ten gradients."""

    uses_gradient = True

    def step(self, key, here, target):
        def step(index, here):
            return sx.mcmc.MALA(0.5).step(jax.random.fold_in(key, index), here, target)[0]

        return jax.lax.fori_loop(0, 10, step, here), sx.mcmc.StepInfo()


@sx.mcmc.method
class TwoWalks(sx.mcmc.Kernel):
    def step(self, key, here, target):
        for own in jax.random.split(key):
            here, info = RandomWalk(1.0).step(own, here, target)
        return here, info


@pytest.mark.parametrize(
    "method",
    [SHALLOW, RandomWalk(), Slice(), TenSteps(), TwoWalks()],
    ids=lambda x: type(x).__name__,
)
def test_the_count_is_that_of_the_real_calls_and_is_saved(method, tmp_path):
    density = Counted()
    fit = sample(density, method=method, warmup=30, draws=20, chains=2)
    assert fit.num_evaluations == density.taken()
    assert (f"{fit.num_evaluations:,} evaluations" in str(fit)) == (not method.uses_gradient)
    fit.save(tmp_path / "fit")
    assert sx.load(tmp_path / "fit").num_evaluations == fit.num_evaluations


def test_an_older_file_counts_its_gradients_or_its_steps():
    for path in (ROOT / "tests/data/format-4").glob("*.stochax"):
        fit = sx.load(path)
        steps = fit.stats["logdensity"].size if fit.stats else 0
        assert fit.num_evaluations >= max(fit.num_gradients, steps, 1)


@pytest.mark.parametrize(("method", "step"), [(RandomWalk(), 1), (TenSteps(), 10)], ids=["1", "10"])
@pytest.mark.parametrize("most", [100, 3001])
def test_the_limit_is_passed_by_less_than_a_step_even_within_a_thinned_draw(method, step, most):
    fit = sample(method=method, warmup=20, thin=50, max_evaluations=most)
    assert fit.partial
    assert most <= fit.num_evaluations < most + 4 * step
    assert f"max_evaluations={most:,}" in warned(fit)["budget_spent"]


def test_a_run_stops_at_the_same_draw_whatever_its_chunks_and_is_judged(x64, monkeypatch):
    whole = sample()
    most = whole.num_evaluations // 2
    fit = sample(max_evaluations=most)
    length = fit.draws.shape[1]
    assert 0 < length < 1000
    assert 0 <= fit.num_evaluations - most < fit.stats["num_gradients"][:, -1].sum()
    np.testing.assert_array_equal(fit.draws, whole.draws[:, :length])
    assert np.isfinite(fit.summary()["rhat"]).all()
    assert not fit.converged
    monkeypatch.setattr(Pace, "__init__", lambda pace, **_: vars(pace).update(work=3, _fixed=True))
    assert sample(max_evaluations=most).num_evaluations == fit.num_evaluations


def test_few_draws_that_a_limit_leaves_are_warned_of():
    whole = sample()
    warming = whole.num_gradients - whole.stats["num_gradients"].sum()
    assert {"budget_spent", "low_ess"} <= set(warned(sample(max_evaluations=int(warming) + 500)))


def test_many_small_budgets_add_up_to_the_unbroken_run():
    whole, fit = sample(draws=200), sample(draws=200, max_evaluations=1)
    with pytest.raises(ValueError, match="stopped in warm-up"):
        fit.tuned()
    for _ in range(whole.num_evaluations // 500 + 1):  # a window takes more than this budget
        fit = quietly(fit.extend, max_evaluations=500) if fit.partial else fit
    np.testing.assert_array_equal(fit.draws, whole.draws)
    assert (str(fit), fit.num_evaluations) == (str(whole), whole.num_evaluations)


def test_the_checks_keep_to_the_limit_too():
    whole = sample()
    assert not sample(max_evaluations=whole.num_evaluations).partial
    fit = sample(max_evaluations=whole.num_evaluations - 1)
    assert fit.num_evaluations < whole.num_evaluations
    assert "1,000 draws a chain, before its last checks" in warned(fit)["budget_spent"]
    assert not fit.extend().warnings


def test_a_checkpoint_resumes_with_another_budget(tmp_path):
    whole, path = sample(), tmp_path / "run"
    for most in (2000, whole.num_evaluations // 2):
        assert sample(checkpoint=path, max_evaluations=most).partial
        assert "budget_spent" in warned(sx.load(path))
    fit = sample(checkpoint=path, max_seconds=3600)
    np.testing.assert_array_equal(fit.draws, whole.draws)
    assert (fit.warnings, fit.num_evaluations) == ([], whole.num_evaluations)


@pytest.mark.slow
def test_a_limit_holds_while_coordinates_are_learned(monkeypatch):
    from stochax._geometry import learning

    learn, seen = learning.learn, []

    def spied(evaluate, *given, **settings):
        seen.append(evaluate.__self__.num_evaluations)
        return learn(evaluate, *given, **settings)

    monkeypatch.setattr(learning, "learn", spied)
    whole = sample(funnel, np.zeros(5), draws=100)
    fit = sample(funnel, np.zeros(5), draws=100, max_evaluations=(most := seen[0] + 200))
    assert seen[0] < fit.num_evaluations <= most
    np.testing.assert_array_equal(quietly(fit.extend).draws, whole.draws)


@pytest.mark.slow
def test_a_limit_holds_in_the_search_for_the_mode():
    def logdensity(x, y):
        return -jnp.logaddexp(y - x[0], x[0] - y).sum() + normal(x)

    settings = {"args": (np.linspace(-1, 1, 20_000),), "draws": 20, "method": None}
    whole, fit = sample(logdensity, **settings), sample(logdensity, max_evaluations=30, **settings)
    assert (fit.num_warmup, fit.partial) == (0, True)
    assert fit.num_evaluations <= 30
    np.testing.assert_array_equal(quietly(fit.extend).draws, whole.draws)


def test_the_clock_stops_a_run_that_can_then_be_finished(clock):  # noqa: F811
    fit = sample(max_seconds=600)
    assert "max_seconds=600 before its first draw" in warned(fit)["budget_spent"]
    np.testing.assert_array_equal(fit.extend().draws, sample().draws)


def test_the_clock_leaves_a_chunk_that_does_not_return():
    stuck, release = threading.Event(), threading.Event()

    def logdensity(x):
        def wait(x):
            return x * (not stuck.is_set() or release.wait(60))

        return normal(jax.pure_callback(wait, jax.typeof(x), x))

    fit = sample(logdensity, method=RandomWalk(1.0), warmup=0, draws=5, chains=1)
    stuck.set()
    longer = quietly(fit.extend, 5, max_seconds=0.2)
    release.set()
    assert (longer.partial, longer.draws.shape[1]) == (True, 5)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"method": RandomWalk(), "thin": 20}, "steps to go"),
        ({"method": sx.mcmc.HMC(0.01, 150), "warmup": 200}, "long, at 150 evaluations for each"),
    ],
)
def test_a_slow_run_names_its_cause_on_standard_error_alone(settings, cause, monkeypatch, capsys):
    monkeypatch.setattr(forecast, "_EVIDENCE", 0)
    monkeypatch.setattr(forecast, "_SLOW", 0)
    monkeypatch.setattr(Pace, "__init__", lambda pace, **_: vars(pace).update(work=20, _fixed=True))
    assert not sx.sample(normal, START, key=0, **settings).warnings
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
