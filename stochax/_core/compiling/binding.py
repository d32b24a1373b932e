"""A user's function or object as a pytree that a plain ``jax.jit`` can take and cache safely."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax

from stochax._core.compiling.cache import outline, user_code
from stochax._core.compiling.tracing import Frozen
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


def bind(name: str, function: Any, like: PyTree, args: Any = (), parameter: str = "x") -> Bound:
    """Check a function and its data, and freeze it at a point like ``like``."""
    args = as_args(args)
    check_signature(name, function, parameter, args=args, advice=ONE_PYTREE)
    return Bound(name, Frozen(function, like, *args), args)


@dataclasses.dataclass(frozen=True)
class _Seal:
    token: Hashable
    structure: Any = dataclasses.field(compare=False)


@record
class Sealed:
    """Any object, which counts as unchanged as long as what is done with it traces alike."""

    leaves: list[AnyArray]
    seal: _Seal = static()

    @classmethod
    def of(cls, value: Any, use: Callable[..., PyTree], *example: PyTree) -> "Sealed":
        """``use(value, *example)`` must run all of the object's code that will be needed."""
        leaves, structure = jax.tree.flatten(tree := as_pytree(value))
        return cls(leaves, _Seal((outline(tree), user_code(tree, use, *example)), structure))

    def open(self) -> Any:
        return jax.tree.unflatten(self.seal.structure, self.leaves)

    def holding(self, value: Any) -> "Sealed":
        """The same seal on an object that differs only in its numbers."""
        return Sealed(jax.tree.leaves(value), self.seal)


@jax.jit
def scalars(function: Bound, points: PyTree) -> jax.Array:
    """A scalar function at points along a leading axis."""
    return jax.vmap(function.scalar)(points)
