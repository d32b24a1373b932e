import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stochax as sx
from stochax.mcmc import HMC, MALA, NUTS, Gibbs, MetropolisHastings, RandomWalk, Slice
from tests.support import ROOT, assert_mean, assert_moments, normal, quietly, warned


def given(other):
    return lambda key, p, rho: rho * p[other] + jnp.sqrt(1 - rho**2) * jax.random.normal(key)


BIVARIATE = {"x": given("y"), "y": given("x")}


def test_a_bivariate_normal_has_autocorrelation_rho_squared():
    fit = sx.sample(None, {"x": 0, "y": 0}, args=(0.8,), method=Gibbs(BIVARIATE), key=0, draws=5000)
    x, y = fit.draws["x"], fit.draws["y"]
    assert_moments(x, 0, 1)
    assert_mean(x * y, 0.8)
    assert_mean(x[:, 1:] * x[:, :-1], 0.8**2)


def test_the_order_is_as_written_or_shuffled():
    blocks = {"b": lambda key, p: p["a"] + 1, "a": lambda key, p: p["b"] + 1}

    def sweeps(order):
        method = Gibbs(blocks, order)
        return quietly(sx.sample, None, {"a": 0, "b": 0}, method=method, key=0, warmup=0).draws

    assert sweeps("systematic")["b"][0, :3].tolist() == [1, 3, 5]
    shuffled = sweeps("random")
    assert_mean(shuffled["a"] > shuffled["b"], 0.5)


def test_the_censored_normal_agrees_with_quadrature():
    example = runpy.run_path(str(ROOT / "examples/censored.py"))
    grid = np.linspace(2, 4, 4001)
    log_likelihood = stats.norm.logpdf(example["observed"][:, None], grid).sum(0)
    log_likelihood += example["censored"] * stats.norm.logsf(example["limit"], grid)
    weights = np.exp(log_likelihood - log_likelihood.max())
    mean = np.average(grid, weights=weights)
    assert_moments(
        example["fit"].draws["mu"], mean, np.average((grid - mean) ** 2, weights=weights)
    )
    assert example["fit"].draws["hidden"].min() >= example["limit"]


@pytest.mark.parametrize(
    ("values", "kernel", "order"),
    [
        ((1, 2), NUTS(), "systematic"),
        ((-1, 1), MALA(), "random"),
        ((False, True), Slice(), "systematic"),
    ],
)
@pytest.mark.parametrize("exact", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.float64
def test_a_discrete_block_runs_beside_a_continuous_one(values, kernel, order, exact):
    low, high = values

    def logdensity(p):
        is_high = p["k"] == high
        return jnp.log(jnp.where(is_high, 0.7, 0.3)) + normal(p["x"], 100.0 * is_high, 200)

    def update(key, p):
        odds = logdensity({**p, "k": high}) - logdensity({**p, "k": low})
        return jnp.where(jax.random.bernoulli(key, jax.nn.sigmoid(odds)), high, low)

    flip = MetropolisHastings(lambda key, k: jnp.where(k == high, low, high))
    method = Gibbs({"k": update if exact else flip, "x": kernel}, order)
    fit = sx.sample(logdensity, {"k": low, "x": [0, 0]}, method=method, key=0, draws=2000)
    assert fit.draws["k"].dtype == np.asarray(low).dtype
    assert set(np.unique(fit.draws["k"])) == {low, high}
    assert_mean(fit.draws["k"] == high, 0.7)
    assert_moments(fit.draws["x"], 70, 200**2 + 0.21 * 100**2)


@pytest.mark.slow
def test_each_block_gets_its_own_warmup_and_constraints():
    def logdensity(p):
        gammas = sum(2 * jnp.log(p[name]) - p[name] for name in "cd")
        return normal(p["a"], 0, 1e3) + normal(p["b"]["inner"], 0, 1e-3) + gammas + normal(p["e"])

    def both(key, p):
        first, second = jax.random.split(key)
        return jax.random.normal(first), jax.random.gamma(second, 3.0)

    method = Gibbs({"a": RandomWalk(), ("c", "b"): HMC(), ("e", "d"): both})
    init = {"a": 0, "b": {"inner": 0}, "c": 1, "d": 1, "e": 0}
    constraints = dict.fromkeys("cd", sx.constraints.positive)
    fit = sx.sample(logdensity, init, method=method, constraints=constraints, key=0, draws=2000)
    assert {"step_size_a", "step_size_c_b"} <= set(fit.stats)
    moments = [(0, 1e6), (0, 1e-6), (3, 3), (3, 3), (0, 1)]
    for draws, (mean, variance) in zip(jax.tree.leaves(fit.draws), moments, strict=True):
        assert_moments(draws, mean, variance)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["systematic", "random"])
