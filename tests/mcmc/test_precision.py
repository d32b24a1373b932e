"""Float32 is named first where float64 would cure a run, and is not blamed where it would not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from jax.scipy.stats import gamma, norm
from scipy import stats

import stochax as sx
from stochax._core.auditing.widening import replayed
from stochax.mcmc import MALA, NUTS, Gibbs, RandomWalk, Slice
from stochax.mcmc._engine import rounding
from tests.support import normal, quietly, warned

POSITIVE = sx.constraints.positive


def product(x, size):
    """A product of densities, which underflows between half and two standard deviations out."""
    return jnp.log(jnp.prod(jnp.exp(jnp.array([-0.5 * x**2, -43.6 + size, -43.6]))))


def survival(x, size):
    """1 − Φ(x) cancels beyond x = 4."""
    return jnp.log(1 - norm.cdf(x)) + (4.5 + size) * x


def saturated(x, size):
    """The probability rounds to 1 beyond x = 17."""
    return norm.logpdf(x, 9 + 3 * size, 6) + 0.01 * jnp.log(1 - jax.nn.sigmoid(x))


def dispersion(x, size):
    """A negative binomial near its Poisson limit, where two log-gammas cancel."""
    r, counts = jnp.exp(x), jnp.arange(3, 9)
    terms = special.gammaln(counts + r) - special.gammaln(r) - counts * jnp.log(5 + r)
    return norm.logpdf(x, 10 + 2 * size, 2) + jnp.sum(terms - r * jnp.log1p(5 / r))


def steep(x, size):
    """The value is sound, and the gradient of the branch that is not taken overflows."""
    return norm.logpdf(x, 84 + 2 * size, 3) + jnp.where(x < 0, jnp.exp(x), 0)


FAULTY = {product: 0.0, survival: 3.0, saturated: 9.0, dispersion: 8.0, steep: 80.0}


def wall(x, size):
    return (0.5 + size) * jnp.log(x) - x


def rough(x, size):
    return normal(x) + jnp.sin((900 + 500 * size) * x)


def stairs(x, size):
    return normal(jnp.round(3 * x) / 3, size)


def wrong_sign(x, size):
    return -normal(x, size)


def separated(x, size):
    return jax.nn.log_sigmoid((1 + size) * x)


HARD = dict.fromkeys([wall, rough, stairs, wrong_sign, separated], 1.0)
VERBS = {
    "NUTS": lambda *given, **more: sx.sample(*given, method=NUTS(max_depth=6), **more),
    "MALA": lambda *given, **more: sx.sample(*given, method=MALA(), **more),
    "RandomWalk": lambda *given, **more: sx.sample(*given, method=RandomWalk(), **more),
    "approximate": sx.approximate,
}


def generated(family, verb, seed, others=0):
    """A run on one of a family, beside some other parameters that are standard normal."""

    def logdensity(p, size):
        return family(p["x"], size) + normal(p["others"])

    start = {"x": (FAULTY | HARD)[family], "others": np.zeros(others)}
    size = np.random.default_rng(seed).uniform(0.2, 1.5)
    return quietly(VERBS[verb], logdensity, start, args=(size,), key=seed)


def assert_precision_alone(fit):
    assert list(warned(fit)) == ["low_precision"]
    message = fit.warnings[0].message
    assert "float32" in message
    assert "jax_enable_x64" in message
    assert "drifted" not in message


@pytest.mark.parametrize(
    ("family", "verb"),
    [
        (product, "RandomWalk"),
        (product, "approximate"),
        (survival, "MALA"),
        (saturated, "approximate"),
        (dispersion, "approximate"),
        (steep, "NUTS"),
    ],
)
def test_what_float64_cures_is_named_alone(family, verb):
    assert_precision_alone(generated(family, verb, seed=0, others=2))


@pytest.mark.parametrize(
    ("family", "verb"), [(wall, "approximate"), (rough, "MALA"), (separated, "RandomWalk")]
)
def test_what_is_hard_in_any_precision_is_not_blamed_on_it(family, verb):
    fit = generated(family, verb, seed=0)
    assert fit.warnings
    assert "low_precision" not in warned(fit)


@pytest.mark.audit
@pytest.mark.parametrize("seed", [11, 12])
@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("family", FAULTY | HARD)
def test_every_family_in_every_verb(family, verb, seed):
    fit = generated(family, verb, seed, others=[0, 6][seed % 2])
    if family in HARD or (family is steep and verb == "RandomWalk"):
        assert "low_precision" not in warned(fit)
    elif fit.warnings or (family, verb) != (steep, "approximate"):  # whose weights need no gradient
        assert_precision_alone(fit)


def test_a_block_of_gibbs_is_compared_too():
    def logdensity(p):
        return product(p["x"], 1.0) + normal(p["y"])

    method = Gibbs({"x": Slice(), "y": RandomWalk()})
    assert_precision_alone(quietly(sx.sample, logdensity, {"x": 0, "y": 0}, key=0, method=method))


def test_an_improper_ridge_is_not_blamed_on_the_rounding_that_ends_it():
    groups = np.arange(12) % 2
    design, y = np.c_[np.ones(12), groups, 1 - groups], np.random.default_rng(0).normal(size=12)
    fit = quietly(
        sx.sample, lambda b: normal(y, design @ b), np.zeros(3), key=0, method=RandomWalk()
    )
    assert fit.warnings
    assert "low_precision" not in warned(fit)


def test_draws_that_overflow_are_not_passed():
    def wide(x):
        return normal(jnp.log(x), 0, 40) - jnp.log(x)

    result = quietly(sx.approximate, wide, 1.0, constraints=POSITIVE, key=0)
    assert result.warnings[0].code == "low_precision"


@pytest.mark.parametrize("verb", ["RandomWalk", "approximate", "NUTS"])
def test_a_healthy_run_compiles_nothing_in_float64(verb, monkeypatch):
    monkeypatch.setattr(rounding, "_widened", None)
    assert not VERBS[verb](normal, [0, 0], key=0).warnings


def frailties(p, times):
    shape, rates = 1 / p["s"] ** 2, jnp.exp(p["b"]) * p["w"][:, None]
    prior = norm.logpdf(p["s"]) + norm.logpdf(p["b"], 0, 3)
    prior += gamma.logpdf(p["w"], shape, scale=1 / shape).sum()
    return prior + jnp.sum(jnp.log(rates) - rates * times)


@pytest.mark.audit
@pytest.mark.parametrize("verb", [sx.sample, sx.approximate])
def test_forty_frailties(verb):
    times = np.random.default_rng(5).exponential(size=(40, 5))
    start, rules = {"s": 1.0, "b": 0.0, "w": np.ones(40)}, {"s": POSITIVE, "w": POSITIVE}
    assert_precision_alone(quietly(verb, frailties, start, args=(times,), constraints=rules, key=5))


def test_loops_branches_and_solves_are_replayed_in_float64():
    """The result needs twelve digits. Random numbers stay those of float32."""

    def function(x):
        big = jax.lax.scan(lambda total, k: (total + 1e8 * k, None), x, np.ones(3, "f4"))[0]
        big = jax.lax.while_loop(lambda y: y[0] < 4e8, lambda y: y + 1e8, big)
        big = jax.lax.cond(x[0] > 0, jax.checkpoint(jax.nn.relu), jnp.negative, big)
        big = jnp.linalg.solve(np.eye(2, dtype="f4"), big.at[np.array([1])].add(1.0))
        return jnp.sort(big) - 4e8, jax.scipy.special.ndtr(jax.random.normal(jax.random.key(0)))

    x = np.float32([0.125, 0.25])
    closed, noise = jax.make_jaxpr(function)(x), jax.random.normal(jax.random.key(0))
    with jax.enable_x64(True):
        values, share = jax.device_get(jax.jit(lambda x: replayed(closed, x))(x))
    np.testing.assert_allclose(values, [0.125, 1.25], atol=1e-6)
    np.testing.assert_allclose(share, stats.norm.cdf(noise), rtol=1e-5)


@pytest.mark.slow
def test_a_block_without_a_gradient_is_no_sign_of_rounding():
    blocks = sx.mcmc.Gibbs({"a": sx.mcmc.RandomWalk(), "b": sx.mcmc.MALA()})
    settings = {"constraints": {"b": sx.constraints.positive}, "method": blocks, "draws": 300}
    for key in range(4):
        start = {"a": 0.0, "b": 1.0}
        fit = quietly(sx.sample, lambda p: -(p["a"] ** 2) - p["b"], start, key=key, **settings)
        assert "low_precision" not in warned(fit)
