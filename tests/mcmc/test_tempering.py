import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, t

import stochax as sx
from stochax._core.running.noise import Uniforms
from stochax._core.trees.records import replace
from stochax.mcmc import HMC, MALA, Gibbs, MetropolisHastings, ParallelTempering, RandomWalk, Slice
from stochax.mcmc._kernels import tempering
from stochax.mcmc._warmup.prepare import prepare
from tests.support import assert_mean, assert_moments, normal, quietly, warned


def modes(p):
    """A fifth of the mass lies 40 standard deviations away, in a mode half as wide."""
    far = jnp.log(0.2) + norm.logpdf(p["x"], 20, 0.25).sum()
    return jnp.logaddexp(far, jnp.log(0.8) + norm.logpdf(p["x"], 0, 0.5).sum())


CAREFUL = HMC(target_acceptance=0.95)
"""At the default, a step that suits the wide mode diverges in the narrow one on half the keys."""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "size"),
    [
        (ParallelTempering(), 1),
        (ParallelTempering(RandomWalk()), 2),
        (ParallelTempering(MALA()), 2),
        (ParallelTempering(Slice(), temperatures=3.0 ** np.arange(8)), 1),
        (ParallelTempering(Gibbs({"x": CAREFUL})), 2),
        (ParallelTempering(), 3),
    ],
    ids=["NUTS", "random walk", "MALA", "slice", "Gibbs", "three dimensions"],
)
def test_the_weights_of_far_unequal_modes_are_right(method, size):
    thin = 2 if method.temperatures is None else 10
    fit = quietly(sx.sample, modes, {"x": np.zeros(size)}, key=0, method=method, thin=thin)
    x = fit.draws["x"][..., 0]
    assert_mean(x > 10, 0.2)
    assert_mean(np.where(x > 10, x - 20, x) ** 2, 0.2 * 0.25**2 + 0.8 * 0.5**2)
    assert fit.warnings == []
    assert f"{fit.stats['round_trips'][:, -1].sum():,} round trips" in str(fit)


@pytest.mark.slow
def test_heavy_tails_cut_the_ladder_short_of_its_improper_rungs():
    def logdensity(x):
        return jnp.log(0.8 * t.pdf(x, 5) + 0.2 * t.pdf(x, 5, 30))

    fit = sx.sample(logdensity, 0.0, key=0, method=ParallelTempering())
    assert_mean(fit.draws > 15, 0.2)


def test_a_narrow_mode_that_the_swaps_lose_is_reported():
    space = sx.mcmc.Target(normal, 0.0)._space
    kernel = prepare(ParallelTempering(), space)
    stats = {"round_trips": np.full((4, 10), 100), "logdensity": np.full((4, 10), -1.0)}

    def codes(peak):
        seen = replace(kernel, peak=peak)
        return [remark.code for remark in seen._remarks(stats, space)[1:]]

    assert (codes(-1.5), codes(4.0)) == ([], ["lost_mode"])


def test_a_discrete_state_crosses_a_barrier():
    weights = jnp.exp(jnp.array([0.0, -15, -30, -15, 1]))

    def logdensity(k):
        return jnp.where((k >= 0) & (k < 5), jnp.log(weights[k]), -jnp.inf)

    walk = MetropolisHastings(lambda key, k: k + jax.random.rademacher(key, ()))
    fit = sx.sample(logdensity, 0, key=0, method=ParallelTempering(walk), thin=3)
    assert_mean(fit.draws == 4, np.e / (1 + np.e))


def pure_run(temperatures, draws):
    kernel, target = ParallelTempering(RandomWalk(2.0), temperatures), sx.mcmc.Target(normal, 0.0)
    run = jax.jit(lambda: sx.mcmc.scan(kernel, 0, kernel.init(np.zeros(1), target), target, draws))
    return run()[:2]


def test_swaps_keep_the_cold_target_unless_their_ratio_is_broken(monkeypatch):
    assert_moments(pure_run([1, 3, 9], 40_000)[1][None], 0, 1)

    def lenient(key):
        return types.SimpleNamespace(below=lambda k, ratio: Uniforms.of(key).below(k, ratio / 1.5))

    monkeypatch.setattr(tempering, "Uniforms", types.SimpleNamespace(of=lenient))
    with pytest.raises(AssertionError):
        assert_moments(pure_run([1, 3, 9], 40_000)[1][None], 0, 1)


def test_when_every_swap_succeeds_a_round_trip_ends_every_other_step():
    state, _ = pure_run(1 + 1e-12 * np.arange(4), 1000)
    assert 495 <= state.memory.round_trips <= 500


def test_a_ladder_with_too_wide_a_gap_warns():
    method = ParallelTempering(RandomWalk(), temperatures=[1, 1e8])
    fit = quietly(sx.sample, modes, {"x": np.zeros(2)}, key=0, method=method)
    assert "round trips" in warned(fit)["few_round_trips"]


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"temperatures": [1, 0.5]}, ValueError, "start at 1 and increase"),
        ({"temperatures": 8}, ValueError, "pass rungs"),
        ({"temperatures": [1, 2], "rungs": 2}, ValueError, "only one of rungs and temperatures"),
        ({"kernel": Gibbs({"x": lambda key, p: 0})}, TypeError, "in place of an update"),
    ],
)
def test_bad_settings(settings, error, message):
    with pytest.raises(error, match=message):
        ParallelTempering(**settings)
