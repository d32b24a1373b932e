"""``max_seconds`` and ``max_evaluations``, beside a count of the calls that really happen."""

import itertools
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stochax as sx
from stochax._core.running import budget, forecast
from stochax._core.running.budget import Budget, Spent
from stochax._core.running.forecast import Outlook
from stochax._core.running.progress import Progress
from stochax.integration import _particles, tempered_smc
from tests.support import normal, quietly, warned

PRIOR = sx.distributions.Normal(np.zeros(2), 3.0)


class Counted:
    """A function that counts the points at which compiled code evaluates it."""

    def __init__(self, function=normal):
        self.function, self.calls = function, []

    def __call__(self, x):
        jax.debug.callback(self._note, jax.tree.leaves(x)[0])
        return self.function(x)

    def _note(self, _):
        self.calls.append(1)

    def taken(self):
        jax.effects_barrier()
        count, self.calls[:] = len(self.calls), []
        return count


@pytest.fixture
def clock(monkeypatch):
    """The budget's clock, which gains a minute whenever it is read."""
    minutes = itertools.count()
    monkeypatch.setattr(budget, "time", types.SimpleNamespace(monotonic=lambda: 60 * next(minutes)))


def test_portions_stop_at_the_same_step_whatever_their_bound():
    costs = np.random.default_rng(0).integers(1, 30, 1000)
    for bound in (30, 1000):
        limit, done = Budget(max_evaluations=5000), 0
        with pytest.raises(Spent):  # noqa: PT012
            for count in limit.portions(len(costs), bound):
                limit.charge(int(costs[done : done + count].sum()))
                done += count
        assert done == np.searchsorted(costs.cumsum(), 5000) + 1


def test_portions_that_are_under_way_count_against_the_others():
    limit = Budget(max_evaluations=1000)
    first, second = limit.portions(60, 10), limit.portions(60, 10)
    assert (next(first), next(second)) == (60, 40)


def test_a_portion_fits_the_time_that_is_left(clock):
    limit = Budget(max_seconds=600)
    limit.charge(10, seconds=10)
    assert next(limit.portions(10**6, cost=4)) == (600 - 120) // 4


@pytest.mark.parametrize("verb", [sx.approximate, tempered_smc])
@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"max_seconds": 0}, "max_seconds must be above 0"),
        ({"max_seconds": "1h"}, "max_seconds must be one number"),
        ({"max_evaluations": 1e6}, "Write max_evaluations=1000000"),
        ({"max_evaluations": -1}, "max_evaluations must be at least 1"),
    ],
)
def test_a_bad_limit_is_refused(verb, limit, message):
    with pytest.raises((TypeError, ValueError), match=message):
        verb(normal, PRIOR if verb is tempered_smc else 0.0, key=0, **limit)


@pytest.mark.parametrize("method", [None, sx.variational.ELBO()], ids=["default", "ELBO"])
def test_an_approximation_counts_its_evaluations_and_keeps_to_a_limit(method):
    density = Counted(lambda x: normal(x - 3))
    stopped = quietly(
        sx.approximate, density, np.zeros(2), key=0, method=method, max_evaluations=500
    )
    assert 0 < stopped.num_gradients <= stopped.num_evaluations == density.taken() <= 501
    assert stopped.partial
    assert "max_evaluations=500 while fitting" in warned(stopped)["budget_spent"]
    assert np.isnan([stopped.log_evidence, stopped.stderr, stopped.pareto_k]).all()
    assert "nan" not in str(stopped)
    assert (stopped.draws.mean(0) > 1.5).all()  # the fit so far has left the start


