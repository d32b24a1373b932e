"""Integrals under transformations and on devices; their warnings, errors and display."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stochax as sx
from stochax._core.running.progress import Progress
from stochax.distributions import Normal, StudentT, Uniform
from stochax.integration import HitOrMiss, Importance, MonteCarlo, SelfNormalized, Sobol, Vegas
from tests.support import SIGMAS, assert_estimates, quietly, run_python, warned

PLAIN = MonteCarlo()


def decay(x, rate):
    return jnp.exp(-rate * x)


@pytest.mark.slow
@pytest.mark.float64
def test_jit_and_vmap_give_the_same_estimate():
    def integral(rate):
        return sx.integrate(decay, 0, 2, key=0, args=(rate,), method=Sobol())

    batch = jax.jit(jax.vmap(integral))(np.array([1.0, 3.0, np.nan]))
    assert float(batch.value[1]) == pytest.approx(integral(3.0).value, rel=1e-13)
    assert float(batch.stderr[1]) == pytest.approx(integral(3.0).stderr, rel=1e-5)
    assert warned(batch)["not_finite"].startswith("In 1 of 3 estimates, first at [2]")


@pytest.mark.slow
def test_new_data_and_keys_compile_nothing_and_edits_are_seen(compilations):
    factor = [1.0]

    def f(x, rate):
        return factor[0] * decay(x, rate)

    sx.integrate(f, 0, 1, key=0, args=(1.0,), method=Sobol())
    compilations.clear()
    sx.integrate(f, 0, 2, key=1, args=(2.0,), method=Sobol())
    assert not compilations
    factor[0] = 2.0
    assert_estimates(sx.integrate(f, 0, 1, key=0, args=(1.0,), method=Sobol()), -2 * np.expm1(-1))


@pytest.mark.slow
def test_derivatives_in_args_limits_and_captured_values():
    def integral(rate, upper, height):
        return sx.integrate(
            lambda x, rate: height * decay(x, rate), 0, upper, key=0, args=(rate,)
        ).value

    slopes = jax.grad(integral, (0, 1, 2))(1.0, 2.0, 1.0)
    np.testing.assert_allclose(slopes, [3 * np.exp(-2) - 1, np.exp(-2), -np.expm1(-2)], rtol=1e-4)


@pytest.mark.slow
def test_derivatives_in_a_laws_parameters():
    def moment(scale):
        return sx.expectation(jnp.square, Normal(0, scale), key=0, method=Sobol()).value

    def tail(loc):
        return sx.expectation(
            lambda x: x > 2, Normal(loc), proposal=Normal(2), key=0, method=Sobol()
        ).value

    assert float(jax.grad(moment)(3.0)) == pytest.approx(6, rel=1e-3)
    assert float(jax.grad(tail)(0.0)) == pytest.approx(stats.norm.pdf(2), rel=1e-3)


@pytest.mark.parametrize(
    "estimate",
    [
        lambda t: sx.integrate(lambda x, t: x < t, 0, 1, key=0, args=(t,)),
        lambda t: sx.integrate(lambda x: jnp.where(x < t, x, 0), 0, 1, key=0, method=PLAIN),
        lambda t: sx.integrate(lambda x: x < 0.2, 0, t, key=0, method=PLAIN),
        lambda t: sx.integrate(jnp.sin, 0, t, key=0, proposal=Normal()),
        lambda t: sx.integrate(lambda x: (x < t, t * x), 0, 1, key=0, method=PLAIN),
        lambda t: sx.expectation(jnp.sin, Uniform(0, t), key=0, proposal=Uniform(0, 3)),
        lambda t: sx.expectation(lambda x: x > 1, Normal(t), key=0, method=PLAIN),
        lambda t: sx.expectation(
            jnp.sin, sx.exact.from_weights(jnp.array([t, 1])), key=0, method=PLAIN
        ),
    ],
)
def test_a_derivative_that_would_be_a_false_zero_is_refused(estimate):
    with pytest.raises(TypeError, match="false zero"):
        jax.grad(lambda t: jax.tree.leaves(estimate(t).value)[0])(0.5)


@pytest.mark.slow
def test_a_second_derivative_is_refused_across_a_kink_only():
    def curvature(power):
        def mean(t):
            return sx.integrate(
                lambda x: jnp.maximum(x - t, 0) ** power, 0, 1, key=0, method=Sobol()
            ).value

        return jax.grad(jax.grad(mean))(0.25)

    assert float(curvature(2)) == pytest.approx(1.5, rel=1e-3)
    with pytest.raises(TypeError, match="the slope of the integrand"):
        curvature(1)


@pytest.mark.slow
def test_integrals_and_draws_lower_for_a_gpu():
    law = sx.exact.from_density(jnp.negative, 0, 1)

    def work(rate):
        return sx.expectation(decay, law, key=0, args=(rate,)).interval, law.sample(0, 9)

    assert jax.export.export(jax.jit(work), platforms=["cuda"])(1.0).platforms == ("cuda",)


@pytest.mark.slow
def test_no_miss_gives_the_binomial_interval():
    estimate = sx.expectation(lambda x: x < 9, Normal(), key=0, n=1000)
    np.testing.assert_allclose(estimate.interval, [1 - 0.00368, 1], atol=5e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "dimension"), [(None, 1), (Sobol(), 3)], ids=["default", "Sobol"]
)
def test_a_jump_on_a_slope_is_covered(method, dimension):
    def estimate(key, place):
        return sx.integrate(
            lambda x: x.sum() + (x[0] < place),
            np.zeros(dimension),
            1,
            key=key,
            method=method,
            n=2**14,
        )

    places = np.random.default_rng(0).random(400)
    low, high = jax.lax.map(lambda own: estimate(*own), (np.arange(400), places)).interval
    truth = dimension / 2 + places
    assert np.mean((low <= truth) & (truth <= high)) > 0.95 - SIGMAS * np.sqrt(0.0475 / 400)


@pytest.mark.slow
def test_no_hit_gives_the_binomial_interval():
    for method in (None, PLAIN):
        estimate = quietly(sx.expectation, lambda x: x > 9, Normal(), key=0, n=1000, method=method)
        np.testing.assert_allclose(estimate.interval, [0, 0.00368], atol=5e-6)
        assert list(warned(estimate)) == ["few_hits"]


@pytest.mark.parametrize("limit", [0.004, 0.05, 0.99])
def test_few_hits_or_misses_give_clopper_and_pearsons_interval(limit):
    estimate = quietly(
        sx.integrate, lambda x, c: x < 2 * c, 0, 2, key=0, n=1000, method=PLAIN, args=(limit,)
    )
    exact = stats.binomtest(round(500 * estimate.value), 1000).proportion_ci()
    np.testing.assert_allclose(estimate.interval, 2 * np.array(exact), rtol=1e-3)


def test_nets_that_agree_on_a_step_by_chance_claim_no_false_precision():
    for height in (0.0, 1.0):
        step = sx.integrate(
            lambda x, c: c + (x < 0.5 + 1e-6), 0, 1, key=0, method=Sobol(), args=(height,)
        )
        assert_estimates(step, height + 0.5 + 1e-6, within=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "code"),
    [
        (lambda: sx.integrate(lambda x: 1 / x, 0, 1, key=0), "heavy_tails"),
        (lambda: sx.integrate(lambda x: x**-0.9, 0, 1, key=0, method=PLAIN), "heavy_tails"),
        (lambda: sx.expectation(lambda x: x, StudentT(1), key=0), "heavy_tails"),
        (lambda: sx.integrate(lambda x: jnp.log(x - 0.1), 0, 1, key=0, method=PLAIN), "not_finite"),
        (
            lambda: sx.integrate(jnp.exp, 0, 1, key=0, method=PLAIN, rtol=1e-6, n=10**5),
            "budget_spent",
        ),
    ],
)
def test_an_interval_that_cannot_be_trusted_warns(call, code):
    with pytest.warns(sx.StochaxWarning, match=code):
        assert list(warned(call())) == [code]


def test_ctrl_c_returns_the_estimate_so_far(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "advance", interrupt)
    estimate = quietly(sx.integrate, jnp.exp, 0, 1, key=0, n=2**32, method=PLAIN)
    assert list(warned(estimate)) == ["interrupted"]
    assert estimate.num_evaluations < 2**20
    assert_estimates(estimate, np.expm1(1))


@pytest.mark.slow
def test_devices_share_the_work_and_change_nothing():
    program = """
        import jax, jax.numpy as jnp, stochax as sx
        jax.config.update("jax_num_cpu_devices", 3)
        def value(devices):
            method = sx.integration.MonteCarlo()
            return sx.integrate(jnp.exp, 0, 1, key=0, devices=devices, method=method).value
        print(value(None), value(3), jax.jit(lambda: value(3))())
    """
    alone, *shared = map(float, run_python(program).split())
    np.testing.assert_allclose(shared, alone, rtol=1e-6)


@pytest.mark.slow
def test_memory_does_not_grow_with_n():
    def needed(n):
        program = jax.jit(lambda key: sx.integrate(jnp.exp, 0, 1, key=key, n=n, method=PLAIN).value)
        return program.lower(0).compile().memory_analysis().temp_size_in_bytes

    assert needed(2**32) == needed(2**20)


@pytest.mark.slow
def test_an_estimate_prints_a_row_for_each_output():
    estimate = sx.integrate(
        lambda x: {"area": x, "powers": x ** np.arange(30)}, 0, 1, key=0, method=Sobol()
    )
    lines = str(estimate).splitlines()
    assert lines[0] == "Sobol: 65,536 evaluations."
    assert lines[3].split()[0] == "area"
    assert float(lines[3].split()[1]) == pytest.approx(0.5)
    assert lines[-1] == "and 11 more"
    assert "<table>" in estimate._repr_html_()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lower": 2}, "lower must not exceed upper"),
        ({"lower": np.nan}, "lower must not exceed upper"),
        ({"lower": [0, 0], "upper": [1, 1, 1]}, "one structure and shape"),
        ({"upper": None}, "Write an infinity"),
        ({"n": 1}, "n must be at least 2"),
        ({"n": 1e6}, "Write n=1000000"),
        ({"n": 100, "method": Vegas()}, "n must be at least 2048"),
        ({"level": 95}, "level must lie"),
        ({"rtol": -1}, "rtol must be"),
        ({"rtol": 0}, "above zero"),
        ({"method": Sobol}, "with the brackets"),
        ({"method": "sobol"}, "must come from sx.integration"),
        ({"method": Importance()}, "Pass one, as proposal"),
        ({"method": HitOrMiss()}, "Boolean integrand"),
        ({"method": SelfNormalized(), "proposal": Normal(), "upper": np.inf}, "finite volume"),
        ({"method": Sobol(), "proposal": StudentT(3)}, "can be inverted"),
        (
            {"method": MonteCarlo(control=jnp.sin, control_mean=[1, 2])},
            "control_mean must be shaped",
        ),
        ({"proposal": Normal([0, 0])}, "proposal draws points of shape"),
        ({"f": lambda x: None}, "no numbers"),
        ({"f": lambda x: 1j * x}, "must be real"),
        ({"f": lambda x: np.sin(x)}, "JAX cannot trace f"),
        ({"f": lambda x, y: x}, "does not fit its signature"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sx.integrate(**{"f": jnp.sin, "lower": 0, "upper": 1, "key": 0} | settings)


def test_a_tolerance_or_a_bare_density_is_refused_where_it_cannot_work():
    with pytest.raises(TypeError, match="a fixed n"):
        jax.jit(lambda key: sx.integrate(jnp.sin, 0, 1, key=key, rtol=1e-3))(0)
    with pytest.raises(TypeError, match="Pass a proposal"):
        sx.expectation(jnp.sin, jnp.cos, key=0)
    with pytest.raises(ValueError, match="use SelfNormalized"):
        sx.expectation(jnp.sin, jnp.cos, key=0, proposal=Normal(), method=Importance())


@pytest.mark.parametrize(
    ("f", "labels"),
    [(lambda t: {"x": t, "y": 2 * t}, ["x", "y"]), (lambda t: (t, 2 * t), ["value.0", "value.1"])],
)
def test_outputs_keep_their_names(f, labels):
    table = repr(sx.integrate(f, 0, 1, key=0, n=1024)).splitlines()
    assert [row.split()[0] for row in table[-2:]] == labels
