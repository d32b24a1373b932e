"""The textbook facts of Metropolis-Hastings, Langevin and slice sampling."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stochax as sx
from stochax.mcmc import MALA, ULA, Independence, MetropolisHastings, RandomWalk, Slice, Target
from tests.support import SIGMAS, Normal, advance, assert_moments, normal, quietly, warned

WEIGHTS = np.array([0.1, 0.2, 0.3, 0.4])
PROPOSAL = np.array([[1, 5, 3, 1], [2, 1, 1, 6], [4, 4, 1, 1], [0, 3, 6, 1]]) / 10


def finite(state):
    return jnp.log(WEIGHTS)[state]


def log_proposal(to, start):
    return jnp.log(PROPOSAL)[start, to]


def test_detailed_balance_holds_exactly_on_a_finite_space():
    target, states = Target(finite, 0, discrete=True), np.arange(4)

    def acceptance(start, to):
        kernel = MetropolisHastings(lambda key, x: to, log_proposal)
        here = kernel.init(target.flatten(start), target)
        return kernel.step(jax.random.key(0), here, target)[1].acceptance

    accepted = jax.jit(jax.vmap(jax.vmap(acceptance, (None, 0)), (0, None)))(states, states)
    flow = WEIGHTS[:, None] * PROPOSAL * accepted
    np.testing.assert_allclose(flow, flow.T, atol=1e-15)
    np.testing.assert_allclose(np.maximum(accepted, accepted.T), 1)


@pytest.mark.float64
def test_a_discrete_chain_keeps_its_integers_and_their_frequencies():
    def propose(key, state):
        return jax.random.categorical(key, jnp.log(PROPOSAL)[state])

    fit = sx.sample(finite, 0, key=0, method=MetropolisHastings(propose, log_proposal), draws=3000)
    assert fit.draws.dtype == np.int64
    assert_moments(fit.draws[..., None] == np.arange(4), WEIGHTS, WEIGHTS * (1 - WEIGHTS))


def test_every_move_from_a_point_of_zero_density_is_accepted():
    target = Target(lambda x: jnp.where(x > 3, -x, -jnp.inf), 0.0)
    _, info = advance(RandomWalk(1.0), target, np.zeros((100, 1)), steps=1)
    assert (info.acceptance == 1).all()


def test_a_proposal_sees_constrained_values_and_may_leave_the_constraint():
    method = MetropolisHastings(lambda key, x: x + 4 * jax.random.normal(key))
    settings = {"constraints": sx.constraints.positive, "method": method, "thin": 3, "key": 0}
    fit, floats = (sx.sample(lambda x: 2 * jnp.log(x) - x, start, **settings) for start in (1, 1.0))
    assert_moments(fit.draws, 3, 3)
    np.testing.assert_array_equal(fit.draws, floats.draws)


def test_the_start_of_a_users_proposal_is_not_jittered():
    method = MetropolisHastings(lambda key, x: x)
    fit = quietly(sx.sample, normal, 0.25, key=0, method=method, draws=20)
    assert (fit.draws == 0.25).all()
    assert "stuck_chain" in warned(fit)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, 2.0, 5.0])
def test_independence_sampler_meets_its_bounds(scale):
    """N(0, 1) ≤ M·N(0, σ²) with M = σ."""
    count, target, kernel = 40_000, Target(normal, 0.0), Independence(Normal(0.0, scale))
    _, info = advance(kernel, target, np.random.default_rng(0).normal(size=(count, 1)), steps=1)
    assert info.acceptance.mean() >= 1 / scale - 1e-12
    after, _ = advance(kernel, target, np.zeros((count, 1)), steps=4)
    atom = np.mean(after == 0)  # from the mode the bound on total variation is met exactly
    assert abs(atom - (1 - 1 / scale) ** 4) < SIGMAS * 0.5 / np.sqrt(count)
    assert stats.kstest(after[after != 0], "norm").pvalue > 1e-4


def test_independence_sampler_with_light_tails_sticks_and_warns():
    starts = sx.PerChain([0, 0, 0, 3])
    fit = quietly(sx.sample, normal, starts, key=0, method=Independence(Normal(0.0, 0.4)))
    assert warned(fit)["stuck_chain"].startswith("Chain 3")


@pytest.mark.slow
def test_a_proposal_may_be_any_object_and_is_read_afresh():
    class Wide:
        loc = 0.0

        def sample(self, key, shape):
            return self.loc + 2 * jax.random.normal(key, shape)

        def log_prob(self, x):
            return normal(x, self.loc, 2)

    proposal = Wide()
    for proposal.loc in (0.0, 30.0):
        start, method = np.full(2, proposal.loc), Independence(proposal)
        fit = sx.sample(normal, start, args=(proposal.loc,), key=0, method=method, thin=3)
        assert_moments(fit.draws, proposal.loc, 1)


def test_unadjusted_langevin_is_biased_and_says_so_where_mala_is_not():
    biased = quietly(sx.sample, normal, 0.0, key=0, method=ULA(0.8), draws=5000)
    assert_moments(biased.draws, 0, 1 / (1 - 0.8 / 2))
    assert list(warned(biased)) == ["biased_method"]
    assert_moments(sx.sample(normal, 0.0, key=0, method=MALA(0.8), draws=5000).draws, 0, 1)


def test_falling_steps_remove_the_bias():
    method = ULA(lambda n: (1.0 + n) ** (-1 / 3))
    fit = quietly(sx.sample, normal, 0.0, key=0, method=method, warmup=10, draws=2000, thin=100)
    np.testing.assert_allclose(fit.stats["step_size"][0, :2], np.array([110, 210]) ** (-1 / 3))
    assert_moments(fit.draws, 0, 1)


def test_unadjusted_langevin_reports_an_explosion():
    fit = quietly(sx.sample, lambda x: -(x**4), 2.0, key=0, method=ULA(1.0), draws=50)
    assert "invalid_density" in warned(fit)


@pytest.mark.parametrize("method", [Slice(), RandomWalk(noise="uniform")], ids=repr)
def test_a_target_without_a_gradient_tunes_to_any_scale(method):
    scales = np.array([1e-3, 1e3])

    def logdensity(x):
        start = jnp.abs(x / scales).sum()
        return jax.lax.while_loop(lambda value: value > 0, jnp.negative, start)

    fit = sx.sample(logdensity, [0, 0], key=0, method=method, thin=5)
    assert_moments(fit.draws, 0, 2 * scales**2)


def test_slice_sampling_a_flat_density_ends_and_warns():
    fit = quietly(sx.sample, lambda x: 0.0, 0.0, key=0, method=Slice(), draws=100)
    assert "proper" in warned(fit)["loop_limit"]


def test_slice_sampling_stays_out_of_a_nan_region_and_reports_it():
    fit = quietly(sx.sample, lambda x: jnp.log(x) - x, 1.0, key=0, method=Slice())
    assert list(warned(fit)) == ["invalid_density"]
    assert_moments(fit.draws, 2, 2)


@sx.mcmc.method
class Crank(sx.mcmc.Kernel):
    """A user's kernel, with a state of its own: preconditioned Crank-Nicolson."""

    memory: float
    repeats: int = dataclasses.field(default=2, metadata={"static": True})

    def step(self, key, here, target):
        for move_key, accept_key in jax.random.split(key, (self.repeats, 2)):
            noise = jax.random.normal(move_key, here.position.shape)
            there = target.at(self.memory * here.position + jnp.sqrt(1 - self.memory**2) * noise)
            gain = (
                there.logdensity - normal(there.position) - here.logdensity + normal(here.position)
            )
            here, info = sx.mcmc.metropolis(accept_key, here, there, gain)
        return here, info


