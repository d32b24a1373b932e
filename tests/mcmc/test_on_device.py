"""What an accelerator computes in place of the host, with its plan forced on the CPU."""

import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from stochax._core.running import execution
from stochax._results import summarising
from stochax.mcmc._engine import placing, samples
from tests.support import quietly
from tests.test_diagnostics import ar1


@pytest.fixture(autouse=True)
def accelerator(monkeypatch):
    monkeypatch.setattr(execution, "_is_accelerator", lambda _: True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chains", "superchains"), [(1024, 16), pytest.param(4, 0, marks=pytest.mark.audit)]
)
def test_a_large_summary_is_compiled_once_for_its_blocks(chains, superchains, monkeypatch):
    draws, rows = 100 + np.float32(ar1(0.5, (chains, 100, 7))), np.array([6, 0, 3, 4])
    draws[: chains // 16, :, 3] += 1
    expected = summarising.summarise(draws, rows, [], 0.9, superchains)
    shapes, compiled = [], summarising._compiled

    def watched(block, *rest):
        shapes.append(block.shape)
        return compiled(block, *rest)

    monkeypatch.setattr(summarising, "_compiled", watched)
    monkeypatch.setattr(summarising, "_WORTH_A_PROGRAM", draws.size)
    monkeypatch.setattr(summarising, "_DEVICE_BLOCK", draws.size // 2)
    found = summarising.summarise(draws, rows, [], 0.9, superchains)
    assert shapes == [(chains, 100, 4)] * 2
    assert [*found] == [*expected]
    for name, values in expected.items():
        np.testing.assert_allclose(
            found[name], values, 3e-3 if "ess" in name else 1e-4, err_msg=name
        )


def hierarchy(p):
    spread = jnp.sum((p["x"] / p["scale"]) ** 2) / 2 + p["x"].size * jnp.log(p["scale"])
    return jnp.sum(jnp.log(p["shares"])) - p["scale"] - spread


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        sx.mcmc.HMC(),
        pytest.param(sx.mcmc.ParallelTempering(sx.mcmc.MALA()), marks=pytest.mark.audit),
        pytest.param(
            sx.mcmc.Gibbs({("scale", "x"): sx.mcmc.RandomWalk(), "shares": sx.mcmc.Slice()}),
            marks=pytest.mark.audit,
        ),
    ],
    ids=["HMC", "tempering", "Gibbs"],
)
def test_draws_come_home_as_the_users_points(method, monkeypatch):
    start = {"scale": 1.0, "x": np.zeros(5), "shares": np.ones(3) / 3}
    rules = {"scale": sx.constraints.positive, "shares": sx.constraints.simplex}

    def run():
        settings = {"constraints": rules, "method": method, "draws": 100, "warmup": 300}
        return quietly(sx.sample, hierarchy, start, key=0, **settings)

    on_host, arrived, append = run(), [], samples.Samples.append

    def watched(self, trace, *rest):
        arrived.append(trace.states)
        append(self, trace, *rest)

    monkeypatch.setattr(samples.Samples, "append", watched)
    monkeypatch.setattr(placing, "_WORTH_PLACING", 1)
    fit = run()
    assert {type(each) for each in arrived} == {placing.Placed}
    assert arrived[0].states.position is None
    assert fit._end.coordinates.parts or not isinstance(method, sx.mcmc.HMC)
    assert fit.stats.keys() == on_host.stats.keys()
    for name, values in (on_host.draws | on_host.stats).items():
        np.testing.assert_allclose((fit.draws | fit.stats)[name], values, 1e-4, 1e-4, err_msg=name)
