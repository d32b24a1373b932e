"""All that PyMC offers has the same density, gradient, terms and support here as there."""

import inspect

import numpy as np
import pymc as pm
import pymc.dims
import pytensor
import pytest
from pymc.logprob.utils import ParameterValueError
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.pytensorf import rewrite_pregrad

import stochax as sx
from tests.analysis import pymc_cases as cases
from tests.analysis import sweeping
from tests.analysis.test_pymc_models import built

pytestmark = [pytest.mark.float64, pytest.mark.filterwarnings("ignore::UserWarning:p")]

IN_PYTHON = pytensor.compile.Mode("py", "fast_run").excluding("fusion", "cxx_only", "BlasOpt")
WITH_ATOMS = ("Censored", "Hurdle", "DiracDelta")
NO_DRAWS = {"Flat", "HalfFlat", "ICAR"}
NOT_IN_JAX = {"Interpolated", "PolyaGamma", "Simulator"}
ONLY_PRIORS = {"LKJCholeskyCov", "LKJCorr", "ZeroSumNormal", "Wishart", *NO_DRAWS}
WIDER = {"LKJCorr", "Wishart"}
"""PyMC's own transform of these may reach beyond the support."""


@pytest.mark.audit
def test_every_distribution_and_transform_has_a_case():
    assert set(pm.distributions.__all__) <= set(cases.LAWS) | cases.NO_LAWS
    transforms = {x for x in pm.distributions.transforms.__all__ if x != "Transform"}
    in_their_laws = {"CholeskyCorrTransform", "CholeskyCovTransform"}  # LKJCorr's and Wishart's
    assert transforms <= set(cases.TRANSFORMS) | in_their_laws
    named = {
        name
        for name, x in inspect.getmembers(pymc.dims, inspect.isclass)
        if issubclass(x, pymc.dims.DimDistribution) and not name.endswith("DimDistribution")
    }
    assert named <= set(cases.DIMS) | set(cases.LAWS)  # each wraps the distribution of its name


def model_of(body):
    return built(lambda: body(pm.Normal("t", 1, 0.1)), coords={"k": range(3), "j": range(3)})


def reference(model):
    """A function from a point to PyMC's log-density, its gradient and its terms."""
    model.rvs_to_initial_values.update(dict.fromkeys(model.rvs_to_initial_values))
    model = remove_value_transforms(model)
    groups = model.free_RVs, model.observed_RVs, model.free_RVs
    values, total = model.value_vars, model.logp()
    tied = sum(0 * pytensor.tensor.as_tensor(getattr(x, "values", x)).sum() for x in values)
    slopes = pytensor.grad(rewrite_pregrad(total) + tied, values)
    outputs = [total, *slopes, *model.logp([*groups[1], *groups[2]], sum=False)]
    function = pm.compile(values, outputs, mode=IN_PYTHON, on_unused_input="ignore")

    def at(p):
        try:
            with np.errstate(all="ignore"):
                found = iter(function(*(p[rv.name] for rv in model.free_RVs)))
        except ParameterValueError:  # as PyMC reports a bad parameter inside a scan
            return (-np.inf,)
        return next(found), *({rv.name: next(found) for rv in group} for group in groups)

    return at


def compared(body, exact=True):
    """Compare ``body(t)`` with PyMC's own reading. Returns the space and a point in it."""
    imported = sx.from_pymc(model := model_of(body))
    ours, theirs = sweeping.evaluator(imported), reference(model)
    space, inside, strayed = sweeping.points_of(imported)
    for point in inside + strayed:
        sweeping.assert_same(ours(point), theirs(point), 1e-6)
    for point in inside if exact else ():
        priors = theirs(point)[3].values()
        assert all(np.isfinite(x).all() for x in priors), "the constraint exceeds the support"
    return space, inside[0] | {"t": np.array(1.0)}


def variable(kind, name, t, **settings):
    given = cases.LAWS[kind](t)
    given = [given] if isinstance(given, dict) else given
    keywords = given.pop() if given and isinstance(given[-1], dict) else {}
    return getattr(pm, kind)(name, *given, **keywords, **settings)


@pytest.mark.parametrize("kind", sweeping.swept(cases.LAWS, ["TruncatedNormal", "Interpolated"]))
def test_a_distribution(kind):
    if kind in NOT_IN_JAX:
        with pytest.raises(TypeError, match="'x' cannot be converted"):
            sx.from_pymc(model_of(lambda t: variable(kind, "x", t)))
        return
    with pm.Model():
        x = variable(kind, "x", pytensor.tensor.constant(1.0, dtype=float))
    draws = [] if kind in NO_DRAWS else pm.draw(x, 4, random_seed=0, mode="FAST_COMPILE")
    is_prior = x.dtype.startswith("float") and not any(word in kind for word in WITH_ATOMS)

    def body(t):
        if is_prior:
            variable(kind, "x", t)
        if kind not in ONLY_PRIORS:
            variable(kind, "y", t, observed=draws if x.ndim == 0 else draws[0])

    space, point = compared(body, exact=kind not in WIDER)
    if is_prior:
        sweeping.assert_covers(space, point, "x", draws)
    elif not x.dtype.startswith("float") and "Multinomial" not in kind:
        sweeping.assert_allows(sx.from_pymc(model_of(lambda t: variable(kind, "x", t))), "x", draws)
    else:
        with pytest.raises(TypeError, match="'x' is not observed"):
            sx.from_pymc(model_of(lambda t: variable(kind, "x", t)))


@pytest.mark.parametrize("name", sweeping.swept(cases.MODELS, ["mixed supports", "dims.Uniform"]))
def test_a_way_of_composing(name):
    compared(cases.MODELS[name])