@sx.mcmc.method
class Forgetful(sx.mcmc.Kernel):
    def step(self, key, here, target):
        return here


def test_a_proposal_that_a_narrow_integer_cannot_hold_is_refused():
    method = MetropolisHastings(lambda key, k: k + jax.random.rademacher(key, ()))
    with pytest.raises(TypeError, match="the state's int8 cannot"):
        sx.sample(normal, np.int8(100), key=0, method=method)


def test_a_setting_may_be_a_list():
    fit = sx.sample(normal, [0, 0], args=(0, [1, 50]), key=0, method=RandomWalk([2, 100]), thin=5)
    assert_moments(fit.draws, 0, [1, 2500])


@pytest.mark.slow
def test_a_users_kernel_gets_chains_constraints_and_diagnostics():
    def logdensity(p):
        return 2 * jnp.log(p["rate"]) - 3 * p["rate"]

    settings = {"constraints": {"rate": sx.constraints.positive}, "key": 0}
    fit = sx.sample(logdensity, {"rate": 1.0}, method=Crank(0.5), **settings)
    assert_moments(fit.draws["rate"], 1, 1 / 3)
    assert str(fit).startswith("Crank")
    exact = {"rate": stats.gamma(3, scale=1 / 3).rvs(20_000, random_state=0)}
    assert sx.mcmc.check_invariance(Crank(0.5), logdensity, exact, **settings)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: MetropolisHastings(lambda x: x), TypeError, r"propose is called with \(key, x\)"),
        (lambda: MetropolisHastings(lambda key, x: x[:1]), ValueError, "structure and shapes"),
        (lambda: Independence(stats.norm()), TypeError, r"sample\(key, shape\)"),
        (lambda: Forgetful(), TypeError, "must return a state and a StepInfo"),
        (lambda: ULA(None), ValueError, "ULA needs a step_size"),
        (lambda: RandomWalk(noise="cauchy"), ValueError, "noise must be"),
        (lambda: RandomWalk(1, lambda key, shape: 1.0), ValueError, r"must return shape \(2,\)"),
        (lambda: Slice(max_steps=0), ValueError, "max_steps must be at least 1"),
        (lambda: sx.mcmc.HMC(num_steps=2.5), TypeError, "num_steps must be an integer"),
    ],
)
def test_bad_settings(make, error, message):
    with pytest.raises(error, match=message):
        sx.sample(normal, [0.0, 0.0], key=0, method=make())
