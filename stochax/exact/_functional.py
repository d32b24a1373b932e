"""What the distributions that are built from a user's function share."""

from typing import Any

import jax
import numpy as np

from stochax._core.auditing.binding import Bound
from stochax._core.inputs.values import as_point
from stochax._core.reporting.display import Shown
from stochax._core.trees.arrays import AnyArray, Shape, is_traced, namespace
from stochax.distributions._base import Invertible
from stochax.exact._ratio import Counted


class Functional(Shown, Invertible):
    """A distribution of one number. It works in the dtype of ``_lower``."""

    _lower: AnyArray

    @property
    def _shape(self) -> Shape:
        return ()

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(jax.dtypes.canonicalize_dtype(self._lower.dtype))


def as_range(lower: Any, upper: Any) -> tuple[AnyArray, AnyArray]:
    """Two limits as floats of one dtype. Their order is checked unless they are traced."""
    for name, limit in [("lower", lower), ("upper", upper)]:
        if limit is None or np.ndim(limit):
            raise TypeError(
                f"{name} must be one number, or an infinity for no limit; got {limit!r:.60}. In "
                "more than one dimension, use sx.exact.accept_reject or sx.sample."
            )
        as_point(name, limit)
    lower, upper = as_point("the limits", (lower, upper))
    lower, upper = (x.astype(np.result_type(lower.dtype, upper.dtype)) for x in (lower, upper))
    if not is_traced((lower, upper)) and not lower < upper:
        raise ValueError(f"lower must be below upper; got {lower} and {upper}.")
    return lower, upper


def on_host(function: Bound, points: np.ndarray) -> np.ndarray:
    """A scalar function at any number of points, in float64."""
    return Counted(function, points[0], most=4096)(points).astype(float)


def tail_masses(masses: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The total mass below, and above, each of the n + 1 edges of n cells.

    Each is summed from its own end, so that both tails keep their relative precision.
    """
    xp = namespace(masses)
    return xp.pad(masses.cumsum(), (1, 0)), xp.pad(masses[::-1].cumsum()[::-1], (0, 1))


def spread_over(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Points strictly inside a range, at every scale of distance from its limits and from zero.

    They stop short of where a square would overflow.
    """
    info = np.finfo(lower.dtype)
    offsets = 2 ** np.arange(0.9 * info.minexp, info.maxexp / 2 - 10, 0.5)
    offsets = np.append(offsets, 2 ** np.arange(-10, 20, 1 / 64))  # the usual sizes, more finely
    anchors = [float(x) for x in (lower, 0, upper) if np.isfinite(x)]
    points = [anchor + sign * offsets for anchor in anchors for sign in (-1, 1)]
    if len(anchors) == 3:
        points.append(np.linspace(anchors[0], anchors[2], 1025))
    x = np.unique(np.concatenate(points).astype(lower.dtype))
    return x[(lower < x) & (x < upper)]
