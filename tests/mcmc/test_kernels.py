"""Each kernel keeps its target, and is the textbook's."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stochax as sx
from stochax._core.running.noise import Uniforms
from stochax.mcmc import (
    HMC,
    MALA,
    NUTS,
    ULA,
    Independence,
    MetropolisHastings,
    Microcanonical,
    RandomWalk,
    Slice,
    Target,
)
from stochax.mcmc._kernels import hamiltonian, hastings, langevin, microcanonical, random_walk
from tests.support import SIGMAS, Normal, advance, normal, quietly, warned

COUNT = 40_000
DRIFTING = MetropolisHastings(
    lambda key, x: 0.7 * x + 0.3 + jax.random.normal(key, x.shape),
    lambda y, x: normal(y, 0.7 * x + 0.3),
)
EXACT_KERNELS = {
    "random walk": RandomWalk(1.2),
    "MALA": MALA(0.5),
    "NUTS": NUTS(0.8),
    "HMC": HMC(0.7, 3),
    "microcanonical": Microcanonical(2.0, 2),
    "Hastings": DRIFTING,
    "independence": Independence(Normal(0.3, 2.0)),
    "slice": Slice(1.0),
    "uniform steps": RandomWalk(2.0, "uniform"),
    "one-sided steps": RandomWalk(1.0, jax.random.exponential),
    "NUTS at its limit": NUTS(0.1, max_depth=4),
    "slice at its limit": Slice(0.3, max_steps=3),
}
MAIN_KERNELS = list(EXACT_KERNELS)[:8]


@dataclasses.dataclass
class Law:
    """Independent coordinates with known laws, then a shear that correlates them."""

    marginals: tuple
    logdensity: object

    def sample(self):
        rng = np.random.default_rng(0)
        first, second = (law.rvs(COUNT, random_state=rng) for law in self.marginals)
        return np.stack([first, second + 0.5 * first], axis=1)

    def joint(self, x):
        return self.logdensity(x[0], x[1] - 0.5 * x[0])

    def target(self):
        return Target(self.joint, np.zeros(2))

    def p_value(self, draws):
        parts = (draws[:, 0], draws[:, 1] - 0.5 * draws[:, 0])
        uniforms = [law.cdf(part) for law, part in zip(self.marginals, parts, strict=True)]
        counts = np.histogram2d(*uniforms, bins=6, range=[(0, 1)] * 2)[0]
        tests = [stats.kstest(uniform, "uniform") for uniform in uniforms]
        return min(test.pvalue for test in [*tests, stats.chisquare(counts.ravel())])


LAWS = {
    "skewed": Law(
        (stats.loggamma(2), stats.t(4)), lambda a, b: 2 * a - jnp.exp(a) - 2.5 * jnp.log(4 + b**2)
    ),
    "walled": Law(
        (stats.expon(), stats.laplace()), lambda a, b: jnp.where(a > 0, -a, -jnp.inf) - jnp.abs(b)
    ),
}


@pytest.mark.parametrize("name", EXACT_KERNELS)
@pytest.mark.parametrize("law", ["skewed", pytest.param("walled", marks=pytest.mark.slow)])
def test_kernel_keeps_its_target(name, law):
    before = LAWS[law].sample()
    after, _ = advance(EXACT_KERNELS[name], LAWS[law].target(), before, steps=5)
    assert LAWS[law].p_value(np.asarray(after)) > 1e-4
    assert np.mean(before != after) > 0.5


@pytest.fixture
def broken_ratios(monkeypatch):
    def softened(key, here, there, log_ratio):
        return sx.mcmc.metropolis(key, here, there, 0.7 * log_ratio)

    energy = hamiltonian.Particle.energy
    for module in (random_walk, langevin, hastings, microcanonical):
        monkeypatch.setattr(module, "metropolis", softened)
    monkeypatch.setattr(hamiltonian.Particle, "energy", lambda self: 0.5 * energy(self))
    along, uniform = Slice._along, Uniforms.at

    def low_level(self, direction, uniforms, *rest):
        skewed = types.SimpleNamespace(
            at=lambda k: uniform(uniforms, k) ** jnp.where(k == 0, 1.5, 1)
        )
        return along(self, direction, skewed, *rest)

    monkeypatch.setattr(Slice, "_along", low_level)


@pytest.mark.slow
@pytest.mark.usefixtures("broken_ratios")
@pytest.mark.parametrize("name", MAIN_KERNELS)
def test_that_test_fails_when_the_acceptance_ratio_is_broken(name):
    law = LAWS["skewed"]
    after, _ = advance(EXACT_KERNELS[name], law.target(), law.sample(), steps=5)
    assert law.p_value(np.asarray(after)) < 1e-4


@pytest.mark.slow
def test_the_public_check_passes_exact_kernels_and_fails_others():
    law = LAWS["skewed"]

    def check(kernel):
        return quietly(sx.mcmc.check_invariance, kernel, law.joint, law.sample(), key=0)

    assert check(DRIFTING)
    assert list(warned(check(MetropolisHastings(DRIFTING.propose)))) == ["not_invariant"]
    assert list(warned(check(ULA(0.3)))) == ["not_invariant"]
    assert list(warned(check(RandomWalk(1e3)))) == ["stuck_chain"]
    with pytest.raises(ValueError, match="at least 1,000"):
        sx.mcmc.check_invariance(DRIFTING, law.joint, law.sample()[:10], key=0)


@pytest.mark.slow
@pytest.mark.parametrize("power", [0.5, 1, 4])
def test_random_walk_on_exponential_power_laws(power):
    law = stats.gennorm(power)
    before = law.rvs((COUNT, 1), random_state=0)
    target = Target(lambda x: -jnp.sum(jnp.abs(x) ** power), np.zeros(1))
    after, _ = advance(RandomWalk(2 * law.std()), target, before, steps=20)
    assert stats.kstest(after[:, 0], law.cdf).pvalue > 1e-4


def test_random_walk_accepts_at_the_known_rate():
    before = np.random.default_rng(0).normal(size=(COUNT, 1))
    _, info = advance(RandomWalk(2.4), Target(normal, np.zeros(1)), before, steps=1)
    error = info.acceptance.std() / np.sqrt(COUNT)
    assert abs(info.acceptance.mean() - 2 / np.pi * np.arctan(2 / 2.4)) < SIGMAS * error


@pytest.mark.float64
def test_mala_with_a_large_step_accepts_by_the_formula():
    law, gamma = stats.loggamma(2), 1.1
    target = Target(lambda x: jnp.sum(2 * x - jnp.exp(x)), np.zeros(1))
    before = law.rvs((COUNT, 1), random_state=0)
    after, info = advance(MALA(gamma), target, before, steps=1)

    def log_flow(x, y):
        return law.logpdf(x) + stats.norm.logpdf(y, x + gamma * (2 - np.exp(x)), np.sqrt(2 * gamma))

    moved = (before != after)[:, 0]
    x, y = before[moved, 0], np.asarray(after)[moved, 0]
    formula = np.exp(np.minimum(0, log_flow(y, x) - log_flow(x, y)))
    np.testing.assert_allclose(info.acceptance[moved], formula, rtol=1e-9)
    assert abs(moved.mean() - info.acceptance.mean()) < SIGMAS * 0.5 / np.sqrt(COUNT)
    assert stats.kstest(after[:, 0], law.cdf).pvalue > 1e-4


@pytest.mark.slow
def test_nuts_stops_at_the_first_doubling_past_half_an_orbit():
    before = np.random.default_rng(0).normal(size=(200, 100))
    target = Target(normal, np.zeros(100))
    _, info = advance(NUTS(0.07), target, before, steps=1)
    assert set(info.num_gradients.tolist()) == {63}  # 31 · 0.07 < π < 63 · 0.07
    assert not info.at_limit.any()
    _, info = advance(NUTS(0.07, max_depth=3), target, before, steps=1)
    assert set(info.num_gradients.tolist()) == {7}
    assert info.at_limit.all()


@pytest.mark.slow
def test_nuts_sees_a_turn_when_a_subtree_spans_a_whole_orbit():
    """With only the check on a subtree's two ends, these trajectories run for many orbits."""
    before = np.random.default_rng(0).normal(size=(200, 200))
    _, info = advance(NUTS(0.1), Target(normal, np.zeros(200)), before, steps=1)
    assert info.num_gradients.max() <= 63


@pytest.mark.slow
@pytest.mark.parametrize("name", MAIN_KERNELS)
def test_nan_and_infinite_densities_are_refused_and_flagged(name):
    kernel = EXACT_KERNELS[name]

    def logdensity(x):
        return jnp.where(x[0] > 1, jnp.nan, jnp.where(x[0] < -1, jnp.inf, 0.0))

    after, info = advance(kernel, Target(logdensity, np.zeros(1)), np.zeros((500, 1)), steps=10)
    assert np.abs(after).max() <= 1
    assert info.diverging.any()
