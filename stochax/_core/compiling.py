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
_cache: collections.OrderedDict[tuple[Any, Any], tuple[Any, Any]] = collections.OrderedDict()
_lock = threading.Lock()


def compile_once(
    build: Callable[..., T],
    function: Callable[..., Any],
    method: PyTree,
    data: PyTree,
    **options: Hashable,
) -> T:
    """``build(function, method, data, **options)``, reused until more than numbers change.

    ``build`` gets a new jitted copy of the function. All its programs thus share one trace, and
    none finds an outdated trace in JAX's own cache. A method may hold functions too, and an equal
    one need not have an equal pytree structure, so programs must take it as a list of leaves.
    """
    leaves = jax.tree.leaves((method, data))
    types = tuple((jax.typeof(leaf), _placement(leaf)) for leaf in leaves)
    context = (build, jax.tree.structure(data), type(method), types, *options.items(), _settings())
    classes = [node[0] for node in _nodes(jax.tree.structure(data))]
    code = (function, _nodes(jax.tree.structure(method)), classes)
    key = (fingerprint(code), context)
    with _lock:
        if key in _cache:
            _cache.move_to_end(key)
            return _cache[key][0]
        edited = any(old is function and was == context for (_, was), (_, old) in _cache.items())
    if edited:  # JAX itself may hold outdated traces of its parts: a jitted helper, a scan's body
        jax.clear_caches()
    built = build(jax.jit(lambda *arguments: function(*arguments)), method, data, **options)
    key = (fingerprint(code), context)  # again, in case running it changed what it holds
    with _lock:
        _cache[key] = (built, function)
        while len(_cache) > _CAPACITY:
            _cache.popitem(last=False)
    return built


def _nodes(structure: Any) -> list[Any]:
    """The class and the static data of each node of a pytree, with its count of children."""
    below = [node for child in structure.children() for node in _nodes(child)]
    return [(*(structure.node_data() or (None,)), len(structure.children())), *below]


def _placement(leaf: Any) -> Hashable:
    return leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None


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
    return jax.default_backend() == "cpu" and largest_array(program.jaxpr) <= _LIGHT_SIZE


def largest_array(jaxpr: Any, inputs: bool = True) -> int:
    """The size of the largest array that a jaxpr makes or, with ``inputs``, is given."""
    variables = [variable for equation in jaxpr.eqns for variable in equation.outvars]
    variables += [*jaxpr.invars, *jaxpr.constvars] * inputs
    inner = [largest_array(part, inputs) for part in subjaxprs(jaxpr)]
    return max([0, *(getattr(variable.aval, "size", 0) for variable in variables), *inner])


def check_signature(
    name: str, function: Any, *parameters: str, args: tuple[Any, ...] = (), advice: str = ""
) -> None:
    """Require a function that can be called with these parameters, and then ``args``."""
    call = f"({', '.join([*parameters, *(f'args[{k}]' for k in range(len(args)))])})"
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of {call}; got {type(function).__name__}. Pass the "
            "function itself, without calling it."
        )
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # a built-in with no signature to check
        return
    try:
        signature.bind(*parameters, *args)
    except TypeError as error:
        raise TypeError(
            f"{name} is called with {call}, which does not fit its signature {signature}: "
            f"{error}.{advice}"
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
    except TypeError as error:
        if "Indexer must have integer" in str(error):
            error.add_note(
                "Continuous methods turn an integer start into floats. A discrete parameter needs "
                "sx.mcmc.MetropolisHastings, or a block of its own in sx.mcmc.Gibbs."
            )
        raise
    except KeyError as error:
        if not isinstance(point, dict):
            raise
        raise ValueError(
            f"{name} looked up {error}, which is missing. The start has the names {list(point)}: "
            "add it there, or correct the name."
        ) from error
