import argparse
import collections
import dataclasses
import functools
import sys
import types
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stochax._core.compiling.tracing import fingerprint

SHIFT = 1.0


def helper(x):
    return x - SHIFT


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


@pytest.mark.parametrize(
    "function",
    [
        helper,
        lambda x: helper(x),
        Model(np.ones(2)),
        Model(np.ones(2)).residual,
        Tupled(1).residual,
        jax.custom_jvp(helper),
        jax.jit(helper),
    ],
    ids=["direct", "helper", "object", "method", "named tuple", "custom_jvp", "jit"],
)
def test_a_changed_global_is_seen(function, monkeypatch):
    before = fingerprint(function)
    assert fingerprint(function) == before
    monkeypatch.setattr(sys.modules[__name__], "SHIFT", 2.0)
    assert fingerprint(function) != before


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
        Model,
    ],
)
def test_data_edited_in_place_are_seen(bind):
    data = np.zeros(5)
    function = bind(data)
    before = fingerprint(function)
    data[3] = 1
    assert fingerprint(function) != before


def test_the_same_code_and_data_match_though_the_function_is_new():
    def make(shift):
        return lambda x: jnp.sum(x - shift)

    assert fingerprint(make(np.ones(2))) == fingerprint(make(np.ones(2)))
    assert fingerprint(make(1)) != fingerprint(make(1.0))


def test_recursion_ends():
    def factorial(n):
        return n * factorial(n - 1) if n else 1

    assert hash(fingerprint(factorial)) == hash(fingerprint(factorial))
