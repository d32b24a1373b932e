"""Sharding over virtual CPU devices and real processes, and what can be proved about a GPU."""

import re
import socket
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from stochax._core.running.execution import Execution
from stochax._results import mapping
from stochax.mcmc import HMC, MALA, NUTS, ULA, Gibbs, MetropolisHastings, RandomWalk, Slice
from stochax.mcmc._engine.programs import Model, chunk_program
from stochax.mcmc._warmup.prepare import prepare
from tests.support import Normal, assert_moments, normal, python, run_python


@pytest.mark.slow
def test_chains_and_data_shard_over_local_devices(tmp_path):
    program = """
        import sys, warnings, jax, numpy as np
        jax.config.update("jax_num_cpu_devices", 4)
        import stochax as sx
        from jax.sharding import Mesh, NamedSharding, PartitionSpec
        warnings.simplefilter("error")

        def logdensity(mean, y):
            return -0.5 * ((y - mean) ** 2).sum()

        y = np.linspace(0, 2, 400)
        split = jax.device_put(y, NamedSharding(Mesh(jax.devices(), "rows"), PartitionSpec("rows")))
        runs = {
            "six": {"args": (y,), "chains": 6, "devices": jax.devices()},
            "many": {"args": (y,), "chains": 130, "draws": 50, "devices": 4},
            "data": {"args": (split,)},
        }
        for name, settings in runs.items():
            sx.sample(logdensity, 0.0, key=0, **settings).save(f"{sys.argv[1]}/{name}")
    """
    run_python(program, tmp_path)
    for name, chains in [("six", 6), ("many", 130), ("data", 4)]:
        fit = sx.load(tmp_path / name)
        assert len(fit.draws) == len(np.unique(fit.draws[:, -5:], axis=0)) == chains
        assert "on 4 devices" in str(fit)
        assert_moments(fit.draws, 1, 1 / 400)


def run_in_two_processes(body, tmp_path):
    program = (
        """
        import sys, jax
        port, rank, folder = sys.argv[1:]
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
        import stochax as sx
    """
        + body
    )
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    direct = {"no_proxy": "127.0.0.1", "NO_PROXY": "127.0.0.1"}
    processes = [
        subprocess.Popen(**python(program, port, rank, tmp_path, **direct)) for rank in (0, 1)
    ]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.audit
def test_the_first_process_decides_for_all(tmp_path):
    """The second learns nothing, judges otherwise and has no clock. The first's clock runs fast."""
    body = """
        import itertools, types, warnings
        import jax.numpy as jnp
        from jax.scipy.stats import norm
        from stochax._core.running import budget
        from stochax.mcmc._driver.run import Run
        from stochax.mcmc._engine import warmup

        ticks = itertools.count()
        budget.time = types.SimpleNamespace(monotonic=lambda: (rank == "0") * 60 * next(ticks))
        if rank == "1":
            warmup.better_coordinates = lambda *_: None
            Run._smallest_ess = lambda *_: 1e9

        def funnel(x):
            return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()

        warnings.simplefilter("ignore")
        settings = {"key": 0, "devices": jax.devices(), "draws": sx.Until(1000)}
        fit = sx.sample(funnel, jnp.zeros(4), max_seconds=600, **settings)
        assert fit.partial
        fit.extend().save(f"{folder}/{rank}")
    """
    run_in_two_processes(body, tmp_path)
    first, second = (sx.load(tmp_path / name) for name in "01")
    np.testing.assert_array_equal(first.draws, second.draws)
    assert str(first) == str(second)
    assert "rescaled" in str(second)
    assert_moments(second.draws[..., 0], 0, 9)


@pytest.mark.slow
def test_two_processes_share_the_chains_and_a_checkpoint(tmp_path):
    body = """
        def logdensity(x, loc):
            return -0.5 * (x - loc) ** 2

        settings = {"key": 0, "chains": 5, "devices": jax.devices(), "args": (3.0,)}
        for draws in (600, 1000):
            fit = sx.sample(logdensity, 0.0, draws=draws, checkpoint=f"{folder}/shared", **settings)
        fit.save(f"{folder}/{rank}")
    """
    run_in_two_processes(body, tmp_path)
    first, second, shared = (sx.load(tmp_path / name) for name in ("0", "1", "shared"))
    np.testing.assert_array_equal(first.draws, second.draws)
    np.testing.assert_array_equal(first.draws, shared.draws)
    assert len(np.unique(first.draws[:, -5:], axis=0)) == 5
    assert "on 2 devices" in str(first)
    assert_moments(first.draws, 3, 1)


