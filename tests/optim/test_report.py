"""``constraints`` in the optimisers, standard errors of a likelihood, and the report of a fit."""

import jax
import jax.numpy as jnp
import lmfit
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jax.scipy.stats import norm

import stochax as sx
from stochax.constraints import circular, interval, positive, simplex
from tests.support import quietly, warned

RNG = np.random.default_rng(0)
T = np.linspace(0, 4, 30)
Y = 5 * np.exp(-0.8 * T) + 1 + RNG.normal(0, 0.1, 30)
SAMPLE = RNG.normal(3, 2, 50)
START = {"rate": 1.0, "height": 1.0, "floor": 0.0}


def decay(p, t):
    return p["height"] * jnp.exp(-p["rate"] * t) + p["floor"]


def fit_of(y=Y, **settings):
    return sx.least_squares(lambda p, y: decay(p, T) - y, START, args=(y,), **settings)


@pytest.fixture(scope="module")
def peer():
    model = lmfit.Model(lambda t, rate, height, floor: height * np.exp(-rate * t) + floor)
    parameters = model.make_params(**START)
    parameters.add("half_life", expr="log(2) / rate")
    return model.fit(Y, parameters, t=T)


@pytest.mark.slow
@pytest.mark.parametrize("constraints", [None, {"rate": positive, "height": interval(0, 9)}])
def test_the_report_is_lmfit_s(constraints, peer):
    fit = fit_of(constraints=constraints)
    assert (fit.num_residuals, fit.degrees_of_freedom) == (peer.ndata, peer.nfree)
    assert fit.chi_square == pytest.approx(peer.chisqr)
    table = fit.labelled_covariance()
    assert list(table.index) == list(table.columns) == list(START) == peer.var_names
    np.testing.assert_allclose(table, peer.covar, rtol=1e-3)
    strong = fit.correlations()
    assert next(iter(strong)) == ("rate", "floor")
    for (first, second), value in strong.items():
        assert value == pytest.approx(peer.params[first].correl[second], abs=1e-4)
    assert "30 residuals with 27 degrees of freedom" in repr(fit)
    assert "rate with floor (+0.8" in repr(fit)


@pytest.mark.slow
def test_errors_propagate_as_in_lmfit(peer):
    fit = fit_of()
    derived = fit.derive(lambda p: {"half_life": jnp.log(2) / p["rate"]})
    assert derived.stderr["half_life"] == pytest.approx(peer.params["half_life"].stderr, rel=1e-3)
    assert derived.to_pandas().index.tolist() == ["half_life"]
    assert "half_life" in repr(derived)
    band = fit.derive(decay, args=(T,), level=0.9)
    np.testing.assert_allclose(
        band.interval[1] - band.value, peer.eval_uncertainty(sigma=0.9), 1e-3
    )
    batch = jax.jit(jax.vmap(lambda y: fit_of(y).derive(decay, args=(T,), level=0.9)))(
        np.array([Y, 2 * Y])
    )
    np.testing.assert_allclose(batch.interval[1], np.outer([1, 2], band.interval[1]), 1e-6)


@pytest.mark.float64
def test_the_plot_shows_data_curve_band_and_residuals():
    fit = fit_of()
    above, below = sx.plot.curve(fit, decay, T, Y, errors=0.1).axes
    np.testing.assert_allclose(below.lines[0].get_ydata(), Y - decay(fit.x, T))
    assert set(above.get_legend_handles_labels()[1]) == {"data", "fit", "95% band"}
    plt.close("all")


@pytest.mark.parametrize(("noise", "side"), [(0.03, "too large"), (0.3, "too small")])
def test_a_noise_that_chi_square_contradicts_warns(noise, side):
    assert side in warned(quietly(fit_of, noise=noise))["noise_contradicted"]


