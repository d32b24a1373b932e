"""What is summed out agrees with brute force, and a hidden coupling is never summed out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stochax as sx
from benchmarks.discrete_models import MODELS
from tests.discrete import generated
from tests.discrete.generated import COUPLED, LINKED, SEPARATE, case, reduced

one_of = sx.constraints.one_of


def assert_exact(logdensity, init, constraints, args, draws=0):
    reduction, point = reduced(logdensity, init, constraints, args)
    assert not reduction.moved
    points = generated.all_points(init, constraints)
    logs, slope = generated.brute_force(logdensity, point["x"], points, args)
    value, gradient = jax.jit(jax.value_and_grad(reduction))(point, *args)
    close = 200 * np.finfo(value.dtype).eps
    np.testing.assert_allclose(value, np.logaddexp.reduce(logs), rtol=close, atol=close)
    np.testing.assert_allclose(gradient["x"], slope, rtol=10 * close, atol=10 * close)
    if draws:
        assert_drawn(reduction, point, args, points, logs, draws)


def assert_drawn(reduction, point, args, points, logs, count):
    """Each draw is seeded by its point, so the points differ in their last bits."""
    steps = np.random.default_rng(0).integers(-200, 200, (count, len(point["x"])))
    nearby = point["x"] + steps.astype(point["x"].dtype) * np.spacing(point["x"])
    drawn = jax.jit(jax.vmap(lambda x: reduction.restored(point | {"x": x}, *args)))(nearby)
    same = np.all(
        [
            (np.reshape(drawn[k], (count, 1, -1)) == x.reshape(len(x), -1)).all(-1)
            for k, x in points.items()
        ],
        0,
    )
    seen, expected = same.sum(0), count * np.exp(logs - np.logaddexp.reduce(logs.astype(float)))
    assert seen[expected > 0].sum() == count
    common = expected > 5
    misfit = np.sum((seen - expected)[common] ** 2 / expected[common])
    assert stats.chi2.sf(misfit, common.sum()) > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SEPARATE, *LINKED])
def test_each_way_of_writing_is_summed_out(name):
    assert_exact(*case([name]))


@pytest.mark.parametrize("names", [["lookup", "impossible"], ["chain", "by group"]], ids=str)
def test_sums_and_draws_are_exact(names, x64):
    assert_exact(*case(names), draws=20_000)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_generated_models_are_summed_out_exactly(seed):
    rng = np.random.default_rng(seed)
    names = [*rng.choice([*SEPARATE], 3), *rng.choice([*LINKED], seed % 3)]
    assert_exact(*case(names, seed), draws=20_000)


@pytest.mark.parametrize("name", COUPLED)
def test_a_hidden_coupling_is_left_to_gibbs(name):
    reduction, _ = reduced(*case(["lookup", name]))
    assert (reduction.summed, reduction.moved) == ([], [1])


CHANGES = {
    "before": lambda p, t: jnp.where(t < p["z"], p["x"][0], p["x"][1] * t).sum(),
    "from": lambda p, t: jnp.sum(jnp.sin(p["x"][(p["z"] + 0.5 <= t).astype(int)] * t)),
    "both": lambda p, t: (
        jnp.sum((t > p["z"]) * p["x"][0] + (t <= p["z"]) * jnp.cos(t)) - p["z"] / 3
    ),
    "a stick": lambda p, t: -jnp.sum((p["x"][0] * jnp.maximum(t - p["z"], 0) - 1) ** 2) / 50,
    "a window": lambda p, t: jnp.sum(jnp.sin((t < p["z"]) * (t > p["z"] - 3) * p["x"][0])),
    "counted": lambda p, t: jnp.sin(jnp.sum(t < p["z"]) * p["x"][0]),
    "falling": lambda p, t: jnp.where(t < 9 - p["z"], p["x"][0], 0).sum(),
    "barred": lambda p, t: jnp.log(jnp.where(t >= p["z"], t > 2, 1) * jnp.exp(p["x"][0])).sum(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANGES)
def test_a_change_point_is_summed_out(name):
    times = np.random.default_rng(0).permutation([0.0, 1, 2, 2, 3, 4.5, 6, 7, 8, 12])
    init = {"x": np.array([0.4, -0.1, 1]), "z": 3}
    assert_exact(CHANGES[name], init, {"z": one_of(range(1, 10))}, (times,), draws=5000)


def test_the_work_for_a_change_point_grows_as_its_rows():
    def largest(rows):
        init = {"x": np.ones(2), "z": 0}
        given = CHANGES["before"], init, {"z": one_of(range(rows))}, (np.arange(rows),)
        reduction, point = reduced(*given)
        equations = jax.make_jaxpr(reduction)(point, *given[-1]).eqns
        return max(x.aval.size for each in equations for x in each.outvars)

    assert largest(10_000) <= 2 * 10_000


@pytest.mark.slow
def test_several_arrays_with_their_own_values_and_paths_of_several_lengths():
    def logdensity(p):
        z, w, x = p["z"], p["w"], p["x"]
        pairs = jnp.sin(z[:2] * w[0] + x[0]).sum() + x[1] * z[2] * z[3] + x[2] * z[3] * w[1, 0]
        return pairs + x[0] * p["on"] + jnp.sum(w * x[1]) + jnp.sum(z * x[2]) / 3

    init = {
        "x": np.array([0.4, -0.7, 0.5]),
        "z": np.zeros(4),
        "w": np.full((2, 2), 0.5),
        "on": True,
    }
    limits = {"z": one_of([-1, 0, 2]), "w": one_of([0.5, 1.5]), "on": one_of([False, True])}
    assert_exact(logdensity, init, limits, (), draws=20_000)


def test_an_index_that_differs_between_data_sets_proves_nothing():
    from stochax.mcmc._problem import Problem

    logdensity, init, limits, args = case(["by group"])
    problem = Problem.of(logdensity, init, args, limits, None, None, varies=(False, True))
    assert problem.subject.reduction.moved


def test_a_long_path_has_the_sum_of_the_forward_algorithm():
    model = MODELS["hidden_markov"](np.random.default_rng(0), 3004)
    reduction, point = reduced(model.joint, model.init, model.constraints, model.args)
    point["move"] = np.array([[0.7, 0.3, 0], [0.1, 0.8, 0.1], [0.2, 0.2, 0.6]], np.float32)
    found, known = (
        jax.jit(jax.value_and_grad(f))(point, *model.args) for f in (reduction, model.by_hand)
    )
    np.testing.assert_allclose(found[0], known[0], rtol=1e-5)
    np.testing.assert_allclose(found[1]["mean"], known[1]["mean"], rtol=1e-3)
