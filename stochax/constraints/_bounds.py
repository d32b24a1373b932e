"""Constraints on single numbers: lower and upper limits."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from stochax._core.inputs.calls import call_traced, check_signature
from stochax._core.inputs.values import as_arrays
from stochax._core.trees.arrays import AnyArray, Shape, is_traced, namespace, no_gradient
from stochax._core.trees.records import record
from stochax.constraints._base import Constraint, log_sigmoid
from stochax.constraints._custom import Dependent


@record
class _Positive(Constraint):
    """x = exp(u)."""

    def _constrain(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        return namespace(free).exp(free), free

    def _unconstrain(self, value: AnyArray) -> AnyArray:
        return namespace(value).log(value)

    def _pinned(self, value: AnyArray) -> AnyArray:
        return (value < np.finfo(value.dtype).tiny) | (value == np.inf)

    def _requirement(self) -> str:
        return "be positive"

    def __repr__(self) -> str:
        return "positive"


@record
class _Interval(Constraint):
    """Two limits, either of which may be infinite.

    With both finite, x = low + (high − low)·sigmoid(u). With one, x = low + exp(u) or x = high −
    exp(u). With neither, x = u.
    """

    low: AnyArray
    high: AnyArray

    def _constrain(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(free, self)
        low, high, has_low, has_high = self._limits(xp, free.dtype)
        both = has_low & has_high
        # Measure from the nearer limit, so that no digits are lost beside either.
        from_low = xp.where(both, free < 0, has_low)
        log_near = log_sigmoid(xp.where(from_low, free, -free))
        log_far = log_sigmoid(xp.where(from_low, -free, free))
        log_width = xp.log(xp.where(both, high - low, 1))
        log_gap = xp.where(both, log_width + log_near, xp.where(has_low | has_high, free, 0))
        gap = xp.exp(log_gap)
        value = xp.where(from_low, low + gap, xp.where(has_high, high - gap, free))
        inside = xp.clip(value, *self._innermost(xp, free.dtype))
        return inside, log_gap + xp.where(both, log_far, 0)

    def _unconstrain(self, value: AnyArray) -> AnyArray:
        xp = namespace(value, self)
        low, high, has_low, has_high = self._limits(xp, value.dtype)
        above = xp.log(xp.where(has_low, value - low, 1))
        below = xp.log(xp.where(has_high, high - value, 1))
        return xp.where(has_low, above - below, xp.where(has_high, below, value))

    def _limits(self, xp: Any, dtype: np.dtype) -> tuple[AnyArray, ...]:
        """The limits with zero in place of infinity, and which of them are finite."""
        low, high = xp.asarray(self.low, dtype), xp.asarray(self.high, dtype)
        has_low, has_high = xp.isfinite(low), xp.isfinite(high)
        return xp.where(has_low, low, 0), xp.where(has_high, high, 0), has_low, has_high

    def _innermost(self, xp: Any, dtype: np.dtype) -> tuple[AnyArray, AnyArray]:
        """The numbers closest to the limits that are strictly inside, and not subnormal."""
        limits = no_gradient(self)
        low, high = xp.asarray(limits.low, dtype), xp.asarray(limits.high, dtype)
        tiny = np.finfo(dtype).tiny
        return (
            xp.maximum(xp.nextafter(low, high), low + tiny),
            xp.minimum(xp.nextafter(high, low), high - tiny),
        )

    def _pinned(self, value: AnyArray) -> AnyArray:
        lowest, highest = self._innermost(namespace(value, self), value.dtype)
        return (value <= lowest) | (value >= highest)

    def _has_two_limits(self) -> AnyArray:
        return np.isfinite(self.low) & np.isfinite(self.high)

    def _free_shape(self, shape: Shape) -> Shape:
        for limit in (np.shape(self.low), np.shape(self.high)):
            pairs = zip(limit[::-1], shape[::-1], strict=False)
            if len(limit) > len(shape) or any(size not in (1, full) for size, full in pairs):
                raise ValueError(f"a shape that its limits, of shape {limit}, broadcast to")
        return shape

    def _requirement(self) -> str:
        return f"lie strictly between {self.low} and {self.high}"

    def __repr__(self) -> str:
        return f"interval({self.low}, {self.high})"


@record
class _Between(_Interval):
    """Limits that depend on other parameters. Where they cross, the density is zero."""

    def _constrain(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        room = jnp.less(self.low, self.high)
        safe = _Interval(jnp.where(room, self.low, 0), jnp.where(room, self.high, 1))
        value, slopes = safe._constrain(free)
        return value, jnp.where(room, slopes, -jnp.inf)


Limit: TypeAlias = ArrayLike | Callable[[Any], ArrayLike]


def interval(low: Limit, high: Limit) -> Constraint:
    """Values strictly between two limits.

    Limits broadcast to the parameter, and any of them may be infinite. Like ``args``, they are
    traced: new limits of the same shape compile nothing. A limit may also be a function of the
    whole point, as in ``interval(0, lambda p: 1 - p["a"])``.

    >>> sx.constraints.interval(0, [1, jnp.inf])
    interval(0.0, [ 1. inf])
    """
    if callable(low) or callable(high):
        return _moving(low, high)
    low, high = _as_limit("low", low), _as_limit("high", high)
    try:
        np.broadcast_shapes(np.shape(low), np.shape(high))
    except ValueError:
        raise ValueError(
            f"low and high must broadcast together; got shapes {np.shape(low)} and "
            f"{np.shape(high)}."
        ) from None
    if not is_traced((low, high)) and not np.all(np.less(low, high)):
        raise ValueError(
            f"low must be below high everywhere; got low={low} and high={high}. Use ±inf for no "
            "limit. To fix a parameter, take it out of the start and pass it in args."
        )
    return _Interval(low, high)


def _moving(*limits: Any) -> Constraint:
    ends = [
        x if callable(x) else _as_limit(n, x) for n, x in zip(("low", "high"), limits, strict=True)
    ]

    def at(point: Any) -> Constraint:
        found = [call_traced("A limit", x, point, ()) if callable(x) else x for x in ends]
        return _Between(*(_as_limit("A limit", x) for x in found))

    for function in filter(callable, ends):
        check_signature("A limit", function, "point")
    return Dependent(at, "interval with a function for a limit")


def greater_than(low: Limit) -> Constraint:
    """Values strictly above ``low``, which broadcasts to the parameter."""
    return interval(low, np.inf)


def less_than(high: Limit) -> Constraint:
    """Values strictly below ``high``, which broadcasts to the parameter."""
    return interval(-np.inf, high)


def _as_limit(name: str, limit: Any) -> AnyArray:
    limit = as_arrays(name, list(limit) if isinstance(limit, tuple) else limit)
    if not isinstance(limit, int | float | np.ndarray | jax.Array):
        raise TypeError(f"{name} must be a number or an array, with ±inf for none; got {limit!r}.")
    return limit if is_traced(limit) else np.array(limit, float)


positive: Constraint = _Positive()
"""Values above zero."""
