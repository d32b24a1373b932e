import gc
import os

import jax
import matplotlib
import numpyro  # noqa: F401 (before ArviZ 1, whose lazy copy of it loses submodules)
import pytest
from hypothesis import settings

from stochax._core.auditing import forgiving
from stochax._core.compiling.retained import forget_other_precision
from stochax._core.running import execution

# Most of a test's time is compilation, and the other workers need the other cores.
QUICK = ["--xla_backend_optimization_level=1", "--xla_cpu_parallel_codegen_split_count=1"]
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK))

jax.config.update("jax_enable_x64", True)  # for the constants that modules compute
matplotlib.use("agg")
forgiving.strict = True

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
pytest.register_assert_rewrite("tests.support")


def in_float64(item):
    """Tests run in float32, as users do, unless they have the mark or the parameter for float64."""
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    return parameters.get("x64", bool(item.get_closest_marker("float64")))


def pytest_collection_modifyitems(items):
    """A change of precision drops all that was compiled, so each precision runs in one stretch."""
    items.sort(key=in_float64)
    gc.freeze()  # which spares every later collection the objects of all the imported libraries


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    jax.config.update("jax_enable_x64", in_float64(item))
    forget_other_precision()


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def x64(request):
    """Runs a test in both precisions, and says which this is."""
    return request.param


@pytest.fixture
def accelerator(monkeypatch):
    """Makes stochax plan for a GPU. The programs still run on the CPU."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(execution, "_is_accelerator", lambda _: True)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles a program."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
