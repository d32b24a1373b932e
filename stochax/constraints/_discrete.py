"""Parameters that take separate values."""

from typing import Any

import jax
import numpy as np

from stochax._core.reporting.words import abridged
from stochax._core.trees.arrays import AnyArray
from stochax._core.trees.records import record, static
from stochax.constraints._base import Constraint


@record
class Discrete(Constraint):
    """Some sorted ``values``, or else all whole numbers from ``lowest`` on. It maps nothing."""

    values: Any = static()
    lowest: int = static(default=0)

    def _constrain(self, free: AnyArray) -> Any:
        raise TypeError("A discrete parameter has no unconstrained form.")

    def _unconstrain(self, value: AnyArray) -> Any:
        return self._constrain(value)

    def _requirement(self) -> str:
        if self.values is None:
            return f"be a whole number from {self.lowest} on"
        return f"be one of {abridged(self.typed)}"

    @property
    def typed(self) -> np.ndarray:
        """The values as JAX holds them. For whole numbers without end, only the lowest."""
        values = np.array(self.values or [self.lowest])
        return values.astype(jax.dtypes.canonicalize_dtype(values.dtype))

    @property
    def highest(self) -> Any:
        return self.values[-1] if self.values else np.iinfo(np.int32).max

    def __repr__(self) -> str:
        return "count" if self.values is None else f"one_of({abridged(self.typed)})"


def one_of(values: Any) -> Constraint:
    """A discrete parameter, each entry of which is one of these values.

    `stochax.sample` sums such a parameter out if it can, and otherwise moves it by Gibbs sampling.
    Either way the draws hold it, with the dtype of ``values``. See [the manual](../discrete.md).

    Args:
        values: Integers, Booleans or real numbers, such as ``range(3)`` or ``[-1, 1]``.

    >>> def logdensity(p):
    ...     return p["side"] * jnp.log(3) / 2 - (p["x"] - p["side"]) ** 2 / 2
    >>> fit = sx.sample(logdensity, {"x": 0.0, "side": 1}, key=0,
    ...                 constraints={"side": sx.constraints.one_of([-1, 1])})
    >>> round(float(fit.draws["side"].mean()), 1)
    0.5
    """
    array = np.asarray(sorted(values) if isinstance(values, set | frozenset) else values)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "biuf":
        raise TypeError(
            "values must be a list of numbers, such as range(3) or [-1, 1]; got "
            f"{values!r:.60}. Number any labels from zero."
        )
    rule = Discrete(tuple(np.sort(array).tolist()))
    with np.errstate(all="ignore"):
        held = np.allclose(rule.typed, rule.values, rtol=1e-6 * (array.dtype.kind == "f"), atol=0)
    if not (held and np.isfinite(array).all() and len(np.unique(rule.typed)) == len(array)):
        raise ValueError(
            f"values must be finite and differ from each other as {rule.typed.dtype}; got "
            f"{abridged(array)}. List each value once."
        )
    return rule
