"""NumPyro's models, beside its own sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, Predictive, log_likelihood

import stochax as sx
from tests.support import ROOT, assert_mean, assert_moments, assert_same_law, quietly, warned

Y, SIGMA = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools(count, sigma, y=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfNormal(5))
    with numpyro.plate("school", count):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal()))
        numpyro.sample("y", dist.Normal(theta, sigma), obs=y)


def structured():
    weights = numpyro.sample("weights", dist.Dirichlet(np.ones(3)))
    numpyro.sample("counts", dist.Multinomial(9, weights), obs=np.array([1, 3, 5]))
    factor = numpyro.sample("factor", dist.LKJCholesky(2, 2.0))
    pairs = np.column_stack([Y, SIGMA - 12]) / 9
    numpyro.sample("pairs", dist.MultivariateNormal(scale_tril=factor), obs=pairs)
    numpyro.sample("effects", dist.ZeroSumNormal(1.0, (3,)))
    ordered = dist.transforms.OrderedTransform()
    numpyro.sample("cuts", dist.TransformedDistribution(dist.Normal(0, 0.5).expand([2]), ordered))


def moving_limits():
    top = numpyro.sample("top", dist.Gamma(4.0, 2.0))
    inside = numpyro.sample("inside", dist.Uniform(0, top))
    numpyro.sample("above", dist.TruncatedNormal(1.0, 1.0, low=inside))
    numpyro.factor("pull", -inside)
    with numpyro.handlers.scale(scale=3), numpyro.handlers.mask(mask=np.array([True, False])):
        numpyro.sample("seen", dist.Normal(top, 2), obs=np.array([1.0, 99]))


@pytest.fixture(scope="module")
def fit():
    model = sx.from_numpyro(schools, 8, pd.Series(SIGMA), y=Y)
    return sx.sample(model, key=0, coords={"school": list("ABCDEFGH")})


@pytest.mark.audit
@pytest.mark.parametrize(
    ("model", "args"),
    [(schools, (8, SIGMA, Y)), (structured, ()), (moving_limits, ())],
    ids=["schools", "structured", "moving limits"],
)
def test_the_draws_are_those_of_numpyros_sampler(model, args):
    theirs = MCMC(NUTS(model), num_warmup=500, num_samples=4000, progress_bar=False)
    theirs.run(jax.random.key(0), *args)
    ours = sx.sample(sx.from_numpyro(model, *args), key=0)
    assert_same_law(ours.draws, theirs.get_samples(group_by_chain=True))


@pytest.mark.float64
def test_sites_keep_their_names_plates_and_likelihood(fit, tmp_path):
    assert {"tau", "theta[A]", "z[H]"} <= set(fit.summary().names)
    data = fit.to_arviz()
    assert data.log_likelihood["y"].dims == ("chain", "draw", "school")
    expected = log_likelihood(schools, fit.draws, 8, SIGMA, Y, batch_ndims=2)["y"]
    np.testing.assert_allclose(data.log_likelihood["y"], expected)
    np.testing.assert_array_equal(data.observed_data["y"], Y)
    assert len(fit.loo().pareto_k) == 8
    fit.save(tmp_path / "fit")
    for copy in (sx.load(tmp_path / "fit"), fit.extend(10)):
        np.testing.assert_allclose(copy.draws["theta"][:, :1000], fit.draws["theta"])
    np.testing.assert_allclose(fit.derive(lambda p: 2 * p["theta"]).draws, 2 * fit.draws["theta"])


@pytest.mark.slow
def test_models_that_observe_different_values_are_not_quietly_compared(fit):
    halved = sx.sample(sx.from_numpyro(schools, 8, SIGMA, Y / 2), key=0)
    assert "different_data" in warned(quietly(sx.compare, [fit, halved]))
    assert not sx.compare([fit, fit]).warnings


def test_a_released_file_keeps_its_labels_and_deterministic_values():
    old = sx.load(ROOT / "tests/data/format-3/labelled.stochax")
    mu, tau, z = old.draws["mu"][..., None], old.draws["tau"][..., None], old.draws["z"]
    np.testing.assert_allclose(old.draws["theta"], mu + tau * z)
    assert old.summary().row("theta[H]")["mean"] == pytest.approx(old.draws["theta"][..., 7].mean())


def test_numpyro_simulates_from_the_draws(fit):
    simulated = Predictive(schools, fit.draws, batch_ndims=2)(jax.random.key(1), 8, SIGMA)["y"]
    assert_moments(simulated - fit.draws["theta"], 0, SIGMA**2)


@pytest.mark.slow
def test_moving_limits_and_an_angle_in_float32():
    def model():
        numpyro.sample("inside", dist.Uniform(0, numpyro.sample("top", dist.Gamma(4.0, 2.0))))
        numpyro.sample("angle", dist.VonMises(3.1, 20.0))

    fit = sx.sample(sx.from_numpyro(model), key=0)
    assert_moments(fit.draws["inside"] / fit.draws["top"], 1 / 2, 1 / 12)
    assert_mean(np.sin(fit.draws["angle"] - 3.1), 0)
    assert fit.summary().row("angle")["sd"] < 0.3


def test_what_cannot_be_sampled_is_named():
    def discrete():
        numpyro.sample("counts", dist.Multinomial(5, np.full(2, 0.5)))

    def subsampled():
        with numpyro.plate("rows", 10, subsample_size=2):
            numpyro.sample("x", dist.Normal())

    with pytest.raises(
        TypeError, match="'counts' is not observed, and its counts have a fixed total"
    ):
        sx.from_numpyro(discrete)
    with pytest.raises(ValueError, match="'rows' takes a subsample"):
        sx.from_numpyro(subsampled)
    model = sx.from_numpyro(schools, 8, jnp.asarray(SIGMA), Y)
    with pytest.raises(ValueError, match="holds its data"):
        sx.sample(model, args=(Y,), key=0)
    with pytest.raises(ValueError, match=r"tau.*positive"):
        sx.sample(model, {"tau": -1.0}, key=0)
    with pytest.raises(ValueError, match=r"init holds no numbers.*sx\.from_numpyro"):
        sx.sample(schools, key=0)
