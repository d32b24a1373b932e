"""A program is reused exactly when the user's code traces as it did before."""

import argparse
import collections
import dataclasses
import functools
import os
import sys
import types
import typing

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint

import stochax as sx
from stochax._core.compiling.tracing import Frozen
from tests.support import assert_estimates, assert_mean, normal, quietly, run_python

SHIFT = 1.0


def helper(x):
    return x - SHIFT


def turn(total, x):
    return total + helper(x), None


def slope(y, t):
    return helper(y)


@jax.custom_jvp
def steered(x):
    return 2 * x


steered.defjvp(lambda x, dx: (2 * x[0], SHIFT * dx[0]))


with_rule = jax.custom_jvp(helper)
with_rule.defjvp(lambda x, dx: (helper(x[0]), dx[0]))


@dataclasses.dataclass
class Model:
    data: np.ndarray

    def __call__(self, x):
        return self.residual(x).sum()

    def residual(self, x):
        return helper(x) - self.data


class Tupled(typing.NamedTuple):
    data: float

    def residual(self, x):
        return helper(x) - self.data


def module_with(data):
    module = types.ModuleType("settings")
    module.y = data
    return module


READERS = {
    "direct": helper,
    "helper": lambda x: helper(x),
    "object": Model(np.ones(2)),
    "method": Model(np.ones(2)).residual,
    "named tuple": Tupled(1).residual,
    "custom_jvp": with_rule,
    "derivative alone": steered,
    "jit": jax.jit(helper),
    "scan": lambda x: jax.lax.scan(turn, 0.0, x * jnp.ones(3))[0],
    "odeint": lambda x: odeint(slope, x, jnp.arange(2.0)),
}


@pytest.mark.parametrize("name", READERS)
def test_a_changed_global_is_seen(name, monkeypatch):
    before = Frozen(READERS[name], 0.0)
    assert Frozen(READERS[name], 0.0) == before
    monkeypatch.setattr(sys.modules[__name__], "SHIFT", 2.0)
    assert Frozen(READERS[name], 0.0) != before


@pytest.mark.parametrize(
    "bind",
    [
        lambda data: lambda x: x - data,
        lambda data: lambda x, data=data: x - data,
        lambda data: functools.partial(jnp.subtract, data),
        lambda data: functools.partial(lambda x, d: x - d["y"][0], d={"y": [data]}),
        lambda data: functools.partial(lambda x, d: x - d.y, d=types.SimpleNamespace(y=data)),
        lambda data: functools.partial(lambda x, d: x - d.y, d=argparse.Namespace(y=data)),
        lambda data: functools.partial(lambda x, d: x - d[0], d=collections.deque([data])),
        lambda data: functools.partial(lambda x, d: x - d.y, d=module_with(data)),
        lambda data: jax.jit(lambda x: x - data),
        Model,
    ],
)
def test_data_edited_in_place_are_seen(bind):
    data = np.zeros(5)
    function = bind(data)
    before = Frozen(function, 0.0)
    data[3] = 1
    assert Frozen(function, 0.0) != before


def test_a_frozen_function_keeps_the_data_that_it_was_frozen_with():
    data = np.zeros(5)
    frozen = Frozen(lambda x: x - data, 0.0)
    data[3] = 1
    np.testing.assert_array_equal(frozen(0.0), np.zeros(5))


def test_functions_that_trace_alike_match_though_they_are_new():
    def make(shift):
        return lambda x: jnp.sum(jax.nn.softplus(x) - shift)

    assert Frozen(make(np.ones(2)), 0.0) == Frozen(make(np.ones(2)), 0.0)
    assert Frozen(make(1.0), 0.0) != Frozen(make(1.0 + 1e-15), 0.0)


def test_callbacks_are_told_apart():
    def calling(host):
        return Frozen(lambda x: jax.pure_callback(host, jax.typeof(x), x), np.float64(0))

    assert calling(np.sin) == calling(np.sin) != calling(np.cos)


class Slotted:
    __slots__ = ("loc",)


class Heir(Slotted):
    __slots__ = ()


@pytest.fixture(params=["file", "environment", "inherited slot", "frame"])
def hidden(request, tmp_path, monkeypatch):
    """Functions that write and read a number, in a place that no walk over objects would find."""
    if request.param == "file":
        path = tmp_path / "loc"
        return lambda loc: path.write_text(str(loc)), lambda: float(path.read_text())
    if request.param == "environment":
        return lambda loc: monkeypatch.setenv("LOC", str(loc)), lambda: float(os.environ["LOC"])
    if request.param == "inherited slot":
        heir = Heir()
        return functools.partial(setattr, heir, "loc"), lambda: heir.loc
    frame = pytest.importorskip("pandas").DataFrame({"y": [1.0], "other": [5.0]})

    def rename(loc):
        frame.columns = ["y", "other"] if loc == 1 else ["other", "y"]

    return rename, lambda: frame["y"].to_numpy()[0]


@pytest.mark.slow
def test_each_verb_follows_a_value_that_the_function_reads(hidden):
    write, read = hidden

    def logdensity(x):
        return normal(x, read())

    for loc in (1.0, 5.0):
        write(loc)
        fit = sx.sample(logdensity, 0.0, key=0, method=sx.mcmc.MALA(0.9))
        assert_mean(fit.draws, loc)
        assert fit.map(lambda x: read() + 0 * x)[0, 0] == loc
        assert sx.maximize(logdensity, 0.0).x == pytest.approx(loc)
        plain = sx.integration.MonteCarlo()
        assert_estimates(sx.integrate(lambda x: 2 * x * read(), 0, 1, key=0, method=plain), loc)


@pytest.mark.slow
def test_code_in_a_method_or_a_law_is_followed_too(monkeypatch, compilations):
    class Shifted:
        def sample(self, key, shape):
            return SHIFT + jax.random.normal(key, shape)

    gibbs = sx.mcmc.Gibbs({"x": lambda key, p: SHIFT + jax.random.normal(key)})
    descent, law = sx.optim.Optax(optax.sgd(lambda _: 0.01 * SHIFT)), Shifted()

    def check():
        assert_mean(sx.sample(None, {"x": 0.0}, method=gibbs, key=0).draws["x"], SHIFT)
        assert_estimates(sx.expectation(lambda x: x, law, key=0), SHIFT)
        moved = quietly(sx.minimize, lambda x: x * x / 2, 1.0, method=descent, max_steps=1).x
        assert moved == pytest.approx(1 - 0.01 * SHIFT)

    check()
    compilations.clear()
    check()
    assert not compilations
    monkeypatch.setattr(sys.modules[__name__], "SHIFT", 2.0)
    check()


@pytest.mark.slow
def test_the_persistent_cache_spares_a_new_process_its_compilation(tmp_path):
    program = """
        import sys, jax, stochax as sx
        jax.config.update("jax_compilation_cache_dir", sys.argv[1])
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        events = []
        jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
        fit = sx.sample(lambda x: -x * x, 0.0, key=0)
        print(sum(event.endswith("cache_misses") for event in events), fit.draws.sum())
    """
    first, second = (run_python(program, tmp_path).split() for _ in range(2))
    assert (first[0], second[0]) == ("2", "0")
    assert first[1] == second[1]
