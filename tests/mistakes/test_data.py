"""Data of the wrong type or shape, and data at which the function is not finite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import stochax as sx
from tests.mistakes.verbs import VERBS, found
from tests.support import quietly, warned

INCOME = np.arange(20_000, 120_001, 2_500)
X = np.linspace(0, 1, 40)
Y = 1 + 2 * X + 0.1 * np.random.default_rng(0).normal(size=40)


def line(p, x, y):
    return p[0] + p[1] * x - y


def parabola(p, x):
    return p[0] + 1e-9 * p[1] * x**2 - (3 + 2e-9 * INCOME**2.0)


@pytest.mark.slow
@pytest.mark.parametrize("convert", [np.array, jnp.array])
@pytest.mark.parametrize("captured", [False, True])
def test_squared_integers_overflow(convert, captured):
    x = convert(INCOME)
    call = {"residuals": parabola, "args": (x,)}
    call = {"residuals": lambda p: parabola(p, x)} if captured else call
    fit = quietly(sx.least_squares, init=[1, 1], **call)
    assert "1.44e+10" in warned(fit)["integer_overflow"]


@pytest.mark.slow
def test_the_advice_on_overflow_works():
    fit = sx.least_squares(parabola, [1, 1], args=(INCOME.astype(float),))
    np.testing.assert_allclose(fit.x, [3, 2], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "data"),
    [
        (lambda p, n: p * n.sum(), np.full(1000, 3_000_000)),
        (lambda p, n: p * (n @ n), np.full(1000, 3_000)),
        (lambda p, n: p * (n[1:] - n[:-1]), np.uint8([3, 200, 100])),
        (lambda p, n: p * (n * 100), np.int16([3, 400])),
    ],
)
def test_other_overflows(function, data):
    assert "integer_overflow" in found(function, 0.0, data)
    assert not found(function, 0.0, data.astype(float))


def test_large_integers_that_fit_are_quiet():
    large, noise = np.array([2_000_000_000, -5]), jax.random.key(0)
    assert not found(lambda p: p * large + jax.random.randint(noise, (2,), 0, 9), 0.0)
    assert not found(lambda p, x: p * x**2, 0.0, INCOME // 3)
    with jax.enable_x64(True):
        assert not found(parabola, np.ones(2), INCOME)


def test_captured_timestamps_are_seen_to_blur():
    times = 1.7e9 + np.arange(0, 600, 5.0)
    assert "Subtract an offset" in found(lambda p: jnp.sin(p - times), 0.0)["low_precision"]
    assert not found(lambda p: jnp.sin(p - (times - times[0])), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)
def test_a_slip_is_issued_once_and_kept_by_every_verb(verb):
    with pytest.warns(sx.StochaxWarning) as issued:
        result = verb(lambda p: jnp.sum(p * X[:, None] - Y))
    assert [notice.code for notice in result.warnings] == ["outer_broadcast"]
    assert [str(each.message) for each in issued] == [str(result.warnings[0])]
    assert issued[0].filename.endswith("verbs.py")


@pytest.mark.slow
@pytest.mark.parametrize("args", [(X[:, None], Y), (X, Y[:, None])])
def test_a_column_meets_a_vector(args):
    fit = quietly(sx.least_squares, line, [0, 0], args=args)
    assert "40 rows became 40 × 40" in warned(fit)["outer_broadcast"]
    density = found(lambda p, x, y: norm.logpdf(y, p[0] + p[1] * x).sum(), np.zeros(2), *args)
    assert list(density) == ["outer_broadcast"]


@pytest.mark.parametrize(
    "on_purpose",
    [
        lambda p, x, y: jnp.exp(-p * (x[:, None] - x) ** 2).sum(),
        lambda p, x, y: jnp.exp(-p * (x[:, None] - y) ** 2).sum(),
        lambda p, x, y: (p * X[:, None] - y[None, :]).sum(),
        lambda p, x, y: jnp.exp(-p * (X[:, None] - x) ** 2).sum(),
        lambda p, x, y: y @ jnp.exp(-p * (X[:, None] - y) ** 2) @ y,
        lambda p, x, y: jax.nn.logsumexp(p * X[:, None] - y, axis=1).sum(),
        lambda p, x, y: jnp.subtract.outer(p * x, y).sum(),
    ],
)
def test_pairs_made_on_purpose_are_quiet(on_purpose):
    assert not found(on_purpose, 1.0, X, Y)


@pytest.mark.slow
@pytest.mark.parametrize("mask", [jnp.multiply, lambda keep, r: jnp.where(keep, r, 0)])
@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_rows_that_are_zeroed_do_not_count(mask, loss):
    keep, robust = np.arange(40) % 4 == 0, {"loss": loss, "loss_scale": 0.1}
    fit = sx.least_squares(lambda p: mask(keep, line(p, X, Y)), [0, 0], **robust)
    alone = sx.least_squares(line, [0, 0], args=(X[keep], Y[keep]), **robust)
    np.testing.assert_allclose(fit.stderr, alone.stderr, rtol=1e-3)
    if loss == "linear":
        truth = stats.linregress(X[keep], Y[keep])
        np.testing.assert_allclose(fit.stderr, [truth.intercept_stderr, truth.stderr], rtol=1e-3)


@pytest.mark.slow
def test_an_error_bar_of_zero_is_named():
    bars = np.where(np.arange(40) == 7, 0, 0.1)
    with pytest.raises(ValueError, match=r"residuals\[7\] is -inf.*divides by zero.*args\[0\]"):
        sx.least_squares(lambda p, bars: line(p, X, Y) / bars, [0, 0], args=(bars,))


def test_a_captured_nan_is_named():
    y = np.where(np.arange(40) == 3, np.nan, Y)
    with pytest.raises(ValueError, match=r"meets NaN in entry \[3\], from a captured array"):
        sx.sample(lambda mean: norm.logpdf(y, mean).sum(), 0.0, key=0)


@pytest.mark.slow
def test_underflow_at_the_start_blames_precision():
    y = np.linspace(-2, 2, 200)
    with pytest.raises(ValueError, match="finite in float64"):
        sx.sample(lambda mean: jnp.log(norm.pdf(y, mean).prod()), 0.0, key=0)


@pytest.mark.slow
@pytest.mark.parametrize(("law", "data"), [("poisson", [2, 3.5, 1]), ("bernoulli", [1, 2, 1])])
def test_data_outside_the_support_are_named(law, data):
    def logdensity(p, data):
        return getattr(jax.scipy.stats, law).logpmf(data, p).sum()

    with pytest.raises(ValueError, match=r"entry \[1\], from args\[0\], outside the support"):
        sx.sample(logdensity, 0.5, args=(data,), key=0)


def test_a_global_in_place_of_the_argument():
    assert list(found(lambda p, y: p - Y, 0.0, Y + 5)) == ["unused_data"]
    assert not found(lambda p, y: p - Y, 0.0, Y)
    assert not found(lambda p, y: p * X - y, 0.0, Y)
    assert not found(lambda p, x, y: p - y, 0.0, X, Y)
    assert not found(lambda p, data: p * X - data["y"], 0.0, {"y": Y, "spare": X + 1})


def test_numpys_random_numbers_are_frozen():
    rng = np.random.default_rng(0)
    assert list(found(lambda p: p + rng.normal(), 0.0)) == ["frozen_value"]
    assert not found(lambda p: p + np.random.default_rng(0).normal(size=3), 0.0)


def test_a_prior_added_to_each_row():
    def slips(function):
        return list(found(function, 0.0, name="logdensity"))

    assert slips(lambda m: jnp.sum(norm.logpdf(Y, m) + norm.logpdf(m))) == ["repeated_prior"]
    assert not slips(lambda m: jnp.sum(norm.logpdf(Y, m) + norm.logpdf(m) / 40))
    assert not slips(lambda m: jnp.sum(norm.logpdf(Y, m) + jax.nn.log_sigmoid(m)))
    assert not slips(lambda m: jax.nn.logsumexp(norm.logpdf(Y, m) + norm.logpdf(m)))


def test_residuals_that_are_squared_already():
    def slips(function):
        return list(found(function, np.zeros(2), name="residuals"))

    assert slips(lambda p: line(p, X, Y) ** 2 / 0.01) == ["squared_residuals"]
    assert not slips(lambda p: p[0] * (X - p[1]) ** 2 - Y)


def test_years_that_float32_cannot_tell_apart():
    powers = (2000 + 20 * X)[:, None] ** np.arange(3)
    fit = quietly(sx.least_squares, lambda p: powers @ p - Y, np.zeros(3))
    assert list(warned(fit)) == ["low_precision"]


@pytest.mark.slow
def test_precision_stands_for_its_symptoms():
    fit = quietly(sx.sample, lambda mean: norm.logpdf(1e7, mean, 0.01), 1e7, key=0)
    assert set(warned(fit)) <= {"low_precision", "stuck_chain"}
    assert "also explains" in warned(fit)["low_precision"]


@pytest.mark.slow
def test_a_wrong_sign_is_not_blamed_on_precision():
    fit = quietly(sx.sample, lambda mean: -norm.logpdf(Y, mean).sum(), 0.0, key=0)
    assert fit.warnings[0].code == "unsettled_warmup"
    assert "low_precision" not in warned(fit)