def test_an_approximation_that_stops_among_its_proposals_is_judged_by_those(x64):
    whole = sx.approximate(normal, np.ones(2), key=0)
    limit = whole.num_evaluations
    enough = sx.approximate(normal, np.ones(2), key=0, max_evaluations=limit)
    assert not enough.partial
    np.testing.assert_array_equal(enough.draws, whole.draws)
    for most in (limit - 1, limit // 2):
        stopped = quietly(sx.approximate, normal, np.ones(2), key=0, max_evaluations=most)
        assert (list(warned(stopped)), stopped.partial) == (["budget_spent"], True)
        assert stopped.num_evaluations <= most
        assert abs(stopped.log_evidence - np.log(2 * np.pi)) < 4.5 * stopped.stderr


def test_an_approximation_with_no_time_says_that_its_draws_mean_nothing(clock):
    stopped = quietly(sx.approximate, normal, np.ones(2), key=0, max_seconds=30)
    assert "max_seconds=30 while fitting" in warned(stopped)["budget_spent"]
    assert "say nothing of the target" in warned(stopped)["budget_spent"]


@pytest.mark.slow
def test_smc_counts_its_evaluations_and_says_how_far_it_came():
    likelihood = Counted()
    settings = {"key": 0, "particles": 256, "steps": 2, "method": sx.mcmc.RandomWalk()}
    whole = quietly(tempered_smc, likelihood, PRIOR, **settings)
    assert (whole.num_evaluations, whole.partial) == (likelihood.taken(), False)
    enough = quietly(
        tempered_smc, likelihood, PRIOR, max_evaluations=whole.num_evaluations, **settings
    )
    assert (enough.log_evidence, likelihood.taken()) == (whole.log_evidence, whole.num_evaluations)

    for most in (100, whole.num_evaluations // 2):
        stopped = quietly(tempered_smc, likelihood, PRIOR, max_evaluations=most, **settings)
        assert stopped.num_evaluations == likelihood.taken() < most + 256
        assert stopped.partial
        assert f"max_evaluations={most:,} at β" in warned(stopped)["budget_spent"]
        assert stopped.weights.sum() == pytest.approx(1)
        assert f"The log evidence at β = {stopped.betas[-1]:.3g} is" in str(stopped)
        assert "[budget_spent]" in str(stopped)


def test_smc_leaves_a_likelihood_that_does_not_return():
    release = threading.Event()

    def likelihood(x):
        def wait(x):
            return x * (x.size < 3 or release.wait(60))

        return normal(jax.pure_callback(wait, jax.typeof(x), x, vmap_method="expand_dims"))

    method = sx.mcmc.RandomWalk()
    stopped = quietly(tempered_smc, likelihood, PRIOR, key=0, method=method, max_seconds=0.5)
    release.set()
    assert list(warned(stopped)) == ["budget_spent"]


@pytest.mark.slow
def test_particles_are_vectorised_only_as_far_as_the_data_allow(monkeypatch):
    y, widths = np.linspace(-1, 1, 200), []

    def evidence():
        def likelihood(x):
            return jax.scipy.stats.norm.logpdf(y, x, 3).sum()

        return tempered_smc(likelihood, sx.distributions.Normal(0, 1), key=0, particles=1600)

    def spied(function, particles, batch_size):
        widths.append(batch_size)
        return lax_map(function, particles, batch_size=batch_size)

    lax_map = jax.lax.map
    monkeypatch.setattr(_particles.jax.lax, "map", spied)
    monkeypatch.setattr(sx._core.compiling.batching, "_BATCH_SIZE", 200 * 40)
    result = evidence()
    assert set(widths) == {32}
    truth = stats.multivariate_normal(np.zeros(200), 9 * np.eye(200) + 1).logpdf(y)
    assert abs(result.log_evidence - truth) < 4.5 * result.stderr


@pytest.mark.parametrize(
    ("limit", "wanted", "said"), [(None, None, 1), (None, False, 0), (10**9, None, 0)]
)
def test_a_slow_run_says_so_once_unless_it_is_limited_or_silent(limit, wanted, said, capsys):
    spending = Budget(max_evaluations=limit, progress=Progress(wanted))
    spending.forecast.expect(lambda: Outlook(60_000, "steps are many", "Take fewer."))
    for _ in range(10):
        spending.charge(100, seconds=1.0)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == said
    for words in ("another 10 minutes", "takes 10 ms, and steps are many", "Take fewer.") * said:
        assert words in lines[0]


def test_a_stall_is_not_taken_for_a_slow_run(capsys):
    spending = Budget(progress=Progress(None))
    spending.forecast.expect(lambda: Outlook(60_000))
    for seconds in (20.0, 0.01, 0.01, 20.0):
        spending.charge(100, seconds)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("verb", "start", "cause"),
    [(sx.approximate, jnp.zeros(2), "the fit may need"), (tempered_smc, PRIOR, "8,192 particles")],
)
def test_each_verb_names_the_cause_of_a_slow_run(verb, start, cause, monkeypatch, capsys):
    monkeypatch.setattr(forecast, "_EVIDENCE", 0)
    monkeypatch.setattr(forecast, "_SLOW", 0)
    assert not verb(normal, start, key=0).warnings
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
