import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from stochax.mcmc import MALA, NUTS, RandomWalk, Target, scan
from tests.support import assert_moments, normal

KEY = jax.random.key(0)


def run(kernel, target, draws=10, key=KEY, **settings):
    return scan(kernel, key, kernel.init(np.zeros(2), target), target, draws, **settings)


def test_vmap_sweeps_settings_and_data():
    @jax.jit
    @jax.vmap
    def sweep(kernel, loc):
        return run(kernel, Target(normal, np.zeros(2), args=(loc,)), 4000)[1:]

    locs = jnp.array([-1.0, 0.0, 1.0])
    draws, info = sweep(MALA(jnp.array([0.2, 0.6, 1.2])), locs)
    assert np.all(np.diff(info.acceptance.mean(1)) < 0)
    assert_moments(draws[:, 100:] - locs[:, None, None], 0, 1)


def test_a_target_passes_through_jit_with_new_data(compilations):
    evaluate = jax.jit(lambda target: target.at(np.zeros(2)).logdensity)
    assert evaluate(Target(normal, np.zeros(2), args=(1.0,))) == -1
    before = len(compilations)
    assert evaluate(Target(normal, np.zeros(2), args=(2.0,))) == -4
    assert len(compilations) == before


@pytest.mark.slow
def test_thinning_keeps_every_nth_draw_and_merges_the_rest():
    target = Target(normal, np.zeros(2))
    _, all_draws, each = run(MALA(0.7), target, 12)
    last, draws, merged = run(MALA(0.7), target, 4, thin=3)
    np.testing.assert_allclose(draws, all_draws[2::3])
    np.testing.assert_allclose(merged.acceptance, each.acceptance.reshape(4, 3).mean(1))
    assert merged.num_gradients.tolist() == [3] * 4
    np.testing.assert_array_equal(last.position, draws[-1])


def test_neighbouring_keys_share_no_steps():
    target = Target(lambda x: 0.0, np.zeros(2))
    first, second = (np.diff(run(RandomWalk(1.0), target, key=key)[1][:, 0]) for key in (0, 1))
    assert not np.isclose(first[:, None], second).any()


@pytest.mark.parametrize("kernel", [RandomWalk(1.0), MALA(0.5), NUTS(0.5)], ids=repr)
def test_float32_stays_float32_under_strict_promotion(kernel):
    start = {"a": np.float32(1), "b": np.float32([0.5, 0.5])}
    constraints = {"a": sx.constraints.interval(0, 2), "b": sx.constraints.simplex}
    with jax.numpy_dtype_promotion("strict"):
        target = Target(lambda p: -p["a"], start, constraints=constraints)
        _, draws, _ = jax.eval_shape(lambda: run(kernel, target))
    assert [leaf.dtype for leaf in jax.tree.leaves(draws)] == [np.float32] * 2


def test_a_scale_may_be_a_pytree_like_the_start():
    target = Target(lambda p: 0.0, {"wide": 0.0, "narrow": 0.0})
    _, draws, _ = run(RandomWalk({"wide": 100.0, "narrow": 0.01}), target, 2000)
    assert_moments(np.diff(draws["wide"])[None], 0, 100**2)
    assert_moments(np.diff(draws["narrow"])[None], 0, 0.01**2)


def test_methods_are_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        NUTS().max_depth = 3


def test_bad_input():
    target = Target(lambda p: 0.0, {"a": 0.0, "b": 0.0})
    with pytest.raises(ValueError, match=r"step_size is None, and only sx\.sample tunes it"):
        run(NUTS(), target)
    with pytest.raises(ValueError, match=r"target\.flatten"):
        MALA(0.1).init({"a": 0.0, "b": 0.0}, target)
    with pytest.raises(ValueError, match="the target's structure"):
        target.flatten({"a": 0.0})
    with pytest.raises(TypeError, match=r"state must come from kernel\.init"):
        scan(MALA(0.1), KEY, np.zeros(2), target, 10)
    with pytest.raises(ValueError, match="scale must be one number, or have the structure"):
        run(RandomWalk(np.ones(2)), target)


def test_a_kernel_that_forgets_uses_gradient_is_told():
    @sx.mcmc.method
    class Drift(sx.mcmc.Kernel):
        def step(self, key, here, target):
            return target.at(here.position + 0.1 * here.gradient), sx.mcmc.StepInfo()

    with pytest.raises(TypeError, match="uses_gradient = True"):
        sx.sample(lambda x: -x * x, 0.0, method=Drift(), key=0)


def test_a_proposal_without_its_gradient_is_told():
    target = sx.mcmc.Target(lambda x: -x * x, 0.0)
    here, there = (target.at(jnp.zeros(1), gradient=flag) for flag in (True, False))
    with pytest.raises(TypeError, match="gradient=True"):
        sx.mcmc.metropolis(jax.random.key(0), here, there, 0.0)
