"""A box, from the two corners that a user writes."""

from typing import Any

import jax
import numpy as np

from stochax._core.inputs.values import as_point
from stochax._core.trees.arrays import AnyArray, is_traced
from stochax._core.trees.layout import Layout


def as_box(lower: Any, upper: Any) -> tuple[Layout, AnyArray, AnyArray]:
    """The layout of a point, and both corners as vectors. One corner may be a single number."""
    for name, corner in [("lower", lower), ("upper", upper)]:
        if corner is None:
            raise TypeError(f"{name} is None. Write an infinity for no limit.")
        as_point(name, corner)
    corners = list(as_point("the limits", (_listed(lower), _listed(upper))))
    layouts = [Layout.of(corner) for corner in corners]
    layout = max(layouts, key=lambda layout: (layout.size, layout.shapes != ((),)))
    try:
        low, high = (layout.broadcast("", corner) for corner in corners)
    except ValueError:
        shapes = [jax.tree.map(np.shape, corner) for corner in corners]
        raise ValueError(
            "lower and upper must have one structure and shape, or one of them be a single number; "
            f"got shapes {shapes[0]} and {shapes[1]}."
        ) from None
    if not is_traced((low, high)):
        for index in np.flatnonzero(~((low <= high) & (low < np.inf) & (high > -np.inf)))[:1]:
            raise ValueError(
                f"lower must not exceed upper, but {layout.label(index)} goes from {low[index]:g} "
                f"to {high[index]:g}. Give all the lower limits, and then all the upper ones."
            )
    return layout, low, high


def _listed(corner: Any) -> Any:
    """A plain tuple of numbers means a vector, as a list does."""
    numbers = type(corner) is tuple and all(isinstance(x, int | float) for x in corner)
    return list(corner) if numbers else corner
