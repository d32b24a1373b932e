"""Kernels in a cycle, of which only some are tuned: they stay exact, learn, and are checked."""

import ast
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import stochax as sx
from stochax._core.trees.records import replace
from stochax._geometry.bijection import Composed
from stochax.mcmc import MALA, NUTS, Gibbs, Independence, Kernel, RandomWalk
from stochax.mcmc._kernels.blocks import WHOLE
from stochax.mcmc._kernels.cycle import Cycle
from stochax.mcmc._warmup.prepare import prepare
from tests.support import ROOT, Normal, assert_mean, assert_moments, normal, quietly, warned
from tests.test_long_tails import Timid


def hierarchy(p):
    return normal(p["mu"]) + normal(p["v"]) + norm.logpdf(p["x"], p["mu"], jnp.exp(p["v"] / 2))


def draw_mu(key, p):
    precision = 1 + jnp.exp(-p["v"])
    return p["x"] * (1 - 1 / precision) + jax.random.normal(key) * precision**-0.5


class Wide(NamedTuple):
    """A proposal for the hierarchy, whose density is right if ``power`` is 1."""

    power: float = 1.0

    def sample(self, key, shape):
        return dict(zip(["mu", "v", "x"], 1.5 * jax.random.normal(key, (3,)), strict=True))

    def log_prob(self, p):
        return self.power * normal(jnp.stack(list(p.values())), 0, 1.5)


class NonCentred(NamedTuple):
    """Coordinates for the hierarchy, whose Jacobian is right if ``power`` is 1."""

    power: float = 1.0

    def forward(self, z):
        return z.at[2].set(z[0] + z[2] * jnp.exp(z[1] / 2)), self.power * z[1] / 2

    def inverse(self, x):
        return x.at[2].set((x[2] - x[0]) * jnp.exp(-x[1] / 2))


@sx.mcmc.method
class AfterLearning(Kernel):
    """A step in non-centred coordinates, of which the cycle is ``told``."""

    cycle: Kernel
    told: Any = NonCentred()

    def step(self, key, here, target):
        def density(z):
            x, log_det = NonCentred().forward(z)
            return target.at(x).logdensity + log_det

        learned = target._view(density, replace(target._space, learned=Composed((self.told,))))
        state = self.cycle.init(NonCentred().inverse(here.position), learned)
        state, info = self.cycle.step(key, state, learned)
        return target.at(NonCentred().forward(state.position)[0]), info


def beside(tuned, untuned):
    return Cycle((tuned, untuned), (WHOLE, WHOLE))


WITH_UPDATE = Gibbs({"mu": draw_mu, ("v", "x"): MALA()})
UNTUNED_BLOCK = Gibbs({("mu", "x"): RandomWalk(), "v": MALA(0.5)}, order="random")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cycle", "told", "exact"),
    [
        pytest.param(beside(NUTS(max_depth=3), Independence(Wide())), 1.0, True, id="proposal"),
        pytest.param(WITH_UPDATE, 1.0, True, id="update"),
        pytest.param(UNTUNED_BLOCK, 1.0, True, id="block", marks=pytest.mark.audit),
        pytest.param(beside(RandomWalk(), Independence(Wide(0.5))), 1.0, False, id="wrong ratio"),
        pytest.param(beside(RandomWalk(), Independence(Wide())), 0.0, False, id="no Jacobian"),
    ],
)
def test_a_cycle_is_invariant_in_learned_coordinates(cycle, told, exact):
    mu, v, z = np.random.default_rng(0).normal(size=(3, 20_000))
    draws = {"mu": mu, "v": v, "x": mu + z * np.exp(v / 2)}
    space = sx.mcmc.Target(hierarchy, dict.fromkeys(draws, 0.0))._space
    kernel = AfterLearning(prepare(cycle, space), NonCentred(told))
    check = quietly(sx.mcmc.check_invariance, kernel, hierarchy, draws, key=0)
    assert list(warned(check)) == ([] if exact else ["not_invariant"])


