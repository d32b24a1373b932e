"""The models of other libraries are those whose exact posteriors they borrow."""

import jax
import numpy as np
import pytest

import stochax as sx
from tests.latent import bridged

pytestmark = [pytest.mark.float64, pytest.mark.slow]


@pytest.mark.parametrize(("library", "name"), bridged.CASES)
def test_a_bridged_model_has_the_density_of_its_twin(library, name):
    case, plain = bridged.load(library, name), bridged.twin(name)
    target = sx.mcmc.Target(case.model, case.model.init, constraints=case.model.constraints)
    size = target.flatten(case.model.init).size
    draws = jax.device_get(target.unflatten(np.random.default_rng(0).normal(0, 0.5, (1, 4, size))))
    assert set(case.report(draws)) == set(case.moments)

    theirs = jax.jit(jax.vmap(case.model))({key: x[0] for key, x in draws.items()})
    p = {key: x[0] for key, x in bridged.as_twin(draws).items()}
    ours = jax.jit(jax.vmap(plain.logdensity, (0, None)))(p, *plain.args)
    if "packed" in p:  # the Jacobian from a scale and a correlation to a row of the factor
        ours -= np.log(p["sigma_slope"] / np.sqrt(1 - p["correlation"] ** 2))
    assert np.ptp(ours - theirs) < 1e-6
