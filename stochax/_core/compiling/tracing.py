"""Freeze a user's function as the jaxpr that it traces to.

Tracing bakes all that a function reads into a jaxpr: globals, closures, files, the environment. So
two functions may share a compiled program exactly when their jaxprs are equal.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.core import eval_jaxpr

from stochax._core.compiling.captured import detached, forget_conversions
from stochax._core.compiling.fingerprint import Fingerprint
from stochax._core.compiling.guards import guarded, with_guards
from stochax._core.compiling.retained import forget_all, forget_other_precision, retain
from stochax._core.inputs.calls import call_users
from stochax._core.inputs.imitation import passed_on
from stochax._core.trees.arrays import PyTree
from stochax._core.trees.settings import full_precision, users_rank_promotion

_DERIVATIVES = {"custom_jvp_call", "custom_vjp_call"}
_attempts = itertools.count(1)


class Frozen:
    """A jitted copy of a function, which computes what the function did when it was frozen.

    Two are equal if their jaxprs are. A function that cannot be traced, or that captures a tracer,
    is not frozen and equals no other. Calls then go to the function itself, so that the caller
    meets its error and can explain it. Either way, it is `guarded`.

    Attributes:
        source: The function as the user gave it.
        original: ``source``, wrapped so that it can take data frames.
        jaxpr: The trace at the example, or ``None``.
        digest: A hash of its operations and constants, which is the same in every process.
    """

    def __init__(
        self, function: Callable[..., Any], *example: PyTree, scalar: bool = False
    ) -> None:
        """``scalar`` says that the function must return one number. See `with_frames`."""
        forget_other_precision()
        self.source = function
        promotion, function = (
            users_rank_promotion(),
            functools.partial(call_users, function, scalar=scalar),
        )

        def live(*arguments: PyTree) -> PyTree:
            with jax.numpy_rank_promotion(promotion), full_precision():
                return function(*arguments)

        self.original = function
        self.jaxpr: Any = None
        self.digest, self._objects, call = "", [object()], guarded(live)
        with contextlib.suppress(Exception):
            jaxpr, shapes, fingerprint, _ = _trace(live, example)
            self.jaxpr = detached(jaxpr)
            self.digest, self._objects = fingerprint.digest, fingerprint.objects
            self._objects += [jax.tree.structure(example), jax.tree.structure(shapes)]
            call = _replay(with_guards(self.jaxpr), example, shapes, otherwise=call)
        self._call = jax.jit(call)
        retain(self.digest, self.source, self.jaxpr)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self._call(*passed_on(arguments))

    def retraced(self, *example: PyTree) -> Any:
        """A new jaxpr of the function, under JAX's settings as they are now."""
        with _cache_key()(next(_attempts)):
            return jax.make_jaxpr(lambda *given: self.original(*given))(*example)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Frozen) and self.digest == other.digest
        return same and self._objects == other._objects  # type: ignore[attr-defined]


class _Trace(NamedTuple):
    """``converted`` says that JAX may have used an outdated copy of a captured array."""

    jaxpr: Any
    shapes: PyTree
    fingerprint: Fingerprint
    converted: bool


def _trace(function: Callable[..., Any], example: PyTree) -> _Trace:
    """Trace a function as a new process would."""

    def traced(function: Callable[..., Any], anew: bool = False) -> _Trace:
        with _cache_key()(next(_attempts)) if anew else contextlib.nullcontext():
            # The lambda is a new function, and so is in no cache.
            jaxpr, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*example)
        return _Trace(jaxpr, shapes, Fingerprint(jaxpr), forget_conversions(jaxpr))

    def pullback(x: PyTree, *rest: PyTree) -> PyTree:
        value, pull = jax.vjp(lambda x: function(x, *rest), x)
        return pull(value)

    def batched(x: PyTree, *rest: PyTree) -> PyTree:
        return jax.vmap(lambda x: function(x, *rest))(jax.tree.map(lambda leaf: leaf[None], x))

    trace = traced(function)
    if trace.fingerprint.reusable or trace.converted:
        trace = traced(function, anew=trace.fingerprint.reusable)
    for kinds, showing in [(_DERIVATIVES, pullback), ({"custom_vmap_call"}, batched)]:
        if trace.fingerprint.rules & kinds:
            with contextlib.suppress(Exception):  # the verb may never need that rule
                cached, fresh = traced(showing), traced(showing, anew=True)
                trace.fingerprint.read(fresh.jaxpr)
                # JAX calls a rule later, and would then take its helpers from the cache.
                if cached.fingerprint.digest != fresh.fingerprint.digest:
                    forget_all()
    return trace


@functools.cache
def _cache_key() -> Any:
    """A setting that is part of the key of JAX's caches. Under a new value, all is traced anew."""
    return jax.make_user_context(0)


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