@pytest.mark.parametrize("rho", [0.8, 0.7])
def test_gibbs_keeps_its_target_unless_a_conditional_is_wrong(order, rho):
    def logdensity(p, _):
        return normal(p["x"]) + normal(p["y"], 0.8 * p["x"], 0.6)

    x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    exact, kernel = (
        {"x": x, "y": 0.8 * x + 0.6 * noise},
        Gibbs({"y": MALA(0.3), "x": BIVARIATE["x"]}, order),
    )
    check = quietly(sx.mcmc.check_invariance, kernel, logdensity, exact, args=(rho,), key=0)
    assert bool(check) == (rho == 0.8)


def test_certain_labels_raise_no_alarm_but_a_block_that_never_moves_does():
    def labels(key, p):
        return jax.random.bernoulli(key, jnp.array([0.5, 1.0])).astype(int)

    sx.sample(None, {"z": [0, 1]}, method=Gibbs({"z": labels}), key=0)
    method = Gibbs({"z": labels, "k": lambda key, p: p["k"]})
    fit = quietly(sx.sample, None, {"z": [0, 1], "k": 3}, method=method, key=0)
    assert "0 for k" in warned(fit)["low_ess"]
    method = Gibbs({"z": labels, "k": lambda key, p: 3 + jax.random.poisson(key, 1e-20)})
    assert not sx.sample(None, {"z": [0, 1], "k": 3}, method=method, key=0).warnings


def test_an_update_outside_its_constraint_is_reported():
    method = Gibbs({"x": lambda key, p: jax.random.normal(key)})
    fit = quietly(
        sx.sample, None, {"x": 1.0}, constraints=sx.constraints.positive, method=method, key=0
    )
    assert "Gibbs updates" in warned(fit)["invalid_density"]


def test_a_fault_in_an_update_is_not_blamed_on_an_integer_index():
    def logdensity(p, y):
        return normal(y, jnp.array([0.0, 1.0])[p["k"]])

    method = Gibbs({"k": lambda key, p: jax.random.randint(key, (), 0, 2)})
    with pytest.raises(TypeError, match="update of 'k' is called with"):
        sx.sample(logdensity, {"k": 1}, args=(1.0,), method=method, key=0)


def test_an_empty_block_is_refused():
    with pytest.raises(ValueError, match="block 'none' is empty"):
        sx.sample(normal, {"x": 0, "none": []}, method=Gibbs({"x": NUTS(), "none": NUTS()}), key=0)


@pytest.mark.slow
def test_many_chains_from_one_start_cannot_vouch_for_each_other():
    settings = {"args": (0.999,), "method": Gibbs(BIVARIATE), "key": 0, "chains": 512, "draws": 3}
    assert quietly(sx.sample, None, {"x": 5.0, "y": 5.0}, **settings).warnings


def keep(key, p):
    return p["x"]


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Gibbs([keep]), TypeError, "blocks must map names"),
        (lambda: Gibbs({"x": keep}, "cyclic"), ValueError, "order must be"),
        (lambda: Gibbs({"x": NUTS}), TypeError, r"write NUTS\(\)"),
        (lambda: Gibbs({"x": keep}), ValueError, "No block holds 'scale'"),
        (lambda: Gibbs({"x": keep, "sclae": keep}), ValueError, "Did you mean scale"),
        (lambda: Gibbs({"x": keep, "scale": NUTS()}), TypeError, "logdensity may be None only"),
        (
            lambda: Gibbs({"x": keep, "scale": lambda p: 0}),
            TypeError,
            r"update of 'scale' is called with \(key, position\)",
        ),
        (lambda: Gibbs({("x", "scale"): keep}), ValueError, "structure and shapes"),
        (
            lambda: Gibbs({"x": sx.mcmc.ParallelTempering()}),
            TypeError,
            "wrap that Gibbs in ParallelTempering",
        ),
    ],
)
def test_bad_blocks(make, error, message):
    with pytest.raises(error, match=message):
        sx.sample(None, {"x": 0.0, "scale": 1.0}, key=0, method=make())
