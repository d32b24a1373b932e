"""Run a function in 64 bits for a moment, to see what 32 have lost."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from stochax._core.auditing.following import on_host
from stochax._core.trees.arrays import PyTree, is_transforming, widest_float


def in_float64(function: Callable[..., PyTree], *arguments: PyTree) -> np.ndarray | None:
    """The function's results in float64, as one vector.

    Returns ``None`` if JAX already works in float64, under a trace, or if the function fails.
    """
    if widest_float() == np.float64 or is_transforming():
        return None
    with widened(arguments) as wide, contextlib.suppress(Exception):
        results = jax.jit(lambda *given: function(*given))(*wide)
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(results)])
    return None


@contextlib.contextmanager
def widened(tree: PyTree) -> Iterator[PyTree]:
    """Turn x64 on for a block, and give it the tree in 64 bits.

    JAX keeps a captured array at one precision for as long as a trace exists, so dead traces are
    collected before and after.
    """

    def widen(leaf: Any) -> Any:
        if getattr(leaf, "dtype", None) not in (np.float32, np.int32):
            return leaf
        dtype, array = np.dtype(f"{leaf.dtype.kind}8"), on_host(leaf)
        return jax.ShapeDtypeStruct(leaf.shape, dtype) if array is None else array.astype(dtype)

    gc.collect(1)
    with jax.enable_x64(True):
        yield jax.tree.map(widen, tree)
    gc.collect(1)


def replayed(closed: Any, *inputs: Any) -> list[Any]:
    """Run a jaxpr with float64 wherever it has float32. Call it under a trace, with x64 on.

    Unlike `in_float64` it does not call the user's function again. So its constants and random
    numbers are those of the run that it is compared with, and only the arithmetic differs. Raises
    ``NotImplementedError`` for a callback, whose arithmetic is out of reach.
    """
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        value = atom.val if isinstance(atom, Literal) else known[atom]
        plain = isinstance(atom, Literal) or atom.aval.dtype in (np.float32, np.complex64)
        return jnp.asarray(value, _wider(atom.aval.dtype)) if plain else value

    for equation in jaxpr.eqns:
        primitive, params = equation.primitive, equation.params
        given = list(map(read, equation.invars))
        if "callback" in params or primitive.name == "ffi_call":
            raise NotImplementedError(primitive.name)
        if "call_jaxpr" in params or primitive.name in ("jit", "checkpoint", "remat2"):
            results = replayed(params.get("call_jaxpr", params.get("jaxpr")), *given)
        else:
            if primitive.name == "bitcast_convert_type":
                given = [read(atom).astype(atom.aval.dtype) for atom in equation.invars]
            else:
                params = {name: _wider(param) for name, param in params.items()}
            results = primitive.bind(*given, **params)
            results = results if primitive.multiple_results else [results]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _wider(param: Any) -> Any:
    """An operation's parameter for float64: a dtype, the body of a loop, or a tuple of branches."""
    if isinstance(param, np.dtype):
        return np.dtype({"float32": "float64", "complex64": "complex128"}.get(param.name, param))
    if isinstance(param, tuple) and any(isinstance(x, ClosedJaxpr | Jaxpr) for x in param):
        return getattr(type(param), "_make", tuple)(map(_wider, param))
    if not isinstance(param, ClosedJaxpr | Jaxpr):
        return param
    avals: list[Any] = [variable.aval for variable in getattr(param, "jaxpr", param).invars]
    shapes = [jax.ShapeDtypeStruct(aval.shape, _wider(aval.dtype)) for aval in avals]
    closed = jax.make_jaxpr(functools.partial(replayed, param))(*shapes)
    return closed if isinstance(param, ClosedJaxpr) else closed.jaxpr
