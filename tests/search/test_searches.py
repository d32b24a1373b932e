"""What holds for every global search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from benchmarks.landscapes import LANDSCAPES, instance
from stochax.optim import Status
from stochax.search import CMAES, Genetic, SimulatedAnnealing
from tests.optim.problems import Recorder
from tests.support import quietly, warned

searches = pytest.mark.parametrize("search", [CMAES, Genetic, SimulatedAnnealing])
CENTRE = np.array([1.0, -2.0, 0.5])


def rippled(x, offset=0.0, ripple=1.0, edge=np.inf):
    """Rastrigin's function about CENTRE, and NaN where x[0] is beyond the edge."""
    z = x - CENTRE
    value = jnp.sum(z**2 + 20 * ripple * jnp.sin(np.pi * z) ** 2) + offset
    return jnp.where(x[0] > edge, jnp.nan, value)


RECORDER = Recorder(rippled)


def solve(search, *, offset=0.0, ripple=1.0, edge=np.inf, **settings):
    settings = {"bounds": (-5, 5), "key": 0, "args": (offset, ripple, edge)} | settings
    return quietly(sx.minimize, rippled, [4, 4, 4], method=search(), **settings)


@pytest.mark.slow
@searches
@pytest.mark.float64
def test_a_constant_added_to_f_changes_no_accuracy(search):
    for offset in (0.0, 100.0, -10.0):
        result = solve(search, offset=offset)
        assert result.converged
        np.testing.assert_allclose(result.x, CENTRE, atol=1e-7)


@pytest.mark.slow
@searches
def test_the_key_decides_the_run(search):
    first, again, other = (solve(search, key=key, max_evaluations=500).x for key in (0, 0, 1))
    assert first.tolist() == again.tolist() != other.tolist()


@pytest.mark.slow
@searches
def test_a_search_finds_its_way_round_nan(search):
    result = solve(search, ripple=0.0, edge=0.0)
    assert result.converged
    np.testing.assert_allclose(result.x, [0, -2, 0.5], atol=1e-3)
    nowhere = solve(search, edge=-9.0)
    assert (nowhere.status, nowhere.converged) == (Status.NOT_FINITE, False)
    assert list(warned(nowhere)) == ["not_finite"]


@pytest.mark.audit
@searches
def test_an_easy_search_ends_well_within_its_budget(search):
    result = sx.minimize(lambda x: x**2, 7.0, bounds=(-10, 10), method=search(), key=0)
    assert result.status is Status.SETTLED
    assert result.num_evaluations < 20_000  # of 100,000
    assert abs(result.x) < 1e-8


@pytest.mark.slow
@searches
def test_a_short_budget_is_no_success(search):
    result = solve(search, max_evaluations=300)
    assert (result.status, result.converged) == (Status.MAX_EVALUATIONS, False)
    assert list(warned(result)) == ["budget_spent"]
    assert solve(search, max_steps=4).num_steps == 4


@pytest.mark.audit
@searches
@pytest.mark.float64
def test_every_evaluation_is_counted_and_inside_and_the_lowest_is_returned(search):
    low, high = np.array([1.3, -np.inf, 2]), np.array([5, 0, 2])
    for budget in (17, 300, 3000):
        result, points = RECORDER.run(
            sx.minimize,
            [4, -1, 2],
            bounds=(low, high),
            method=search(),
            max_evaluations=budget,
            key=0,
        )
        assert len(points) == result.num_evaluations <= budget
        assert np.all((low <= points) & (points <= high))
        assert [4, -1, 2] in points.tolist()
        assert result.value == pytest.approx(float(rippled(result.x)), rel=1e-14)
        assert result.value == pytest.approx(float(jax.vmap(rippled)(points).min()), rel=1e-13)


@pytest.mark.slow
@searches
def test_no_gradient_bounds_or_float64_is_needed(search):
    def outside_jax(x):
        return np.abs(np.asarray(x) - CENTRE).sum(dtype=np.float32)

    def f(p):
        x, kind = jnp.append(p["a"], p["b"]), jax.ShapeDtypeStruct((), np.float32)
        return -jax.pure_callback(outside_jax, kind, x, vmap_method="sequential")

    with jax.numpy_dtype_promotion("strict"):
        result = sx.maximize(f, {"a": 3, "b": [0, 0]}, method=search(restarts=0), key=0)
    assert result.status is Status.SETTLED
    np.testing.assert_allclose([result.x["a"], *result.x["b"]], CENTRE, atol=1e-5)


@pytest.mark.slow
@searches
def test_searches_run_under_vmap(search):
    def solve(key, shift):
        method = search(polish=False, restarts=0)
        return sx.minimize(lambda x: jnp.sum((x - shift) ** 2), [0, 0], method=method, key=key)

    results = jax.vmap(solve)(jax.random.split(jax.random.key(0), 3), np.arange(3.0))
    assert results.converged.all()
    np.testing.assert_allclose(results.x, [[0, 0], [1, 1], [2, 2]], atol=1e-6)


@pytest.mark.slow
@searches
def test_huge_values_elsewhere_do_not_end_a_search_early(search):
    def walled(x):
        return jnp.where(
            jnp.abs(x - CENTRE).max() < 2,
            jnp.abs(x - CENTRE).sum(),
            1e30 * (1 + jnp.sum((x - CENTRE) ** 2)),
        )

    result = sx.minimize(walled, [9, 9, 9], bounds=(-50, 50), method=search(polish=False), key=0)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-7)


@pytest.mark.slow
def test_a_function_without_a_minimum_is_no_success():
    def run(slope):
        return quietly(
            sx.minimize, lambda x, a: a * x.sum(), [0, 0], args=(slope,), method=CMAES(), key=0
        )

    assert (run(1.0).status, run(0.0).status) == (Status.UNBOUNDED, Status.FLAT)


def landscape(x, index, shift, rotation):
    branches = [lambda z, f=f: f(z, jnp) for f in LANDSCAPES.values()]
    return jax.lax.switch(index, branches, rotation @ (x - shift))


@pytest.mark.audit
@searches
def test_rotated_landscapes_in_ten_dimensions(search):
    """CMA-ES alone is expected to see through the ripples of a rotated function."""
    start, *args = instance(seed=99)
    settings = {"bounds": (-5, 5), "method": search(), "max_evaluations": 200_000, "key": 0}
    for index, name in enumerate(LANDSCAPES):
        if search is CMAES or name not in ("rastrigin", "griewank"):
            result = quietly(sx.minimize, landscape, start, args=(index, *args), **settings)
            assert result.value < 1e-4, name
