"""What an accelerator needs of every verb, with the name of the backend patched."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from stochax._core.compiling.batched import Batched
from stochax._core.compiling.jaxprs import largest_array
from stochax._core.running import machine
from stochax._core.running.machine import Threads
from stochax.integration import _particles
from tests.mistakes.verbs import VERBS
from tests.support import normal, quietly


class Seen(BaseException):
    """Ends a verb as soon as it has traced the function."""


def precision_in(verb):
    def function(x):
        product = jax.make_jaxpr(lambda a: a @ a)(np.ones((2, 2), np.float32))
        raise Seen(str(product.eqns[0].params["precision"]))

    with pytest.raises(Seen) as seen:
        VERBS[verb](function)
    return str(seen.value)


@pytest.mark.parametrize("verb", VERBS)
def test_products_have_full_precision_unless_the_user_chooses_another(verb, accelerator):
    assert "HIGHEST" in precision_in(verb)
    with jax.default_matmul_precision("bfloat16"):
        assert "DEFAULT" in precision_in(verb)


def test_a_cpu_is_left_its_quickest_products():
    assert precision_in(next(iter(VERBS))) == "None"


def test_a_thread_keeps_the_default_device_and_the_precision(accelerator):
    def settings():
        return jax.default_device.value, jax.default_matmul_precision.value

    device = jax.devices()[0]
    with Threads(1) as threads:
        with jax.default_device(device), jax.default_matmul_precision("bfloat16"):
            assert threads.submit(settings).result() == (device, "bfloat16")
        assert threads.submit(settings).result() == (None, "highest")


def test_work_on_the_device_must_fit_the_device(monkeypatch):
    small = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 10**8})
    monkeypatch.setattr(machine, "default_device", lambda: small)
    with pytest.raises(ValueError, match=r"the accelerator has 0\.1 GB"):
        sx.minimize(jnp.sum, np.zeros(3000), method=sx.search.CMAES(), key=0)
    machine.check_memory(2e8, "Draws on the host", "")


@pytest.mark.parametrize("count", [1, 37, 2500])
@pytest.mark.parametrize("plan", [{}, {"bulk": True}, {"accelerated": True}], ids=str)
def test_a_batched_function_gives_every_row_in_bounded_memory(plan, count, x64, monkeypatch):
    data, tallied, traces = np.linspace(0, 1, 500), [], []

    def function(data, x):
        return {"sum": jnp.cos(data * x[0]).sum(), "twice": 2 * x}

    def compile_soon(jitted, inputs, *given, **options):
        traces.append(jitted.trace(*inputs).jaxpr.jaxpr)
        return real(jitted, inputs, *given, **options)

    real, batching = sx._core.compiling.batched.compile_soon, sx._core.compiling.batching
    monkeypatch.setattr(sx._core.compiling.batched, "compile_soon", compile_soon)
    monkeypatch.setattr(batching, "_BATCH_SIZE", 20_000)
    monkeypatch.setattr(batching, "_ACCELERATED_BATCH_SIZE", 40_000)
    position = jax.ShapeDtypeStruct((2,), np.float64 if x64 else np.float32)
    batched = Batched.of(function, data, position, **{"accelerated": False} | plan)
    rows = np.random.default_rng(0).normal(size=(count, 2))
    found = batched(data, rows, tallied.append)
    np.testing.assert_allclose(found["sum"], np.cos(data * rows[:, :1]).sum(1), atol=1e-3)
    np.testing.assert_allclose(found["twice"], 2 * rows, rtol=1e-6)
    assert sum(tallied) == count
    width = 64 if "accelerated" in plan else 32 if plan else 1
    assert largest_array(traces[0]) == 500 * width


@pytest.mark.slow
def test_a_small_model_is_not_costly_on_an_accelerator(accelerator):
    fit = sx.sample(normal, np.zeros(3), key=0)
    assert str(fit).startswith("NUTS, vectorised")
    assert fit.num_warmup >= 245
    assert not quietly(sx.approximate, normal, np.ones(3), key=0).warnings


@pytest.mark.slow
def test_particles_take_all_their_steps_before_the_host_reads_any(accelerator, monkeypatch):
    events, step = [], _particles._step

    class Cost:
        def __array__(self, *_, **__):
            events.append("r")
            return np.array(1)

    def spied(*given):
        events.append("s")
        return step(*given)[0], Cost()

    monkeypatch.setattr(_particles, "_step", spied)
    monkeypatch.setattr(machine, "_thread", types.SimpleNamespace(alone=True))
    settings = {"key": 0, "particles": 256, "steps": 10, "method": sx.mcmc.RandomWalk()}
    quietly(sx.integration.tempered_smc, normal, sx.distributions.Normal(0.0, 2.0), **settings)
    assert "".join(events).endswith(("s" * 10 + "r" * 10) * 16)
