"""Rewrite the operations of a user's function that are unsafe as stochax runs them.

`outside` has those that leave JAX. The other kind is LAPACK on a batch of matrices, which can
deadlock a CPU. Such a call
shares its batch out among XLA's threads and waits for them, though it runs on one of
them itself. So as many calls at once as there are cores never end. They may come from several of
our threads, or from independent parts of one program, and so a lock would not do.

Each operation that calls LAPACK is therefore wrapped in a primitive. Its derivatives and its
``vmap`` are those of the operation, wrapped again. Only when it is compiled for a CPU does it
differ: it then loops over parts of the batch that are too small to be shared out.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from stochax._core.compiling.jaxprs import LAPACK, applied, primitives
from stochax._core.compiling.outside import CALLBACKS, giving_nan, is_solvers_check, one_at_a_time
from stochax._core.trees.arrays import PyTree, is_traced

_UNSHARED_WORK = 2**12
"""The most matrices times their order cubed in one call. JAX shares out from 200,000 operations."""
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
"""These are wrapped too if they need guards, since the rules that they bring will too."""

_guard = Primitive("guarded_lapack")
_guard.multiple_results = True


def guarded(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Wrap a function, so that no ``vmap`` of it or of its derivatives can deadlock."""

    def call(*arguments: PyTree) -> PyTree:
        work = functools.partial(function, *arguments)
        return _safely(work) if is_traced(arguments) else work()

    return call


def with_guards(part: Any) -> Any:
    """`guarded` for a jaxpr, or a tuple of them. One that needs no guard stays as it is."""
    if isinstance(part, tuple) and any(map(_needs_guards, jax.tree.leaves(part))):
        return jax.tree.map(with_guards, part)
    if not _needs_guards(part):
        return part
    jaxpr = getattr(part, "jaxpr", part)
    jaxpr = jaxpr.replace(eqns=[*map(_with_guard, jaxpr.eqns)])
    return ClosedJaxpr(jaxpr, part.consts) if hasattr(part, "consts") else jaxpr


def _needs_guards(part: Any) -> bool:
    """``custom_lin`` hides the backward pass of a ``custom_vjp``."""
    names = (
        primitives(getattr(part, "jaxpr", part)) if isinstance(part, ClosedJaxpr | Jaxpr) else ()
    )
    return any(name in LAPACK or name in (*CALLBACKS, "custom_lin") for name in names)


def _with_guard(equation: Any) -> Any:
    name, params = equation.primitive.name, equation.params
    if equation.primitive is _guard:
        return equation
    if name in CALLBACKS:
        return one_at_a_time(equation)
    if is_solvers_check(equation):
        return giving_nan(equation)
    equation = equation.replace(params={key: with_guards(x) for key, x in params.items()})
    has_rules = name in _WITH_RULES and any(map(_needs_guards, params.values()))
    if not (name in LAPACK or name == "custom_lin" or has_rules):
        return equation
    operation = jax.make_jaxpr(lambda *x: applied(equation, [*x]))(
        *(x.aval for x in equation.invars)
    )
    return equation.replace(primitive=_guard, params={"operation": operation})


def _run(operation: Any, *inputs: Any) -> list[Any]:
    return eval_jaxpr(operation.jaxpr, operation.consts, *inputs)


def _plainly(*inputs: Any, operation: Any) -> list[Any]:
    return _run(operation, *inputs)


def _in_parts(*inputs: Any, operation: Any) -> list[Any]:
    equation = operation.jaxpr.eqns[-1]
    if equation.primitive.name not in LAPACK:
        return _run(operation, *inputs)
    batch = inputs[0].shape[:-2]
    shapes = [x.shape[len(batch) :] for x in inputs]
    work = max(math.prod(shape) * max(shape, default=1) for shape in shapes)
    count, most = math.prod(batch), max(_UNSHARED_WORK // max(work, 1), 1)
    if count <= most:
        return _run(operation, *inputs)
    rows = [x.reshape(count, *shape) for x, shape in zip(inputs, shapes, strict=True)]
    one = functools.partial(applied, equation)
    results = jax.lax.map(one, rows, batch_size=most if most > 1 else None)
    return [x.reshape(*batch, *x.shape[1:]) for x in results]


def _types(*avals: Any, operation: Any) -> tuple[Any, Any]:
    traced = jax.make_jaxpr(functools.partial(_run, operation))(*avals)
    return traced.out_avals, traced.effects


def _of_some(operation: Any, inputs: Sequence[Any], places: list[int]) -> Callable[..., Any]:
    """The operation as a function of the inputs at some places."""

    def call(*some: Any) -> list[Any]:
        given = dict(zip(places, some, strict=True))
        return _run(operation, *(given.get(k, x) for k, x in enumerate(inputs)))

    return call


def _safely(work: Callable[[], PyTree]) -> PyTree:
    """The result of some work, which is traced and then run with guards."""
    closed, shapes = jax.make_jaxpr(work, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), _run(with_guards(closed)))


def _jvp(primals: Any, tangents: Any, *, operation: Any) -> tuple[Any, Any]:
    places = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    moving = [primals[k] for k in places], [tangents[k] for k in places]
    values, slopes = _safely(lambda: jax.jvp(_of_some(operation, primals, places), *moving))
    return values, [
        slope if jnp.issubdtype(value.dtype, jnp.inexact) else ad.Zero(jax.typeof(slope))
        for value, slope in zip(values, slopes, strict=True)
    ]


def _transposed(cotangents: Any, *inputs: Any, operation: Any) -> list[Any]:
    places = [k for k, x in enumerate(inputs) if ad.is_undefined_primal(x)]
    linear, avals = _of_some(operation, inputs, places), [inputs[k].aval for k in places]
    pulled = _safely(
        lambda: jax.linear_transpose(linear, *avals)([*map(ad.instantiate_zeros, cotangents)])
    )
    return [*map(dict(zip(places, pulled, strict=True)).get, range(len(inputs)))]


def _batched(inputs: Any, axes: Any, *, operation: Any) -> tuple[Any, list[int]]:
    results = _safely(lambda: jax.vmap(functools.partial(_run, operation), tuple(axes))(*inputs))
    return results, [0] * len(results)


_guard.def_impl(_in_parts)
_guard.def_effectful_abstract_eval(_types)
ad.primitive_jvps[_guard] = _jvp
ad.primitive_transposes[_guard] = _transposed
batching.primitive_batchers[_guard] = _batched
mlir.register_lowering(_guard, mlir.lower_fun(_plainly))
mlir.register_lowering(_guard, mlir.lower_fun(_in_parts), platform="cpu")
