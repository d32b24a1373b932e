"""Real posteriors at default settings, against posteriordb's reference draws."""

import os

import pytest

import stochax as sx
from benchmarks import posteriors
from tests.support import quietly, warned

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("name", posteriors.MODELS)]


@pytest.fixture(autouse=True)
def database():
    if posteriors.database() is None:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("STOCHAX_POSTERIORDB does not point at a copy of posteriordb")


def run(name, key):
    model = posteriors.load(name)
    settings = {"args": model.args, "constraints": model.constraints, "key": key}
    fit = quietly(sx.sample, model.logdensity, model.init, **settings)
    return fit, posteriors.score(name, model.report(fit.draws))


@pytest.mark.audit
@pytest.mark.float64
@pytest.mark.parametrize("key", range(3))
def test_float64_is_right(name, key):
    fit, score = run(name, key)
    assert posteriors.is_right(score), score
    assert set(warned(fit)) <= {"divergences"}
    assert fit.stats["diverging"].sum() <= 2


@pytest.mark.parametrize("key", range(3))
def test_float32_is_right_or_blames_precision(name, key):
    fit, score = run(name, key)
    assert posteriors.is_right(score) or "low_precision" in warned(fit), score
