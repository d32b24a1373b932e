"""All that NumPyro offers has the same density, gradient, terms and support here as there."""

import inspect

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import reparam
from numpyro.infer.util import compute_log_probs, log_likelihood

import stochax as sx
from tests.analysis import numpyro_cases as cases
from tests.analysis import sweeping

LAWS = cases.LAWS | cases.TRANSFORMS
WITH_ATOMS = ("Delta", "Hurdle", "Censored")


def subclasses(module, base):
    found = inspect.getmembers(module, lambda x: inspect.isclass(x) and issubclass(x, base))
    return {name for name, _ in found if not name.startswith("_")}


@pytest.mark.audit
def test_every_distribution_transform_and_reparameteriser_has_a_case():
    assert {x for x in dist.__all__ if x[0].isupper()} == set(cases.LAWS) | cases.NO_LAWS
    transforms = subclasses(dist.transforms, dist.transforms.Transform)
    assert transforms == set(cases.TRANSFORMS) | cases.NO_DENSITY
    needs_a_guide = {"Reparam", "NeuTraReparam"}
    assert subclasses(reparam, reparam.Reparam) == set(cases.REPARAMS) | needs_a_guide


def compared(body):
    """Compare ``body(t)`` with NumPyro's own reading. Returns the space and a point in it."""

    def model():
        body(numpyro.sample("t", dist.Normal(1, 0.1)))

    def terms(p):
        return compute_log_probs(numpyro.handlers.seed(model, 0), (), {}, p, False)[0]

    @sweeping.quickly_compiled
    def theirs(p):
        total = jax.value_and_grad(lambda p: sum(x.sum() for x in terms(p).values()))(p)
        likelihood = log_likelihood(numpyro.handlers.seed(model, 0), p, batch_ndims=0)
        observed = {name: likelihood[name] for name in imported._subject.observed}
        return *total, observed, {name: x for name, x in terms(p).items() if name in p}

    imported = sx.from_numpyro(model)
    assert not imported._subject.notices
    ours, (space, inside, strayed) = sweeping.evaluator(imported), sweeping.points_of(imported)
    for point in inside + strayed:
        sweeping.assert_same(ours(point), theirs(point), 2e-4)
    for point in inside:
        priors = theirs(point)[3].values()
        assert all(np.isfinite(x).all() for x in priors), "the constraint exceeds the support"
    return space, inside[0] | {"t": np.array(1, inside[0]["t"].dtype)}


@pytest.mark.parametrize("name", sweeping.swept(LAWS, ["Pareto", "AffineTransform", "Delta"]))
def test_a_distribution(name):
    law = LAWS[name]
    drawn = dist.Uniform(np.zeros(3)) if name == "GaussianCopulaBeta" else None  # it needs TFP
    sample = sweeping.quickly_compiled(lambda key: (drawn or law(1.0)).sample(key, (4,)))
    draws = sample(jax.random.key(0))
    if name == "IntervalCensoredDistribution":
        draws = np.stack([draws, draws + 1], axis=-1)
    is_prior = not (law(1.0).support.is_discrete or any(word in name for word in WITH_ATOMS))

    def body(t, latent=is_prior):
        if latent:
            numpyro.sample("x", law(t))
        numpyro.sample("y", law(t), obs=draws)

    space, point = compared(body)
    if name == "MaskedDistribution":  # whose masked entries are held, since nothing reads them
        draws = np.where(cases.FLAGS, draws, point["x"])
    if is_prior:
        sweeping.assert_covers(space, point, "x", draws)
    elif law(1.0).support.is_discrete and "Multinomial" not in name:
        sweeping.assert_allows(sx.from_numpyro(body, 1.0, True), "x", draws)
    else:
        with pytest.raises(TypeError, match="'x' is not observed"):
            sx.from_numpyro(body, 1.0, True)


@pytest.mark.parametrize("name", sweeping.swept(cases.MODELS, ["scale and mask", "cond"]))
def test_a_way_of_composing(name):
    compared(cases.MODELS[name])
