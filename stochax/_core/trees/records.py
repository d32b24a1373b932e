"""Frozen records that are also pytrees."""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax

from stochax._core.trees.arrays import is_numeric

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING, init: bool = True) -> Any:
    """Declare a field that is part of the compiled program: a size, a name or a function."""
    return dataclasses.field(default=default, init=init, repr=init, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def method(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree.

    Fields are leaves, so ``vmap`` can sweep them and a new value compiles nothing. Declare sizes
    and functions with ``dataclasses.field(metadata={"static": True})``.

    ``__post_init__`` checks what a user passes. It does not run when JAX rebuilds the record,
    since JAX fills the leaves with tracers and placeholders.
    """
    cls = dataclasses.dataclass(frozen=True)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(record: T) -> tuple[list[Any], tuple[Any, ...]]:
        constants = tuple(getattr(record, name) for name in fixed)
        return [getattr(record, name) for name in traced], constants

    def with_keys(record: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        leaves, constants = flatten(record)
        return list(zip(map(jax.tree_util.GetAttrKey, traced), leaves, strict=True)), constants

    def unflatten(constants: tuple[Any, ...], leaves: Iterable[Any]) -> T:
        record = object.__new__(cls)
        vars(record).update(zip(fixed + traced, (*constants, *leaves), strict=True))
        return record

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
    return cls


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[T]) -> type[T]:
    """The same as `method`, for records that are not methods."""
    return method(cls)


@record
class _Opaque:
    """A function or other object, as a pytree without leaves. It acts as the object does."""

    value: Any = static()

    def __call__(self, *arguments: Any) -> Any:
        return self.value(*arguments)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "value":
            raise AttributeError(name)
        return getattr(self.value, name)

    def __repr__(self) -> str:
        return getattr(self.value, "__name__", None) or repr(self.value)


def as_pytree(value: Any) -> Any:
    """The object, fit to be a record's field: as it is if it holds only numbers, else static."""
    return value if is_numeric(value) else _Opaque(value)


def replace(original: T, **changes: Any) -> T:
    """A copy of a record with some fields changed, which skips the checks on user input."""
    changed = copy.copy(original)
    vars(changed).update(changes)
    return changed
