"""Functions of several means have errors that cover."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from stochax._results.draws import Draws
from stochax._results.observables import observe
from tests.mcmc.test_short_chains import stationary
from tests.support import SIGMAS, assert_share, normal, quietly, warned


def binder(mean):
    return 1 - mean["fourth"] / (3 * mean["second"] ** 2)


@pytest.mark.parametrize("shape", [(4, 4000), (1000, 12)])
def test_a_binder_cumulant_has_the_error_that_repeated_runs_show(shape):
    x = stationary(0.7, (*shape, 200))
    found = observe(Draws.of({"second": x**2, "fourth": x**4}, axes=2), binder, ())
    assert_share(np.abs(found.value) < 1.96 * found.stderr, 0.95)
    assert found.stderr.mean() == pytest.approx(found.value.std(), rel=SIGMAS / np.sqrt(400))


@pytest.fixture
def fit():
    return sx.sample(normal, np.zeros(2), args=(np.array([0.0, 3000.0]), 1.0), key=0)


def test_a_linear_function_has_the_error_of_its_mean(fit, x64):
    found = fit.observable(lambda mean: {"twice": 2 * mean[0], "both": mean, "one": 1.0})
    np.testing.assert_allclose(found.stderr["both"], fit.summary()["mcse"], rtol=1e-6)
    np.testing.assert_allclose(
        found.autocorrelation_time["both"], sx.diagnostics.autocorrelation_time(fit.draws)
    )
    assert found.stderr["one"] == 0
    assert list(found.to_pandas().index) == ["twice", "both[0]", "both[1]", "one"]
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_a_constant_has_no_error(fit):
    found = fit.derive(lambda x: {"m": x[0], "volume": 0.1}).observable(lambda mean: mean)
    assert found.stderr["volume"] == 0 < found.stderr["m"]


def test_a_small_difference_of_large_means_keeps_its_digits(fit):
    square = fit.derive(lambda x: (x[1], x[1] ** 2))
    variance = square.observable(lambda mean: mean[1] - mean[0] ** 2)
    assert abs(variance.value - 1) < SIGMAS * variance.stderr < 0.2


@pytest.mark.parametrize(
    ("function", "code"),
    [
        (lambda mean: mean[0] ** 2, "not_linear"),
        (lambda mean: mean[1] / mean[0], "not_linear"),
        (lambda mean: jnp.log(-mean[1]), "not_finite"),
    ],
)
def test_what_the_tangent_cannot_tell_warns(fit, function, code):
    assert list(warned(quietly(fit.observable, function))) == [code]


def test_bad_functions_are_refused(fit):
    with pytest.raises(TypeError, match="real numbers"):
        fit.observable(lambda mean: mean > 0)
    with pytest.raises(TypeError, match="means"):
        fit.observable(lambda a, b: a / b)
