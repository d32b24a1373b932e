"""A warning claims no more than the draws show, and advises only what the call can do."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import stochax as sx
from stochax.mcmc import HMC, NUTS, ULA, Gibbs, ParallelTempering, RandomWalk, Slice
from stochax.mcmc._judging.advice import Advice
from stochax.mcmc._judging.verdict import judge
from tests.support import normal, quietly, warned


@pytest.fixture(scope="module")
def fit():
    return sx.sample(normal, [0, 0], key=0, method=NUTS(max_depth=6))


def messages(fit, method=None, imported=False, **stats):
    """The warnings for a healthy fit's draws, had the run had these statistics."""
    samples = dataclasses.replace(fit._samples, stats=fit.stats | stats)
    advice = Advice(method or NUTS(), imported)
    found = judge(samples, fit.summary(), fit._end.warmup, np.inf, np.zeros(2, bool), advice)
    return {notice.code: notice.message for notice in found}


@pytest.mark.parametrize("count", [1, 2, 4])
def test_a_few_divergences_show_no_pattern(fit, count):
    highest = fit.draws[..., 0] >= np.sort(fit.draws[..., 0], axis=None)[-count]
    assert "where x" not in messages(fit, diverging=highest)["divergences"]


def test_a_pattern_is_named_if_it_is_there_and_seldom_by_chance(fit):
    rng, x = np.random.default_rng(0), fit.draws[..., 1]
    assert "where x[1] is low" in messages(fit, diverging=x < -2.6)["divergences"]
    masks = [rng.permutation(4000).reshape(4, -1) < count for count in np.repeat([5, 8, 20], 20)]
    said = ["mostly where" in messages(fit, diverging=mask)["divergences"] for mask in masks]
    assert sum(said) <= 4  # at one in fifty, more has a chance of 1%


def update(key, p):
    return jax.random.normal(key)


@pytest.mark.parametrize(
    ("method", "present", "absent"),
    [
        (NUTS(), ["max_depth=12"], ["Leave out", "Gibbs", "max_steps"]),
        (NUTS(0.3, max_depth=4), ["`step_size`", "max_depth=6"], ["`warmup`"]),
        (HMC(), ["use sx.mcmc.NUTS("], ["Leave out"]),
        (Gibbs({"a": HMC(), "b": update}), ["Gibbs updates"], ["Leave out"]),
        (
            Gibbs({"a": Slice(1.0), "b": RandomWalk()}),
            ["`width`", "max_steps"],
            ["updates", "NUTS"],
        ),
        (ParallelTempering(RandomWalk(1.0)), ["`scale`"], ["step_size", "max_steps"]),
        (ULA(0.1), ["smaller `step_size`"], ["Leave out"]),
    ],
)
def test_the_settings_that_are_named_are_the_method_s(fit, method, present, absent):
    flags = fit.draws[..., 0] > 1
    text = " ".join(messages(fit, method, diverging=flags, at_limit=flags).values())
    assert [word for word in present + absent if word in text] == present


def test_gibbs_updates_are_not_told_to_temper_or_to_change_a_density():
    method = Gibbs({"x": lambda key, p: jnp.where(p["x"] > 0, jnp.nan, update(key, p) / 9 - 5)})
    said = warned(quietly(sx.sample, None, sx.PerChain({"x": [-5.0, 5.0]}), key=0, method=method))
    assert {"invalid_density", "high_rhat", "stuck_chain"} <= set(said)
    for word in ("ParallelTempering", "jnp.inf", "warm", "step"):
        assert word not in " ".join(said.values())


@pytest.mark.parametrize("verb", ["sample", "approximate"])
def test_an_imported_model_is_not_told_to_pass_constraints(verb):
    def model():
        numpyro.factor("root", jnp.sqrt(numpyro.sample("x", dist.Normal(1, 1)) + 0.5))

    settings = {"method": RandomWalk()} if verb == "sample" else {}
    fit = quietly(getattr(sx, verb), sx.from_numpyro(model), {"x": 1.0}, key=0, **settings)
    assert "prior" in warned(fit)["invalid_density"]
    assert "constraints" not in " ".join(warned(fit).values())
