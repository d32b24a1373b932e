"""An optimum beyond a limit of ``constraints``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import stochax as sx
from stochax.constraints import interval, ordered, positive, simplex
from tests.support import quietly, warned

pytestmark = pytest.mark.slow


def residuals(x, design, y):
    return design @ x - y


def loglikelihood(x, design, y):
    return -0.5 * jnp.sum(residuals(x, design, y) ** 2)


VERBS = {
    "least_squares": lambda *given, **more: sx.least_squares(residuals, *given, noise=1, **more),
    "likelihood": lambda *given, **more: sx.maximize(loglikelihood, *given, stderr=True, **more),
    "plain": lambda *given, **more: sx.maximize(loglikelihood, *given, **more),
}


def check_generated(verb, seeds):
    """Each fit agrees with SciPy's on which parameters are on a limit, or warns that it failed."""
    on_limits = failures = 0
    for rng in map(np.random.default_rng, seeds):
        design, centre = rng.normal(size=(30, 4)), rng.choice([0, 0.5, 7], 4)
        low = centre + rng.choice([-np.inf, -0.5, -0.5], 4)
        high = centre + rng.choice([np.inf, 0.5], 4)
        y = design @ (centre + rng.normal(size=4)) + rng.normal(size=30)
        truth = lsq_linear(design, y, (low, high), "bvls")
        fit = quietly(VERBS[verb], centre, args=(design, y), constraints=interval(low, high))
        if "stalled" in warned(fit):
            failures += 1
            continue
        held, codes = truth.active_mask != 0, set(warned(fit)) - {"noise_contradicted"}
        np.testing.assert_allclose(fit.x, truth.x, atol=2e-3)
        noted = [line.endswith("on its limit") for line in fit._table(False).splitlines()[1:]]
        assert noted == held.tolist()
        assert codes == ({"on_limit"} if held.any() and verb != "plain" else set())
        if verb != "plain":
            errors = np.full(4, np.nan)
            errors[~held] = np.diag(np.linalg.inv(design[:, ~held].T @ design[:, ~held])) ** 0.5
            # Just inside a limit, float32 leaves a slope that the transform turns into curvature.
            np.testing.assert_allclose(fit.stderr, errors, 0.05 if fit.x.itemsize == 4 else 0.01)
        on_limits += held.any()
    print(verb, len(seeds), on_limits, failures)
    assert on_limits > failures


@pytest.mark.parametrize("verb", VERBS)
def test_generated_fits_name_the_parameters_on_a_limit(verb):
    check_generated(verb, range(10))


@pytest.mark.audit
@pytest.mark.parametrize("verb", VERBS)
def test_many_generated_fits(verb, x64):
    check_generated(verb, range(100, 250))


def test_a_share_of_zero_leaves_the_other_errors_right():
    def fit(counts):
        settings = {"constraints": simplex, "stderr": True}
        return sx.maximize(lambda p: counts @ jnp.log(p), np.ones(4) / 4, **settings)

    counts = np.array([[0, 3, 5, 2], [3, 5, 2, 0], [0, 0, 4, 6], [1, 2, 3, 4]], np.float32)
    fits, shares = jax.vmap(fit)(counts), np.where(counts > 0, counts / 10, np.nan)
    np.testing.assert_allclose(fits.stderr, np.sqrt(shares * (1 - shares) / 10), rtol=1e-3)
    assert list(warned(fits)) == ["on_limit"]
    assert "In 3 of 4 solves" in warned(fits)["on_limit"]


def test_a_tie_in_an_ordered_vector_is_a_limit():
    y = np.array([1.0, 3, 2, 4])
    fit = quietly(sx.least_squares, lambda x: x - y, np.arange(4.0), constraints=ordered, noise=1)
    assert "x[2]" in warned(fit)["on_limit"]
    np.testing.assert_allclose(fit.stderr, [1, 0.5**0.5, np.nan, 1], rtol=1e-3)


@pytest.mark.parametrize("size", [1e-6, 1e-21])
def test_a_tiny_parameter_is_not_on_its_limit(size):
    def f(x, size):
        return 50 * (x / size - 1) ** 2

    fit = sx.minimize(f, 3 * size, args=(size,), constraints=positive, stderr=True)
    assert (fit.x, fit.warnings) == (pytest.approx(size, 1e-3, 0), [])


def test_no_normal_is_fitted_on_a_limit():
    def logdensity(p):
        return -0.5 * (p["rate"] + 0.01) ** 2

    best = sx.maximize(logdensity, {"rate": 1.0}, constraints=positive)
    with pytest.raises(ValueError, match="on a limit of the constraint of rate"):
        sx.optim.laplace_approximation(logdensity, best)
