"""Inputs and settings that JAX itself allows: typed keys, other generators, meshes, deep trees."""

import functools

import jax
import numpy as np
import pytest

import stochax as sx
from tests.support import assert_estimates, assert_mean, normal, run_python

WIDE = sx.distributions.Normal(0.0, 3.0)


def shifted(x, key):
    return normal(x, jax.random.uniform(key))


@pytest.mark.slow
def test_a_typed_key_serves_as_data(tmp_path):
    keys, method = jax.random.split(jax.random.key(1)), sx.mcmc.MALA(0.9)
    args, means = (keys[0],), [float(jax.random.uniform(key)) for key in keys]
    path = tmp_path / "run"
    fit = sx.sample(shifted, 0.0, args=args, key=0, method=method, checkpoint=path)
    assert_mean(fit.draws, means[0])
    with pytest.raises(ValueError, match="`args`"):
        sx.sample(shifted, 0.0, args=(keys[1],), key=0, method=method, checkpoint=path)
    assert "posterior" in str(fit.to_arviz())
    assert_mean(fit.derive(shifted, args=args).draws, -0.5)
    for each in (keys, list(keys)):
        fits = sx.sample(shifted, 0.0, args=(sx.Each(each),), key=0, method=method)
        assert_mean(np.moveaxis(fits.draws, 0, 2), means)
    assert sx.maximize(shifted, 0.0, args=args).x == pytest.approx(means[0], abs=1e-4)
    area = sx.integrate(shifted, 0, 1, args=args, key=0)
    assert_estimates(area, -((1 - means[0]) ** 3 + means[0] ** 3) / 6)
    with pytest.raises(ValueError, match="NaN"):
        sx.maximize(lambda x, key, y: shifted(x, key) + y, 0.0, args=(*args, np.nan))


@pytest.mark.parametrize("name", ["maximize", "sample", "approximate"])
def test_a_start_that_is_no_point_is_refused(name):
    verb = functools.partial(getattr(sx, name), key=0)
    with pytest.raises(TypeError, match=r'\["key"\] is a random key.*`args`'):
        verb(lambda p: normal(p["x"]), {"x": 0.0, "key": jax.random.key(0)})
    for nest in (lambda x: {"a": x}, lambda x: [x], lambda x: (x,)):
        deep = functools.reduce(lambda x, _: nest(x), range(2000), 0.0)
        with pytest.raises(ValueError, match="nested more than"):
            verb(lambda p: 0.0, deep)
        with pytest.raises(ValueError, match="args is nested more than"):
            verb(lambda x, data: 0.0, 0.0, args=(deep,))


@pytest.mark.slow
def test_another_default_generator_serves():
    with jax.default_prng_impl("rbg"):
        for key in (0, jax.random.key(0), jax.random.PRNGKey(0)):
            assert_mean(sx.sample(normal, 0.0, key=key, method=sx.mcmc.MALA(0.9)).draws, 0)
            assert_mean(sx.exact.accept_reject(normal, WIDE, key=key, n=1000).draws[None], 0)
        gibbs = sx.mcmc.Gibbs({"x": lambda key, p: jax.random.normal(key)})
        assert_mean(sx.sample(None, {"x": 0.0}, method=gibbs, key=0).draws["x"], 0)
        assert_mean(WIDE.sample(0, (1, 1000)), 0)


@pytest.mark.slow
def test_data_may_be_sharded_over_the_mesh_that_jax_makes():
    program = """
        import contextlib, warnings, jax, numpy as np
        jax.config.update("jax_num_cpu_devices", 2)
        import stochax as sx
        warnings.simplefilter("error")

        def grouped(mean, y, group):
            return -0.5 * ((y - mean[group]) ** 2).sum()

        def pooled(mean, y, group):
            return -0.5 * ((y - mean) ** 2).sum()

        mesh = jax.make_mesh((2,), ("rows",))
        data = np.linspace(0, 2, 400), np.zeros(400, int)
        args = jax.device_put(data, jax.NamedSharding(mesh, jax.P("rows")))
        for logdensity in (grouped, pooled):
            with jax.set_mesh(mesh) if logdensity is pooled else contextlib.nullcontext():
                fit = sx.sample(logdensity, np.zeros(1), args=args, key=0)
                row = fit.summary().row("x[0]")
                print((row["mean"] - 1) / row["mcse"], "on 2 devices" in str(fit))
                print((sx.maximize(logdensity, np.zeros(1), args=args).x[0] - 1) / 1e-4, True)
    """
    lines = [line.split() for line in run_python(program).splitlines()]
    assert [(abs(float(error)) < 4.5, split) for error, split in lines] == [(True, "True")] * 4
