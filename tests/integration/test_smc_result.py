"""What the result of tempered SMC can do, the models that it takes, and what it spends."""

import pickle

import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import stochax as sx
from stochax.distributions import Normal
from stochax.integration import tempered_smc
from tests.support import quietly

Y = np.array([1.2, 0.4, 2.1, 1.5])
EXACT = stats.multivariate_normal(cov=np.eye(4) + 4).logpdf(Y)
MEAN, SD = Y.sum() / 4.25, 4.25**-0.5
LIMIT = stats.t.isf(1e-4, 15)


def loglikelihood(p, y):
    return norm.logpdf(y, p["mu"]).sum()


def run(**settings):
    return tempered_smc(loglikelihood, {"mu": Normal(0, 2)}, args=(Y,), key=0, **settings)


@pytest.fixture(scope="module")
def result():
    return run()


def is_right(result):
    row = result.summary().row("mu")
    near = abs(result.log_evidence - EXACT) < LIMIT * result.stderr
    return near and abs(row["mean"] - MEAN) < LIMIT * row["mcse"] < 0.1 * SD


def test_it_summarises_derives_and_exports(result):
    assert is_right(result)
    square = result.derive(lambda p: {"square": p["mu"] ** 2}).summary().row("square")
    assert abs(square["mean"] - MEAN**2 - SD**2) < LIMIT * square["mcse"]
    assert result.to_arviz().posterior["mu"].shape == (16, 512)


def test_draws_weights_and_the_table_keep_their_meanings(result):
    assert result.draws["mu"].shape == result.weights.shape == (8192,)
    assert np.array_equal(result.map(lambda p: 2 * p["mu"]), 2 * result.draws["mu"])
    assert result.to_pandas().loc["mu", "mean"] == pytest.approx(
        result.weights @ result.draws["mu"]
    )


def test_equal_draws_follow_the_weights():
    draws, weights = np.arange(256.0), np.arange(256) / 32640
    result = sx.integration.Evidence(0.0, 0.0, (0.0, 0.0), draws, weights, np.ones(1), 0, ())
    assert result.summary()["mean"][0] == pytest.approx(weights @ draws, abs=1)


def test_it_is_saved_and_pickled_whole(result, tmp_path):
    result.save(path := tmp_path / "smc.stochax")
    for again in (sx.load(path), pickle.loads(pickle.dumps(result))):
        assert (repr(again), again.interval) == (repr(result), result.interval)
        assert np.array_equal(again.draws["mu"], result.draws["mu"])
        assert repr(again.summary()) == repr(result.summary())
    with pytest.raises(ValueError, match="holds a result of tempered_smc"):
        sx.sample(lambda x: -x * x, 0.0, key=0, checkpoint=path)


def test_it_spends_in_proportion_to_the_error_asked_for():
    rough, fine = run(atol=0.1), run(atol=0.02)
    for result, atol in [(rough, 0.1), (fine, 0.02)]:
        assert result.interval[1] - result.log_evidence <= atol
        assert abs(result.log_evidence - EXACT) < LIMIT * result.stderr
    assert 4 * rough.num_evaluations < fine.num_evaluations


def test_a_limit_keeps_the_finished_rounds():
    result = quietly(run, atol=1e-4, max_evaluations=500_000)
    assert ([x.code for x in result.warnings], result.partial) == (["budget_spent"], False)
    assert abs(result.log_evidence - EXACT) < LIMIT * result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
def test_a_numpyro_model(masked):
    """A masked site gives only the draws to begin from. Its prior is then a factor."""
    import numpyro
    import numpyro.distributions as dist

    def model(y):
        mu = numpyro.sample("mu", dist.Normal(0, 4).mask(False) if masked else dist.Normal(0, 2))
        numpyro.factor("prior", dist.Normal(0, 2).log_prob(mu) * masked)
        numpyro.deterministic("twice", 2 * mu)
        numpyro.sample("y", dist.Normal(mu, 1), obs=y)

    result = tempered_smc(sx.from_numpyro(model, Y), key=0)
    assert is_right(result)
    assert np.allclose(result.draws["twice"], 2 * result.draws["mu"])
    assert quietly(result.loo).pointwise.shape == (4,)


@pytest.mark.slow
def test_a_pymc_model():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 2), 1, observed=Y)
        pm.HalfNormal("spare", 3)
    assert is_right(tempered_smc(sx.from_pymc(model), key=0))


def test_a_missing_prior_is_named():
    with pytest.raises(TypeError, match="prior is missing"):
        tempered_smc(loglikelihood, args=(Y,), key=0)
