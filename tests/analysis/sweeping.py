"""What the sweeps over NumPyro's and PyMC's distributions share.

Each case is a model in which ``t`` is a normal variable near 1. It sets the parameters of the
distribution under test, so that a negative ``t`` makes them invalid.
"""

import jax
import numpy as np
import pytest

from stochax._core.inputs.values import as_point
from stochax._model.space import Space


def swept(cases, in_ci):
    """The names of the cases, of which only a few run outside ``make audit``."""
    assert set(in_ci) <= set(cases)
    marks = {name: pytest.mark.slow if name in in_ci else pytest.mark.audit for name in cases}
    return [pytest.param(name, marks=mark) for name, mark in marks.items()]


def quickly_compiled(function):
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def points_of(imported):
    """The model's space, six random points in it, and four that have strayed from those."""
    start, rng = as_point("init", imported.init), np.random.default_rng(0)
    space = Space.of("init", start, imported.constraints)
    positions = space.checked_position("init", start) + rng.uniform(-1.5, 1.5, (6, space.free.size))
    if "t" in start:
        positions[:, space.free.offsets[space.layout.names.index("t")]] = rng.uniform(0.8, 1.2, 6)
    batch = space.point(positions.astype(space.free.dtype))
    inside = [{name: np.array(x[k]) for name, x in batch.items()} for k in range(6)]
    strayed = [
        {name: x - (name != "t") * rng.normal(k, 2, x.shape) for name, x in inside[k].items()}
        for k in range(2)
    ]
    strayed += [p | {"t": t} for p, t in zip(inside, (-0.7, 4.0), strict=False) if "t" in start]
    strayed = [{name: np.array(x, start[name].dtype) for name, x in p.items()} for p in strayed]
    return space, inside, strayed


def evaluator(imported):
    """A function from a point to our log-density, its gradient, and the model's parts."""
    return quickly_compiled(lambda p: (*jax.value_and_grad(imported)(p), imported._subject.at(p)))


def assert_same(ours, theirs, tolerance):
    """Both are a log-density, its gradient, and dicts of likelihood and prior terms."""

    def close(first, second):
        np.testing.assert_allclose(first, second, tolerance, tolerance, strict=False)

    close(ours[0], theirs[0])
    if np.isfinite(theirs[0]):
        for name, slope in theirs[1].items():
            close(np.where(np.isfinite(slope), ours[1][name], slope), slope)
        for found, expected in zip(ours[2], theirs[2:], strict=False):
            assert set(found) == set(expected)
            for name in expected:
                assert np.shape(found[name]) == np.shape(expected[name])
                close(found[name], expected[name])


def assert_covers(space, point, name, draws):
    """The constraint of ``name`` holds the library's own draws."""
    for draw in draws:
        space.checked_position("draw", point | {name: np.asarray(draw, point[name].dtype)})


def assert_allows(model, name, draws):
    """A discrete variable's constraint has room for its own draws, and its start is possible."""
    rule = model.constraints[name]
    assert rule.typed[0] <= np.min(draws) <= np.max(draws) <= rule.highest
    assert np.isfinite(model(model.init))
