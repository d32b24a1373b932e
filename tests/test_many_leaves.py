"""Many leaves with similar constraints: the same map as one by one, in a program no longer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from stochax._core.compiling.jaxprs import primitives
from tests.support import assert_mean

C = sx.constraints
KINDS = {
    "positive": lambda k: (C.positive, 1.0),
    "interval": lambda k: (C.interval(-k, [1.0, np.inf][k % 2]), 0.5),
    "limits that broadcast": lambda k: (C.interval([0, -k, -1], k + 1), np.full((2, 3), 0.5)),
    "simplex": lambda k: (C.simplex, np.ones(3) / 3),
    "circular": lambda k: (C.circular, 0.5),
    "covariance": lambda k: (C.covariance, np.eye(2)),
    "custom": lambda k: (C.custom(jnp.sinh, jnp.arcsinh), np.ones(2)),
}


def target_of(pairs):
    rules, start = zip(*pairs, strict=True)
    return sx.mcmc.Target(lambda _: 0.0, start, constraints=rules)


@pytest.mark.parametrize("kind", KINDS)
def test_leaves_together_are_mapped_as_each_is_alone(kind):
    pairs = [pair for k in range(5) for pair in (KINDS[kind](k), (None, np.zeros(k % 2 + 1)))]
    whole = target_of(pairs)._space
    positions = np.random.default_rng(0).normal(size=(3, whole.free.size)).astype(np.float32)
    pieces = np.split(positions, whole.free.offsets[1:-1], axis=1)
    alone = [target_of([pair])._space.forward(x) for pair, x in zip(pairs, pieces, strict=True)]
    for leaves, log_det in (whole.forward(positions), jax.jit(whole.forward)(positions)):
        np.testing.assert_allclose(log_det, sum(own for _, own in alone), atol=1e-4)
        for leaf, ([expected], _) in zip(leaves, alone, strict=True):
            np.testing.assert_allclose(leaf, expected, rtol=1e-5, atol=1e-6, strict=True)
    if kind != "circular":
        np.testing.assert_allclose(whole.inverse(whole.forward(positions)[0]), positions, atol=1e-3)


@pytest.mark.parametrize(
    "rule",
    [lambda k: C.interval(0, k + 1), lambda k: C.interval(0, lambda p: p[0])],
    ids=["fixed limits", "limits that move"],
)
def test_a_further_leaf_adds_few_operations(rule):
    def length(count):
        target = target_of([(C.positive, 1.0), *((rule(k), 0.5) for k in range(count))])
        program = jax.make_jaxpr(lambda x: target.at(x, gradient=True))(np.zeros(count + 1, "f4"))
        return len(list(primitives(program.jaxpr)))

    one_by_one = (length(3) - length(1)) / 2
    assert (length(24) - length(8)) / 16 < one_by_one / 10


@pytest.mark.slow
def test_stacked_leaves_follow_a_limit_that_moves():
    """The top has a density in proportion to its fourth power on (0, 1), and so the mean 5/6."""
    start = {"top": 0.9} | {f"x{k}": 0.5 for k in range(4)}
    rules = dict.fromkeys(start, C.interval(0, lambda p: p["top"])) | {"top": C.interval(0, 1)}
    fit = sx.sample(lambda _: 0.0, start, constraints=rules, key=0)
    assert_mean(fit.draws["top"], 5 / 6)
    assert_mean(fit.draws["x3"], 5 / 12)
