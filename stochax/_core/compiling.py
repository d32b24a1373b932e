"""Compile once: keep the programs built round a user's function, and explain failed traces."""

import collections
import contextlib
import inspect
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
from jax.extend.core import subjaxprs

from stochax._core.arrays import PyTree
from stochax._core.fingerprint import fingerprint
from stochax._core.machine import Threads

T = TypeVar("T")

_LIGHT_SIZE = 10_000
_QUICK_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1} | (
    {"xla_cpu_use_fusion_emitters": False}
    if jax.__version_info__ < (0, 11)
    else {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
)
"""They halve the time to compile, and slow the compiled code."""

_CAPACITY = 16
_cache: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


def compile_once(
    build: Callable[..., T], function: Callable[..., Any], *inputs: PyTree, **options: Hashable
) -> T:
    """``build(function, *inputs, **options)``, reused until more than the inputs' values change.

    ``build`` gets a new jitted copy of the function. All its programs thus share one trace, and
    none finds an outdated trace in JAX's own cache.
    """
    leaves, structure = jax.tree.flatten(inputs)
    context = (build, structure, tuple(map(jax.typeof, leaves)), *options.items(), _settings())
    key = (fingerprint(function), context)
    with _lock:
        if key in _cache:
            _cache.move_to_end(key)
            return _cache[key]
    built = build(jax.jit(lambda *arguments: function(*arguments)), *inputs, **options)
    key = (fingerprint(function), context)  # again, in case running it changed what it holds
    with _lock:
        _cache[key] = built
        while len(_cache) > _CAPACITY:
            _cache.popitem(last=False)
    return built


def _settings() -> Hashable:
    names = ["jax_enable_x64", "jax_default_device", "jax_default_matmul_precision"]
    return tuple(getattr(jax.config, name) for name in names)


def compile_soon(lowered: jax.stages.Lowered, quick: bool) -> Future[Any]:
    """Compile in the background. ``quick`` is for a program that will not run for long."""

    def work() -> Any:
        if quick:
            with contextlib.suppress(jax.errors.JaxRuntimeError):  # this XLA lacks an option
                return lowered.compile(_QUICK_OPTIONS)
        return lowered.compile()

    threads = Threads(1)
    future = threads.submit(work)
    threads.shutdown(wait=False)
    return future


def is_light(program: Any) -> bool:
    """Whether a jaxpr is for a CPU and has only small arrays, so that compiling it is the wait."""

    def largest(jaxpr: Any) -> int:
        made = [variable for equation in jaxpr.eqns for variable in equation.outvars]
        sizes = [getattr(v.aval, "size", 0) for v in (*jaxpr.invars, *jaxpr.constvars, *made)]
        return max([0, *sizes, *map(largest, subjaxprs(jaxpr))])

    return jax.default_backend() == "cpu" and largest(program.jaxpr) <= _LIGHT_SIZE


def check_callable(name: str, function: Any, args: tuple[Any, ...]) -> None:
    """Require a function that can be called as ``function(x, *args)``."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of one point; got {type(function).__name__}. Pass the "
            "function itself, without calling it."
        )
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # a built-in with no signature to check
        return
    try:
        signature.bind(None, *args)
    except TypeError as error:
        raise TypeError(
            f"{name} is called as {name}(x, *args) with {len(args)} in args, which does not fit "
            f"its signature {signature}: {error}. Take all parameters as one pytree x, such as a "
            "dict, and pass the data as args=(...)."
        ) from None


def call_traced(name: str, function: Callable[..., T], point: PyTree, args: tuple[Any, ...]) -> T:
    """Call a user's function, and put the usual faults in the terms of this library."""
    try:
        return function(point, *args)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {name}: {str(error).splitlines()[0]}\nThe point and args are "
            "abstract while it compiles. Use jax.numpy and jax.scipy in place of NumPy, SciPy and "
            "math, and jnp.where in place of `if` and Boolean masks. Bind sizes with a closure or "
            "functools.partial, not through args. The traceback above shows the line."
        ) from error
    except KeyError as error:
        if not isinstance(point, dict):
            raise
        raise ValueError(
            f"{name} looked up {error}, which is missing. The start has the names {list(point)}: "
            "add it there, or correct the name."
        ) from error
