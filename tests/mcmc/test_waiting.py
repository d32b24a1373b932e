"""The loop that fills buffers with draws, in which the chains of a vmap go at their own pace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import waiting
from stochax._core.inputs.keys import nth_key
from stochax.mcmc import (
    HMC,
    MALA,
    NUTS,
    Gibbs,
    Microcanonical,
    ParallelTempering,
    RandomWalk,
    Slice,
    Target,
    scan,
)
from stochax.mcmc._scan import fill
from stochax.mcmc._warmup.adaptive import Phase, Stage
from stochax.mcmc._warmup.prepare import prepare

ROWS = 6


@pytest.fixture(params=["MALA", "NUTS", "slice", "NUTS being tuned"])
def kernel(request):
    given = {"MALA": MALA(0.3), "NUTS": NUTS(0.2, max_depth=4), "slice": Slice(0.5, max_steps=4)}
    tuned = prepare(NUTS(), Target(banana, np.zeros(2))._space)._entered(Stage(Phase.FIT))
    return given.get(request.param, tuned)


def banana(x):
    return -0.5 * x[0] ** 2 - 2 * (x[1] - 0.5 * x[0] ** 2) ** 2


def filled(kernel, key, count, thin):
    def record(rows, index, state, info):
        row = jnp.append(state.position, jnp.stack([info.acceptance, info._evaluations]))
        return rows.at[index].set(row, mode="drop")

    target = Target(banana, np.zeros(2))
    state = kernel.init(jnp.ones(2), target)
    state, rows = fill(kernel, key, state, target, count, thin, record, jnp.zeros((ROWS, 4)))
    return state.position, rows


@pytest.mark.slow
@pytest.mark.float64
def test_each_member_of_nested_vmaps_makes_the_draws_of_its_own_steps(kernel):
    keys = jax.random.split(jax.random.key(0), (2, 3))
    counts, thins = np.array([[0, ROWS, 2], [5, 1, ROWS]]), np.array([1, 3, 2])
    inner = jax.vmap(lambda *own: filled(kernel, *own))
    ends, rows = jax.jit(jax.vmap(inner, (0, 0, None)))(keys, counts, thins)

    target = Target(banana, np.zeros(2))
    step = jax.jit(lambda key, index, state: kernel.step(nth_key(key, index), state, target))
    for member, count in np.ndenumerate(counts):
        state, thin = kernel.init(jnp.ones(2), target), thins[member[1]]
        for draw in range(count):
            infos = []
            for index in range(draw * thin, (draw + 1) * thin):
                state, info = step(keys[member], index, state)
                infos.append((info.acceptance, info._cost()))
            expected = [*state.position, *np.sum(infos, 0) / [thin, 1]]
            np.testing.assert_allclose(rows[member][draw], expected, atol=1e-9)
        np.testing.assert_allclose(ends[member], state.position, atol=1e-9)


def test_vmap_puts_no_mask_on_the_buffers(kernel):
    keys, numbers = jax.random.split(jax.random.key(0), 7), np.arange(7)
    program = jax.jit(jax.vmap(lambda *own: filled(kernel, *own))).lower(keys, numbers, numbers)
    on_buffers = [line for line in program.as_text().splitlines() if f"<7x{ROWS}x4x" in line]
    assert on_buffers
    assert not [line for line in on_buffers if "select" in line]


def test_a_scan_of_a_kernel_without_loops_can_be_differentiated():
    def mean(shift):
        target = Target(lambda x: -0.5 * jnp.sum((x - shift) ** 2), np.zeros(1))
        kernel = MALA(0.3)
        return scan(kernel, 0, kernel.init(jnp.zeros(1) + shift, target), target, 20)[1].mean()

    assert jax.grad(mean)(1.0) == pytest.approx(1, abs=1e-4)


def test_a_scan_of_nuts_can_be_differentiated_forward():
    def mean(shift):
        target = Target(lambda x: -0.5 * jnp.sum((x - shift) ** 2), np.zeros(1))
        kernel = NUTS(0.5)
        return scan(kernel, 0, kernel.init(jnp.zeros(1) + shift, target), target, 5)[1].mean()

    assert jax.jvp(mean, (1.0,), (1.0,))[1] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "method",
    [pytest.param(NUTS(), marks=pytest.mark.slow), pytest.param(None, marks=pytest.mark.audit)],
    ids=["NUTS", "default"],
)
def test_many_chains_use_most_of_the_evaluations_that_they_make(method):
    """With no pauses, NUTS uses about half of them on this target."""
    used, made = waiting.count(*waiting.student(), method, draws=300)
    assert 0.85 * made < used <= made


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [
        NUTS(0.2),
        HMC(0.2, 3),
        Microcanonical(0.5, 3),
        Slice(0.5),
        Gibbs({"a": Slice(0.5), "b": MALA(0.1)}),
        ParallelTempering(RandomWalk(1.0), [1.0, 2.0, 4.0]),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_a_step_reports_the_evaluations_that_it_makes(kernel):
    calls = []

    def logdensity(p):
        jax.debug.callback(calls.append, p["a"])
        return banana([p["a"], p["b"]])

    target = Target(logdensity, {"a": 0.0, "b": 0.0})
    state = jax.jit(lambda: kernel.init(jnp.ones(2), target))()
    jax.effects_barrier()
    calls.clear()
    reported = int(scan(kernel, 0, state, target, 5)[2]._evaluations.sum())
    jax.effects_barrier()
    assert reported == len(calls)
