"""After any change to what a function captures, a result is what a new process would give."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from stochax._core.compiling import retained
from stochax._core.compiling.tracing import Frozen
from tests.support import assert_estimates, assert_mean, normal


def with_vjp(f):
    wrapped = jax.custom_vjp(f)
    wrapped.defvjp(lambda x: (f(x), x), lambda x, g: (g * jax.grad(f)(x),))
    return wrapped


def with_jvp(f):
    wrapped = jax.custom_jvp(f)
    wrapped.defjvp(lambda x, dx: jax.jvp(f, x, dx))
    return wrapped


WRAPPERS = {
    "plain": lambda f: f,
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "scan": lambda f: lambda x: jax.lax.map(f, x[None])[0],
    "cond": lambda f: lambda x: jax.lax.cond(x < 100, f, jnp.negative, x),
    "custom_vjp": with_vjp,
    "custom_jvp": with_jvp,
}
PAIRS = [
    pytest.param(outer, inner, marks=[] if inner == "jit" else pytest.mark.audit)
    for outer in WRAPPERS
    for inner in WRAPPERS
]


def distance(data, x):
    return jnp.sum((x - data) ** 2)


def value_and_slope(function):
    """At x = 1, by the cached program that an equal function has left, if there is one."""
    return np.array(_value_and_slope(Frozen(function, np.float32(0)), np.float32(1)))


@functools.partial(jax.jit, static_argnums=0)
def _value_and_slope(frozen, x):
    return jax.value_and_grad(frozen)(x)


@pytest.mark.parametrize(("outer", "inner"), PAIRS)
def test_an_edit_in_place_is_followed_through_any_nesting(outer, inner):
    def made_of(data):
        return WRAPPERS[outer](WRAPPERS[inner](functools.partial(distance, data)))

    for dtype, shape in [(np.float64, 3), (np.float32, 3), (np.int64, 3), (np.float32, ())]:
        data = np.zeros(shape, dtype)
        function, users_own = made_of(data), jax.jit(functools.partial(distance, data))
        users_own.trace(0.0)  # which makes JAX keep a copy in 32 bits
        old = Frozen(function, np.float32(0))
        data += 5
        np.testing.assert_array_equal(value_and_slope(function), data.size * np.array([16, -8]))
        assert old(np.float32(1)) == data.size


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_each_verb_follows_an_edit_and_is_not_misled_by_one(dtype):
    def check(logdensity, mean):
        assert_mean(sx.sample(logdensity, 0.0, key=0, method=sx.mcmc.MALA(0.3)).draws, mean)
        assert sx.maximize(logdensity, 1.0).x == pytest.approx(mean, abs=1e-4)

    def closure(y):
        return jax.jit(lambda x: normal(y, x))

    y = np.zeros(3, dtype)
    check(edited := closure(y), 0)
    y += 5
    check(edited, 5)
    check(fresh := closure(np.zeros(3, dtype)), 0)
    assert_estimates(sx.integrate(fresh, 0, 1, key=0), -0.5)
    assert sx.maximize(lambda x, y: normal(y, x), 1.0, args=(y,)).x == pytest.approx(5)


def test_a_result_keeps_the_data_that_it_was_made_from():
    captured, given = np.ones(()), np.ones(1)
    law = sx.exact.from_quantile(jax.jit(lambda u, y: u + y[0] + captured), args=(given,))
    captured += 5
    given += 5
    assert_mean(law.sample(0, (1, 1000)), 2.5)


def by_gradient(shift):
    return jax.custom_gradient(lambda x: (jnp.square(x), lambda g: g * 2 * (x - shift[0])))


def by_parts(shift):
    wrapped = jax.custom_jvp(jnp.square)
    wrapped.defjvps(lambda dx, _, x: dx * 2 * (x - shift[0]))
    return wrapped


def by_jvp(shift):
    wrapped = jax.custom_jvp(jnp.square)
    wrapped.defjvp(lambda x, dx: (x[0] ** 2, dx[0] * 2 * (x[0] - shift[0])))
    return wrapped


def by_vjp(shift):
    wrapped = jax.custom_vjp(jnp.square)
    wrapped.defvjp(lambda x: (x**2, x), lambda x, g: (g * 2 * (x - shift[0]),))
    return wrapped


@pytest.mark.parametrize("around", ["plain", "jit"])
@pytest.mark.parametrize("make", [by_gradient, by_parts, by_jvp, by_vjp])
def test_a_corrected_derivative_is_used(make, around):
    shift = [3.0]
    function = WRAPPERS[around](make(shift))
    assert value_and_slope(function)[1] == -4
    shift[0] = 0.0
    assert value_and_slope(function)[1] == 2


def test_a_corrected_batching_rule_is_seen():
    shift, function = [3.0], jax.custom_batching.custom_vmap(jnp.square)
    function.def_vmap(lambda size, batched, x: (x**2 + shift[0], True))
    before = Frozen(function, 0.0)
    assert Frozen(function, 0.0) == before
    shift[0] = 0.0
    assert Frozen(function, 0.0) != before


@pytest.mark.slow
@pytest.mark.parametrize("use", ["all of it", "its mean", "args"])
def test_the_caches_hold_a_bounded_number_of_bytes(use, monkeypatch):
    """Each array has 80 kB. Beside the largest function's, one more fits in the bound."""
    monkeypatch.setattr(retained, "MOST_BYTES", 100_000)
    monkeypatch.setattr(retained, "_bytes", {})
    arrays = []
    for shift in range(4):
        data = np.full(10_000, float(shift))
        arrays.append(weakref.ref(data))
        function, args = {
            "all of it": (lambda x, data=data: jnp.mean((x - data) ** 2), ()),
            "its mean": (lambda x, data=data: (x - data.mean()) ** 2, ()),
            "args": (lambda x, data, shift=shift: jnp.mean((x - data) ** 2) + shift, (data,)),
        }[use]
        assert sx.minimize(function, 0.5, args=args).x == pytest.approx(shift, abs=1e-3)
    del data, function, args
    gc.collect()
    assert sum(array() is not None for array in arrays) <= (0 if use == "args" else 2)