@pytest.mark.slow
def test_a_right_noise_raises_no_alarm_even_in_a_large_batch():
    curves = decay({"rate": 0.8, "height": 5, "floor": 1}, T) + RNG.normal(0, 0.1, (3000, 30))
    fits = jax.jit(jax.vmap(lambda y: fit_of(y, noise=0.1)))(curves)
    assert not fits.warnings
    assert abs(fits.chi_square.mean() - 27) < 4.5 * np.sqrt(54 / 3000)


def loglikelihood(p, y):
    return norm.logpdf(y, p["mean"], p["sd"]).sum()


@pytest.mark.slow
def test_maximum_likelihood_has_no_jacobian_and_errors_on_the_constrained_values(x64):
    settings = {"args": (SAMPLE,), "constraints": {"sd": positive}, "stderr": True, "path": True}
    best = sx.maximize(loglikelihood, {"mean": 0.0, "sd": 1.0}, **settings)
    sd, rtol = SAMPLE.std(), 1e-7 if x64 else 1e-4
    np.testing.assert_allclose([*best.x.values()], [SAMPLE.mean(), sd], rtol)
    np.testing.assert_allclose([*best.stderr.values()], sd / np.sqrt([50, 100]), rtol)
    assert best.path["sd"][0] == 1
    assert "stderr" in repr(best)


@pytest.mark.slow
@pytest.mark.parametrize(
    "way",
    [
        {"constraints": simplex},
        {"subject_to": [sx.optim.Zero(lambda p: p.sum() - 1)], "bounds": (1e-9, 1)},
    ],
    ids=["constraints", "subject_to"],
)
@pytest.mark.float64
def test_shares_get_the_multinomial_covariance(way):
    counts = np.array([20, 30, 50])
    best = sx.maximize(lambda p: counts @ jnp.log(p), np.ones(3) / 3, stderr=True, **way)
    shares = counts / 100
    np.testing.assert_allclose(
        best.covariance, (np.diag(shares) - np.outer(shares, shares)) / 100, 1e-6
    )


@pytest.mark.slow
@pytest.mark.float64
def test_an_angle_and_a_derivative_through_a_constraint():
    def best(goal):
        return sx.maximize(lambda x: 25 * jnp.cos(x - goal), 2.0, constraints=circular, stderr=True)

    np.testing.assert_allclose([best(-3.0).x, best(-3.0).stderr], [-3, 0.2], 1e-7)
    assert float(jax.grad(lambda goal: best(goal).x)(1.0)) == pytest.approx(1)


@pytest.mark.slow
def test_a_search_keeps_to_constraints():
    settings = {"constraints": simplex, "method": sx.search.CMAES(), "key": 0}
    result = sx.minimize(
        lambda p: jnp.sum((p - np.array([0.2, 0.3, 0.5])) ** 2), np.ones(3) / 3, **settings
    )
    np.testing.assert_allclose(result.x, [0.2, 0.3, 0.5], atol=1e-6)
    np.testing.assert_allclose(result.population.sum(-1), 1)


def test_a_likelihood_that_cannot_tell_two_parameters_apart_warns():
    def f(p):
        return (p[0] + p[1] - 1) ** 2 + 2 * (p[2] - 1) ** 2

    result = quietly(sx.minimize, f, np.zeros(3), stderr=True)
    assert "x[0] and x[1]" in warned(result)["not_identifiable"]
    np.testing.assert_allclose(result.stderr, [np.inf, np.inf, 0.5])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sx.minimize(jnp.square, 1.0).stderr, "stderr=True"),
        (lambda: sx.minimize(jnp.square, -1.0, constraints=positive), "outside its constraint"),
        (lambda: sx.minimize(jnp.square, 1.0, constraints=positive, bounds=(0, 2)), "both bounds"),
        (
            lambda: sx.minimize(jnp.square, 1.0, constraints={"type": "eq", "fun": jnp.sin}),
            "subject_to",
        ),
        (lambda: sx.plot.curve(fit_of(), decay, T, Y[1:]), "one length"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((AttributeError, TypeError, ValueError), match=message):
        call()
