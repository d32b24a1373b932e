import jax
import matplotlib
import numpyro  # noqa: F401 (before ArviZ 1, whose lazy copy of it loses submodules)
import pytest
from hypothesis import settings

from stochax._core.compiling.tracing import forget_other_precision

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
pytest.register_assert_rewrite("tests.support")


@pytest.fixture
def float32():
    """JAX as it is by default, with x64 off."""
    with jax.enable_x64(False):
        forget_other_precision()
        yield
    forget_other_precision()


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
