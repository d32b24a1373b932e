"""A user's kernel is tuned, nested and handed back as a built-in one is."""

import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import stochax as sx
from stochax.mcmc import MALA, Gibbs, Kernel, ParallelTempering, Point, State, method, metropolis
from tests.support import ROOT, assert_moments, normal, quietly

SCALES = np.geomspace(0.01, 100, 10)


def barker_of_the_manual():
    page, names = (ROOT / "docs/pure-layer.md").read_text(), {"sx": sx, "jax": jax, "jnp": jnp}
    exec(re.search(r"@sx.mcmc.method\nclass Barker.*?\n\n\n", page, re.DOTALL)[0], names)
    return names["Barker"]


@pytest.mark.slow
def test_the_manuals_kernel_is_tuned_nearly_as_well_as_mala():
    def run(kernel):
        return sx.sample(normal, np.zeros(10), args=(0.0, SCALES), method=kernel, key=0, draws=5000)

    barker, mala = run(barker_of_the_manual()()), run(MALA())
    assert_moments(barker.draws / SCALES, 0, 1)
    assert barker.summary()["ess_bulk"].min() > mala.summary()["ess_bulk"].min() / 2.5
    assert barker.stats["acceptance"].mean() == pytest.approx(0.5, abs=0.05)


class Flat(NamedTuple):
    position: Any
    logdensity: Any
    gradient: Any
    momentum: Any


class Renamed(NamedTuple):
    position: Any
    logdensity: Any
    slope: Any
    momentum: Any


@method
class Persistent(Kernel):
    """One leapfrog step, after which 80% of the momentum is kept (Horowitz, 1991)."""

    step_size: Any = None
    refresh: float = 0.6
    target_acceptance = 0.9
    uses_gradient = True

    def pack(self, point, momentum):
        return State(point, momentum)

    def unpack(self, state):
        return state

    def init(self, position, target):
        return self.pack(target.at(position, gradient=True), 0 * position)

    def step(self, key, here, target):
        (point, old), (noise_key, accept_key) = self.unpack(here), jax.random.split(key)
        noise = jax.random.normal(noise_key, old.shape, old.dtype)
        before = jnp.sqrt(1 - self.refresh**2) * old + self.refresh * noise
        half = before + self.step_size / 2 * point.gradient
        there = target.at(point.position + self.step_size * half, gradient=True)
        after = half + self.step_size / 2 * there.gradient
        log_ratio = there.logdensity - point.logdensity + (before @ before - after @ after) / 2
        new, info = metropolis(accept_key, point, there, log_ratio)
        moved = jnp.any(new.position != point.position)
        return self.pack(new, jnp.where(moved, after, -before)), info


@method
class WithFlatState(Persistent):
    kind = Flat

    def pack(self, point, momentum):
        return self.kind(point.position, point.logdensity, point.gradient, momentum)

    def unpack(self, state):
        return Point(*state[:3]), state.momentum


@method
class WithRenamedGradient(WithFlatState):
    kind = Renamed


def correlated(p):
    return normal(p["a"]) + normal(p["b"], p["a"])


NESTS = {
    "alone": lambda kernel: kernel,
    "Gibbs": lambda kernel: Gibbs({"a": kernel, "b": kernel}),
    "tempering": lambda kernel: ParallelTempering(kernel, [1, 2, 4]),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "nest"),
    [
        (WithFlatState(0.5), "Gibbs"),
        (WithFlatState(0.5), "tempering"),
        (WithRenamedGradient(0.5), "Gibbs"),
        (WithRenamedGradient(0.5), "tempering"),
        (WithRenamedGradient(), "alone"),
        (WithFlatState(), "Gibbs"),
        (Persistent(), "tempering"),
    ],
    ids=str,
)
def test_memory_survives_nesting_and_tuning(kernel, nest):
    fit = sx.sample(correlated, {"a": 0, "b": 0}, method=NESTS[nest](kernel), key=0, thin=10)
    assert_moments(fit.draws["a"], 0, 1)
    assert_moments(fit.draws["b"], 0, 2)


