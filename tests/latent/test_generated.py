"""The generated models agree with their exact posteriors, which share no algebra with them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special

from tests.latent import exact
from tests.latent.generated import KINDS, calibration, generate, ranks


def laplace(model):
    """By autodiff, which is exact here: log p(h, u) − log N(u | h), and the quantities' law."""
    start = model.as_dict(model.init)
    origin, unravel = ravel_pytree({name: start[name] for name in model.draft.shapes})

    def point(free, u):
        p, log_jacobian = unravel(u), 0.0
        for (name, hyper), x in zip(model.hypers.items(), free, strict=True):
            value, change = hyper.natural(x, jnp) if model.constraints else (x, 0.0)
            p[model.leaves[name]], log_jacobian = value, log_jacobian + change
        return ravel_pytree(p)[0] if model.layout == "flat" else p, log_jacobian

    def joint(u, free):
        p, log_jacobian = point(free, u)
        return model.logdensity(p, *model.args) + log_jacobian

    def effects(u, free):
        return jnp.array(list(model.quantities(point(free, u)[0]).values())[len(free) :])

    @jax.jit
    def derivatives(u, free):
        value, gradient = jax.value_and_grad(joint)(u, free)
        return value, gradient, jax.hessian(joint)(u, free), jax.jacfwd(effects)(u, free)

    def at(free):
        value, gradient, hessian, rows = jax.device_get(derivatives(origin, free))
        covariance = np.linalg.inv(-hessian)
        mode = covariance @ gradient
        value = value + (gradient @ mode - np.linalg.slogdet(-hessian)[1]) / 2
        return value, rows @ mode, np.sqrt(np.diag(rows @ covariance @ rows.T))

    return at


def assert_marginal_agrees(model):
    free = np.array([h.free(h.truth) for h in model.hypers.values()])
    free = free + 0.5 * np.random.default_rng(0).normal(size=(3, len(free)))
    value, mean, sd = map(np.array, zip(*map(laplace(model), free), strict=True))
    known_value, known_mean, known_sd = model.log_marginal(free)
    assert np.ptp(value - known_value) < 1e-3, model.description
    assert np.abs((mean - known_mean) / sd).max() < 1e-3, model.description
    np.testing.assert_allclose(sd, known_sd, rtol=1e-3)


@pytest.mark.float64
@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.audit] * (k >= len(KINDS))) for k in range(54)]
)
def test_the_log_density_has_the_exact_marginal(seed):
    assert_marginal_agrees(generate(seed))


@pytest.mark.parametrize("seed", [26, 89])
def test_importance_sampling_agrees_with_a_grid(seed):
    """In these two either scale can vanish, so the posterior has two thin arms."""
    model = generate(seed)
    known = model.exact
    axes = [row.mean + np.arange(-14, 4, 0.1) for row in list(known.values())[:2]]
    free = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    value, means, sds = model.log_marginal(free)
    columns = [*zip(free.T), *zip(means.T, sds.T, strict=True)]
    for row, column in zip(known.values(), columns, strict=True):
        on_grid = exact.summary(special.softmax(value), *column)
        assert abs(row.mean - on_grid.mean) < 4.5 * row.error
        assert abs(row.sd - on_grid.sd) < 4.5 * row.sd_error


@pytest.mark.parametrize("response", ["poisson", "bernoulli"])
def test_a_seed_gives_one_model_with_a_finite_start(response):
    model, again = generate(3, response), generate(3, response)
    assert model.truth == again.truth
    assert np.isfinite(jax.jit(model.logdensity)(model.init, *model.args))


def test_calibration_tells_right_draws_from_shifted_and_narrow_ones():
    rng, models = (
        np.random.default_rng(0),
        [generate(k, "poisson", "one factor") for k in range(60)],
    )

    def p_value(shift, spread):
        def draws(truth):
            return truth + rng.normal() + rng.normal(shift, spread, 400)

        return calibration([ranks(m, {k: draws(x) for k, x in m.truth.items()}) for m in models])

    assert p_value(0, 1) > 0.01
    assert max(p_value(0.7, 1), p_value(0, 0.6)) < 1e-3
