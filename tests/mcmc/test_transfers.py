"""What would cross between host and accelerator, counted with its plan forced on the CPU."""

import dataclasses
from concurrent.futures import Future

import jax
import numpy as np
import pytest

import stochax as sx
from stochax._core.running import execution
from stochax._core.running.progress import Pace
from stochax.mcmc._engine import programs, rounds, samples
from tests.support import normal, quietly

CHAINS, SIZE, DRAWS = 1024, 200, 300
DRAW_BYTES = CHAINS * SIZE * 4


@dataclasses.dataclass
class Traffic:
    """``events`` has "call" for each call of the chunk, and "store" as its draws are stored."""

    up: int = 0
    down: int = 0
    events: list = dataclasses.field(default_factory=list)


@pytest.fixture
def traffic(monkeypatch):
    seen, real = Traffic(), {}

    def watch(owner, name):
        def wrap(function):
            real[name] = getattr(owner, name)
            monkeypatch.setattr(owner, name, function)

        return wrap

    def host_bytes(tree):
        return sum(
            np.asarray(x).nbytes for x in jax.tree.leaves(tree) if not isinstance(x, jax.Array)
        )

    @watch(jax, "device_put")
    def _(tree, *where):
        seen.up += host_bytes(tree)
        return real["device_put"](tree, *where)

    @watch(execution.Execution, "send_home")
    def _(self, buffer, used):
        sent = real["send_home"](self, buffer, used)
        seen.down += sent.nbytes
        return sent

    @watch(rounds, "concatenate")
    def _(batches):  # how the states are fetched
        seen.down += host_bytes(batches)
        return real["concatenate"](batches)

    @watch(programs.Compiler, "chunk")
    def _(*given, **options):
        chunk, counted = real["chunk"](*given, **options), Future()

        def program(*inputs):
            seen.up += host_bytes(inputs)
            return chunk.program.result()(*inputs)

        counted.set_result(program)
        return chunk._replace(program=counted)

    @watch(Pace, "start")
    def _(self):  # an accelerator is done long before the clock would end a call
        self.work, self._fixed = 10**6, True
        seen.events.append("call")

    @watch(samples.Samples, "append")
    def _(*given):
        seen.events.append("store")
        real["append"](*given)

    monkeypatch.setattr(execution, "_is_accelerator", lambda _: True)
    return seen


@pytest.mark.slow
def test_states_and_data_stay_on_the_device_and_only_draws_come_back(traffic):
    settings = {"method": sx.mcmc.MALA(0.2), "chains": CHAINS, "warmup": 0, "key": 0}
    data = np.zeros((10**6,), np.float32)
    fit = quietly(
        sx.sample, lambda x, y: normal(x, y[0]), np.zeros(SIZE), args=(data,), draws=1, **settings
    )
    traffic.up, traffic.down, traffic.events = 0, 0, []
    quietly(fit.extend, DRAWS)
    calls = traffic.events.count("store")
    assert calls <= DRAWS / 50
    assert traffic.up < 100 * calls
    assert DRAWS * DRAW_BYTES < traffic.down < 1.15 * DRAWS * DRAW_BYTES
    assert traffic.events[: 2 * calls + 1] == ["call", *["call", "store"] * calls]


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, sx.mcmc.Microcanonical()], ids=["NUTS", "microcanonical"])
@pytest.mark.float64
def test_that_plan_gives_the_same_draws(method, monkeypatch):
    def draws():
        return sx.sample(normal, np.zeros(3), method=method, key=0).draws

    expected = draws()
    monkeypatch.setattr(execution, "_is_accelerator", lambda _: True)
    # Rounding differs under vmap, and grows in warm-up. A step out of place would differ by 1.
    np.testing.assert_allclose(draws()[:, :20], expected[:, :20], atol=0.05)
