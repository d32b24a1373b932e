"""LAPACK on a batch waits for XLA's threads, so as many such calls at once as cores never end."""

import functools
import re
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from stochax._core.compiling.guards import guarded
from stochax._core.compiling.tracing import Frozen
from stochax._core.running.machine import core_count, sharing_blas
from tests.support import python

ORDER, BATCH = 17, 5
Y = np.linspace(-1, 1, ORDER)


def matrix(x):
    return jnp.diag(2 + Y * x[0] ** 2) + x[1] ** 2


def normal(x):
    return jax.scipy.stats.multivariate_normal.logpdf(Y, 0 * Y, matrix(x))


def with_rules(x):
    return jnp.linalg.slogdet(matrix(x))[1] + Y @ jnp.linalg.solve(matrix(x), Y)


def in_a_loop(x):
    def turn(total, scale):
        return total + jax.lax.cond(x[0] > 0.4, normal, jnp.sum, scale * x), None

    return jax.lax.scan(turn, 0.0, jnp.array([0.5, 1.0]))[0]


def own_batch(x):
    return jnp.linalg.eigvalsh(jnp.stack([matrix(x), matrix(x / 2)]))[:, -1].sum()


@jax.custom_vjp
def log_det(square):
    return jnp.linalg.slogdet(square)[1]


log_det.defvjp(lambda a: (log_det(a), a), lambda a, slope: (slope * jnp.linalg.inv(a).T,))


def own_derivative(x):
    return log_det(matrix(x))


def batches_in(lowered):
    """The shape of the batch in each call of LAPACK."""
    calls = re.findall(r"custom_call @lapack.*: \(tensor<([\dx]+)x[a-z]", lowered.as_text())
    return [shape.split("x")[:-2] for shape in calls]


@pytest.mark.parametrize(
    "function",
    [
        normal,
        *(
            pytest.param(function, marks=pytest.mark.slow)
            for function in [with_rules, in_a_loop, own_batch, own_derivative]
        ),
    ],
)
def test_a_frozen_function_and_its_derivatives_give_lapack_no_batch(function):
    points = np.linspace(0.1, 0.9, 2 * BATCH, dtype=np.float32).reshape(BATCH, 2)

    def everything(f, points):
        second = jax.jacrev if function is own_derivative else jax.jacfwd
        outside = jax.grad(lambda points: jax.vmap(f)(points).sum())(points)
        return outside, *(jax.vmap(g)(points) for g in [f, jax.grad(f), second(jax.grad(f))])

    lowered = jax.jit(functools.partial(everything, Frozen(function, points[0]))).lower(points)
    assert (batches := batches_in(lowered))
    assert not any(batches)
    plain = jax.jit(functools.partial(everything, function))(points)
    for found, expected in zip(lowered.compile()(points), plain, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


def test_small_matrices_go_to_lapack_in_parts_of_the_batch():
    squares = np.eye(4, dtype=np.float32) * np.arange(1, 151, dtype=np.float32)[:, None, None]
    lowered = jax.jit(jax.vmap(guarded(jnp.linalg.cholesky))).lower(squares)
    assert sorted(batches_in(lowered)) == [["22"], ["64"]]
    np.testing.assert_allclose(lowered.compile()(squares), np.sqrt(squares), rtol=1e-6)


@pytest.mark.slow
def test_no_verb_waits_for_ever_on_a_function_that_factorises_matrices():
    program = """
        import os, warnings
        if hasattr(os, "sched_setaffinity"):  # two calls at once then take all of XLA's threads
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
        import jax, numpy as np, stochax as sx
        warnings.simplefilter("ignore")

        def process(x):
            logpdf, y = jax.scipy.stats.multivariate_normal.logpdf, np.ones(30)
            return sum(logpdf(y, 0 * y, k * np.eye(30) + x[0] ** 2) for k in (1, 2)) - x @ x

        normal = sx.distributions.Normal(np.zeros(2), 1)

        class Prior:
            def sample(self, key, shape):
                return normal.sample(key, shape)

            def log_prob(self, x):
                return normal.log_prob(x).sum() + 1e-9 * process(x)

        walk = {"method": sx.mcmc.RandomWalk(), "particles": 2048, "steps": 2}
        sx.integration.tempered_smc(process, Prior(), key=0, **walk)
        sx.expectation(process, normal, key=0, n=2**14)
        sx.approximate(process, np.ones(2), key=0).derive(process)
        print("ended")
    """
    done = subprocess.run(
        **python(program), capture_output=True, text=True, timeout=300, check=False
    )
    assert "ended" in done.stdout, done.stderr


def test_blas_has_one_thread_while_chains_fill_the_cores_and_gets_the_rest_back():
    def threads():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        with sharing_blas(max(core_count(), 2)):
            assert threads() == {1}
        assert threads() == {2}
