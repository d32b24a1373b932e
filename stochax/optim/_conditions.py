"""The equalities and inequalities of ``subject_to``."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.auditing.audit import audit
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.calls import ONE_PYTREE, call_traced, check_signature
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import counted
from stochax._core.running.machine import check_memory
from stochax._core.trees.arrays import AnyArray, PyTree, is_traced
from stochax._core.trees.layout import Layout

_MOST_ROWS = 32_000
"""For a larger matrix, the size of LAPACK's workspace overflows a 32-bit integer."""


@dataclasses.dataclass(frozen=True)
class Zero:
    """An equality for ``subject_to``: each number that ``function(x, *args)`` returns must be 0.

    >>> circle = sx.optim.Zero(lambda x: x @ x - 2)
    >>> result = sx.minimize(jnp.sum, [1.0, 0.0], subject_to=[circle])
    >>> result.x.round(6).tolist(), round(float(result.multipliers[0]), 6)
    ([-1.0, -1.0], -0.5)
    """

    function: Callable[..., PyTree]


@dataclasses.dataclass(frozen=True)
class NonNegative:
    """An inequality for ``subject_to``: each number of ``function(x, *args)`` must be at least 0.

    Write a ≤ b as ``NonNegative(lambda x: b - a)``.
    """

    function: Callable[..., PyTree]


class Condition(NamedTuple):
    """One entry of ``subject_to``, with its function frozen and the layout of what that returns."""

    name: str
    function: Frozen
    equality: bool
    layout: Layout


class Conditions(NamedTuple):
    """All of ``subject_to`` inside a trace, as one function from a position to a vector.

    Attributes:
        equality: For each entry of that vector, whether it must be zero, or only non-negative.
    """

    function: Callable[[jax.Array], jax.Array]
    equality: np.ndarray

    @classmethod
    def of(
        cls, given: tuple[Condition, ...], point: Callable[..., PyTree], args: PyTree
    ) -> "Conditions":
        def function(position: jax.Array) -> jax.Array:
            parts = [call_traced(each.name, each.function, point(position), args) for each in given]
            return jnp.concatenate([*map(jnp.ravel, jax.tree.leaves(parts))], dtype=position.dtype)

        sizes = [each.layout.size for each in given]
        return cls(function, np.repeat([each.equality for each in given], sizes))

    def violation(self, values: AnyArray) -> jax.Array:
        return jnp.where(self.equality, jnp.abs(values), jnp.maximum(-values, 0))

    def active(self, multipliers: AnyArray) -> AnyArray:
        """The active set: every equality, and each inequality whose multiplier is positive."""
        return self.equality | (multipliers > 0)

    def clip(self, multipliers: AnyArray) -> jax.Array:
        """The nearest valid multipliers: that of an inequality cannot be negative."""
        return jnp.where(self.equality, multipliers, jnp.maximum(multipliers, 0))


def read_conditions(
    subject_to: Any, point: PyTree, args: tuple[Any, ...], free: Layout
) -> tuple[tuple[Condition, ...], tuple[Notice, ...]]:
    """Check ``subject_to``. Return its conditions, and the warnings from auditing their code."""
    given = [subject_to] if isinstance(subject_to, Zero | NonNegative) else subject_to or []
    if not (
        isinstance(given, list | tuple) and all(isinstance(x, Zero | NonNegative) for x in given)
    ):
        raise TypeError(
            "subject_to must be a list such as [sx.optim.Zero(g), sx.optim.NonNegative(h)], for "
            f"g(x, *args) = 0 and h(x, *args) ≥ 0; got {subject_to!r:.60}."
        )
    _check_size(free, len(given))
    conditions: list[Condition] = []
    notices: list[Notice] = []
    count = 0
    for index, each in enumerate(given):
        own = getattr(each.function, "__name__", "<")
        name = f"subject_to[{index}]" + f" ({own})" * (not own.startswith("<"))
        check_signature(name, each.function, "x", args=args, advice=ONE_PYTREE)
        frozen = Frozen(each.function, point, *args)
        shapes = jax.eval_shape(lambda *own: call_traced(name, frozen, *own), point, args)  # noqa: B023
        leaves = jax.tree.leaves(shapes)
        if not sum(x.size for x in leaves) or any(x.dtype.kind != "f" for x in leaves):
            raise TypeError(
                f"{name} must return real numbers, not a comparison. For a ≤ b, return b - a."
            )
        _check_size(free, count := count + sum(x.size for x in leaves))
        notices += audit(name, frozen, point, args)
        values = jax.tree.leaves(frozen(point, *args))
        if not (is_traced(values) or all(np.isfinite(x).all() for x in values)):
            raise ValueError(f"{name} is NaN or infinite at the start. Start where it is finite.")
        conditions.append(Condition(name, frozen, isinstance(each, Zero), Layout.of(shapes)))
    return tuple(conditions), tuple(notices)


def _check_size(free: Layout, count: int) -> None:
    """Refuse too large a system: its dense matrix has a row for each parameter and condition."""
    if not count:
        return
    rows, what = free.size + count, f"subject_to with {counted(count, 'condition')}"
    what += f" on {counted(free.size, 'parameter')}"
    remedy = (
        "Put limits on single parameters in `bounds` or `constraints`, and keep only the "
        "conditions that can be active."
    )
    if rows > _MOST_ROWS:
        raise ValueError(f"{what} is too large: it takes {_MOST_ROWS:,} of both at most. {remedy}")
    check_memory(8 * rows**2 * free.dtype.itemsize, what, remedy, on_device=True)


def entry_names(conditions: tuple[tuple[str, Layout], ...]) -> list[str]:
    """A name for each number that the conditions return."""
    return [
        name if layout.size == 1 else f"{name} at {layout.label(k).removeprefix('x')}"
        for name, layout in conditions
        for k in range(layout.size)
    ]
