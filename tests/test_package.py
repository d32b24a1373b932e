"""The package as a whole: importing it, installing it, and every example in its docs."""

import doctest
import importlib
import pkgutil
import re
import runpy
import subprocess
import sys
import zipfile

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import stochax as sx
from tests.support import ROOT, run_python

MODULES = [module.name for module in pkgutil.walk_packages(sx.__path__, "stochax.")]
PAGES = [
    page
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    if "```python" in page.read_text()
]


def test_importing_changes_nothing_and_starts_no_backend():
    program = """
        import os, sys, jax
        before = dict(os.environ), dict(jax.config.values)
        import stochax
        assert before == (dict(os.environ), dict(jax.config.values))
        jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
        print(jax.device_count(), "scipy.special" in sys.modules, "arviz" in sys.modules)
    """
    assert run_python(program).split() == ["3", "False", "False"]


def test_docstring_examples():
    names = {"sx": sx, "jax": jax, "jnp": jnp, "np": np}
    results = [doctest.testmod(importlib.import_module(name), extraglobs=names) for name in MODULES]
    assert sum(result.attempted for result in results) > 10
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_examples_in_the_docs(page, tmp_path, monkeypatch):
    """A page's blocks run in order, in one namespace. A warning from stochax fails them."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    with jax.enable_x64(page.name == "precision.md"):
        for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
            exec(compile(block, page.name, "exec"), names)
    assert "sx" in names
    plt.close("all")


def test_the_demo_agrees_with_the_published_posterior(capsys):
    summary = runpy.run_path(str(ROOT / "examples/eight_schools.py"))["fit"].summary()
    assert "ess_bulk" in capsys.readouterr().out
    for name, mean in [("mu", 4.41), ("tau", 3.60)]:  # posteriordb's, each ± 0.033
        row = summary.row(name)
        assert abs(row["mean"] - mean) < 4.5 * np.hypot(row["mcse"], 0.033)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_samples(source, tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True)

    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git checkout")
    run(sys.executable, "-m", "venv", "env")
    python, requirement = str(tmp_path / "env/bin/python"), f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(python, "-m", "pip", "wheel", "--quiet", "--no-deps", str(ROOT))
        (requirement,) = tmp_path.glob("stochax-*.whl")
        assert "stochax/py.typed" in zipfile.ZipFile(requirement).namelist()
    run(python, "-m", "pip", "install", "--quiet", requirement)
    program = "import stochax as sx; print(sx.__file__, sx.sample(lambda x: -x * x, 0.0, key=0))"
    printed = run(python, "-I", "-c", program).stdout
    assert printed.startswith(str(tmp_path))
    assert "ess_bulk" in printed
