"""Compile a jitted function in the background, with XLA options that suit its size.

The options are hints: where XLA refuses them, it compiles as usual.
"""

import contextlib
from concurrent.futures import Future
from typing import Any

import jax

from stochax._core.compiling.jaxprs import largest_array
from stochax._core.running.machine import Threads
from stochax._core.trees.arrays import PyTree

_LIGHT_SIZE = 10_000
_LIBRARY = "xla_cpu_experimental_ynn_fusion_type"
_CPU_OPTIONS: dict[str, Any] = {_LIBRARY: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
"""XLA's library of kernels is quick at matrix products, but up to three times slower at sums."""
_HEAVY_OPTIONS = _CPU_OPTIONS | {"xla_cpu_prefer_vector_width": 512}
"""Where a CPU has such wide vectors, they save a seventh of a vectorised logistic regression."""
_LIGHT_OPTIONS = (
    _CPU_OPTIONS
    | {"xla_backend_optimization_level": 2}
    | ({"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {})
)
"""Options that compile faster, and barely slow a program on small arrays."""


def compile_soon(jitted: Any, inputs: PyTree, light: bool, rarely_run: bool = False) -> Future[Any]:
    """Lower a function now, and compile it on another thread. ``light`` comes from `is_light`."""
    options = _LIGHT_OPTIONS if light else _HEAVY_OPTIONS
    if light and rarely_run:
        options = options | {"xla_backend_optimization_level": 0}
    options = options if jax.default_backend() == "cpu" else {}
    lowered = jitted.lower(*inputs)

    def work() -> Any:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options)
        return lowered.compile()

    threads = Threads(1)
    future = threads.submit(work)
    threads.shutdown(wait=False)
    return future


def is_light(program: Any) -> bool:
    """Whether a jaxpr has only small arrays, so that overheads are its cost."""
    return largest_array(program.jaxpr) <= _LIGHT_SIZE
