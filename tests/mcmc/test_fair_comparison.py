"""What a user needs to compare kernels: their true cost, their tuning, and bounds on their step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy, expon, norm, poisson, t

import stochax as sx
from stochax._geometry.linear import LowRank
from stochax.distributions import Exponential, Normal, StudentT, Uniform
from stochax.mcmc import HMC, MALA, Gibbs, Independence, Kernel, RandomWalk, Traits, method
from tests.support import SIGMAS, assert_moments, normal, quietly, warned


def by_loop(leap, start, count):
    return jax.lax.fori_loop(0, count, lambda _, at: leap(at), start)


def by_scan(leap, start, _):
    return jax.lax.scan(lambda at, _: (jax.jit(leap)(at), None), start, length=10)[0]


def by_branches(leap, start, count):
    def turn(k, at):
        return jax.lax.cond(k % 2 == 0, leap, lambda at: at, at)

    return jax.lax.fori_loop(0, 2 * count, turn, start)


def by_condition(leap, start, count):
    """The test of each turn takes a gradient too, and so does the test that ends the loop."""

    def goes_on(now):
        return (now[0] < 4) & jnp.isfinite(leap(now[1])[1]).all()

    return leap(jax.lax.while_loop(goes_on, lambda now: (now[0] + 1, leap(now[1])), (0, start))[1])


def own_hmc(repeat):
    @method
    class OwnHMC(Kernel):
        step_size: Any = None
        count: Any = 10
        uses_gradient = True

        def step(self, key, here, target):
            def leap(at):
                momentum = at[1] + self.step_size / 2 * at[0].gradient
                point = target.at(at[0].position + self.step_size * momentum, gradient=True)
                return point, momentum + self.step_size / 2 * point.gradient

            momentum_key, accept_key = jax.random.split(key)
            first = jax.random.normal(momentum_key, here.position.shape)
            there, last = repeat(leap, (here, first), self.count)
            log_ratio = there.logdensity - here.logdensity + (first @ first - last @ last) / 2
            return sx.mcmc.metropolis(accept_key, here, there, log_ratio)

    return OwnHMC


def gradients_of(kernel):
    target = sx.mcmc.Target(normal, np.zeros(3))
    return sx.mcmc.scan(kernel, 0, kernel.init(jnp.zeros(3), target), target, 4)[2].num_gradients


@pytest.mark.parametrize("repeat", [by_loop, by_scan, by_branches, by_condition])
def test_a_kernel_is_charged_its_gradients_however_it_loops(repeat):
    assert gradients_of(own_hmc(repeat)(0.1, jnp.int32(10))).tolist() == [10] * 4


def test_gradients_by_jax_grad_and_under_vmap_count_and_values_do_not():
    @method
    class Probing(Kernel):
        def step(self, key, here, target):
            slope = jax.grad(lambda x: target.at(x).logdensity)
            slopes = jax.vmap(slope)(here.position + jnp.ones((5, 1)))
            return target.at(here.position + 0 * slopes.sum(0)), sx.mcmc.StepInfo()

    assert gradients_of(Probing()).tolist() == [5] * 4


@pytest.mark.slow
def test_that_holds_when_it_is_tuned_or_a_block():
    kernel = own_hmc(by_loop)
    fit = quietly(sx.sample, normal, np.zeros(3), key=0, method=kernel())
    assert set(fit.stats["num_gradients"].ravel()) == {10}
    assert fit.num_gradients == pytest.approx(40 * (fit.num_warmup + 1000), rel=0.01)
    blocks = Gibbs({"a": kernel(0.2), "b": RandomWalk(2.0)})
    fit = quietly(sx.sample, two, {"a": 0.0, "b": 0.0}, key=0, method=blocks, draws=10)
    assert set(fit.stats["num_gradients"].ravel()) == {11}  # with one to resume the block


@pytest.mark.slow
@pytest.mark.parametrize("acceptance", [None, 0.3])
def test_a_step_never_passes_its_bound(acceptance):
    @method
    class CrankNicolson(Kernel):
        step_size: Any = None

        def step(self, key, here, target):
            move_key, accept_key = jax.random.split(key)
            noise = jax.random.normal(move_key, here.position.shape)
            there = target.at(
                jnp.sqrt(1 - self.step_size**2) * here.position + self.step_size * noise
            )
            prior = normal(there.position) - normal(here.position)
            return sx.mcmc.metropolis(
                accept_key, here, there, there.logdensity - here.logdensity - prior
            )

        def traits_for(self, size):
            return Traits(acceptance=acceptance, avoid=(1, np.inf))

    fit = sx.sample(normal, np.zeros(3), args=(1.0, 2.0), key=0, method=CrankNicolson(), thin=8)
    assert max(fit.stats["step_size"].max(), fit.step_size().max()) <= 1
    assert acceptance is None or fit.stats["step_size"].min() > 0.9
    assert_moments(fit.draws, 1, 4)


def two(p):
    return normal(p["a"], 0, 10) + normal(p["b"], 0, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [RandomWalk, MALA, HMC])
def test_the_tuned_step_can_be_used_again(kernel):
    start = {"b": np.zeros(2), "a": 0.0}
    tuned = quietly(sx.sample, two, start, key=0, method=kernel())
    again = quietly(sx.sample, two, start, key=1, method=kernel(tuned.step_size()))
    rates = [fit.stats["acceptance"].mean() for fit in (tuned, again)]
    assert rates[1] == pytest.approx(rates[0], abs=0.05)
    np.testing.assert_allclose(np.diag(tuned.inverse_mass_matrix()), [100, 0.01, 0.01], rtol=0.5)


def test_a_random_walks_step_is_the_textbooks():
    fit = sx.sample(normal, 0.0, args=(0.0, 10.0), key=0, method=RandomWalk(), thin=3)
    assert fit.step_size() == pytest.approx(24, rel=0.2)
    with pytest.raises(ValueError, match="left at None"):
        quietly(sx.sample, normal, 0.0, key=0, method=RandomWalk(2.4)).step_size()


@pytest.mark.slow
def test_learned_coordinates_are_read_at_the_centre():
    def funnel(p):
        return norm.logpdf(p["v"], 4, 2) + norm.logpdf(p["x"], 0, jnp.exp(p["v"])).sum()

    fit = sx.sample(funnel, {"v": 4.0, "x": np.ones(5)}, key=0)
    assert "rescaled" in str(fit)
    widths = np.sqrt(np.diag(fit.inverse_mass_matrix()))
    np.testing.assert_allclose(np.log(widths), np.log([2, *[np.exp(4)] * 5]), atol=0.7)


def test_a_low_rank_metric_knows_its_diagonal():
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.normal(size=(20, 6)))[0].T.reshape(2, 3, 20)
    metric = LowRank(0, rng.uniform(1, 9, 20), directions, rng.uniform(-0.5, 3, (2, 3)), 2)
    root = metric.times(np.eye(20)).T
    np.testing.assert_allclose(metric.precisions(), np.diag(np.linalg.inv(root @ root.T)))


@pytest.mark.parametrize("thin", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_each_block_has_its_acceptance(thin):
    blocks = Gibbs(
        {"b": RandomWalk(3.0), "a": RandomWalk(1.0)}, "random" if thin > 1 else "systematic"
    )
    fit = quietly(sx.sample, two, {"a": 0.0, "b": 0.0}, key=0, method=blocks, thin=thin)
    for name, ratio in [("a", 0.1), ("b", 30)]:
        rates = fit.stats[f"acceptance_{name}"]
        error = SIGMAS * sx.diagnostics.mcse(rates)
        assert rates.mean() == pytest.approx(2 / np.pi * np.arctan(2 / ratio), abs=error)
        assert f"{rates.mean():.2f} for {name}" in str(fit)


@pytest.mark.parametrize(
    ("logdensity", "proposal", "light"),
    [
        (cauchy.logpdf, Normal(0, 2), True),
        (cauchy.logpdf, Normal(0, 30), True),
        (cauchy.logpdf, StudentT(1), False),
        (lambda x: t.logpdf(x, 4), Normal(0, 2), True),
        (normal, Normal(0, 0.5), True),
        (normal, Normal(0, 0.95), False),
        (normal, Normal(1, 5), False),
        (normal, Uniform(-1, 1), True),
        (expon.logpdf, Exponential(5), True),
        (lambda x: -x, Exponential(0.5), False),
    ],
)
@pytest.mark.slow
def test_an_independence_proposal_needs_heavy_tails(logdensity, proposal, light):
    for key in range(5):
        fit = quietly(sx.sample, logdensity, 0.5, key=key, method=Independence(proposal))
        assert ("light_tails" in warned(fit)) == light


@pytest.mark.slow
def test_light_tails_are_found_in_a_block_and_on_integers():
    class Counts:
        def sample(self, key, shape):
            return jax.random.poisson(key, 3.0, shape)

        def log_prob(self, k):
            return poisson.logpmf(k, 3.0)

    def logdensity(p):
        return normal(p["a"]) + jnp.where(p["k"] < 0, -jnp.inf, -0.3 * p["k"])

    blocks = Gibbs({"a": Independence(Normal(0, 2)), "k": Independence(Counts())})
    fit = quietly(sx.sample, logdensity, {"a": 0.0, "k": 1}, key=0, method=blocks)
    assert "too light for k" in warned(fit)["light_tails"]
