"""What is public is a promise. After adding to it, run ``python -m tests.test_surface``."""

import dataclasses
import dis
import enum
import inspect
import itertools
import re

import pytest

import stochax as sx
from tests.support import ROOT

PINNED = ROOT / "tests/surface.txt"
LAYERS = {
    "stochax": """_core constraints distributions diagnostics _sparse _geometry _model _conditional
        _results optim mcmc variational search exact integration plot""",
    "stochax._core": "trees reporting inputs running compiling auditing",
    "stochax.mcmc": "_kernels _warmup _engine _judging _saving _driver",
}
MADE_BY_STOCHAX = """Accepted Approximation Comparison Derived Estimate Evidence Fit Fits
    KernelCheck LaplaceApproximation LeastSquaresSolution Loo MarginalLikelihood Mode Notice
    Observable Propagated Resampled History Solution Summary""".split()  # noqa: SIM905


def signature(function):
    given = inspect.signature(function).parameters.values()
    public = [each for each in given if each.name != "self" and each.name[0] != "_"]
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in public]))


def assigned(cls):
    """The attributes that a class's methods give its instances."""
    codes = [each.__code__ for each in vars(cls).values() if inspect.isfunction(each)]
    for steps in map(dis.get_instructions, codes):
        for before, step in itertools.pairwise(steps):
            if step.opname == "STORE_ATTR" and "self" in str(before.argval):
                yield step.argval


def members(name, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member.name}" for member in cls)
        return
    made = cls.__name__ in MADE_BY_STOCHAX or issubclass(cls, Warning)
    yield name if made else name + signature(cls)
    ours = [vars(base) for base in cls.__mro__ if base.__module__.startswith("stochax")]
    found = {attribute for own in ours for attribute in own}
    found |= {name for base in cls.__mro__ if vars(base) in ours for name in assigned(base)}
    if dataclasses.is_dataclass(cls):
        found |= {field.name for field in dataclasses.fields(cls)}
    for attribute in sorted(each for each in found if each[0] != "_"):
        value = getattr(cls, attribute, None)
        yield f"{name}.{attribute}" + (signature(value) if inspect.isfunction(value) else "")


def public(module=sx, prefix="sx"):
    for name in sorted(module.__all__):
        value = getattr(module, name)
        yield f"{prefix}.{name}", value
        if inspect.ismodule(value):
            yield from public(value, f"{prefix}.{name}")


def surface():
    for name, value in public():
        if inspect.isclass(value):
            yield from members(name, value)
        else:
            yield name + (signature(value) if inspect.isfunction(value) else "")


def test_the_public_names_and_signatures_are_the_pinned_ones():
    assert list(surface()) == PINNED.read_text().splitlines()


def test_the_attributes_of_a_fit_are_pinned_too():
    assert "sx.mcmc.Loo.elpd" in surface()
    fit = sx.sample(lambda x: -x * x, 0.0, key=0)
    own = [{name for name in vars(each) if name[0] != "_"} for each in (fit, fit.summary())]
    counts = {"num_warmup", "num_gradients", "num_evaluations"}
    assert own[0] == {"draws", "stats", "method", "partial", *counts}
    assert own[1] == {"names", "level", "probabilities"}


def test_all_that_is_public_has_a_docstring():
    assert [name for name, value in public() if not value.__doc__] == []


@pytest.mark.parametrize("package", LAYERS)
def test_imports_run_one_way(package):
    order, folder = LAYERS[package].split(), ROOT / package.replace(".", "/")
    assert {path.parent.name for path in folder.glob("*/__init__.py")} == set(order)
    for rank, layer in enumerate(order):
        for path in folder.glob(f"{layer}/**/*.py"):
            used = re.findall(rf"^ *from {package}(?:\.| import )(\w+)", path.read_text(), re.M)
            assert not set(used) & set(order[rank + 1 :]), path


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n")
