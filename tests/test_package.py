"""The package as a whole: importing it, installing it, and every example in its docs."""

import doctest
import importlib
import pkgutil
import re
import runpy
import subprocess
import sys
import textwrap
import tomllib
import zipfile

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pytest

import stochax as sx
from benchmarks import __main__ as runner
from tests.support import ROOT, run_python

MODULES = [module.name for module in pkgutil.walk_packages(sx.__path__, "stochax.")]
MARKS = {"README.md": [], "precision.md": [pytest.mark.slow, pytest.mark.float64]}
PAGES = [
    pytest.param(page, id=page.name, marks=MARKS.get(page.name, pytest.mark.slow))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


@pytest.mark.slow
def test_importing_changes_nothing_and_starts_no_backend():
    program = """
        import os, sys, jax
        before = dict(os.environ), dict(jax.config.values)
        import stochax
        slow = {"scipy.special", "arviz", "optax", "stochax.optim"} & set(sys.modules)
        from stochax import *
        slow |= {"numpyro", "pandas", "polars", "pymc"} & set(sys.modules)
        assert before == (dict(os.environ), dict(jax.config.values))
        jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
        print(jax.device_count(), slow, "matplotlib" in sys.modules)
    """
    assert run_python(program).split() == ["3", "set()", "False"]


@pytest.mark.slow
@pytest.mark.float64
def test_docstring_examples():
    names = {"sx": sx, "jax": jax, "jnp": jnp, "np": np}
    results = [doctest.testmod(importlib.import_module(name), extraglobs=names) for name in MODULES]
    assert sum(result.attempted for result in results) > 10
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("page", PAGES)
def test_examples_in_the_docs(page, tmp_path, monkeypatch):
    """A page's blocks run in order, in one namespace. A warning from stochax fails them."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    assert "sx" in names
    plt.close("all")


@pytest.mark.audit
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_pass_their_own_checks(path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    assert path.stat().st_size < 400_000
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    nbclient.NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("StochaxWarning" in output.get("text", "") for output in outputs)


def test_every_warning_code_has_its_cure_in_the_manual():
    source = "".join(path.read_text() for path in ROOT.glob("stochax/**/*.py"))
    issued = set(re.findall(r'(?:Notice|Finding|fault|yield )\(\s*"(\w+)",', source))
    listed = set(re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/warnings.md").read_text(), re.M))
    assert len(issued) > 25
    assert issued <= listed
    assert all(f'"{code}"' in source for code in listed)


def test_each_benchmark_has_a_part_of_the_performance_page():
    page = runner.PAGE.read_text()
    modules = ROOT.glob("benchmarks/*.py")
    assert set(runner.parts(page)) == {p.stem for p in modules if "\n    serve(" in p.read_text()}
    small = "a\n<!-- x -->\nold\n<!-- end -->\n<!-- y -->\nkept\n<!-- end -->\n"
    assert runner.rewritten(small, "x", "new\n") == small.replace("old\n", "\nnew\n\n")


@pytest.mark.slow
def test_the_demo_agrees_with_the_published_posterior(capsys):
    summary = runpy.run_path(str(ROOT / "examples/eight_schools.py"))["fit"].summary()
    assert "ess_bulk" in capsys.readouterr().out
    for name, mean in [("mu", 4.41), ("tau", 3.60)]:  # posteriordb's, each ± 0.033
        row = summary.row(name)
        assert abs(row["mean"] - mean) < 4.5 * np.hypot(row["mcse"], 0.033)


WITHOUT_EXTRAS = """
    import stochax as sx
    from stochax import *

    fit = sx.sample(lambda x: -x * x, 0.0, key=0)
    print(sx.__file__, fit)
    for feature in [
        lambda: sx.plot.trace(fit),
        fit.to_arviz,
        fit.to_pandas,
        fit.summary().to_pandas,
        sx.minimize(lambda x: x * x, 1.0).to_pandas,
        lambda: sx.from_numpyro(lambda: None),
        lambda: sx.from_pymc(None),
    ]:
        try:
            feature()
        except ImportError as error:
            print(error)
"""


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.audit)])
def test_an_installed_copy_samples_and_names_each_missing_extra(source, tmp_path):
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
    printed = run(python, "-I", "-c", textwrap.dedent(WITHOUT_EXTRAS)).stdout
    assert printed.startswith(str(tmp_path))
    assert "ess_bulk" in printed
    extras = re.findall(r"which is the extra \[(\w+)\]", printed)
    assert extras == ["plot", "arviz", "pandas", "pandas", "pandas", "numpyro", "pymc"]
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert set(extras) <= set(declared["optional-dependencies"])
