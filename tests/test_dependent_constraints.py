"""Limits that move, NumPyro's constraints, and those that users write."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import LKJ, constraints
from scipy import stats

import stochax as sx
from stochax.constraints import custom, greater_than, interval, positive
from tests.support import assert_mean, assert_moments, normal

# Named so that each leaf comes before the one that sets its limit.
STICKS = {
    "c": interval(0, 1),
    "b": interval(0, lambda p: 1 - p["c"]),
    "a": interval(0, lambda p: 1 - p["b"] - p["c"]),
}
START = {"a": 0.2, "b": 0.2, "c": 0.2}


@pytest.mark.slow
def test_a_flat_density_under_moving_limits_is_dirichlets(x64):
    draws = sx.sample(lambda p: 0.0, START, constraints=STICKS, key=0).draws
    assert (sum(draws.values()) <= 1 + 1e-6).all()
    assert_moments(np.stack(list(draws.values()), -1), 1 / 4, 3 / 80)


@pytest.mark.slow
def test_moving_limits_hold_in_gibbs_and_through_a_checkpoint(tmp_path):
    method = sx.mcmc.Gibbs({("a", "b"): sx.mcmc.NUTS(), "c": sx.mcmc.Slice()})
    settings = {"constraints": STICKS, "method": method, "key": 0, "checkpoint": tmp_path / "run"}
    first = sx.sample(lambda p: 0.0, START, **settings)
    longer = sx.sample(lambda p: 0.0, START, draws=1200, **settings)
    np.testing.assert_array_equal(longer.draws["a"][:, :1000], first.draws["a"])
    assert_moments(np.stack(list(longer.draws.values()), -1), 1 / 4, 3 / 80)


@pytest.mark.slow
def test_a_limit_that_reads_new_values_is_not_answered_from_the_cache():
    for gap in (1.0, 5.0):
        rules = {"high": greater_than(lambda p, gap=gap: p["low"] + gap)}
        start = {"low": 0.0, "high": 9.0}
        fit = sx.sample(
            lambda p: normal(p["low"]) + p["low"] - p["high"], start, constraints=rules, key=0
        )
        assert_moments(fit.draws["high"] - fit.draws["low"], gap + 1, 1)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"a": greater_than(lambda p: p["b"]), "b": interval(0, lambda p: p["a"])}, "cycle: [ab] "),
        ({"a": greater_than(lambda p: p["a"] / 2)}, "cycle: a sets a limit of a"),
        ({"a": greater_than(lambda p: 2 * p["b"])}, r'init\["a"\].*limits that the other'),
        ({"a": greater_than(lambda p: jnp.zeros(2) * p["b"])}, "keep the parameter's shape"),
        ({"a": custom(jnp.exp, jnp.sqrt)}, "two maps lead back"),
    ],
)
def test_bad_rules(rules, message):
    with pytest.raises(ValueError, match=message):
        sx.sample(lambda p: 0.0, START, constraints=rules, key=0)


@pytest.mark.slow
def test_numpyros_constraints_serve_as_they_are(x64):
    def logdensity(p):
        known = LKJ(3, 2.0).log_prob(p["correlation"]) + jnp.log(p["weights"]) @ jnp.arange(3.0)
        return known + normal(p["cut"]) + normal(p["free"]) - p["wait"]

    start = {"correlation": np.eye(3), "weights": np.ones(3) / 3, "cut": 1.0, "wait": 1.0}
    rules = {"correlation": constraints.corr_matrix, "weights": constraints.simplex}
    rules |= {"cut": constraints.interval(0, 2), "wait": constraints.positive}
    start, rules = start | {"free": 0.0}, rules | {"free": constraints.real}
    fit = sx.sample(logdensity, start, constraints=rules, key=0)
    dirichlet, cut = stats.dirichlet([1, 2, 3]), stats.truncnorm(0, 2)
    assert_moments(fit.draws["correlation"][..., [1, 2, 2], [0, 0, 1]], 0, 1 / 6)
    assert_moments(fit.draws["weights"], dirichlet.mean(), dirichlet.var())
    assert_moments(fit.draws["cut"], cut.mean(), cut.var())
    assert_moments(fit.draws["wait"], 1, 1)
    assert "correlation[1,1]" not in fit.summary().names


def test_a_discrete_constraint_is_refused():
    with pytest.raises(TypeError, match="discrete"):
        sx.sample(normal, 1.0, constraints=constraints.nonnegative_integer, key=0)


@pytest.mark.slow
def test_a_constraint_of_ones_own_gets_its_jacobian():
    disc = custom(lambda u: u / jnp.sqrt(1 + u @ u), lambda x: x / jnp.sqrt(1 - x @ x))
    soft = custom(jax.nn.softplus, lambda x: jnp.log(jnp.expm1(x)), jax.nn.log_sigmoid)

    def logdensity(p):
        return (
            2 * jnp.log1p(-p["spot"] @ p["spot"]) + 2 * jnp.log(p["wait"]) - p["wait"] - p["usual"]
        )

    start = {"spot": np.zeros(2), "wait": 1.0, "usual": 1.0}
    rules = {"spot": disc, "wait": soft, "usual": positive}
    draws = sx.sample(logdensity, start, constraints=rules, key=0).draws
    assert_mean((draws["spot"] ** 2).sum(-1), stats.beta(1, 3).mean())
    assert_moments(draws["wait"], 3, 3)
