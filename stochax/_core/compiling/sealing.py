"""A user's object as a pytree that a plain ``jax.jit`` can take and cache safely."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax

from stochax._core.compiling.cache import outline, user_code
from stochax._core.trees.arrays import AnyArray, PyTree
from stochax._core.trees.records import as_pytree, record, static


@dataclasses.dataclass(frozen=True)
class _Seal:
    token: Hashable
    structure: Any = dataclasses.field(compare=False)


@record
class Sealed:
    """A user's object as a pytree. ``jit`` compiles again only if its code traces differently."""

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