@pytest.mark.parametrize(
    ("devices", "error", "message"),
    [
        (99, ValueError, "has only 1"),
        ("gpu", TypeError, r"jax\.devices\(\)"),
        ([], TypeError, "a list"),
    ],
)
def test_bad_devices(devices, error, message):
    with pytest.raises(error, match=message):
        sx.sample(normal, 0.0, key=0, devices=devices)


def wander(key, x):
    return jax.tree.map(lambda leaf: leaf + jax.random.normal(key, leaf.shape), x)


PATHS = {
    "NUTS": (NUTS(), 3),
    "low rank": (NUTS(), 300),
    "HMC": (HMC(), 3),
    "microcanonical": (sx.mcmc.Microcanonical(), 3),
    "MALA": (MALA(), 3),
    "ULA": (ULA(0.1), 3),
    "random walk": (RandomWalk(), 3),
    "slice": (Slice(), 3),
    "Hastings": (MetropolisHastings(wander), 3),
    "Gibbs": (
        Gibbs(
            {"x": sx.mcmc.Independence(Normal(0.0, 2.0)), "w": MALA(), "c": lambda key, p: p["c"]},
            "random",
        ),
        3,
    ),
    "tempering": (sx.mcmc.ParallelTempering(MALA()), 3),
}


def lowered_for_cuda(program, *inputs):
    """The module and its matrix products, once it is known to stay on the device, in float32."""
    module = jax.export.export(program, platforms=["cuda"])(*inputs).mlir_module()
    assert not re.search(
        r"custom_call @\w*callback|infeed|outfeed|stablehlo\.(send|recv)|f64>", module
    )
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert all("HIGHEST, HIGHEST" in product for product in products)
    return module, products


@pytest.mark.slow
@pytest.mark.parametrize("name", PATHS)
def test_every_chunk_lowers_for_cuda_in_float32_without_leaving_the_device(name):
    method, size = PATHS[name]

    def logdensity(p):
        return sum(map(normal, p.values()))

    like = {"x": np.zeros(size), "w": np.ones(3) / 3, "c": np.eye(3)}
    constraints = {"w": sx.constraints.simplex, "c": sx.constraints.cholesky_correlation}
    target = sx.mcmc.Target(logdensity, like, constraints=constraints)
    kernel = prepare(method, target._space)
    state = jax.eval_shape(lambda kernel: kernel.init(target.flatten(like), target), kernel)
    execution = Execution(tuple(jax.devices()), group=64, threads=1)
    chunk, inputs, *_ = chunk_program(
        logdensity, kernel, Model(target._space, ()), state, execution
    )

    module, products = lowered_for_cuda(chunk, *inputs)
    assert "stablehlo.while" in module
    assert products or name in ("ULA", "Hastings")
    lowered_for_cuda(jax.jit(lambda position: kernel.init(position, target)), target.flatten(like))


def test_mapping_over_draws_lowers_for_cuda():
    layout = sx.mcmc.Target(normal, np.zeros(3))._space.layout
    program, batch, _ = mapping._build(
        lambda point: wander(*point), None, (), layout=layout, keyed=True
    )
    words, draws = np.zeros((batch, 2), np.uint32), np.zeros(batch, np.uint32)
    module, _ = lowered_for_cuda(program, words, draws, np.zeros((batch, 3), np.float32), ())
    assert f"tensor<{batch}x3xf32>" in module


def test_that_search_does_find_a_callback():
    def noisy(x):
        return jax.pure_callback(np.sin, x, x)

    assert re.search(r"custom_call @\w*callback", jax.jit(noisy).lower(jnp.zeros(1)).as_text())
