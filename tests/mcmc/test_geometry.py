"""Learned coordinates are bijections with the right Jacobians, and probing finds what is there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stochax._geometry.bijection import Composed
from stochax._geometry.conditionals import conditionals
from stochax._geometry.coupling import ABSENT, Coupling, Curves, Rotation
from stochax._geometry.learning import learn
from stochax._geometry.linear import Dense
from stochax._geometry.probing import Probe, neighbours
from stochax._geometry.strain import strain
from stochax._geometry.tails import Tails

RNG = np.random.default_rng


def composed():
    rng, size = RNG(0), 6
    curves = Curves(
        rng.integers(2, size=(5, 2), dtype=np.uint32), *0.2 * rng.normal(size=(3, 5, 2))
    )
    child = np.arange(size) >= 2
    constants = np.where(child, rng.normal(size=(5, size)), np.array([[ABSENT, 0, 0, 0, 0]]).T)
    parents = rng.choice(np.uint32([0, 1, 6, 7]), (3, size))
    slopes = 0.5 * child * rng.normal(size=(5, 3, size))
    coupling = Coupling(curves, parents, rng.normal(size=(3, size)), 1.0 * child, constants, slopes)
    linear = Dense.of(rng.normal(size=3), rng.normal(size=(3, 3)))
    rotation = Rotation(np.uint32([1, 4, 5]), linear, linear.log_det())
    tails = Tails(np.uint32([0, 3]), *np.array([[0.1, 1], [0.5, 2], [0.4, 2.2], [2.2, 1]]))
    return Composed((rotation, coupling, tails))


@pytest.mark.slow
@pytest.mark.float64
def test_the_inverse_the_jacobian_and_the_gradient_agree_with_autodiff():
    coordinates, z = composed(), RNG(1).normal(size=(5, 6))
    x, log_det = coordinates.forward(z)
    np.testing.assert_allclose(coordinates.inverse(x), z, atol=1e-8)
    np.testing.assert_allclose(jax.jit(jax.vmap(coordinates.inverse))(x), z, atol=1e-8)
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda z: coordinates.forward(z)[0])))(z)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(jacobians)[1], atol=1e-10)

    def logdensity(z):
        x, log_det = coordinates.forward(z)
        return jnp.sin(x).sum() + log_det

    expected = jax.jit(jax.vmap(jax.grad(logdensity)))(z)
    np.testing.assert_allclose(coordinates.pull(z, np.cos(x)), expected, atol=1e-9)


class Counted:
    """A log-density as `learn` takes it, which counts its gradients."""

    def __init__(self, logdensity):
        self.program, self.count = jax.jit(jax.vmap(jax.value_and_grad(logdensity))), 0

    def __call__(self, positions):
        self.count += len(positions)
        padded = np.resize(positions, (-(-len(positions) // 32), 32, positions.shape[1]))
        parts = zip(*map(self.program, padded), strict=True)
        return tuple(np.concatenate(part)[: len(positions)] for part in parts)


def test_sparse_links_are_found_from_far_fewer_gradients_than_entries():
    def logdensity(x):  # each effect has a scale of its own, and all share one more
        scales, effects = x[1:].reshape(2, -1)
        return -0.5 * (
            x[0] ** 2 + scales @ scales + jnp.sum((effects * jnp.exp(-x[0] - scales)) ** 2)
        )

    count, evaluate = 3000, Counted(logdensity)
    points, everything = 0.5 + RNG(0).random((2, 2 * count + 1)), np.arange(2 * count + 1)
    table = neighbours(
        Probe(evaluate, Composed(), 0), points, everything, np.full(len(everything), 0.1), RNG(0)
    )
    found = [set(row) - {-1} for row in table[1 + count :].tolist()]
    assert found == [{0, 1 + k} for k in range(count)]
    assert evaluate.count < count


def test_a_hierarchy_is_learned_exactly_from_draws_that_never_saw_its_neck():
    def logdensity(x):
        return (
            -(x[0] ** 2) / 18
            - x[1] ** 2 / 2
            + jnp.sum(-0.5 * ((x[2:] - x[1]) / jnp.exp(x[0])) ** 2 - x[0])
        )

    z = RNG(0).normal(size=(4, 25, 10)) * [0.3, *[1] * 9]
    draws = np.concatenate([z[..., :2], z[..., 1:2] + np.exp(z[..., :1]) * z[..., 2:]], -1)
    coordinates = learn(Counted(logdensity), draws, seed=0)
    deep = np.array([-9.0, 2.0, *2 + np.exp(-9) * np.arange(8)])
    np.testing.assert_allclose(coordinates.inverse(deep)[2:], np.arange(8), atol=1e-2)


def test_a_link_is_found_through_a_kink():
    def logdensity(x):  # between its kinks, the gradient of an effect does not depend on the mean
        effects = -jnp.abs(x[2:] - x[1]) * jnp.exp(-x[0]) - x[0]
        return -(x[0] ** 2) / 2 - x[1] ** 2 / 2 + effects.sum()

    top, effects = RNG(0).normal(size=(4, 25, 2)), RNG(1).laplace(size=(4, 25, 12))
    draws = np.concatenate([top, top[..., 1:] + np.exp(top[..., :1]) * effects], -1)
    coordinates = learn(Counted(logdensity), draws, seed=0)
    z = coordinates.inverse(draws).reshape(100, -1)
    z[:, 0] = coordinates.inverse(np.full(14, -4.0))[0]
    x = coordinates.forward(z)[0]
    assert np.median(np.abs(x[:, 2:] - x[:, 1:2]), axis=0).max() < 3 * np.exp(-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_coefficient_does_not_keep_effects_out_of_their_group(seed):
    rng = RNG(seed)
    design = np.column_stack([np.ones(20), rng.integers(2, size=(20, 3))])
    hits = rng.binomial(40, 1 / (1 + np.exp(-0.25 * rng.normal(size=20))))

    def logdensity(x):
        logit = design @ x[1:5] + x[5:]
        prior = x[0] - jnp.exp(2 * x[0]) / 2 - jnp.sum((x[5:] * jnp.exp(-x[0])) ** 2 / 2 + x[0])
        return prior + jnp.sum(hits * logit - 40 * jax.nn.softplus(logit))

    draws = rng.normal(size=(4, 25, 25)) * [0.4, *[0.15] * 4, *[1] * 20]
    draws[..., 0] -= 1.4
    draws[..., 5:] *= np.exp(draws[..., :1])
    first = learn(Counted(logdensity), draws, seed=seed).parts[0]
    assert first.slopes[:2].any((0, 1))[5:].all()


def test_a_normal_target_has_no_strain_and_keeps_its_coordinates():
    root = RNG(0).normal(size=(6, 6))
    draws = RNG(1).normal(size=(4, 100, 6)) @ np.linalg.inv(root).T
    evaluate = Counted(lambda x: -0.5 * jnp.sum((root @ x) ** 2))
    values, gradients = evaluate(draws.reshape(-1, 6))
    assert strain(draws, values.reshape(4, 100), gradients.reshape(draws.shape)) < 1.5
    assert strain(draws, values.reshape(4, 100), None) < 1.5
    assert learn(evaluate, draws, seed=0).parts == ()


@pytest.mark.parametrize(
    ("logdensity", "width"),
    [
        (lambda x: -jnp.abs(x), 1),
        (lambda x: -2 * jnp.log1p(x * x / 3), 1),
        (lambda x: -x * x / 8, 2),
    ],
    ids=["Laplace", "Student", "normal"],
)
def test_a_conditional_is_found_from_a_poor_guess(logdensity, width):
    probe = Probe(Counted(lambda x: logdensity(x[0])), Composed(), 0)
    points, guesses = np.array([[0.3], [-5], [8]]), np.array([[30], [0.1], [1]])
    with np.errstate(all="ignore"):
        laws = conditionals(probe, points, np.array([0]), np.array([0]), guesses, RNG(0))
    assert laws.valid.all()
    np.testing.assert_allclose(np.exp(-laws.log_precision / 2), width, rtol=0.15)
    np.testing.assert_allclose(laws.mean, 0, atol=width)


def test_learning_gives_up_soon_where_all_entries_depend_on_each_other():
    size, calls = 1200, []

    def evaluate(x):
        """Of a non-centred random walk that is observed at zero, and its log-scale."""
        calls.append(len(x))
        scale, z = np.exp(x[:, :1]), x[:, 1:]
        level = 0.1 * scale * z.cumsum(1)
        pull = 0.1 * scale * level[:, ::-1].cumsum(1)[:, ::-1]
        squares = np.sum(level**2, axis=1, keepdims=True)
        return -(np.sum(x**2, axis=1) + squares[:, 0]) / 2, -x - np.hstack([squares, pull])

    draws = np.random.default_rng(0).normal(size=(4, 25, size))
    assert not learn(evaluate, draws, seed=0).parts
    assert sum(calls) < 2 * size