@pytest.mark.slow
def test_that_test_fails_if_the_memory_is_lost():
    @method
    class Forgetful(WithFlatState):
        def resume_at(self, state, position, target):
            return self.init(position, target)

    with pytest.raises(AssertionError):
        test_memory_survives_nesting_and_tuning(Forgetful(0.5), "Gibbs")


@pytest.mark.parametrize("kernel", [Persistent(), WithFlatState(0.4)], ids=str)
def test_memory_survives_the_stages_of_smc(kernel):
    prior = sx.distributions.Normal(0.0, 3.0)
    result = sx.integration.tempered_smc(normal, prior, method=kernel, key=0)
    # The particles are worth at least a quarter as many independent draws.
    error = 0.9 * np.sqrt(2 * 4 / len(result.weights))
    assert result.weights @ result.draws**2 == pytest.approx(0.9, abs=4.5 * error)


@pytest.mark.slow
def test_a_kernel_that_depends_on_the_origin_stays_exact_when_tuned(x64):
    @method
    class Uneven(Kernel):
        """Its steps are longer on one side of the origin."""

        step_size: Any = None

        def step(self, key, here, target):
            def width(x):
                return self.step_size * jnp.exp(jnp.tanh(x))

            (noise_key, accept_key), x = jax.random.split(key), here.position
            there = target.at(y := x + width(x) * jax.random.normal(noise_key, x.shape, x.dtype))
            asymmetry = jnp.sum(norm.logpdf(x, y, width(y)) - norm.logpdf(y, x, width(x)))
            return metropolis(
                accept_key, here, there, there.logdensity - here.logdensity + asymmetry
            )

    fit = sx.sample(normal, [50, 50], args=(50.0, SCALES[2:4]), method=Uneven(), key=0, thin=10)
    assert_moments(fit.draws, 50, SCALES[2:4] ** 2)


def test_a_kernel_can_learn_its_own_setting_and_report_it():
    @method
    class Walk(Kernel):
        reach: Any = None

        def traits_for(self, size):
            return sx.mcmc.Traits(guesses={"reach": 1.0})

        def step(self, key, here, target):
            return sx.mcmc.RandomWalk(self.reach).step(key, here, target)

        def learn_from(self, states):
            return Walk(2.4 * states.position.std())

        def stats_of(self, states):
            return {"reach": np.full(states.logdensity.shape, self.reach)}

    fit = sx.sample(normal, 0.0, args=(0.0, 30.0), method=Walk(), key=0, thin=3)
    assert_moments(fit.draws, 0, 900)
    assert fit.stats["reach"][0, 0] == pytest.approx(72, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel", [None, Gibbs({"a": MALA(), "b": sx.mcmc.HMC()}), ParallelTempering(MALA())], ids=str
)
def test_a_tuned_kernel_goes_on_in_the_pure_layer(kernel):
    def logdensity(p, scale):
        return normal(p["a"], 5, scale) + 2 * jnp.log(p["b"]) - p["b"]

    settings = {"args": (100.0,), "constraints": {"b": sx.constraints.positive}, "method": kernel}
    fit = quietly(sx.sample, logdensity, {"a": 0, "b": 1}, key=0, draws=10, **settings)
    kernel, states, target = fit.tuned()
    np.testing.assert_allclose(target.unflatten(states.position)["b"], fit.draws["b"][:, -1])

    def go_on(kernel, key, state, target):
        return sx.mcmc.scan(kernel, key, state, target, 2000)

    keys = jax.random.split(jax.random.key(1), 4)
    _, draws, _ = jax.jit(jax.vmap(go_on, (None, 0, 0, None)))(kernel, keys, states, target)
    assert_moments(draws["a"], 5, 100**2)
    assert_moments(draws["b"], 3, 3)
    assert sx.diagnostics.ess(draws["a"]) > 1000


def test_only_a_finished_warmup_can_be_taken(tmp_path):
    sx.sample(normal, 0.0, key=0).save(tmp_path / "fit")
    with pytest.raises(ValueError, match="A loaded result has no model"):
        sx.load(tmp_path / "fit").tuned()
