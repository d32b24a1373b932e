"""Freeze a user's function as the jaxpr that it traces to.

Tracing bakes all that a function reads into a jaxpr: globals, closures, files, the environment. So
two functions may share a compiled program exactly when their jaxprs are equal.
"""

import contextlib
import functools
import gc
import hashlib
import itertools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.core import eval_context, eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from stochax._core.inputs.calls import call_users
from stochax._core.trees.arrays import PyTree, is_traced
from stochax._core.trees.settings import users_rank_promotion

_JAX = os.path.dirname(jax.__file__) + os.sep
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_attempts = itertools.count(1)
_precisions: set[bool] = set()
programs: dict[Any, Any] = {}
"""The cache of `compile_once`, with the most recently used entry last."""


class Frozen:
    """A jitted copy of a function, which computes what the function did when it was frozen.

    Two are equal if their jaxprs are. A function that cannot be traced, or that captures a tracer,
    is not frozen and equals no other. Calls then go to the function itself, so that the caller
    meets its error and can explain it.

    Attributes:
        source: The function as the user gave it.
        original: ``source``, wrapped so that it can take data frames.
        jaxpr: The trace at the example, or ``None``.
        digest: A hash of its operations and constants, which is the same in every process.
    """

    def __init__(self, function: Callable[..., Any], *example: PyTree) -> None:
        forget_other_precision()
        self.source = function
        promotion, function = users_rank_promotion(), functools.partial(call_users, function)

        def live(*arguments: PyTree) -> PyTree:
            with jax.numpy_rank_promotion(promotion):
                return function(*arguments)

        self.original = function
        self.jaxpr: Any = None
        self.digest, self._objects, call = "", [object()], live
        with contextlib.suppress(Exception):
            jaxpr, shapes, reading = _trace(live, example)
            self.jaxpr = _detached(jaxpr)
            self.digest, self._objects = reading.hash.hexdigest(), reading.objects
            self._objects += [jax.tree.structure(example), jax.tree.structure(shapes)]
            call = _replay(self.jaxpr, example, shapes, otherwise=live)
        self._call = jax.jit(call)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self._call(*arguments)

    def retraced(self, *example: PyTree) -> Any:
        """A new jaxpr of the function, under JAX's settings as they are now."""
        with _cache_key()(next(_attempts)):
            return jax.make_jaxpr(lambda *given: self.original(*given))(*example)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Frozen) and self.digest == other.digest
        return same and self._objects == other._objects  # type: ignore[attr-defined]


class _Reading:
    """A fingerprint of a jaxpr, made in one pass.

    Attributes:
        hash: A hash of the operations, shapes and constants.
        objects: The parameters that cannot go into the hash, such as callbacks.
        reusable: Whether JAX may have taken a part from its own cache, as it does for a jitted
            helper or a loop. Such a part could hold outdated data.
        has_rules: Whether the user has written a derivative, which the jaxpr does not show.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.hash = hashlib.sha256()
        self.objects: list[Any] = []
        self.reusable = self.has_rules = False
        self.read(jaxpr)

    def read(self, value: Any) -> None:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            self.read(list(getattr(value, "consts", ())))
            self._read_equations(getattr(value, "jaxpr", value))
        elif isinstance(value, tuple | list):
            self._note(len(value))
            for item in value:
                self.read(item)
        elif value is None or isinstance(value, int | float | complex | str | np.dtype):
            self._note(value)
        elif (
            hasattr(value, "__array__") and hasattr(value, "shape") and not isinstance(value, type)
        ):
            self._read_array(value)
        else:
            self.objects.append(value)

    def _read_equations(self, jaxpr: Any) -> None:
        numbers: dict[Any, int] = {}

        def use(atoms: Any) -> None:
            self.read([x.val if isinstance(x, Literal) else str(numbers[x]) for x in atoms])

        def define(variables: Any) -> None:
            for variable in variables:
                numbers.setdefault(variable, len(numbers))
                self._note(variable.aval.str_short())

        define([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            kind = equation.primitive.name
            self._note(kind)
            use(equation.invars)
            define(equation.outvars)
            for name, value in equation.params.items():
                is_rule = callable(value) or hasattr(value, "call_wrapped")
                if not (name == "name" or (kind.startswith("custom_") and is_rule)):
                    self.read(value)
            inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
            foreign = inner is not None and not is_from_jax(inner)
            self.reusable |= foreign or kind in ("scan", "while", "cond")
            self.has_rules |= foreign and kind in _CUSTOM_DERIVATIVES
        use(jaxpr.outvars)

    def _read_array(self, array: Any) -> None:
        if isinstance(array, jax.Array) and not (is_traced(array) or array.is_fully_addressable):
            self.objects.append(id(array))  # other processes hold its parts; the jaxpr keeps it
            return
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        array = np.asarray(array)  # which refuses a tracer
        self._note((array.shape, array.dtype))
        self.hash.update(array.tobytes())

    def _note(self, fact: Any) -> None:
        self.hash.update(f"{fact!r};".encode())


def _trace(function: Callable[..., Any], example: PyTree) -> tuple[Any, PyTree, _Reading]:
    """The jaxpr, the shapes of its results, and its fingerprint."""

    def traced(function: Callable[..., Any]) -> Any:  # a new function is in no cache
        return jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*example)

    def pullback(x: PyTree, *rest: PyTree) -> PyTree:
        value, pull = jax.vjp(lambda x: function(x, *rest), x)
        return pull(value)

    jaxpr, shapes = traced(function)
    if (reading := _Reading(jaxpr)).reusable:
        with _cache_key()(next(_attempts)):
            jaxpr, shapes = traced(function)
            reading = _Reading(jaxpr)
            if reading.has_rules:
                with contextlib.suppress(Exception):  # the verb may need no derivative
                    reading.read(traced(pullback)[0])
    return jaxpr, shapes, reading


@functools.cache
def _cache_key() -> Any:
    """A setting that is part of the key of JAX's caches. Under a new value, all is traced anew."""
    return jax.make_user_context(0)


def is_from_jax(jaxpr: Any) -> bool:
    return (getattr(jaxpr, "jaxpr", jaxpr).debug_info.func_filename or "").startswith(_JAX)


def _detached(closed: Any) -> Any:
    """The jaxpr with its own copies of NumPy arrays, which the user may later edit in place."""
    with eval_context():
        consts = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    return ClosedJaxpr(closed.jaxpr, consts)


def _replay(
    closed: Any, example: PyTree, shapes: PyTree, otherwise: Callable[..., Any]
) -> Callable[..., Any]:
    """A function that runs the jaxpr for arguments like the example."""
    expected = _types(example)

    def call(*arguments: PyTree) -> PyTree:
        if _types(arguments) != expected:
            return otherwise(*arguments)
        results = eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _types(tree: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    avals = [x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x) for x in leaves]
    return structure, [(aval.shape, aval.dtype) for aval in avals]


def forget_other_precision() -> None:
    """Drop all traces if the x64 setting has changed, as it does when a user heeds a warning.

    While a trace exists, JAX keeps the NumPy arrays that it captured at the precision of that time.
    Tracing the same arrays at the other precision would fail.
    """
    x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    if _precisions - {x64}:
        _precisions.clear()
        programs.clear()
        jax.clear_caches()
        gc.collect()
    _precisions.add(x64)
