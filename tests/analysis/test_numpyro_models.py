"""NumPyro's ways of writing a model that need more than its log-density, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer import MCMC, NUTS, log_likelihood
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import stochax as sx
from tests.support import assert_mean, assert_moments, follows, quietly, warned

Y = np.random.default_rng(0).normal(1, 1, 20)
GAPS = np.arange(20) % 5 == 0
shift = dist.transforms.AffineTransform


def approximate(model, *args):
    return quietly(sx.approximate, sx.from_numpyro(model, *args), key=0, draws=400)


def notices(model, *args):
    subject = sx.from_numpyro(model, *args)._subject
    return {notice.code: notice.message for notice in subject.notices + subject.caveats}


def mean(y):
    mu = sample("mu", dist.Normal(0, 10))
    with numpyro.plate("row", len(y)):
        sample("y", dist.Normal(mu), obs=y)


def with_param(y=Y):
    sample("y", dist.Normal(sample("mu", dist.Normal()), numpyro.param("noise", 1.0)), obs=y)


def in_scan(step):
    return lambda: scan(lambda *_: (None, step()), None, None, length=3)


@pytest.mark.parametrize("verb", [sx.approximate, pytest.param(sx.sample, marks=pytest.mark.slow)])
def test_a_param_is_named_by_every_call(verb):
    model = sx.from_numpyro(with_param)
    for _ in range(2):
        with pytest.warns(sx.StochaxWarning, match="'noise' is not fitted") as heard:
            assert "'noise'" in warned(verb(model, key=0))["frozen_value"]
        assert len(heard) == 1


def test_only_a_param_that_nobody_set_is_named():
    assert "'noise'" in notices(in_scan(lambda: with_param(1.0)))["frozen_value"]
    assert not notices(handlers.substitute(with_param, {"noise": 2.0}))
    assert not notices(handlers.reparam(mean, {"mu": LocScaleReparam()}), Y)


def test_what_control_flow_hides_is_refused_by_name():
    def subsampled(_=None):
        with numpyro.plate("rows", 10, subsample_size=2):
            sample("x", dist.Normal())

    def entwined(before, _):
        low = sample("low", dist.Uniform(before, before + 1))
        return sample("high", dist.Uniform(low, low + 1)), None

    for model in (in_scan(subsampled), lambda: cond(True, subsampled, subsampled, None)):
        with pytest.raises(ValueError, match="'rows' takes a subsample"):
            sx.from_numpyro(model)
    with pytest.raises(ValueError, match=r"'inner/x' a value.*renames"):
        sx.from_numpyro(handlers.scope(in_scan(lambda: sample("x", dist.Normal())), "inner"))
    with pytest.raises(ValueError, match=r"'(low|high)' and '(low|high)' set each other's limits"):
        sx.from_numpyro(lambda: scan(entwined, 0.0, None, length=3))


@pytest.mark.slow
def test_a_reversed_scan_keeps_numpyros_order():
    def model():
        def step(_, centre):
            return None, sample("x", dist.Normal(centre))

        numpyro.deterministic("same", scan(step, None, 10 * jnp.arange(3.0), reverse=True)[1])

    theirs = MCMC(NUTS(model), num_warmup=100, num_samples=100, progress_bar=False)
    theirs.run(jax.random.key(0))
    ours = approximate(model).draws
    np.testing.assert_array_equal(ours["x"], ours["same"])
    assert_mean(ours["x"][None], [0, 10, 20])
    assert_mean(theirs.get_samples()["x"][None], [0, 10, 20])


def test_a_column_of_observations_in_a_plate_is_named():
    def twice():
        mu = sample("mu", dist.Normal())
        with numpyro.plate("copy", 2), numpyro.plate("row", 20):
            sample("y", dist.Normal(mu), obs=Y[:, None])

    assert "'y' observes an array of shape (20, 1)" in notices(mean, Y[:, None])["outer_broadcast"]
    assert not notices(mean, Y)
    assert not notices(twice)


def large_shape():
    shape = sample("shape", dist.Normal(800, 50))
    sample("y", dist.Gamma(shape, 1, validate_args=True), obs=790.0)


def folded_scale():
    sample("y", dist.Normal(0, abs(sample("s", dist.Normal(2, 0.3)))), obs=Y)


def large_rate():
    sample("free", dist.ImproperUniform(dist.constraints.real, (), ()))
    sample("y", dist.Poisson(sample("rate", dist.Normal(800, 50)) - 500), obs=310)


def shifted():
    sample("x", dist.TransformedDistribution(dist.Beta(3, 4), shift(3, 2)))


def climbing(reverse=False):
    def step(before, _):
        return sample("x", dist.Uniform(before, before + 1)), None

    scan(step, 0.0, None, length=4, reverse=reverse)


def partly_seen():
    mu = sample("mu", dist.Normal(0, 10))
    with numpyro.plate("row", 20):
        sample("y", dist.Normal(mu), obs=np.where(GAPS, np.nan, Y), obs_mask=~GAPS)


@pytest.mark.parametrize("model", [large_shape, folded_scale, large_rate])
def test_the_start_has_a_finite_density(model):
    imported = sx.from_numpyro(model)
    assert np.isfinite(jax.jit(imported)(imported.init))


def on_grid(logdensity, low, high):
    grid = np.linspace(low, high, 2001)
    weights = np.exp(logdensity(grid) - logdensity(grid).max())
    centre = np.average(grid, weights=weights)
    return centre, np.average((grid - centre) ** 2, weights=weights)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name", "moments"),
    [
        (
            large_shape,
            "shape",
            on_grid(lambda a: stats.norm.logpdf(a, 800, 50) + stats.gamma.logpdf(790, a), 500, 1e3),
        ),
        (shifted, "x", stats.beta(3, 4, 3, 2).stats()),
        (lambda: climbing(True), "x", (np.arange(4, 0, -1) / 2, np.arange(4, 0, -1) / 12)),
        pytest.param(
            climbing, "x", (np.arange(1, 5) / 2, np.arange(1, 5) / 12), marks=pytest.mark.audit
        ),
    ],
    ids=["large shape", "shifted", "climbing backward", "climbing"],
)
def test_awkward_supports_are_sampled(model, name, moments):
    assert_moments(sx.sample(sx.from_numpyro(model), key=0).draws[name], *moments)


@pytest.mark.slow
def test_obs_mask_imputes_what_is_missing_and_scores_the_rest():
    fit = sx.sample(sx.from_numpyro(partly_seen), key=0)
    variance = 1 / (16 + 0.01)
    assert_moments(fit.draws["y"][..., GAPS], Y[~GAPS].sum() * variance, 1 + variance)
    assert list(fit.loo().to_pandas().index) == list(np.flatnonzero(~GAPS))
    summary = fit.summary()
    assert sum(name.startswith("y_unobserved") for name in summary.names) == 4
    assert summary.row("y[1]")["mean"] == np.float32(Y[1])
    assert summary["ess_bulk"].min() > 400
    assert summary["rhat"].max() < 1.02
    assert str(summary).count("constant") == 16


def covariate():
    mu = sample("mu", dist.Normal(0, 10))
    gaps = sample("gaps", dist.Normal().expand([4]).mask(False))
    x = jnp.asarray(Y).at[GAPS].set(gaps)
    sample("x", dist.Normal(mu), obs=x)
    sample("residual", dist.Normal(), obs=Y[::-1] - mu)


def test_imputed_values_are_not_scored():
    fit = approximate(covariate)
    assert fit.draws["gaps"].std() > 0.5
    terms = fit.to_arviz().log_likelihood
    expected = stats.norm.logpdf(Y, fit.draws["mu"][:, None])
    np.testing.assert_allclose(terms["x"][0], np.where(GAPS, 0, expected), rtol=1e-5)
    assert len(quietly(fit.loo).pointwise) == 16 + 20


def test_a_vector_that_is_partly_imputed_is_left_out_by_name():
    def model():
        pairs = jnp.asarray(Y.reshape(10, 2)).at[3, 0].set(sample("gap", dist.Normal().mask(False)))
        sample("pairs", dist.MultivariateNormal(sample("mu", dist.Normal()), np.eye(2)), obs=pairs)

    loo = quietly(approximate(model).loo)
    assert len(loo.pointwise) == 9
    assert "'pairs' has 1 vector" in warned(loo)["partial_likelihood"]


def test_a_scaled_likelihood_is_scored_as_in_numpyro():
    model = handlers.scale(mean, 3.0)
    fit = approximate(model, Y)
    expected = log_likelihood(model, fit.draws, Y)["y"]
    np.testing.assert_allclose(fit.to_arviz().log_likelihood["y"][0], expected, rtol=1e-5)
    assert "without its weight" in warned(quietly(fit.loo))["partial_likelihood"]


def test_factors_that_hold_data_are_named_and_priors_are_not():
    def model():
        mu = sample("mu", dist.Normal(0, 10))
        sample("y", dist.Normal(mu), obs=Y)
        numpyro.factor("rows", jax.scipy.stats.norm.logsf(Y[:2], mu))
        numpyro.factor("counted", 40 * jax.scipy.stats.norm.logsf(1.0, mu))
        numpyro.factor("pull", -0.5 * mu**2)

    assert (
        "'counted' and 'rows' seems"
        in warned(quietly(approximate(model).loo))["partial_likelihood"]
    )


def test_a_fit_keeps_the_data_and_the_code_that_it_was_made_with():
    y, settings = Y.copy(), {"scale": 1.0}

    def model(y):
        mu = sample("mu", dist.Normal(0, 10))
        numpyro.deterministic("scaled", mu * settings["scale"])
        sample("y", dist.Normal(mu, settings["scale"]), obs=y)

    fit = approximate(model, y)
    y += 5
    settings["scale"] = 3.0
    data, expected = fit.to_arviz(), stats.norm.logpdf(Y, fit.draws["mu"][:, None])
    np.testing.assert_allclose(data.log_likelihood["y"][0], expected, rtol=1e-5)
    np.testing.assert_array_equal(data.observed_data["y"], Y)
    np.testing.assert_array_equal(fit.map(fit._subject.deterministic)["scaled"], fit.draws["mu"])


def test_the_prior_has_its_terms_and_its_draws():
    def model():
        mu = sample("mu", dist.Normal(3, 2))
        sample("y", dist.Normal(sample("near", dist.Normal(mu, 0.1))), obs=Y)

    subject = sx.from_numpyro(model)._subject
    drawn = subject.draw_prior(0, 2000)
    assert follows(drawn["mu"], stats.norm(3, 2).cdf)
    assert follows(drawn["near"] - drawn["mu"], stats.norm(0, 0.1).cdf)
    terms = jax.jit(subject.at)({"mu": 1.0, "near": 1.2}).logprior
    expected = {"mu": stats.norm.logpdf(1, 3, 2), "near": stats.norm.logpdf(1.2, 1, 0.1)}
    assert jax.tree.map(float, terms) == pytest.approx(expected, rel=1e-5)
    with pytest.raises(NotImplementedError, match="'free' is improper"):
        sx.from_numpyro(large_rate)._subject.draw_prior(0, 1)