def funnel(x):
    return normal(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


@pytest.mark.slow
@pytest.mark.float64
def test_nuts_beside_a_proposal_learns_a_funnel():
    method = beside(NUTS(), Independence(Normal(0.0, 4.0)))
    fit = sx.sample(funnel, np.zeros(6), key=0, method=method)
    assert "rescaled" in str(fit)
    assert_moments(fit.draws[..., 0], 0, 9)
    assert {"step_size", "energy", "acceptance_0", "acceptance_1"} <= set(fit.stats)


def with_indicators(p):
    """The density lacks the terms of ``rate``, which only its update needs."""
    logit = p["x"][0] / 4
    return funnel(p["x"]) + jnp.sum(p["k"] * logit - jax.nn.softplus(logit))


def sample_with_updates(nuts, **settings):
    blocks = {
        "k": lambda key, p: jax.random.bernoulli(key, jax.nn.sigmoid(p["x"][0] / 4), (3,)) * 1,
        "x": nuts,
        "rate": lambda key, p: jax.random.exponential(key),
    }
    init = {"k": np.zeros(3, int), "x": np.zeros(6), "rate": 1.0}
    return sx.sample(with_indicators, init, key=0, method=Gibbs(blocks), **settings)


@pytest.mark.slow
def test_a_block_beside_updates_learns_a_funnel_and_resumes(tmp_path):
    settings = {"checkpoint": tmp_path / "run.stochax"}
    first = quietly(sample_with_updates, NUTS(), draws=10, **settings)
    fit = sample_with_updates(NUTS(), **settings)
    np.testing.assert_array_equal(fit.draws["x"][:, :10], first.draws["x"])
    assert "rescaled" in str(fit)
    assert_moments(fit.draws["x"][..., 0], 0, 9)
    assert_moments(fit.draws["rate"], 1, 1)
    assert_mean(fit.draws["k"], 0.5)
    assert np.isnan(fit.step_size()["k"]).all()
    assert (fit.step_size()["x"] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("other", ["proposal", "updates"])
def test_a_missed_neck_is_reported(other):
    nuts, far = NUTS(0.7, max_depth=6), Independence(Normal(0.0, 30.0))
    if other == "updates":
        fit = quietly(sample_with_updates, nuts)
    else:
        fit = quietly(sx.sample, funnel, np.zeros(6), key=0, method=beside(nuts, far))
    assert np.mean(jax.tree.leaves(fit.draws)[-1][..., 0] < -4) < 0.02  # the truth is 0.09
    assert "missed_neck" in warned(fit)


@pytest.mark.slow
def test_a_light_proposal_beside_a_tuned_kernel_is_reported():
    method = beside(RandomWalk(), Independence(Normal(0.0, 0.5)))
    assert "light_tails" in warned(quietly(sx.sample, normal, 0.0, key=0, method=method))


@pytest.mark.slow
def test_a_missed_tail_is_reported_beside_an_update():
    blocks = {"x": Timid(), "k": lambda key, p: jax.random.bernoulli(key, 0.1)}
    init, method = {"x": 0.0, "k": False}, Gibbs(blocks)
    fit = quietly(sx.sample, lambda p: -jnp.log1p(p["x"] ** 2), init, key=0, method=method, thin=10)
    assert warned(fit)["missed_tail"].startswith("x has")


def test_only_the_choice_of_a_wrapper_tests_the_type_of_a_kernel():
    def below(kind):
        return {name for each in kind.__subclasses__() for name in (each.__name__, *below(each))}

    def tests_a_type(node):
        if isinstance(node, ast.Call):
            return ast.unparse(node.func) in ("isinstance", "issubclass")
        is_about_a_type = isinstance(node, ast.Compare) and "type(" in ast.unparse(node)
        return is_about_a_type or isinstance(node, ast.MatchClass)

    kernels = below(Kernel)
    found = {
        path.name
        for path in (ROOT / "stochax").rglob("*.py")
        for node in filter(tests_a_type, ast.walk(ast.parse(path.read_text())))
        if kernels & {getattr(x, "id", getattr(x, "attr", "")) for x in ast.walk(node)}
    }
    assert found == {"prepare.py"}
