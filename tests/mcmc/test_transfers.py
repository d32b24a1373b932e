"""What would cross between host and accelerator, counted with its plan forced on the CPU."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from stochax._core.running import execution, machine
from stochax._core.running.progress import Pace
from stochax.mcmc._engine import warmup
from tests.support import assert_moments, normal, quietly

CHAINS, SIZE, DRAWS = 1024, 200, 160
DRAW_BYTES = CHAINS * SIZE * 4


@dataclasses.dataclass
class Traffic:
    """Bytes in each direction, and calls of compiled code.

    Attributes:
        waits: How often the host read from the device while no later call was queued on it. Arrays
            that were sent off together arrive in one wait.
    """

    up: int = 0
    down: int = 0
    calls: int = 0
    waits: int = 0
    waited_for: int = 0


class OnDevice:
    """A result of compiled code that the host can read only through a `Traffic`."""

    def __init__(self, array, seen, call):
        self.array, self._seen, self._call, self._sent = array, seen, call, False
        self.sharding = array.sharding

    def __getitem__(self, index):
        return OnDevice(self.array[index], self._seen, self._call)

    def copy_to_host_async(self):
        self._seen.down += self.array.nbytes * (not self._sent)
        self._sent = True

    def block_until_ready(self):
        seen = self._seen
        seen.waits += seen.waited_for < self._call == seen.calls
        seen.waited_for = max(seen.waited_for, self._call)
        return self

    def __array__(self, *_, **__):
        if not self._sent:
            self._seen.waited_for = min(self._seen.waited_for, self._call - 1)
        self.copy_to_host_async()
        return np.asarray(self.block_until_ready().array)


@pytest.fixture
def traffic(accelerator, monkeypatch):
    """Jobs run at once and in order, and a chunk is as long as its buffer allows."""
    seen, call, put = Traffic(), jax.stages.Compiled.__call__, jax.device_put

    def uploaded(tree):
        leaves = jax.tree.leaves(tree)
        seen.up += sum(x.nbytes for x in leaves if isinstance(x, np.ndarray))
        return jax.tree.map(lambda x: x.array if isinstance(x, OnDevice) else x, tree)

    def called(program, *inputs):
        seen.calls += 1
        results = call(program, *uploaded(inputs))
        return jax.tree.map(lambda array: OnDevice(array, seen, seen.calls), results)

    monkeypatch.setattr(jax.stages.Compiled, "__call__", called)
    monkeypatch.setattr(jax, "device_put", lambda tree, *where: put(uploaded(tree), *where))
    monkeypatch.setattr(machine, "_thread", types.SimpleNamespace(alone=True))
    monkeypatch.setattr(
        Pace, "__init__", lambda pace, **_: vars(pace).update(work=1e6, _fixed=True)
    )
    return seen


@pytest.mark.slow
def test_states_and_data_stay_on_the_device_and_only_draws_come_back(traffic):
    settings = {"method": sx.mcmc.MALA(0.2), "chains": CHAINS, "warmup": 0, "key": 0}
    data = np.zeros((10**6,), np.float32)
    fit = quietly(
        sx.sample, lambda x, y: normal(x, y[0]), np.zeros(SIZE), args=(data,), draws=1, **settings
    )
    before = dataclasses.replace(traffic)
    quietly(fit.extend, DRAWS, max_evaluations=CHAINS * DRAWS)  # which leaves none for checks
    assert traffic.calls - before.calls <= DRAWS / 50
    assert traffic.up - before.up < 1000
    assert DRAWS * DRAW_BYTES < traffic.down - before.down < 1.15 * DRAWS * DRAW_BYTES


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "rows", "chains", "draws"),
    [
        pytest.param(3, 1, 4, 1000, id="small", marks=pytest.mark.audit),
        pytest.param(30, 20_000, 4, 300, id="long data"),
        pytest.param(50, 1, 256, 40, id="many chains", marks=pytest.mark.audit),
        pytest.param(2000, 1, 4, 1000, id="wide"),
    ],
)
def test_a_tuned_run_waits_at_most_thirty_times(size, rows, chains, draws, traffic, monkeypatch):
    """The buffers are as small for these sizes as the real ones are for 256 times the dimension."""
    monkeypatch.setattr(sx.mcmc._engine.programs, "_ACCELERATED_BUFFER_SIZE", 2**16)
    scales = np.linspace(1, 3, size)

    def logdensity(x, y):
        return normal(x, 0, scales) + 1e-9 * jnp.cos(y * x[0]).sum()

    settings = {"args": (np.ones(rows),), "chains": chains, "draws": draws, "key": 0}
    fit = quietly(sx.sample, logdensity, np.zeros(size), **settings)
    assert 7 <= traffic.waits <= 30
    assert traffic.calls > 100 or size < 100
    assert_moments(fit.draws[..., -2:], 0, scales[-2:] ** 2)


@pytest.mark.slow
def test_a_huge_window_is_learned_from_some_chains(traffic, monkeypatch):
    monkeypatch.setattr(warmup, "_MOST_FETCHED", 1)
    scales, fetched, after_next = np.geomspace(0.1, 10, 40), [], warmup.Windows.after_next

    def counted(*given):
        before, at = traffic.down, after_next(*given)
        fetched.append(traffic.down - before)
        return at

    monkeypatch.setattr(warmup.Windows, "after_next", counted)
    fit = sx.sample(lambda x: normal(x, 0, scales), np.zeros(40), key=0, chains=2050, draws=8)
    one_state = 2050 * 3 * 40 * 4  # a position, a gradient and a jump
    assert max(fetched) < 4 * one_state  # a whole window has twelve
    assert fit.num_gradients > fit.stats["num_gradients"].sum() + 2050 * fit.num_warmup
    np.testing.assert_allclose(np.diag(fit.inverse_mass_matrix()), scales**2, rtol=0.1)
    assert_moments(fit.draws[None, :, -1], 0, scales**2)  # the chains are independent


def test_chains_that_cannot_fit_on_the_device_are_refused(accelerator, monkeypatch):
    monkeypatch.setattr(machine, "device_memory", lambda _: 10**6)
    with pytest.raises(ValueError, match=r"1,024 chains of 200 parameters .* the accelerator has"):
        sx.sample(normal, np.zeros(SIZE), key=0, chains=CHAINS, draws=1)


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
