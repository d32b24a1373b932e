"""A user's function or object as a pytree that a plain ``jax.jit`` can take and cache safely."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from stochax._core.compiling.cache import compile_once
from stochax._core.inputs.calls import ONE_PYTREE, as_scalar, call_traced, check_signature
from stochax._core.inputs.values import as_args
from stochax._core.trees.arrays import AnyArray, PyTree
from stochax._core.trees.records import as_pytree, record, static


@record
class Bound:
    """``function(x, *args)`` as a function of x. New ``args`` compile nothing."""

    name: str = static()
    function: Callable[..., Any] = static()
    args: tuple[Any, ...]

    def __call__(self, point: PyTree) -> PyTree:
        return call_traced(self.name, self.function, point, self.args)

    def scalar(self, point: PyTree) -> jax.Array:
        return as_scalar(self.name, self(point))


def bind(name: str, function: Any, args: Any = (), parameter: str = "x") -> Bound:
    """Check a function and its data. Functions that trace alike get the same jitted copy."""
    args = as_args(args)
    check_signature(name, function, parameter, args=args, advice=ONE_PYTREE)
    return Bound(name, compile_once(_itself, function, None, ()), args)


def _itself(jitted: Callable[..., Any], *_: Any) -> Callable[..., Any]:
    return jitted


@dataclasses.dataclass(frozen=True)
class _Seal:
    token: object
    structure: Any = dataclasses.field(compare=False)


@record
class Sealed:
    """Any object, whose code and static data count as unchanged only if their fingerprint is."""

    leaves: list[AnyArray]
    seal: _Seal = static()

    @classmethod
    def of(cls, value: Any) -> "Sealed":
        leaves, structure = jax.tree.flatten(tree := as_pytree(value))
        return cls(leaves, _Seal(compile_once(_token, type(value), tree, ()), structure))

    def open(self) -> Any:
        return jax.tree.unflatten(self.seal.structure, self.leaves)


def _token(*_: Any) -> object:
    return object()


@jax.jit
def scalars(function: Bound, points: PyTree) -> jax.Array:
    """A scalar function at points along a leading axis."""
    return jax.vmap(function.scalar)(points)
